import asyncio
import gzip
import hashlib
import os

import aiohttp
import pytest
from aiohttp import web
from hypothesis import given
from hypothesis import strategies as st

from gateway.proxy.tunnel import Boundaries
from tests.support.certificates import Pair
from tests.support.harness import PAGE, eventually, free_port, status_of
from tests.support.servers import Backend, RawBackend

OPEN = [{"path": "/*", "public": True}]
CLOSE = b"Host: a\r\nConnection: close\r\n\r\n"


@pytest.mark.parametrize("method", ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND", "PURGE"])
async def test_any_method_with_a_body(start, method):
    body = os.urandom(300_000)
    seen = (await (await (await start()).login()).request(method, "/x", data=body)).json
    assert (seen["method"], seen["sha256"]) == (method, hashlib.sha256(body).hexdigest())


async def test_trace_would_echo_the_assertion(start):
    assert (await (await (await start()).login()).request("TRACE", "/x")).status == 405


async def test_path_and_query_byte_for_byte(start, backend):
    agent = await (await start()).login()
    for target in ("/a%2Fb/%7e/%zz//c/../d;e=f?x=%20+%2b&&y&x=[1]|{}", "/?", "//a", "/%C3%A9?%ff"):
        head = f"GET {target} HTTP/1.1\r\nCookie: {agent.cookie_header}\r\n".encode()
        reader, writer = await asyncio.open_connection("127.0.0.1", int(agent.base.rpartition(":")[2]))
        writer.write(head + CLOSE)
        await reader.read()
        writer.close()
        assert backend.last.raw_path == target


async def test_headers_pass_as_they_are_and_none_is_added(start, serve):
    kept = b"Set-Cookie: a=1; Expires=Wed, 21 Oct 2037 07:28:00 GMT\r\nx-odd: caf\xe9\r\n"
    kept += b"Set-Cookie: b=2\r\nLocation: /x\r\n"
    hops = b"Connection: X-Hop\r\nX-Hop: 1\r\nKeep-Alive: timeout=5\r\n"
    upstream = await serve(
        RawBackend(b"HTTP/1.1 302 Over There\r\n" + kept + hops + b"Content-Length: 2\r\n\r\nhi")
    )
    gateway = await start(upstream=f"{upstream.url}/base", routes=OPEN)
    sent = b'X-Twice: 1\r\nx-twice: caf\xe9\r\nCookie: a="b c";d\r\nAuthorization: Basic eA==\r\n'
    for _ in range(2):
        reply = await gateway.raw(b"GET /p HTTP/1.1\r\n" + sent + CLOSE)
        assert (
            reply
            == b"HTTP/1.1 302 Over There\r\n" + kept + b"Content-Length: 2\r\nConnection: close\r\n\r\nhi"
        )
        head = upstream.heads[-1][1]
        assert head.startswith(
            b"GET /base/p HTTP/1.1\r\nHost: 127.0.0.1:%d\r\n%bX-Forwarded-Proto" % (gateway.port, sent)
        )
        assert head.count(b"\r\n") == 11  # No cookie was kept from the first reply.


async def test_compressed_bodies_are_untouched(start, backend):
    packed = gzip.compress(b"x" * 10_000)
    agent = await (await start()).login()
    seen = (await agent.post("/", data=packed, headers={"Content-Encoding": "gzip"})).json
    assert seen["sha256"] == hashlib.sha256(packed).hexdigest()
    backend.answer(body=packed, headers={"Content-Encoding": "gzip"})
    assert (await agent.get("/")).body == packed


async def test_head_range_304_and_204(start, backend, tmp_path):
    (tmp_path / "file").write_bytes(b"0123456789")
    agent = await (await start()).login()

    async def file(request):
        return web.FileResponse(tmp_path / "file")

    backend.override = file
    head = await agent.request("HEAD", "/")
    assert (head.status, head.headers["Content-Length"], head.body) == (200, "10", b"")
    part = await agent.get("/", headers={"Range": "bytes=2-4"})
    assert (part.status, part.body, part.headers["Content-Range"]) == (206, b"234", "bytes 2-4/10")
    assert await agent.status(headers={"If-None-Match": head.headers["ETag"]}) == 304
    backend.answer(status=204)
    empty = await agent.get("/")
    assert empty.status == 204 and not {"Content-Length", "Transfer-Encoding"} & set(empty.headers)


async def test_100_continue_comes_only_to_those_who_may_send(start):
    gateway = await start()
    agent = await gateway.login()
    assert (await agent.post("/", data=b"x" * 5000, expect100=True)).json["size"] == 5000
    reader, writer = await asyncio.open_connection("127.0.0.1", gateway.port)
    writer.write(b"POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 5\r\n\r\n")
    assert status_of(await reader.readline()) == 401
    writer.close()


async def test_a_chunked_upload_and_an_old_client(start, serve):
    async def pieces():
        for _ in range(5):
            yield b"x" * 70_000

    assert (await (await (await start()).login()).post("/", data=pieces())).json["size"] == 350_000
    early_hints = b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"
    chunked = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nX-Trailer: 1\r\n\r\n"
    gateway = await start(upstream=(await serve(RawBackend(early_hints + chunked))).url, routes=OPEN)
    assert await gateway.raw(b"GET / HTTP/1.0\r\n\r\n") == b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\nhi"
    assert (await gateway.agent().get("/")).body == b"hi"


async def test_events_come_at_once_and_may_be_silent_past_the_timeout(start, backend):
    agent = await (await start(upstream={"url": backend.url, "timeout": "500ms"})).login()
    async with agent.session.get(agent.url("/events")) as reply:
        for number in range(2):
            backend.events.put_nowait(b"data: %d\n\n" % number)
            assert await asyncio.wait_for(reply.content.readuntil(b"\n\n"), 10) == b"data: %d\n\n" % number
            await asyncio.sleep(0.7)


async def test_websockets(start, backend):
    gateway = await start()
    agent = await gateway.login()
    socket = await agent.websocket(
        "/ws?a=1", protocols=["old", "chat.v2"], origin=gateway.url, compress=15, max_msg_size=0
    )
    assert (socket.protocol, socket.compress, backend.last.headers["X-Auth-Request-User"]) == (
        "chat.v2",
        15,
        "ada@example.com",
    )
    await socket.send_bytes(large := os.urandom(8_000_000))
    assert await socket.receive_bytes() == large
    await socket.send_str("close")
    closing = await socket.receive()
    assert (closing.data, closing.extra) == (4001, "as asked")
    await (await agent.websocket("/ws")).close(code=4002)
    await eventually(lambda: 4002 in backend.close_codes)


async def test_websocket_refusals(start):
    gateway = await start(allowed_origins=["https://app.example.com"])
    agent = await gateway.login()
    await (await agent.websocket("/ws", origin="https://app.example.com")).close()
    cases = [
        (agent, "/ws", "https://evil.example", 403),
        (gateway.agent(), "/ws", None, 401),
        (agent, "/plain", None, 200),
    ]
    for client, path, origin, status in cases:
        with pytest.raises(aiohttp.WSServerHandshakeError) as caught:
            await client.websocket(path, origin=origin)
        assert caught.value.status == status


@given(
    st.lists(st.sampled_from([0, 5, 125, 126, 300, 70_000]), max_size=4),
    st.lists(st.integers(1, 200), min_size=1),
)
def test_frame_boundaries_are_found_however_the_bytes_arrive(sizes, steps):
    stream, ends = b"", {0}
    for size in sizes:
        length = (
            bytes([size])
            if size < 126
            else b"\x7e" + size.to_bytes(2)
            if size < 65536
            else b"\x7f" + size.to_bytes(8)
        )
        stream += b"\x82" + length + b"\x88" * size
        ends.add(len(stream))
    frames, position = Boundaries(), 0
    for step in [*steps, len(stream)]:
        frames.feed(stream[position : position + step])
        position = min(position + step, len(stream))
        assert frames.can_close == (position in ends)


async def test_a_dead_upstream_is_502_and_a_slow_one_504(start, backend):
    dead = await (await start(upstream=f"http://127.0.0.1:{free_port()}")).login()
    assert (dead.landed.status, dead.landed.reason) == (502, "upstream_unavailable")
    slow = await (await start(upstream={"url": backend.url, "timeout": "300ms"})).login()
    assert [await slow.status("/hang", headers=PAGE), await slow.status()] == [504, 200]
    assert [request.path for request in backend.requests].count("/hang") == 1


async def test_tls_on_the_listener_and_to_the_upstream(prepare, start, serve, tmp_path):
    front, back, client = (Pair(tmp_path, name) for name in ("front", "back", "client"))
    upstream = await serve(Backend(back.serving(client)))
    trusted = {
        "url": upstream.url,
        "ca_file": back.certificate,
        "client_tls_cert": client.certificate,
        "client_tls_key": client.key,
    }
    gateway = prepare(
        upstream=trusted, tls={"certificate_file": front.certificate, "private_key_file": front.key}
    )
    gateway.url = gateway.url.replace("http", "https")
    gateway.configure(public_url=gateway.url)
    agent = await (await gateway.serve()).login(ssl=front.trusting())
    assert agent.landed.status == 200 and upstream.last.headers["X-Forwarded-Proto"] == "https"
    assert (await agent.post("/", data=b"x" * 3_000_000)).json["size"] == 3_000_000
    async with agent.websocket("/ws") as socket:
        await socket.send_str("hi")
        assert await socket.receive_str() == "hi"
    assert (await (await start(upstream=upstream.url)).login()).landed.status == 502
    renewed = Pair(tmp_path, "front")
    await gateway.server.reload()
    assert await gateway.agent(ssl=renewed.trusting()).status("/_gateway/healthz") == 200


async def test_a_gigabyte_each_way_grows_the_process_by_under_50_mb(prepare, backend):
    block, count = os.urandom(2**20), 1024

    async def transfer(request):
        size = 0
        await asyncio.sleep(1)  # A slow reader, so that what is not held back would pile up.
        async for chunk in request.content.iter_any():
            size += len(chunk)
        response = web.StreamResponse(headers={"X-Received": str(size)})
        await response.prepare(request)
        for _ in range(count):
            await response.write(block)
        return response

    async def upload():
        for _ in range(count):
            yield block

    def peak():
        with open(f"/proc/{gateway.process.pid}/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024

    gateway = await prepare().spawn()
    agent = await gateway.login()
    backend.override, before, size = transfer, peak(), 0
    async with agent.session.put(agent.url("/"), data=upload()) as reply:
        await asyncio.sleep(1)
        async for chunk in reply.content.iter_any():
            size += len(chunk)
    assert size == int(reply.headers["X-Received"]) == 2**30
    assert peak() - before < 50 * 2**20
