"""A client's connection: aiohttp's, with limits on a head, errors that leak nothing, and a shorter way for a request.

aiohttp would make a task, a request and a writer for each. Here the connection's own task serves them in turn, and
those objects are made only for a reply that aiohttp has to write.
"""

import asyncio
import json
import logging
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from typing import Any

from aiohttp import StreamReader, web
from aiohttp.http import RawRequestMessage, StreamWriter
from aiohttp.http_exceptions import HttpProcessingError, LineTooLong
from aiohttp.web_protocol import ERROR

from gateway.policy.address import normal_address
from gateway.server.dispatch import Dispatcher
from gateway.web.client import Client, Written
from gateway.web.request import RequestContext

log = logging.getLogger(__name__)


def _error(message: str) -> bytes:
    return json.dumps({"error": message, "reason": "bad_request"}).encode()


class Use(Enum):
    IDLE = auto()
    #: Busy, for as long as somebody who has not signed in likes.
    ANONYMOUS = auto()
    WORKING = auto()


class ClientConnection(Client):
    def __init__(self, server: web.Server, dispatcher: Dispatcher) -> None:
        self._limits = limits = dispatcher.services.config.settings.limits
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
            keepalive_timeout=limits.keepalive_timeout,
            max_line_size=limits.header_size,
            max_field_size=limits.header_size,
            max_headers=limits.header_count,
        )
        self._dispatcher = dispatcher
        self._head_timer: asyncio.TimerHandle | None = None
        self._head_size = 0
        self._request: RequestContext | None = None
        self._was_signed_in = False
        self.on_close: Callable[[], None] | None = None

    @property
    def is_signed_in(self) -> bool:
        """Whether it carries, or has carried, a request of somebody who is."""
        return self._was_signed_in or bool(self._request and self._request.caller)

    @property
    def use(self) -> Use:
        if (request := self._request) is None:
            is_busy = (
                self._messages
                or self._force_close
                or (self.transport and self.transport.get_write_buffer_size())
            )
            return Use.IDLE if not is_busy else Use.WORKING if self._was_signed_in else Use.ANONYMOUS
        is_open_ended = (
            request.forwarding and not request.has_upstreams_token
        ) or not request.content.is_eof()
        return Use.ANONYMOUS if (is_open_ended or self._paused) and not request.caller else Use.WORKING

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.peer = (normal_address(self.peername[0]) if self.peername else None) or "unknown"
        self.tls_chain = getattr(transport.get_extra_info("ssl_object"), "chain", ())
        self._await_head()

    def connection_lost(self, exc: BaseException | None) -> None:
        self._got_head()
        if self.on_close:
            self.on_close()
        if self._request and not self._request.content.is_eof():
            self._request.content.set_exception(ConnectionResetError("the client is gone"))
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        count = self._request_count
        idle = self._waiter is not None and not self._messages
        web.RequestHandler.data_received(self, data)
        if self._request_count != count:
            if self._head_timer:
                self._got_head()
            if (current := self._request) is not None and not current.content.is_eof():
                # Only a parse error can follow an unfinished body, and aiohttp would leave its reader waiting.
                current.content.set_exception(web.RequestPayloadError("the body is malformed"))
        elif data and (idle or self._head_timer):
            self._await_head()
            self._head_size += len(data)
            if self._head_size > self._limits.headers_size + self._limits.header_size:
                self._turn_away(431, "The headers are too large (limits.headers_size).")

    async def start(self) -> None:
        loop, messages, dispatcher, task = (
            self._loop,
            self._messages,
            self._dispatcher,
            asyncio.current_task(),
        )
        try:
            while not self._force_close:
                if not messages:
                    self._waiter = loop.create_future()
                    await self._waiter
                    self._waiter = None
                sent, content = messages.popleft()
                if self._parser is not None:
                    self._parser.message_consumed()
                if self._buffer_paused and len(messages) <= self._msg_queue_resume_size:
                    self._resume_reading_if_drained()
                if not isinstance(sent, RawRequestMessage):
                    await self._send(ERROR, content, self._refuse_malformed(sent.exc, sent.message))
                    return
                self._request = request = RequestContext(
                    self, sent, content, dispatcher.services.reader, task
                )
                response = await dispatcher.handle(request)
                if request.caller is not None:
                    self._was_signed_in = True
                self._request = None
                if type(response) is not Written or self._upgraded:
                    await self._send(sent, content, response)
                if not content.is_eof():
                    await self._discard(content)
                self._keepalive = keep_alive = bool(response._keep_alive)
                if sent.chunked:
                    return  # aiohttp's C parser would add the last trailer to the next request's headers.
                if not keep_alive or self._close:
                    return
                self._next_keepalive_close_time = loop.time() + self._keepalive_timeout
                if self._keepalive_handle is None:
                    self._keepalive_handle = loop.call_at(
                        self._next_keepalive_close_time, self._process_keepalive
                    )
                del request, response, sent, content  # An idle connection holds no session or cookie.
                if messages:
                    await asyncio.sleep(0)  # So that one client's pipeline does not hold up the others.
        except ConnectionError:
            pass
        except Exception:
            log.exception("a connection failed")
        finally:
            self._request = self._waiter = None
            self.force_close()

    async def _send(
        self, sent: RawRequestMessage, content: StreamReader, response: web.StreamResponse
    ) -> None:
        task: Any = self._task_handler
        request = web.BaseRequest(sent, content, self, StreamWriter(self, self._loop), task, self._loop)
        if (await self.finish_response(request, response, None))[1]:
            raise ConnectionResetError("the client is gone")

    async def _discard(self, content: StreamReader) -> None:
        """Closing with a body unread would reset the connection, and the client might not see its reply."""
        await asyncio.sleep(0)  # An upload that was just cancelled may still be reading.
        with suppress(TimeoutError, HttpProcessingError, web.RequestPayloadError):
            async with asyncio.timeout(self._lingering_time):
                while not content.is_eof():
                    await content.readany()
        if not content.is_eof():
            self.close()

    def _await_head(self) -> None:
        if self._head_timer is None:
            late = "The headers did not come in time (limits.header_timeout)."
            self._head_timer = self._loop.call_later(self._limits.header_timeout, self._turn_away, 408, late)

    def _got_head(self) -> None:
        if self._head_timer:
            self._head_timer.cancel()
        self._head_timer, self._head_size = None, 0

    def _turn_away(self, status: int, message: str) -> None:
        # A connection that never spoke is a browser's spare one, which would show this as its next reply.
        if self.transport and self._head_size:
            head = b"HTTP/1.1 %d Refused\r\nContent-Type: application/json\r\nContent-Length: %d\r\n"
            head += b"Connection: close\r\n\r\n"
            self.transport.write(head % (status, len(_error(message))) + _error(message))
        self.force_close()

    def _refuse_malformed(self, error: BaseException, message: str) -> web.Response:
        """aiohttp's own reply would log and echo the offending line, which may hold a cookie or a token."""
        status, text = 400, "The request is not valid HTTP, or it is not clear where it ends."
        if isinstance(error, LineTooLong):
            status, text = (
                431,
                f"The URL or a header is longer than {self._limits.header_size} bytes (limits.header_size).",
            )
        elif "Too many headers" in message:
            status, text = (
                431,
                f"There are more than {self._limits.header_count} headers (limits.header_count).",
            )
        fields: dict[str, Any] = {"reason": "bad_request", "detail": text, "client_ip": self.peer}
        log.warning("request refused", extra={"fields": fields})
        response = web.Response(status=status, body=_error(text), content_type="application/json")
        response.headers["Server"] = "apio-gateway"
        response.force_close()
        return response
