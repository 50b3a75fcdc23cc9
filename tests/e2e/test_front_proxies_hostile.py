"""The same hostile requests, through each front proxy in deploy/.

The nodes and the backend here record the bytes that reach them and say yes to everything, so no check of
the gateway's can hide a hole in a proxy's file.
"""

import re
from typing import NamedTuple

import pytest

from tests.support.front_proxies import CLIENT_ADDRESS, FORWARD_AUTH, FRONT_PROXIES, FrontProxy
from tests.support.servers import RawBackend

FORGED = "forged"
WEBSOCKET = [("Upgrade", "websocket"), ("Sec-WebSocket-Key", "MDEyMzQ1Njc4OWFiY2RlZg==")]
#: What the gateway believes from a trusted proxy, under the default and the usual other settings.
BELIEVED = """
    X-Forwarded-For X-Real-IP Forwarded True-Client-IP Client-IP X-Client-IP X-Cluster-Client-IP
    CF-Connecting-IP Fastly-Client-IP X-Request-Id X-Client-Cert Sec-Asked-By
    iv-user iv-user-l iv-groups iv-remote-address iv-remote-address-ipv6
    X-Forwarded-Uri X-Forwarded-Method X-Forwarded-Host X-Original-URL X-Original-Method
""".split()
#: What a backend may take for a user, a path, a host or an address.
BELIEVED_BY_BACKENDS = """
    X-Auth-Request-User X-Auth-Request-Email X-Auth-Request-Groups X-Auth-Request-Groups-Overage
    X-Auth-Request-Profile X-Auth-Request-Provider X-Auth-Request-Assertion X-Auth-Request-Access-Token
    X-WEBAUTH-USER X-Clean-Cookie X-Clean-Authorization Remote-User Remote-Groups Remote-Email Remote-Name
    Remote-Addr X-Remote-User Proxy Script-Name Path-Info X-Script-Name X-Rewrite-URL X-Original-URI
    X-Original-Host X-Forwarded-Prefix X-Forwarded-Proto X-Forwarded-Port X-Forwarded-Scheme
    X-Forwarded-Protocol X-Forwarded-Ssl X-Forwarded-Server X-Forwarded-User X-Forwarded-Email
    X-Forwarded-Groups X-Forwarded-Preferred-Username X-Forwarded-Access-Token X-Forwarded-Client-Cert
""".split()
#: A page of the application, and each kind of path that the gateway answers itself.
PATHS = ["/page", "/_gateway/userinfo", "/api/v01/auth/login", "/api/v01/system/configuration/public"]
FORWARD_AUTH_SPELLINGS = [
    "/_gateway/auth",
    "/_gateway/auth?redirect=true",
    "/_gateway/auth/",
    "/_gateway/auth/page",
    "/_gateway/auth/%zz",
    "/_gateway/%61uth",
    "/%5Fgateway/auth/page",
    "/_gateway%2Fauth",
    "/_gateway%2fauth%2fpage",
    "//_gateway/auth",
    "/_gateway//auth",
    "/_gateway/./auth",
    "/page/../_gateway/auth",
    "/_gateway/page/../auth",
    "/_gateway/page/%2e%2e/auth",
    "/_gateway/auth/../healthy",
    "/_gateway/auth/%2e%2e/healthy",
    "/_gateway/auth/../../_gateway/healthy",
    "https://a.test/_gateway/auth",
    "http://a.test/_gateway/auth/page",
    "a:/_gateway/auth",
    "a:http://a.test/_gateway/auth",
    "a:HTTP://user@a.test/_gateway/auth/page?query",
]


class Received(NamedTuple):
    target: str
    #: Pairs, with the names in lower case.
    headers: list
    trailers: str

    def values(self, name):
        return [value for each, value in self.headers if each == name.lower()]


class Recorder(RawBackend):
    def __init__(self):
        super().__init__(self._answer)
        #: Every request but the health checks.
        self.received = []

    async def _answer(self, head, reader, writer):
        start, *lines = head.decode().strip().split("\r\n")
        headers = [
            (name.lower(), value.strip()) for name, _, value in (each.partition(":") for each in lines)
        ]
        target, trailers = start.split()[1], b""
        if ("transfer-encoding", "chunked") in headers:
            while size := int(await reader.readline(), 16):
                await reader.readexactly(size + 2)
            while (line := await reader.readline()).strip():
                trailers += line
        if target not in ("/_gateway/healthz", "/_gateway/readyz"):
            self.received.append(Received(target, headers, trailers.decode()))
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")


@pytest.fixture
async def node(serve):
    return await serve(Recorder())


@pytest.fixture
async def application(serve):
    return await serve(Recorder())


