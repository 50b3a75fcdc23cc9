"""An open stream with no session is held to the routes of each new configuration."""

import asyncio

import pytest
from aiohttp import ClientPayloadError, WSMsgType

from tests.support.harness import eventually
from tests.support.servers import report_in_two_parts

HOST = "app.test"
PUBLIC = {"path": "/*", "public": True}


class WebSocket:
    async def open(self, gateway, backend, host=HOST):
        self._socket = await gateway.agent().websocket(gateway.at(host) + "/ws")
        return self

    async def carries_a_message(self):
        await self._socket.send_str("hello")
        return (await self._socket.receive(timeout=15)).data == "hello"

    async def ends(self):
        return (await self._socket.receive(timeout=15)).type is WSMsgType.CLOSE


class EventStream:
    async def open(self, gateway, backend):
        self._events = backend.events
        self._reply = await gateway.agent().session.get(gateway.at(HOST) + "/events")
        return self

    async def carries_a_message(self):
        self._events.put_nowait(b"data: hello\n\n")
        return await asyncio.wait_for(self._reply.content.readuntil(b"\n\n"), 15) == b"data: hello\n\n"

    async def ends(self):
        try:
            return await asyncio.wait_for(self._reply.read(), 15) == b""
        except ClientPayloadError:
            return True


@pytest.fixture
async def gateway(start, wiki):
    return await start(upstreams={"wiki": wiki.url}, routes=[PUBLIC])


@pytest.fixture(params=[WebSocket, EventStream])
async def stream(request, gateway, backend):
    stream = await request.param().open(gateway, backend)
    assert await stream.carries_a_message()
    return stream


async def reload(gateway, *routes):
    gateway.configure(routes=list(routes))
    await gateway.server.reload()


async def reload_and_wait_for_the_review(gateway, backend, *routes):
    """The reload also shuts out one more stream. Its end shows that the open requests have been judged."""
    witness = await WebSocket().open(gateway, backend, "witness.test")
    await reload(gateway, {"host": "witness.test", "path": "/*", "rule": "false"}, *routes)
    assert await witness.ends()


@pytest.mark.parametrize(
    "routes",
    [
        pytest.param([], id="its route becomes private"),
        pytest.param([{"host": HOST, "path": "/*", "rule": "true"}, PUBLIC], id="its host gets a rule"),
        pytest.param([PUBLIC | {"upstream": "wiki"}], id="its route leads to another upstream"),
    ],
)
async def test_a_stream_with_no_session_ends_at_a_reload_that_concerns_it(gateway, backend, stream, routes):
    await reload(gateway, *routes)
    assert await stream.ends()
    await eventually(lambda: backend.open_streams == 0)


@pytest.mark.parametrize(
    "route",
    [
        pytest.param({"path": "/admin/*", "rule": "true"}, id="another route becomes private"),
        pytest.param({"host": "other.test", "path": "/*", "rule": "true"}, id="another host gets a rule"),
        pytest.param({"path": "/wiki/*", "upstream": "wiki"}, id="another route leads to another upstream"),
    ],
)
async def test_a_stream_with_no_session_stays_at_a_reload_that_concerns_others(
    gateway, backend, stream, route
):
    await reload_and_wait_for_the_review(gateway, backend, route, PUBLIC)
    assert await stream.carries_a_message()


async def test_a_download_finishes_when_a_reload_leads_its_route_to_another_upstream(gateway, backend):
    released = asyncio.Event()

    backend.override = report_in_two_parts(released)
    async with gateway.agent().session.get(gateway.at(HOST) + "/report") as download:
        backend.override = None
        await reload_and_wait_for_the_review(gateway, backend, PUBLIC | {"upstream": "wiki"})
        released.set()
        assert await download.read() == b"a,b"


async def test_a_stream_ends_when_its_address_is_no_longer_believed(start):
    routes = [{"path": "/ws", "rule": "client_ip == '10.1.1.1'"}]
    gateway = await start(routes=routes, trusted_proxies=["127.0.0.1"])
    socket = await (await gateway.login()).websocket("/ws", headers={"X-Forwarded-For": "10.1.1.1"})
    gateway.configure(trusted_proxies=[])
    await gateway.server.reload()
    assert (await socket.receive(timeout=15)).data == 1008
