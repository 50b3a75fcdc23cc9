"""/_gateway/auth?verbatim=true answers with the headers exactly as the backend is to get them."""

import pytest

VERBATIM = "/_gateway/auth?verbatim=true"


@pytest.fixture
async def gateway(start):
    return await start(trusted_proxies=["127.0.0.2"], forward_auth={"clean_credentials": True})


@pytest.fixture
async def session(gateway):
    return (await gateway.login()).cookie_header


async def test_a_verbatim_answer_gives_the_applications_credentials_under_their_own_names(gateway, session):
    sent = {"Cookie": f"{session}; theme=dark", "Authorization": "Custom abc"}
    reply = await gateway.agent(address="127.0.0.2").get(VERBATIM, headers=sent)
    assert reply.headers["Cookie"] == "theme=dark"
    assert reply.headers["Authorization"] == "Custom abc"
    assert "X-Clean-Cookie" not in reply.headers


async def test_a_verbatim_answer_has_no_empty_header(gateway, session):
    reply = await gateway.agent(address="127.0.0.2").get(VERBATIM, headers={"Cookie": session})
    assert reply.status == 200
    assert [name for name, value in reply.headers.items() if not value] == []


async def test_a_verbatim_answer_gives_no_cookie_to_an_untrusted_address(gateway, session):
    reply = await gateway.agent().get(VERBATIM, headers={"Cookie": f"{session}; theme=dark"})
    assert reply.status == 200
    assert "Cookie" not in reply.headers


async def test_a_clients_query_cannot_make_envoys_answer_verbatim(gateway, session):
    sent = {"Cookie": f"{session}; theme=dark", "Sec-Asked-By": "envoy"}
    reply = await gateway.agent(address="127.0.0.2").get("/_gateway/auth/x?verbatim=true", headers=sent)
    assert reply.headers["X-Clean-Cookie"] == "theme=dark"