@pytest.fixture
async def proxy(name, tmp_path, node, application):
    async with FrontProxy(name, tmp_path) as proxy:
        await proxy.start([node], application)
        yield proxy


def forgeries(names):
    """Lists of headers: each name once, twice, in other cases, and also named in Connection."""
    once = [(name, FORGED) for name in names]
    upgrade = [("Connection", "Upgrade"), *WEBSOCKET]
    yield from (once, once + upgrade)
    for start in range(0, len(once), 8):  # Envoy takes 100 headers, and nine names in Connection.
        some = once[start : start + 8]
        yield some + some
        yield [(name.upper(), "") for name, _ in some] + [(name.lower(), FORGED) for name, _ in some]
        # Envoy answers 400 if Connection names one of these three. The test about the address tries that.
        named = [name for name, _ in some if not re.fullmatch("X-Forwarded-(For|Host|Proto)", name)]
        yield [*some, ("Connection", ", ".join(named))]


def forged_names(recorder):
    return {name for each in recorder.received for name, value in each.headers if FORGED in value}


@pytest.mark.parametrize("name", FRONT_PROXIES)
async def test_no_header_that_the_gateway_believes_comes_from_the_client(proxy, node):
    statuses = {await proxy.send(path, headers) for path in PATHS for headers in forgeries(BELIEVED)}
    assert statuses == {200}
    assert forged_names(node) == set()


@pytest.mark.parametrize("name", FRONT_PROXIES)
async def test_a_client_cannot_hide_its_address_by_naming_it_in_connection(proxy, node):
    hiding = "X-Forwarded-For, X-Real-IP"
    for path in PATHS:
        await proxy.send(path, [("Connection", hiding)])
        await proxy.send(path, [("Connection", f"Upgrade, {hiding}"), *WEBSOCKET])
    for header in ("X-Forwarded-For", "X-Real-IP"):
        assert {tuple(each.values(header)) for each in node.received} == {(CLIENT_ADDRESS,)}
    assert [each for each in node.received if "x-" in str(each.values("Connection")).lower()] == []


@pytest.mark.parametrize("name", FRONT_PROXIES)
async def test_a_trailer_is_dropped_or_ends_its_connection(proxy, node, application):
    names = ["iv-user", "X-Client-Cert", "X-Auth-Request-User"]
    body = "1\r\nx\r\n0\r\n" + "".join(f"{name}: {FORGED}\r\n" for name in names) + "\r\n"
    for path in PATHS:
        for announced in ([], [("Trailer", ", ".join(names))]):
            assert await proxy.send(path, [("Transfer-Encoding", "chunked"), *announced], "POST", body) == 200
    with_trailers = [each for each in node.received if FORGED in each.trailers]
    assert [each for each in with_trailers if each.values("Connection") != ["close"]] == []
    assert [each for each in application.received if FORGED in each.trailers] == []
    assert forged_names(node) | forged_names(application) == set()


@pytest.mark.parametrize("name", FRONT_PROXIES)
async def test_no_spelling_of_the_forward_auth_path_reaches_a_node(proxy, node):
    reached = {}
    for target in FORWARD_AUTH_SPELLINGS:
        node.received.clear()
        await proxy.send(target, [("Host", "a.test")])
        # Traefik resolves dot segments, and rightly passes on what is then another path.
        if targets := [each.target for each in node.received if each.target != "/_gateway/healthy"]:
            reached[target] = targets
    assert reached == {}
    assert await proxy.send("/_gateway/start/auth") == 200, "a provider may be called auth"


@pytest.mark.parametrize("name", FORWARD_AUTH)
async def test_no_header_that_a_backend_believes_comes_from_the_client(proxy, application):
    names = BELIEVED + BELIEVED_BY_BACKENDS
    # CGI, WSGI and PHP turn these into the same variables as the names with hyphens.
    aliases = [
        name.replace("-", sign) for name in ("X-WEBAUTH-USER", "SCRIPT-NAME") for sign in "_.!#$%&'*+^`|~"
    ]
    aliases += ["PATH_INFO", "X_Auth_Request_User", "X-Forwarded_For"]
    statuses = {await proxy.send("/page", headers) for headers in forgeries(names + aliases)}
    assert statuses == {200}
    assert forged_names(application) == set()


@pytest.mark.parametrize("name", FORWARD_AUTH)
async def test_a_client_cannot_open_an_h2c_tunnel_to_the_backend(proxy, application):
    for upgrades in (["h2c"], ["h2c", "websocket"], ["websocket", "h2c"], ["websocket, h2c"]):
        await proxy.send("/page", [("Connection", "Upgrade"), *(("Upgrade", each) for each in upgrades)])
    assert [each for each in application.received if "h2c" in str(each.values("Upgrade"))] == []
