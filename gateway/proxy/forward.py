"""The one path by which a request reaches an upstream: take a connection, send, wait for the head, pass it on."""

import math
import ssl
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TypeVar

from aiohttp import web

from gateway.identity import Reason, Refusal
from gateway.net.outbox import Outbox
from gateway.proxy import reuse
from gateway.proxy.connection import UpstreamConnection, UpstreamError
from gateway.proxy.outgoing import OutgoingRequest
from gateway.proxy.relay import Relay
from gateway.proxy.servers import Server, Servers
from gateway.settings.model import Settings

T = TypeVar("T")

_NOT_WHEN_READING = (b"accept-encoding:", b"if-", b"range:")
_WARNING_GAP = 10


@dataclass
class Fetched:
    status: int
    headers: list[tuple[str, str]]
    body: bytes


class Upstream:
    def __init__(
        self,
        name: str,
        settings: Settings,
        tls: ssl.SSLContext | None,
        observer_of: Callable[[str, str], Callable[[float], None]],
        max_idle: int,
        max_waiting: int,
    ) -> None:
        own = settings.all_upstreams[name]
        self.name = name
        self.servers = Servers(name, own, settings, tls, max_idle)
        self._waiting, self._max_waiting = 0, own.max_waiting or max_waiting
        #: Past this only those who are signed in may wait, so that anonymous requests cannot fill the queue.
        self._max_waiting_anonymous = own.max_waiting or (max_waiting + 1) // 2
        self._warned_at = -math.inf
        self._latency_observers = {server: observer_of(name, server.url) for server in self.servers.all}
        self._timeout = own.timeout
        self._client_timeout = settings.limits.client_timeout
        self._base_path = own.base_path
        self._preserve_host = own.preserve_host
        self._outbox = Outbox()
        self._pass_on = Relay(own).pass_on

    def forward(self, outgoing: OutgoingRequest) -> Awaitable[web.StreamResponse]:
        return self._exchange(outgoing, self._pass_on)

    async def fetch(self, outgoing: OutgoingRequest, limit: int) -> Fetched:
        """For the few replies that the gateway has to read itself."""

        async def collect(_: OutgoingRequest, connection: UpstreamConnection) -> Fetched:
            body = b""
            while data := await connection.read(self._timeout):
                body += data
                if len(body) > limit:
                    raise UpstreamError(f"the upstream's reply is over {limit} bytes (limits.provider_reply)")
            lines = (line.decode("utf-8", "replace") for line in connection.head.headers.splitlines())
            fields = (line.partition(":") for line in lines)
            return Fetched(connection.status, [(name, value.strip()) for name, _, value in fields], body)

        head = outgoing.context.head
        head.websocket = False
        lines = head.lines.splitlines(True)
        head.lines = b"".join(line for line in lines if not line.lower().startswith(_NOT_WHEN_READING))
        return await self._exchange(outgoing, collect)

    async def _exchange(
        self,
        outgoing: OutgoingRequest,
        receive_body: Callable[[OutgoingRequest, UpstreamConnection], Awaitable[T]],
    ) -> T:
        if self._waiting >= (self._max_waiting if outgoing.context.caller else self._max_waiting_anonymous):
            raise self._queue_is_full()
        server, body = self.servers.next(), outgoing.body
        connection: UpstreamConnection | None = None
        try:
            self._waiting += 1
            try:
                if body is not None:
                    await body.buffer_if_small()
                started, must_close = time.monotonic(), reuse.must_close(outgoing)
                sender = None if outgoing.is_repeatable else reuse.sender_of(outgoing)
                if connection := server.pool.take(sender):
                    await self._send(outgoing, server, connection, must_close)
                    if reuse.must_repeat(outgoing, connection):
                        connection.close()
                        connection = None
                if connection is None:
                    server, connection = await self.servers.connect(server)
                    await self._send(outgoing, server, connection, must_close)
            finally:
                self._waiting -= 1
            if not connection.status:
                assert connection.error
                raise connection.error
            self._latency_observers[server](time.monotonic() - started)

            result = await receive_body(outgoing, connection)

            if not must_close and reuse.can_be_reused(outgoing, connection):
                server.pool.put_back(connection, last_body_from=None if body is None else sender)
                connection = None
            return result
        finally:
            if body is not None:
                body.stop_upload()
            if connection is not None:
                connection.close()

    def _send(
        self, outgoing: OutgoingRequest, server: Server, connection: UpstreamConnection, must_close: bool
    ) -> Awaitable[None]:
        """The result is done when the connection has the reply's head, or an error."""
        host_line = None if self._preserve_host else server.host_line
        request = outgoing.serialise(self._base_path, host_line, must_close)
        head_received = connection.begin_exchange(request, outgoing.context.method == "HEAD")
        self._outbox.add(connection)
        if outgoing.body is not None and outgoing.body.buffered is None:
            connection.stop_waiting()
            outgoing.body.start_upload(
                connection, self._client_timeout, keep=bool(outgoing.declined_statuses)
            )
        else:
            connection.request_was_sent()
        return head_received

    def _queue_is_full(self) -> Refusal:
        detail = f"{self._waiting} requests wait for the upstream {self.name} already (max_waiting)"
        refusal = Refusal(Reason.UPSTREAM_UNAVAILABLE, detail, status=503, retry_after=1)
        refusal.logged = time.monotonic() < self._warned_at + _WARNING_GAP
        if not refusal.logged:
            self._warned_at = time.monotonic()
        return refusal
