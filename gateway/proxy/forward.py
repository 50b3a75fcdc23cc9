"""The one path by which a request reaches an upstream."""

import asyncio
import logging
import math
import re
import ssl
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError

from gateway.identity import Reason, Refusal, bad_request
from gateway.proxy import tunnel
from gateway.proxy.connection import Connection, UpstreamError
from gateway.proxy.locations import Locations
from gateway.proxy.outbox import Outbox
from gateway.proxy.outgoing import Outgoing
from gateway.proxy.servers import Servers
from gateway.settings.model import Settings
from gateway.web.client import HEAD_END, written

T = TypeVar("T")
log = logging.getLogger(__name__)

SAFE_METHODS = frozenset(("GET", "HEAD", "OPTIONS"))
_BOUND_TO_CONNECTION = (b"NTLM ", b"Negotiate ")
_ENDLESS = re.compile(
    rb"(?i)\ncontent-type:\s*(text/event-stream|multipart/x-mixed-replace|application/stream\+json|.*;\s*stream=watch)"
)
_NOT_WHEN_READING = (b"accept-encoding:", b"if-", b"range:")


class Declined(Exception):
    """The upstream would not take a request. Unless `streamed` is None, it can be forwarded again."""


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
        #: Past this only those who are signed in may wait, so that strangers cannot fill the queue.
        self._open_to_all = own.max_waiting or (max_waiting + 1) // 2
        self._warned_at = -math.inf
        self.draining = False
        self._observers = {server: observer_of(name, server.url) for server in self.servers.all}
        self._timeout = own.timeout
        self._stream_timeout = own.stream_timeout
        self._client_timeout = settings.limits.client_timeout
        self._prefix = own.base_path
        self._preserve_host = own.preserve_host
        self._locations = Locations(own)
        self._outbox = Outbox()

    async def _exchange(self, outgoing: Outgoing, relay: Callable[[Outgoing, Connection], Awaitable[T]]) -> T:
        request = outgoing.context
        if self._waiting >= (self._max_waiting if request.caller else self._open_to_all):
            raise self._queue_is_full()
        head = request.head
        if outgoing.body is not None:
            head.chunked, head.length = False, len(outgoing.body)
        elif head.length and request.content.is_eof():
            outgoing.body = bytes(outgoing.streamed or b"") + request.content.read_nowait()
        has_body = head.chunked or bool(head.length)
        safe = request.method in SAFE_METHODS
        repeatable = safe and not has_body
        # A backend that leaves a body unread, as many do on a GET, would take it for the next request.
        alone = (
            (has_body and (safe or request.method == "DELETE"))
            or (has_body and (outgoing.body is None or b"http/" in outgoing.body.lower()))
            or head.websocket
            or (head.authorization is not None and head.authorization.startswith(_BOUND_TO_CONNECTION))
        )
        started, server = time.monotonic(), self.servers.next()
        idle = server.pool.take_idle(repeatable)
        while True:
            connection, upload, spoilt = idle, None, True
            try:
                self._waiting += 1
                try:
                    if connection is None:
                        server, connection = await self.servers.connect(server)
                    connection.begin(request.method == "HEAD")
                    host_line = None if self._preserve_host else server.host_line
                    self._outbox.send(connection, outgoing.serialised(self._prefix, host_line, alone))
                    if has_body and outgoing.body is None:
                        connection.expire_in(math.inf)
                        upload = asyncio.create_task(self._upload(outgoing, connection))
                    else:
                        connection.expire_in(self._timeout)
                    while not connection.status and not connection.error:
                        await connection.changed()
                finally:
                    self._waiting -= 1
                if connection.status:
                    self._observers[server](time.monotonic() - started)
                    reply = await relay(outgoing, connection)
                    # An error or a redirect may have been decided without reading the body.
                    spoilt = alone or (has_body and not self._was_read(connection, upload))
                    return reply
                assert connection.error
                # Only an idle connection that the upstream had closed is worth a second try.
                unheard = not connection.received and connection.error.reason is Reason.UPSTREAM_UNAVAILABLE
                if not (idle and repeatable and unheard):
                    raise connection.error
                idle = None
            finally:
                if upload:
                    upload.cancel()
                if connection is not None:
                    connection.close() if spoilt else server.pool.release(connection)

    def _queue_is_full(self) -> Refusal:
        detail = f"{self._waiting} requests wait for the upstream {self.name} already (max_waiting)"
        refusal = Refusal(Reason.UPSTREAM_UNAVAILABLE, detail, status=503, retry_after=1)
        refusal.logged = time.monotonic() < self._warned_at + 10
        if not refusal.logged:
            self._warned_at = time.monotonic()
        return refusal

    @staticmethod
    def _was_read(connection: Connection, upload: asyncio.Task[bool] | None) -> bool:
        sent = upload is None or (upload.done() and upload.result())
        return (
            connection.status < 300
            and sent
            and not connection.closed
            and not connection.transport.get_write_buffer_size()
        )

    async def _upload(self, outgoing: Outgoing, connection: Connection) -> bool:
        """True if all of the body was sent before the reply ended."""
        request, head = outgoing.context, outgoing.context.head

        def send(data: bytes) -> None:
            connection.write(b"%x\r\n%b\r\n" % (len(data), data) if head.chunked else data)

        try:
            if head.expects and request.sent.version == HttpVersion11 and not connection.status:
                head.expects = False
                request.client.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            if outgoing.streamed:
                send(bytes(outgoing.streamed))
            while not connection.closed and not connection.complete:
                data = request.content.read_nowait()
                if not data and not request.content.at_eof():
                    async with asyncio.timeout(self._client_timeout):
                        data = await request.content.readany()
                outgoing.keep(data)
                if connection.complete:
                    break
                send(data)
                if not data:
                    if not connection.status:
                        connection.expire_in(self._timeout)
                    return True
                await connection.drain(self._timeout)
        except TimeoutError:
            connection.fail(bad_request("The request's body stopped coming (limits.client_timeout).", 408))
        except (HttpProcessingError, web.RequestPayloadError, ConnectionError):
            connection.fail(bad_request("The request's body is cut short or malformed."))
        return False

    def forward(self, outgoing: Outgoing) -> Awaitable[web.StreamResponse]:
        return self._exchange(outgoing, self._relay)

    async def _relay(self, outgoing: Outgoing, connection: Connection) -> web.StreamResponse:
        request, status, reply = outgoing.context, connection.status, connection.head
        if status in outgoing.declining:
            raise Declined
        client, lines, more = request.client, reply.lines, outgoing.reply_lines
        if outgoing.stripped or not self._preserve_host:
            lines = self._locations.rewritten(lines, request.site, outgoing.stripped)
        if status == 101:
            if not request.head.websocket or reply.upgrade != b"websocket":
                raise UpstreamError("the upstream switched to a protocol that was not asked for")
            request.is_endless = True
            client.write(b"HTTP/1.1 %b%bConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n" % (lines, more))
            await tunnel.run(request, connection, self._client_timeout)
            return written(status, False)
        sent = request.sent
        keep_alive = not (sent.should_close or sent.chunked or self.draining) and request.content.is_eof()
        is_modern, chunked = sent.version == HttpVersion11, False
        if reply.length is not None and status != 204:
            more += reply.length_line
        elif status not in (204, 304) and request.method != "HEAD":
            chunked, keep_alive = is_modern, keep_alive and is_modern
            more += b"Transfer-Encoding: chunked\r\n" * chunked
            request.is_endless = not connection.complete and bool(_ENDLESS.search(lines))
        pending = [b"HTTP/1.1 ", lines, more, HEAD_END[keep_alive][is_modern]]
        data = connection.take()
        try:
            while True:
                last = connection.complete
                if chunked:
                    data = (b"%x\r\n%b\r\n" % (len(data), data) if data else b"") + b"0\r\n\r\n" * last
                pending.append(data)
                if client.write(b"".join(pending)):
                    connection.expire_in(math.inf)
                    await client.drain(self._client_timeout)
                if last:
                    return written(status, keep_alive)
                pending.clear()
                data = await connection.read(self._stream_timeout if reply.length is None else self._timeout)
        except Refusal as error:
            log.warning(
                "a reply was cut short: %s", error.detail, extra={"fields": {"request_id": request.id}}
            )
            client.cut()
            return written(status, False)
        except BaseException:
            if self.draining and request.is_endless:
                # At an orderly end, EventSource reconnects in every browser. It drops an event that is not whole.
                with suppress(ConnectionError):
                    client.write(b"0\r\n\r\n" * chunked)
            else:
                client.cut()
            raise

    async def fetch(self, outgoing: Outgoing, limit: int) -> Fetched:
        """For the few replies that the gateway has to read itself."""

        async def collect(_: Outgoing, connection: Connection) -> Fetched:
            body = b""
            while data := await connection.read(self._timeout):
                if len(body := body + data) > limit:
                    raise UpstreamError(f"the upstream's reply is over {limit} bytes (limits.provider_reply)")
            lines = (
                line.decode("utf-8", "replace").partition(":")
                for line in connection.head.lines.splitlines()[1:]
            )
            return Fetched(connection.status, [(name, value.strip()) for name, _, value in lines], body)

        outgoing.context.head.websocket = False
        lines = outgoing.context.head.lines.splitlines(True)
        outgoing.context.head.lines = b"".join(
            each for each in lines if not each.lower().startswith(_NOT_WHEN_READING)
        )
        return await self._exchange(outgoing, collect)
