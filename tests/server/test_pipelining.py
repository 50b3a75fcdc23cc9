"""A request that is sent ahead of its turn is answered in its turn, and meets the same limits as any other."""

import asyncio
import re
import socket
from contextlib import suppress
from pathlib import Path

import pytest
from aiohttp import web

from tests.support.harness import eventually

OPEN = [{"path": "/*", "public": True}]


def get(path, headers=b""):
    return b"GET %b HTTP/1.1\r\nHost: a\r\n%b\r\n" % (path, headers)


def statuses(replies):
    return [int(status) for status in re.findall(rb"HTTP/1\.[01] (\d{3}) ", replies)]


def peak_memory(process):
    return int(re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process.pid}/status").read_text())[1]) * 1024


@pytest.mark.parametrize("header_count", [3, 120], ids=["heads within the limits", "heads of 4 MB"])
async def test_heads_pipelined_behind_a_stalled_reply_do_not_grow_the_process(prepare, backend, header_count):
    head = get(b"/", b"".join(b"X-%d: %b\r\n" % (number, b"a" * 32_000) for number in range(header_count)))

    def send_until_blocked(client):
        with suppress(TimeoutError):
            for _ in range(128 * 2**20 // len(head)):
                client.sendall(head)

    gateway = await prepare(routes=OPEN, shutdown_grace="100ms").spawn()
    with socket.create_connection(("127.0.0.1", gateway.port), timeout=1) as client:
        client.sendall(get(b"/hang"))
        await eventually(lambda: backend.open_streams)
        before = peak_memory(gateway.process)
        await asyncio.to_thread(send_until_blocked, client)
        assert peak_memory(gateway.process) - before < 2 * 2**20


@pytest.mark.parametrize(
    ("headers", "setting"),
    [((b"X: " + b"a" * 1000 + b"\r\n") * count, b"limits.headers_size") for count in (5, 15)]
    + [(b"X: a\r\n" * count, b"limits.header_count") for count in (21, 40)],
    ids=["just too large", "far too large", "just too many", "far too many"],
)
async def test_a_pipelined_request_past_a_limit_gets_431_in_its_turn(start, backend, headers, setting):
    released = asyncio.Event()

    async def stall(request):
        await released.wait()
        return web.Response()

    backend.override = stall
    gateway = await start(routes=OPEN, limits={"header_size": 2000, "header_count": 20, "headers_size": 4000})
    reader, writer = await asyncio.open_connection("127.0.0.1", gateway.port)
    writer.write(get(b"/first"))
    await eventually(lambda: backend.requests)
    writer.write(get(b"/second") + get(b"/past-the-limit", headers) + get(b"/last", b"Connection: close\r\n"))
    await gateway.agent().get("/_gateway/healthz")  # By now the gateway has read them.
    released.set()
    replies = await asyncio.wait_for(reader.read(), 20)
    writer.close()
    assert statuses(replies)[:3] == [200, 200, 431]
    assert setting in replies
    assert "/past-the-limit" not in [request.path for request in backend.requests]


async def test_a_request_pipelined_behind_an_upgrade_to_h2c_is_answered(start, backend):
    upgrade = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"
    gateway = await start(routes=OPEN)
    replies = await gateway.raw(get(b"/first", upgrade) + get(b"/second", b"Connection: close\r\n"))
    assert statuses(replies) == [200, 200]
    assert [request.path for request in backend.requests] == ["/first", "/second"]
