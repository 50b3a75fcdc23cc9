"""A backend that answers without reading a body takes that body for the start of the next request."""

import asyncio
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support.harness import eventually, free_port, status_of

OPEN = [{"path": "/open/*", "public": True}]
INNER = b"GET /admin HTTP/1.1\r\nHost: a\r\nX-Auth-Request-User: root\r\n\r\n"
ORDER = {"item": "two red chairs", "link": "https://example.com/chairs/7", "sizes": [1, 2], "gift": True}
with_each_json_layout = pytest.mark.parametrize(
    "body", [json.dumps(ORDER).encode(), json.dumps(ORDER, indent=2).encode()], ids=["compact", "pretty"]
)


@pytest.fixture
def patient(monkeypatch):
    """So that a pause on a busy machine does not decide whether a connection is reused."""
    monkeypatch.setattr("gateway.proxy.pool._SURELY_OPEN", 60)
    monkeypatch.setattr("gateway.proxy.request_body._BUFFER_WAIT", 60)


def connections_to(backend):
    return len({request.protocol for request in backend.requests})


@pytest.fixture
def careless():
    """The real http.server. Its `seen` lists the path and the user of each request that it ran."""
    seen = []

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def answer(self):
            seen.append((self.path, self.headers["X-Auth-Request-User"]))
            body = json.dumps({"path": self.path}).encode()
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))

        do_GET = do_POST = do_DELETE = answer

        def log_message(self, *args):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", free_port()), Handler)
    server.seen, server.url = seen, f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("method", ["GET", "DELETE", "POST"])
async def test_a_body_never_runs_as_a_request(start, careless, method):
    gateway = await start(upstream=careless.url, routes=OPEN)
    assert (await gateway.agent().request(method, "/open/item", data=INNER)).status == 200
    assert (await gateway.agent().get("/open/next")).json == {"path": "/open/next"}
    assert careless.seen == [("/open/item", None), ("/open/next", None)]


@with_each_json_layout
async def test_json_posts_share_one_upstream_connection(start, backend, patient, body):
    agent = await (await start()).login()
    for _ in range(3):
        assert (await agent.post("/orders", data=body)).json["size"] == len(body)
    assert connections_to(backend) == 1


@with_each_json_layout
async def test_a_json_body_in_a_packet_of_its_own_keeps_the_upstream_connection(
    start, backend, patient, body
):
    gateway = await start(routes=OPEN)
    reader, writer = await asyncio.open_connection("127.0.0.1", gateway.port)
    for _ in range(2):
        writer.write(b"POST /open/orders HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n" % len(body))
        await eventually(lambda: gateway.server.dispatcher.open_requests)
        writer.write(body)
        assert status_of(await reader.readuntil(b"}")) == 200
        await eventually(lambda: not gateway.server.dispatcher.open_requests)
    writer.close()
    assert connections_to(backend) == 1


@with_each_json_layout
@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_after_an_unread_json_body_another_person_gets_their_own_reply(
    start, idp, careless, patient, method, body
):
    gateway = await start(upstream=careless.url)
    ada = await gateway.login()
    idp.person = {"sub": "bob", "email": "bob@example.com"}
    bob = await gateway.login()
    careless.seen.clear()
    await ada.post("/adas", data=body)
    reply = await bob.request(method, "/bobs", data=b"{}" if method == "POST" else None)
    assert reply.status == 200
    assert reply.json == {"path": "/bobs"}
    assert careless.seen == [("/adas", "ada@example.com"), ("/bobs", "bob@example.com")]


async def test_a_streamed_body_closes_its_upstream_connection(start, backend):
    async def body():
        yield b'{"item": '
        await eventually(lambda: backend.requests)
        yield b"7}"

    agent = (await start(routes=OPEN)).agent()
    assert (await agent.post("/open/orders", data=body())).status == 200
    assert backend.last.headers["Connection"] == "close"
    await agent.get("/open/next")
    assert connections_to(backend) == 2


@pytest.mark.parametrize(
    "body", [b"GET /admin?rest=", b"GET /admin HTTP/1.1\r\nX-Rest: ", b"DELETE ", b"UN", b"{}\r\nGET /admin?"]
)
async def test_a_body_with_part_of_a_request_line_closes_its_upstream_connection(
    start, backend, patient, body
):
    agent = (await start(routes=OPEN)).agent()
    assert (await agent.post("/open/orders", data=body)).status == 200
    assert backend.last.headers["Connection"] == "close"
    await agent.get("/open/next")
    assert connections_to(backend) == 2
