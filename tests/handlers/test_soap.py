import asyncio
from urllib.parse import quote

import pytest
import yaml

from gateway import configuration
from gateway.settings.document import ConfigError
from tests.support.harness import ROOT, on_both_stores
from tests.support.servers import SOAP_12, TokenService

LOGIN = "/api/v01/auth/login_portal"
VALID = "<v:status>VALID</v:status><v:login>ada</v:login>"


async def test_the_shipped_example_with_a_token_by_query_form_or_header(start, token_service, backend):
    (provider,) = yaml.safe_load((ROOT / "config" / "soap-token.yaml").read_text())["providers"]
    gateway = await start(providers=[provider | {"url": token_service.url}])
    assert (await gateway.agent().visit(f"{LOGIN}?token=good1&next=/deep")).json["target"] == "/deep"
    assert [backend.last.headers[f"X-Auth-Request-{name}"] for name in ("User", "Groups", "Profile")] == [
        "ada",
        "ops,lab",
        "operator",
    ]
    assert "access_token" in (await gateway.agent().post(LOGIN, data={"token": "good2"})).json
    assert await gateway.agent().status(LOGIN, headers={"Token": "good3"}) == 302
    sent = token_service.requests[-1].headers
    assert (sent["SOAPAction"], sent["Content-Type"]) == ('"urn:validate"', "text/xml; charset=utf-8")
    assert (await gateway.agent().get("/_gateway/start/portal")).location == provider["login_url"]


async def test_soap_12_and_the_page_that_asks_for_a_token(start, token_service):
    agent = (await start(providers=[token_service.provider(SOAP_12)])).agent()
    form = (await agent.visit("/_gateway/start/portal?next=/deep")).page.forms[0]
    landed = await agent.post(
        form.action, data=dict(form.fields) | {"token": "good"}, headers={"Accept": "text/html"}, follow=True
    )
    assert landed.json["target"] == "/deep"
    assert (
        token_service.requests[-1].headers["Content-Type"]
        == 'application/soap+xml; charset=utf-8; action="urn:validate"'
    )


async def test_values_stay_text_and_the_address_header_needs_a_trusted_proxy(start, token_service):
    gateway = await start(
        providers=[token_service.provider(ip_http_header="X-Real-IP")], trusted_proxies=["127.0.0.2"]
    )
    token = "</v:token><v:admin a='1'/>&amp;\"]]>{{ 7*7 }}é"
    for address in ("127.0.0.1", "127.0.0.2"):
        await gateway.agent(address=address).get(
            f"{LOGIN}?token={quote(token)}", headers={"X-Real-IP": "203.0.113.9"}
        )
    assert await gateway.agent().status(f"{LOGIN}?token=good%00") == 401
    assert token_service.received == [(token, "127.0.0.1"), (token, "203.0.113.9")]


@on_both_stores
async def test_a_token_works_once_and_an_outage_does_not_spend_it(start, token_service, logged):
    gateway = await start(providers=[token_service.provider()])
    await token_service.stop()
    assert await gateway.agent().status(f"{LOGIN}?token=good-secret") == 503
    await token_service.start()
    statuses = await asyncio.gather(*(gateway.agent().status(f"{LOGIN}?token=good-secret") for _ in range(6)))
    assert sorted(statuses) == [302] + [401] * 5
    await gateway.restart()
    assert await gateway.agent().status(f"{LOGIN}?token=good-SECRET") == 401
    assert "good-secret" not in logged() and b"good-secret" not in gateway.stored_bytes()


@pytest.mark.parametrize(
    ("status", "text", "reason", "detail"),
    [
        (
            500,
            TokenService.envelope("<s:Fault><faultstring>no good-secret</faultstring></s:Fault>"),
            "invalid_credentials",
            "Fault: 'no …'",
        ),
        (200, TokenService.envelope(f"<s:Fault>{VALID}</s:Fault>", SOAP_12), "invalid_credentials", "Fault"),
        (
            200,
            TokenService.envelope(VALID.replace("VALID", "EXPIRED")),
            "invalid_credentials",
            "does not show success",
        ),
        (200, TokenService.envelope("<v:status>VALID</v:status>"), "invalid_response", "one sub"),
        (200, TokenService.envelope(VALID + "<v:login>root</v:login>"), "invalid_response", "one sub"),
        (503, TokenService.envelope(VALID), "provider_unavailable", "HTTP 503"),
        (200, "<html><br></html>", "provider_unavailable", "HTML page"),
        (
            200,
            '<!DOCTYPE a [<!ENTITY e "VALID">]>' + TokenService.envelope(VALID.replace("VALID", "&e;")),
            "provider_unavailable",
            "DTD",
        ),
        (200, TokenService.envelope(VALID + " " * 2**20), "provider_unavailable", "limits.provider_reply"),
    ],
    ids=range(9),
)
async def test_refusals(start, token_service, status, text, reason, detail):
    gateway = await start(providers=[token_service.provider()])
    token_service.answer(status=status, text=text)
    assert (await gateway.agent().get(f"{LOGIN}?token=good-secret")).reason == reason
    assert detail in await gateway.last_detail() and await gateway.users() == []


@pytest.mark.parametrize(
    ("said", "status"), [("<v:ok>true</v:ok>", 302), ("<v:ok>false</v:ok>", 401), ("", 401)]
)
async def test_an_element_that_says_false_is_no_success(start, token_service, said, status):
    token_service.answer(body=TokenService.envelope(said + "<v:login>Zoë</v:login>").encode("utf-16"))
    assert (
        await (await start(providers=[token_service.provider(success="//v:ok")]))
        .agent()
        .status(f"{LOGIN}?token=t")
        == status
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"success": "//x:status"}, "success: is not a valid XPath"),
        ({"claims": {"sub": "//["}}, "claims.sub: is not a valid XPath"),
        ({"claims": {"email": "//v:mail"}}, "needs sub"),
        ({"request_template": "<a>fixed</a>"}, "never uses the token"),
        ({"request_template": "<a>{{ token }}"}, "not well-formed"),
        ({"request_template": "<a>{{ tokn }}</a>"}, "'tokn' is undefined"),
    ],
)
async def test_mistakes_in_the_messages_show_at_load(prepare, token_service, change, message):
    with pytest.raises(ConfigError, match=message):
        configuration.load(prepare(providers=[token_service.provider(**change)]).path)
