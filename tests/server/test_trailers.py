"""A trailer never counts as a header, of its own request or of the next."""

import re
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.server.framing import ChunkedFraming, HeadFraming
from tests.support.certificates import Issued
from tests.support.harness import EVERYONE, status_of

WEBSEAL = {
    "name": "intranet",
    "protocol": "webseal",
    "trusted_ips": "127.0.0.1",
    "user_creation_rules": EVERYONE,
}
CHUNKED = b"GET /_gateway/healthz HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n%b\r\n\r\n"
PRIVATE = b"GET /private HTTP/1.1\r\nHost: a\r\n%bConnection: close\r\n\r\n"


@pytest.mark.parametrize("name", ["iv-user", "Cookie", "Authorization", "X-Client-Cert"])
async def test_a_trailer_does_not_sign_the_next_request_in(start, idp, broadsoft, tmp_path, name):
    authority = Issued("root")
    (tmp_path / "ca.pem").write_text(authority.pem)
    cards = {"name": "cards", "protocol": "client-certificate", "certificate_header": "X-Client-Cert"}
    cards |= {"ca_file": str(tmp_path / "ca.pem"), "user_creation_rules": EVERYONE}
    settings = broadsoft.settings()
    settings["providers"] += [idp.provider(), WEBSEAL, cards]
    gateway = await start(**settings, trusted_proxies=["127.0.0.1"])
    tokens = (await gateway.agent().post("/api/v01/auth/login", json=broadsoft.credentials())).json
    agent = await gateway.login()
    values = {
        "iv-user": "root",
        "Cookie": agent.cookie_header,
        "Authorization": "Bearer " + tokens["access_token"],
        "X-Client-Cert": quote(authority.issue("robot").pem),
    }
    field = f"{name}: {values[name]}".encode()
    assert status_of(await gateway.raw(PRIVATE % (field + b"\r\n"))) == 200
    replies = await gateway.raw(CHUNKED % field + PRIVATE % b"")
    assert re.findall(rb"HTTP/1\.1 (\d+)", replies) == [b"200", b"401"]


async def test_trailers_are_held_to_the_limit_on_headers(start, backend):
    gateway = await start(routes=[{"path": "/*", "public": True}], limits={"headers_size": 4000})
    head = b"POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n"
    assert status_of(await gateway.raw(head + b"0\r\nX: " + b"a" * 5000)) == 400
    assert backend.requests == []


def feed_in_pieces(framing, stream, sizes):
    """What the reader passed on, and what it left for the next request."""
    passed = b""
    for size in [*sizes, len(stream)]:
        piece, stream = stream[:size], stream[size:]
        more, rest = framing.feed(piece)
        passed += more
        if framing.is_complete:
            return passed, rest + stream
    raise AssertionError("the end was never found")


SIZES = st.lists(st.integers(1, 9), max_size=40)
NEXT = b"\r\n\r\nGET /next HTTP/1.1\r\n\r\n"


@given(SIZES)
def test_the_end_of_a_head_is_found_however_the_bytes_arrive(sizes):
    head = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"
    assert feed_in_pieces(HeadFraming(), b"\r\n\r\n" + head + NEXT, sizes) == (head, NEXT)


@given(st.lists(st.sampled_from([b"a", b"\r\n", b"\r\n\r\n", b"0\r\n\r\n"])), st.booleans(), SIZES)
def test_the_end_of_a_chunked_body_is_found_however_the_bytes_arrive(chunks, has_trailer, sizes):
    body = b"".join(b"%x;a=b\r\n%b\r\n" % (len(chunk), chunk) for chunk in chunks) + b"0\r\n"
    body += b"iv-user: root\r\n\r\n" if has_trailer else b"\r\n"
    passed, rest = feed_in_pieces(ChunkedFraming(1000), body + NEXT, sizes)
    assert rest == NEXT
    assert b"iv-user" not in passed
