"""Too many connections, a slow upstream, a name that moves, and a restart under streams."""

import asyncio
import re
import socket

import pytest
from aiohttp import web

from gateway.server import listener
from tests.support.certificates import Pair
from tests.support.harness import eventually, free_port, status_of
from tests.support.servers import Backend, report_in_two_parts


@pytest.fixture
async def hold():
    """Opens connections, sends `data` on each, and gives their readers."""
    writers = []

    async def connect(gateway, count, address="127.0.0.9", data=b""):
        readers = []
        for _ in range(count):
            reader, writer = await asyncio.open_connection("127.0.0.1", gateway.port, local_addr=(address, 0))
            writer.write(data)
            writers.append(writer)
            readers.append(reader)
        return readers

    yield connect
    for writer in writers:
        writer.close()


def are_open(readers):
    return [not (each.at_eof() or each.exception()) for each in readers]


@pytest.mark.parametrize("with_tls", [False, True])
async def test_one_address_cannot_use_up_the_descriptors(prepare, hold, tmp_path, with_tls):
    pair, metrics = Pair(tmp_path, "own"), f"127.0.0.1:{free_port()}"
    gateway = prepare(metrics={"listen": metrics}, access_log=False)
    if with_tls:
        tls = {"certificate_file": pair.certificate, "private_key_file": pair.key}
        gateway.configure(tls=tls, public_url=gateway.url.replace("http", "https"))
        gateway.url = gateway.settings["public_url"]
    gateway.launch("prlimit", "--nofile=256:256")
    agent = await (await gateway.ready()).login(ssl=False)
    async with agent.websocket("/ws") as socket:
        await hold(gateway, 600)
        assert (await gateway.login(ssl=False)).landed.status == await agent.status() == 200
        await socket.send_str("hi")
        assert await socket.receive_str() == "hi"
    assert gateway.log.count('"warning"') == gateway.log.count("limits.connections") == 1
    assert re.search(
        'dropped_total{limit="connections"} [1-9]', (await agent.get(f"http://{metrics}/metrics")).text
    )


SLOW_BODY = b"POST /_gateway/login HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n"
PUBLIC_WAIT = b"GET /hang HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer x\r\n\r\n"


@pytest.mark.parametrize("data", [b"", b"GET / HT", SLOW_BODY, PUBLIC_WAIT])
async def test_an_address_keeps_so_many_connections_that_show_no_session(start, hold, data, logged):
    gateway = await start(
        limits={"connections_per_address": 5},
        trusted_proxies=["127.0.0.8"],
        routes=[{"path": "/hang", "public": True}],
    )
    readers, proxys = await hold(gateway, 12, data=data), await hold(gateway, 12, "127.0.0.8", data)
    await eventually(lambda: sum(are_open(readers)) == 5)
    kept = are_open(readers)
    assert (kept[-5:] if data in (b"", b"GET / HT") else kept[:5]) == [True] * 5 and all(are_open(proxys))
    assert logged().count("connections_per_address") == 1
    assert (await gateway.login(address="127.0.0.9")).landed.status == 200


async def test_an_ipv6_network_counts_as_one_address(start, hold, monkeypatch):
    gateway, accept = await start(limits={"connections_per_address": 2}), socket.socket.accept
    peers = iter(["2001:db8::1", "2001:db8::2", "2001:db8::3", "2001:db8:0:1::1"])
    monkeypatch.setattr(socket.socket, "accept", lambda self: (accept(self)[0], (next(peers), 1)))
    readers = await hold(gateway, 4)
    await eventually(lambda: are_open(readers) == [False, True, True, True])


async def test_an_office_behind_one_address_works_on_the_defaults(start, hold, logged):
    gateway = await start(access_log=False)
    request = b"GET /_gateway/userinfo HTTP/1.1\r\nHost: a\r\nCookie: %b\r\n\r\n"
    request %= (await gateway.login()).cookie_header.encode()
    readers = [
        each for (each,) in await asyncio.gather(*(hold(gateway, 1, data=request) for _ in range(400)))
    ]
    assert {status_of(await each.readuntil(b"}")) for each in readers} == {200}
    await asyncio.sleep(listener._GRACE + 0.5)
    assert all(are_open(readers)) and "connections" not in logged()


async def test_when_full_idle_ones_go_first_and_signed_in_work_goes_on(start, hold):
    gateway = await start(limits={"connections": 6})
    agent = await gateway.login()
    sockets = [await agent.websocket("/ws") for _ in range(3)]
    strangers = [each for number in range(3) for each in await hold(gateway, 1, f"127.0.1.{number + 1}")]
    sockets += [await agent.websocket("/ws") for _ in range(3)]
    await eventually(lambda: not any(are_open(strangers)))
    (late,) = await hold(gateway, 1)
    assert status_of(refusal := await late.read()) == 503 and b"limits.connections" in refusal
    for each in sockets:
        await each.send_str("hi")
        assert await each.receive_str() == "hi"


