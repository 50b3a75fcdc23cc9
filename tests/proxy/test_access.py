import asyncio
import time
from urllib.parse import unquote

import jose.jwk
import pytest
from hypothesis import given
from hypothesis import strategies as st
from joserfc import jwt
from joserfc.jwk import KeySet

from gateway.proxy.signer import header_value
from gateway.settings.model import Limits
from gateway.store.vault import Vault
from gateway.verify import HEADER, InvalidAssertion, Verifier
from gateway.web.headers import HeadReader
from tests.support.harness import eventually, on_both_stores, status_of

ROUTES = [
    {"path": "/health", "public": True},
    {"path": "/public/*", "public": True},
    {"path": "/admin/*", "rule": "user.is_system"},
    {"path": "/read/*", "rule": "request.method == 'GET' and request.path != '/read/no' and 'ops' in groups"},
    {"path": "/inside/*", "rule": "is_client_ip_private and request.host == '127.0.0.1'"},
]
FORGED = [
    "X-Auth-Request-User",
    "x-auth-request-email",
    "X_Auth_Request_Groups",
    "X-AUTH_request-Assertion",
    "X.Auth.Request.User",
]
FORGED += [
    "X-Forwarded-For",
    "X_Forwarded_Host",
    "X-Forwarded-Proto",
    "X-Forwarded-Uri",
    "X_Request_Id",
    "X-Request-ID",
]
FORGED += ["Forwarded", "X-Real-IP", "X-Original-URL", "iv-user", "IV_GROUPS", "X-Auth-Request-Profile"]


async def test_the_identity_headers_and_the_assertion(start, backend):
    gateway = await start()
    agent = await gateway.login()
    headers = backend.last.headers
    plain = [headers[f"X-Auth-Request-{name}"] for name in ("User", "Email", "Groups", "Profile", "Provider")]
    assert plain == ["ada@example.com", "ada@example.com", "ops", "viewer", "idp"]
    forwarded = [headers[f"X-Forwarded-{name}"] for name in ("For", "Proto", "Host")]
    assert (
        forwarded == ["127.0.0.1", "http", f"127.0.0.1:{gateway.port}"] and len(headers["X-Request-Id"]) == 16
    )
    keys = (await agent.get("/_gateway/jwks.json")).json
    assert "d" not in keys["keys"][0]
    claims = jwt.decode(headers[HEADER], KeySet.import_key_set(keys), ["ES256"]).claims
    assert time.time() < claims["exp"] <= claims["iat"] + 300
    assert claims == {
        "iss": gateway.url,
        "aud": backend.url,
        "sub": (await gateway.users())[0].id,
        "provider": "idp",
        "username": "ada@example.com",
        "email": "ada@example.com",
        "groups": ["ops"],
        "user_profile": "viewer",
        "ui_profile": None,
        "is_system": False,
        "iat": claims["iat"],
        "exp": claims["exp"],
    }


async def test_an_assertion_is_used_again_only_while_it_is_fresh(start, backend):
    gateway = await start()
    agent = await gateway.login()
    await agent.get("/")
    assert len({request.headers[HEADER] for request in backend.requests}) == 1
    signer, cached = (
        gateway.server.dispatcher.services.signers["default"],
        await gateway.server.store.cache.get((await session_ids(gateway))[0]),
    )
    assert signer.headers(cached, time.time() + 200) != signer.headers(cached, time.time() + 250)


async def session_ids(gateway):
    return await gateway.act(
        lambda operator: operator.connection.exec_driver_sql("SELECT id FROM sessions").scalars().all()
    )


async def test_verify(start, backend):
    gateway, other = await start(upstream={"url": backend.url, "audience": "core"}), await start()
    await other.login()
    await gateway.login()
    foreign, assertion = (request.headers[HEADER] for request in backend.requests)
    verifier = Verifier(gateway.url, "core")
    assert (await asyncio.to_thread(verifier.verify, assertion))["username"] == "ada@example.com"
    keyring = gateway.server.store.keyring
    claims = await verifier.verify_async(assertion)
    wrong = [None, "", "junk", foreign, assertion[:-9] + "A" * 9, keyring.sign("token", claims)]
    wrong += [
        keyring.sign("assertion", claims | change) for change in ({"exp": 1}, {"aud": "x"}, {"iss": "x"})
    ]
    wrong.append(keyring.sign("assertion", {name: claims[name] for name in claims.keys() - {"aud"}}))
    for token in wrong:
        with pytest.raises(InvalidAssertion):
            await verifier.verify_async(token)
    await gateway.stop_serving()
    with pytest.raises(InvalidAssertion, match="cannot fetch the keys"):
        await Verifier(gateway.url, "core").verify_async(assertion)


