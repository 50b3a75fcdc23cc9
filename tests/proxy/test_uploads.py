"""Large and odd uploads, and backends that answer before they have read them."""

import asyncio
import socket
import threading
from contextlib import suppress

import pytest
from aiohttp import web

from gateway.server import framing
from tests.support.certificates import Pair
from tests.support.core import ECHO
from tests.support.harness import status_of

OPEN = [{"path": "/*", "public": True}]
CHUNKED = b"POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n%b\r\n"


def chunked_body(data, size):
    pieces = (data[start : start + size] for start in range(0, len(data), size))
    return b"".join(b"%x\r\n%b\r\n" % (len(piece), piece) for piece in pieces) + b"0\r\n\r\n"


@pytest.mark.parametrize(("total", "size"), [(600_000, 600_000), (1_000_000, 10_000), (30_000, 1)])
async def test_a_large_chunked_upload_arrives_whole(start, total, size):
    gateway = await start(routes=OPEN)
    reply = await gateway.raw(CHUNKED % b"Connection: close\r\n" + chunked_body(b"x" * total, size))
    assert b'"size": %d' % total in reply


def test_a_body_of_blank_lines_is_not_parsed_line_by_line(monkeypatch):
    reader, pieces = framing.ChunkedFraming(1000), []
    decode = reader._decode
    monkeypatch.setattr(reader, "_decode", lambda piece: (pieces.append(piece), decode(piece)))
    reader.feed(chunked_body(b"\r\n" * 100_000, 200_000))
    assert reader.is_complete
    assert len(pieces) < 100


async def test_a_connection_closes_if_the_request_behind_such_a_body_is_lost(start, backend):
    gateway = await start(routes=OPEN)
    behind = b"GET /next HTTP/1.1\r\nHost: a\r\n\r\n"
    reply = await gateway.raw(CHUNKED % b"" + chunked_body(b"\r\n" * 500, 1000) + behind)
    assert b"Connection: close" in reply
    assert [request.path for request in backend.requests] == ["/"]


async def test_a_length_of_thousands_of_digits_is_refused(start):
    gateway = await start(routes=OPEN)
    head = b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: %b1\r\n\r\nx" % (b"0" * 5000)
    assert status_of(await gateway.raw(head)) == 400


@pytest.mark.parametrize("scheme", ["http", "https"])
async def test_an_answer_that_comes_before_the_upload_ends_is_passed_on(start, tmp_path, scheme):
    pair, listener = Pair(tmp_path, "back"), socket.create_server(("127.0.0.1", 0))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def refuse_each():
        with suppress(OSError):
            while True:
                sock, _ = listener.accept()
                if scheme == "https":
                    sock = pair.serving().wrap_socket(sock, server_side=True)
                with sock:
                    sock.recv(1000)
                    sock.sendall(b"HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n")

    threading.Thread(target=refuse_each, daemon=True).start()
    upstream = {"url": f"{scheme}://127.0.0.1:{listener.getsockname()[1]}", "ca_file": pair.certificate}
    gateway = await start(upstream=upstream, routes=OPEN)
    request = (
        b"POST / HTTP/1.1\r\nHost: a\r\nConnection: close\r\nContent-Length: 2000000\r\n\r\n"
        + b"x" * 2_000_000
    )
    with listener:
        statuses = {status_of(await gateway.raw(request)) for _ in range(20)}
        listener.shutdown(socket.SHUT_RDWR)
    assert statuses == {413}


async def test_a_slow_upload_is_sent_again_when_another_request_has_renewed_the_cores_token(start, core):
    agent = await (await start(upstream=core.upstream())).login()
    has_begun, is_renewed, is_repeated = asyncio.Event(), asyncio.Event(), asyncio.Event()

    async def answer(request):
        if request.method == "POST" and not is_renewed.is_set():
            has_begun.set()
            await is_renewed.wait()
            return web.Response(status=401)
        core.caller(request)
        if request.method == "POST":
            is_repeated.set()
        return web.json_response({"size": len(await request.read())})

    async def pieces():
        yield b"x" * 3000
        await is_repeated.wait()
        yield b"x" * 3000

    core.faults[ECHO] = answer
    upload = asyncio.create_task(agent.post(ECHO, data=pieces()))
    await has_begun.wait()
    core.change_key()
    assert await agent.status(ECHO) == 200
    is_renewed.set()
    assert (await upload).json == {"size": 6000}
