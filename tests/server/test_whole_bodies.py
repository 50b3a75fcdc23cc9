"""A body arrives whole or is visibly cut: with TLS on either side, a slow reader, and a stop or a reload."""

import asyncio
import http.client
import random
import signal
import socket
import ssl
import struct
import threading
import time
from contextlib import ExitStack, suppress
from socketserver import BaseRequestHandler, ThreadingTCPServer

import pytest
from aiohttp import web

from tests.support.certificates import Pair
from tests.support.harness import eventually, free_port

OPEN = [{"path": "/*", "public": True}]
#: More than the kernel's buffers take, so that the gateway has to wait for its reader.
BODY = random.Random(1).randbytes(8 * 2**20)
#: What Python's own HTTP client raises for a body that is cut.
CUT = (http.client.IncompleteRead, ConnectionResetError, ssl.SSLError)

on_both_listeners = pytest.mark.parametrize("listener", ["http", "https"])
#: A reply with no length is chunked for HTTP/1.1. For HTTP/1.0 it ends with its connection.
with_both_versions = pytest.mark.parametrize("version", ["1.1", "1.0"])


class SlowReader:
    def __init__(self, sock):
        self._reply = http.client.HTTPResponse(sock)
        self._reply.begin()
        assert self._reply.status == 200
        self.body = bytearray()

    async def read(self, until=lambda: False):
        """To the end of the body, or until the condition holds."""

        def read_slowly():
            while not until():
                if not (piece := self._reply.read(2**16)):
                    if self._reply.length:
                        raise http.client.IncompleteRead(b"", self._reply.length)
                    return
                self.body += piece
                time.sleep(0.004)

        await asyncio.to_thread(read_slowly)

    def close(self):
        self._reply.close()


@pytest.fixture
def pair(tmp_path):
    return Pair(tmp_path, "loopback")


@pytest.fixture
def download(pair):
    """Sends a request, and gives a SlowReader once the reply's head has come."""

    def begin(gateway, version="1.1", path="/download"):
        sock = stack.enter_context(socket.socket())
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)
        # As on a real network. With loopback's large segments the kernel would buffer megabytes.
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
        sock.settimeout(30)
        sock.connect(("127.0.0.1", gateway.port))
        if "tls" in gateway.settings:
            sock = pair.trusting().wrap_socket(sock, server_hostname="127.0.0.1", suppress_ragged_eofs=False)
            stack.enter_context(sock)
        sock.sendall(f"GET {path} HTTP/{version}\r\nHost: a\r\n\r\n".encode())
        reader = SlowReader(sock)
        stack.callback(reader.close)
        return reader

    with ExitStack() as stack:
        yield lambda *arguments: asyncio.to_thread(begin, *arguments)


class ClosingHandler(BaseRequestHandler):
    """Sends BODY over TLS with no length, and then ends its connection as the server's `ending` says."""

    def handle(self):
        sock, ending = self.request, self.server.ending
        incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        tls = self.server.context.wrap_bio(incoming, outgoing, server_side=True)
        head = b""
        while b"\r\n\r\n" not in head:
            try:
                head += tls.read()
            except ssl.SSLWantReadError:
                sock.sendall(outgoing.read())
                if not (received := sock.recv(2**16)):
                    return
                incoming.write(received)
        tls.write(b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n" + BODY)
        if ending == "close_notify":
            with suppress(ssl.SSLWantReadError):
                tls.unwrap()
        records = outgoing.read()
        sock.sendall(records[:-5] if ending == "inside a record" else records)
        if ending == "reset":
            self.server.may_reset.wait(30)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        sock.close()


@pytest.fixture
def https_upstream(pair, ending):
    with ThreadingTCPServer(("127.0.0.1", free_port()), ClosingHandler) as server:
        server.daemon_threads = True
        server.context, server.ending, server.may_reset = pair.serving(), ending, threading.Event()
        server.settings = {
            "url": f"https://127.0.0.1:{server.server_address[1]}",
            "ca_file": pair.certificate,
        }
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("ending", ["close_notify", "no close_notify"])
async def test_a_slow_reader_gets_the_whole_body_of_an_https_upstream_that_closes(
    start, https_upstream, download
):
    gateway = await start(routes=OPEN, upstream=https_upstream.settings)
    # Several, since it is chance whether the gateway is waiting for its reader when the upstream closes.
    readers = [await download(gateway, version) for version in ("1.1", "1.0") * 3]
    await asyncio.gather(*(reader.read() for reader in readers))
    assert [len(reader.body) for reader in readers] == [len(BODY)] * len(readers)
    assert all(reader.body == BODY for reader in readers)


@with_both_versions
@pytest.mark.parametrize("ending", ["inside a record", "reset"])
async def test_a_body_that_an_https_upstream_breaks_off_is_visibly_cut(
    start, https_upstream, download, version
):
    gateway = await start(routes=OPEN, upstream=https_upstream.settings)
    reader = await download(gateway, version)
    https_upstream.may_reset.set()
    with pytest.raises(CUT):
        await reader.read()


@pytest.fixture
def gateway(prepare, backend, pair, listener):
    """Not running yet. Its backend answers with BODY."""
    backend.answer(body=BODY)
    gateway = prepare(routes=OPEN, shutdown_grace=60)
    if listener == "https":
        tls = {"certificate_file": pair.certificate, "private_key_file": pair.key}
        gateway.configure(tls=tls, public_url=f"https://127.0.0.1:{gateway.port}")
    return gateway


@on_both_listeners
async def test_a_stop_near_the_end_of_a_download_lets_it_finish(gateway, backend, download):
    async def first_bytes(request):
        return web.Response(body=BODY[: int(request.path.strip("/"))])

    backend.override = first_bytes
    await gateway.spawn()
    # Of many sizes, so that the end of one is with the kernel, of one in the gateway's buffer, and of one unread.
    sizes = range(2**21, 0, -(2**16))
    readers = {size: await download(gateway, "1.1", f"/{size}/") for size in sizes}
    gateway.process.send_signal(signal.SIGTERM)
    await eventually(lambda: "stopping" in gateway.log)
    await asyncio.sleep(0.3)
    log = gateway.log  # A request is logged when its last byte is written.
    await asyncio.gather(*(reader.read() for size, reader in readers.items() if f"/{size}/" not in log))
    await asyncio.sleep(3)  # The others stall, and a gateway that does not wait for them is gone by now.
    await asyncio.gather(*(reader.read() for reader in readers.values()))
    assert [size for size, reader in readers.items() if reader.body != BODY[:size]] == []
    assert await asyncio.to_thread(gateway.process.wait, 30) == 0


@on_both_listeners
@with_both_versions
async def test_a_download_that_outlasts_the_grace_period_is_visibly_cut(gateway, backend, download, version):
    async def pieces():
        for _ in range(8):
            yield BODY

    backend.answer(body=pieces())
    gateway.configure(shutdown_grace="100ms")
    await gateway.serve()
    reader = await download(gateway, version)
    await gateway.stop_serving()
    with pytest.raises(CUT):
        await reader.read()


@on_both_listeners
async def test_a_reload_in_the_middle_of_a_download_leaves_it_whole(gateway, download):
    await gateway.serve()
    reader = await download(gateway)
    await reader.read(until=lambda: len(reader.body) > 2**20)
    await gateway.server.reload()
    await reader.read()
    assert len(reader.body) == len(BODY)
    assert reader.body == BODY