@on_both_stores
async def test_a_new_key_is_published_before_it_signs_and_the_old_one_stays(start, backend, monkeypatch):
    monkeypatch.setattr("gateway.management.ROTATION_NOTICE", 3)
    gateway = await start()
    agent = await gateway.login()
    old = backend.last.headers[HEADER]

    async def published():
        return [key["kid"] for key in (await agent.get("/_gateway/jwks.json")).json["keys"]]

    async def signer():
        await gateway.login()
        return jwt.decode(
            backend.last.headers[HEADER], KeySet.import_key_set((await agent.get("/_gateway/jwks.json")).json)
        ).header["kid"]

    await gateway.act(lambda operator: operator.rotate_keys(Vault.of(operator.settings), at_once=False))
    await gateway.server.store.feed.catch_up()
    first, second = await published()
    assert await signer() == first
    await asyncio.sleep(3)
    assert await signer() == second
    assert (await Verifier(gateway.url, backend.url).verify_async(old))["provider"] == "idp"
    await gateway.act(lambda operator: operator.rotate_keys(Vault.of(operator.settings), at_once=True))
    await gateway.server.store.feed.catch_up()
    assert not {first, second} & set(await published())
    await agent.get("/")
    assert await Verifier(gateway.url, backend.url).verify_async(backend.last.headers[HEADER])


@pytest.mark.parametrize("signed_in", [True, False])
async def test_a_clients_own_copies_never_arrive(start, backend, signed_in):
    gateway = await start(routes=ROUTES)
    agent = await gateway.login() if signed_in else gateway.agent()
    connection = "keep-alive, X-Auth-Request-User, X-Auth-Request-Assertion, X-Forwarded-For, X-Hop"
    headers = dict.fromkeys([*FORGED, "X-Hop", "Keep-Alive", "TE", "Proxy-Authorization"], "forged")
    reply = await agent.get("/public/x", headers=headers | {"Connection": connection, "Cookie": "mine=1"})
    assert "forged" not in backend.last.headers.values()
    assert (
        reply.json["user"] == ("ada@example.com" if signed_in else None)
        and (HEADER in backend.last.headers) == signed_in
    )
    assert (backend.last.headers["X-Forwarded-For"], backend.last.headers["Cookie"]) == (
        "127.0.0.1",
        "mine=1",
    )


async def test_odd_text_stays_text_in_headers(start, idp, backend):
    idp.person = {
        "sub": "u1",
        "preferred_username": "Zoë <b> 100%",
        "groups": ["a,b", "x\r\nX-Evil: 1", " pad ", 7],
    }
    await (await start()).login()
    assert backend.last.headers["X-Auth-Request-User"] == "Zo%C3%AB <b> 100%25"
    assert backend.last.headers["X-Auth-Request-Groups"] == "a%2Cb,x%0D%0AX-Evil: 1,%20pad%20,7"


@given(st.text())
def test_a_header_value_decodes_to_what_it_was(text):
    value = header_value(text)
    assert (
        unquote(value) == text
        and value.isascii()
        and value.isprintable()
        and value == value.strip()
        and "," not in value
    )


@given(
    st.lists(st.binary(max_size=12) | st.sampled_from([b";", b" ", b"=", b'"', b"a=b"]), max_size=6),
    st.data(),
)
def test_fuzz_the_gateways_cookie_is_found_among_any_others_and_never_passed_on(pieces, data):
    cut = data.draw(st.integers(0, len(pieces)))
    header = b"".join(pieces[:cut]) + b"; apio_gateway=SESSION;" + b"".join(pieces[cut:])
    head = HeadReader([], Limits()).read([(b"Cookie", header)])
    assert (b"apio_gateway", b"SESSION") in head.own_cookies and b"SESSION" not in head.lines + head.cookies


