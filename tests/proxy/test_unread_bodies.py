"""A backend that answers without reading a body takes that body for the start of the next request."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support.harness import free_port

OPEN = [{"path": "/open/*", "public": True}]
INNER = b"GET /admin HTTP/1.1\r\nHost: a\r\nX-Auth-Request-User: root\r\n\r\n"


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
