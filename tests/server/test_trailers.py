"""A trailer never counts as a header, of its own request or of the next."""

import pytest

from tests.support.harness import EVERYONE

WEBSEAL = {
    "name": "intranet",
    "protocol": "webseal",
    "trusted_ips": "127.0.0.1",
    "user_creation_rules": EVERYONE,
}
CHUNKED = b"GET /_gateway/healthz HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n%b\r\n\r\n"
PRIVATE = b"GET /private HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"


@pytest.mark.parametrize("name", ["iv-user", "Cookie"])
async def test_a_trailer_does_not_sign_the_next_request_in(start, idp, backend, name):
    gateway = await start(providers=[idp.provider(), WEBSEAL])
    values = {"iv-user": "root", "Cookie": (await gateway.login()).cookie_header}
    backend.requests.clear()
    await gateway.raw(CHUNKED % f"{name}: {values[name]}".encode() + PRIVATE)
    assert backend.requests == []