async def test_500_groups_through_a_backend_with_an_8_kb_limit(start, idp, backend, logged):
    idp.person["groups"] = [f"cn=group-{number},ou=groups,dc=example" for number in range(498)] + [
        "apio-ops",
        "apio-noc",
    ]
    routes = [{"path": "/*", "rule": "len(groups) == 500"}]
    gateway = await start(routes=routes)
    assert (await gateway.login()).landed.status == 200
    claims = await Verifier(gateway.url, backend.url).verify_async(backend.last.headers[HEADER])
    assert (claims["groups"], claims["groups_overage"]) == ([], 500)
    assert backend.last.headers["X-Auth-Request-Groups-Overage"] == "500" and "upstream.groups" in logged()
    await (await start(routes=routes, upstream={"url": backend.url, "groups": ["apio-*"]})).login()
    assert backend.last.headers["X-Auth-Request-Groups"] == "apio-ops,apio-noc"


async def test_routes(start, backend, logged):
    gateway = await start(routes=ROUTES, trusted_proxies=["127.0.0.1"])
    stranger, user = gateway.agent(), await gateway.login()
    public = ["/health", "/health?x=/admin/", "/public/a"]
    private = ["/x?/health", "/x?a=/public/b", "/public/../x", "/public/%2e%2e/x", "//health", "/health;x"]
    assert [await stranger.status(path) for path in public + private] == [200] * 3 + [401] * 6
    assert await stranger.status("/x", headers={"X-Forwarded-Uri": "/health"}) == 401
    assert status_of(await gateway.raw(b"GET /x#/health HTTP/1.1\r\nHost: a\r\n\r\n")) == 400
    assert (
        status_of(await gateway.raw(b"GET http://a/admin/x HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"))
        == 401
    )
    for path in ("/admin/x", "/admin", "/public/../admin/x", "/public/..;/admin/x", "//admin/x", "/ADMIN/x"):
        assert ((reply := await user.get(path)).status, reply.reason) == (403, "route_rule")
    assert "the route /admin/*: `user.is_system` is false" in logged()
    # Each after one that passed, so that a remembered verdict would show.
    assert [
        await user.status("/read/a"),
        await user.status("/read/no"),
        (await user.post("/read/a")).status,
    ] == [200, 403, 403]
    asked = [{}, {"X-Forwarded-For": "203.0.113.9"}, {"X-Forwarded-For": "junk"}, {"Host": "other"}]
    assert [await user.status("/inside/a", headers=headers) for headers in asked] == [200, 403, 403, 403]


@on_both_stores
async def test_a_change_to_a_user_reaches_live_sessions_and_streams(start, backend):
    gateway = await start(routes=[{"path": "/ws", "rule": "user.is_system"}, *ROUTES])
    agent = await gateway.login()
    await gateway.act(
        lambda operator: operator.change("ada@example.com", is_system=True, user_profile="boss")
    )
    await eventually(lambda: agent.gets(200, "/admin/x"))
    assert backend.last.headers["X-Auth-Request-Profile"] == "boss"
    socket = await agent.websocket("/ws")
    await gateway.act(lambda operator: operator.change("ada@example.com", ui_profile="other"))
    await asyncio.sleep(1)
    await socket.send_str("still open")
    assert await socket.receive_str() == "still open"
    await gateway.act(lambda operator: operator.change("ada@example.com", is_system=False))
    assert (await socket.receive(10)).data == 1008
    assert await agent.status("/admin/x") == 403


async def test_a_forwarding_header_from_an_untrusted_peer_is_ignored_with_a_warning(start, backend, logged):
    gateway = await start(routes=ROUTES, trusted_proxies=["127.0.0.2"])
    headers = {"X-Forwarded-For": "10.0.0.1, 203.0.113.9"}
    await gateway.agent(address="127.0.0.2").get("/health", headers=headers)
    assert backend.last.headers["X-Forwarded-For"] == "203.0.113.9"
    for _ in range(20):
        await gateway.agent().get("/health", headers=headers)
    assert backend.last.headers["X-Forwarded-For"] == "127.0.0.1"
    assert logged().count("X-Forwarded-For keeps coming from 127.0.0.1") == 1


def test_signing_never_falls_to_the_pure_python_backend():
    assert {jose.jwk.get_key(name).__module__ for name in ("ES256", "RS256")} == {
        "jose.backends.cryptography_backend"
    }