@pytest.mark.parametrize("how", ["its own setting", "its share of the connections"])
async def test_a_slow_upstream_fills_its_queue_and_starves_nobody(start, backend, wiki, how, logged):
    own, limits = ({"max_waiting": 10}, {}) if how == "its own setting" else ({}, {"connections": 20})
    gateway = await start(
        upstreams={"wiki": {"url": wiki.url} | own},
        limits=limits,
        routes=[{"path": "/slow", "upstream": "wiki"}],
    )
    agent, released = await gateway.login(), asyncio.Event()

    async def slow(request):
        await released.wait()
        return web.Response()

    wiki.override = slow
    waiting = [asyncio.create_task(agent.status("/slow")) for _ in range(10)]
    await eventually(lambda: len(wiki.requests) == 10)
    for _ in range(3):
        reply = await agent.get("/slow")
        assert (reply.status, reply.reason, reply.headers["Retry-After"]) == (
            503,
            "upstream_unavailable",
            "1",
        )
    assert logged().count("max_waiting") == 1
    assert (
        await agent.status()
        == await agent.status("/_gateway/readyz")
        == (await gateway.login()).landed.status
        == 200
    )
    released.set()
    assert (
        await asyncio.gather(*waiting, agent.status("/")) == [200] * 11 and await agent.status("/slow") == 200
    )


async def test_strangers_cannot_fill_it(start, backend, hold):
    gateway = await start(limits={"connections": 40}, routes=[{"path": "/hang", "public": True}])
    agent, readers = await gateway.login(), await hold(gateway, 25, data=PUBLIC_WAIT)
    assert status_of(await readers[-1].readline()) == 503 and await agent.status() == 200


async def test_streams_take_no_place_in_that_queue(start, backend):
    agent = await (await start(upstream={"url": backend.url, "max_waiting": 1})).login()
    async with agent.websocket("/ws"), agent.websocket("/ws"):
        assert await agent.status() == 200


async def test_busy_connections_follow_a_change_in_dns(start, backend, monkeypatch):
    monkeypatch.setattr("gateway.proxy.pool.MAX_CONNECTION_AGE", 0.3)
    moved, loop, address = Backend(), asyncio.get_running_loop(), ["127.0.0.1"]
    runner = web.ServerRunner(web.Server(moved._handle), shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.2", backend.port).start()
    connect = loop.create_connection

    def resolving(factory, host=None, *more, **options):
        return connect(factory, address[0] if host == "app.test" else host, *more, **options)

    monkeypatch.setattr(loop, "create_connection", resolving)
    agent = await (await start(upstream=f"http://app.test:{backend.port}")).login()
    address[0] = "127.0.0.2"

    async def has_moved():
        return await agent.gets(200) and moved.requests

    await eventually(has_moved)
    await runner.cleanup()


async def test_a_restart_ends_endless_streams_at_once_and_lets_downloads_finish(start, backend, wiki):
    gateway = await start(
        shutdown_grace=60, upstreams={"wiki": wiki.url}, routes=[{"path": "/report", "upstream": "wiki"}]
    )
    agent, released = await gateway.login(), asyncio.Event()

    wiki.override = report_in_two_parts(released)
    backend.events.put_nowait(b"data: 1\n\n")
    async with (
        agent.session.get(agent.url("/events")) as events,
        agent.session.get(agent.url("/report")) as download,
    ):
        await events.content.readline()
        stopping = asyncio.create_task(gateway.stop_serving())
        assert await asyncio.wait_for(events.read(), 20) == b"\n" and not stopping.done()
        released.set()
        assert await download.read() == b"a,b"
    await asyncio.wait_for(stopping, 20)


async def test_a_connection_ends_with_the_reply_that_was_under_way_at_a_restart(start, backend, hold):
    gateway = await start(shutdown_grace=60, routes=[{"path": "/*", "public": True}])
    released = {"/quick": asyncio.Event(), "/slow": asyncio.Event()}

    async def report(request):
        await (response := web.StreamResponse(headers={"Content-Length": "2"})).prepare(request)
        await response.write(b"a")
        await released[request.path].wait()
        await response.write(b"b")
        return response

    backend.override = report
    readers = []
    for path in released:
        readers += await hold(gateway, 1, data=f"GET {path} HTTP/1.1\r\nHost: a\r\n\r\n".encode())
        assert b"Connection: close" not in await readers[-1].readuntil(b"\r\n\r\n")
    stopping = asyncio.create_task(gateway.stop_serving())
    await eventually(lambda: gateway.server.dispatcher.services.draining)
    for event, reader in zip(released.values(), readers, strict=True):
        assert not stopping.done()
        event.set()
        assert await asyncio.wait_for(reader.read(), 20) == b"ab"
    await asyncio.wait_for(stopping, 20)
