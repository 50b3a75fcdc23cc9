"""aiohttp's side of a client's connection. It parses each head, runs the handler, and writes our own replies."""

import asyncio
import json
import logging
from collections.abc import Awaitable, Iterable
from typing import Any, Protocol

from aiohttp import StreamReader, web
from aiohttp.abc import AbstractStreamWriter
from aiohttp.http import RawRequestMessage
from aiohttp.http_exceptions import LineTooLong

from gateway.settings.model import Limits
from gateway.web.request import ParsedRequest

log = logging.getLogger(__name__)

#: Reading pauses when twice this much of a request's body waits for the upstream.
_BODY_BUFFER = 2**16
#: aiohttp's pure-Python parser counts the request line and the blank line as headers.
_LINES_BESIDE_HEADERS = 2


class WrappingConnection(Protocol):
    """What aiohttp's side needs of the connection that wraps it."""

    transport: asyncio.Transport
    peer: str
    parsed: ParsedRequest | None

    def serve(self, raw: web.BaseRequest) -> Awaitable[web.StreamResponse]: ...
    def write(self, data: bytes) -> None: ...
    def set_backpressure(self, is_full: bool) -> None: ...
    def close(self) -> None: ...
    def cut(self) -> None: ...


def new_server() -> web.Server:
    """One serves all connections."""
    loop = asyncio.get_running_loop()

    def new_request(
        message: RawRequestMessage,
        content: StreamReader,
        protocol: Any,
        writer: AbstractStreamWriter,
        task: asyncio.Task[None],
    ) -> web.BaseRequest:
        # BaseRequest offers the same through properties, each of which would cost a call.
        protocol.connection.parsed = message, content, task
        return web.BaseRequest(message, content, protocol, writer, task, loop)

    def handle(request: Any) -> Awaitable[web.StreamResponse]:
        connection: WrappingConnection = request.protocol.connection
        return connection.serve(request)

    return web.Server(handle, request_factory=new_request, handler_cancellation=True)


def error_body(message: str) -> bytes:
    return json.dumps({"error": message, "reason": "bad_request"}).encode()


class AiohttpProtocol(web.RequestHandler):
    __slots__ = ("connection", "limits")

    def __init__(self, server: web.Server, connection: WrappingConnection, limits: Limits) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
            keepalive_timeout=limits.keepalive_timeout,
            lingering_time=0,  # The wrapping connection lingers when it closes.
            max_line_size=limits.header_size,
            max_field_size=limits.header_size,
            max_headers=limits.header_count + _LINES_BESIDE_HEADERS,
            read_bufsize=_BODY_BUFFER,
        )
        self.connection = connection
        self.limits = limits

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """For a head that cannot be parsed. aiohttp would log and echo the line, which may hold a cookie."""
        limits = self.limits
        status, text = 400, "The request is not valid HTTP, or it is not clear where it ends."
        if isinstance(exc, LineTooLong):
            status = 431
            text = f"The URL or a header is longer than {limits.header_size} bytes (limits.header_size)."
        elif "Too many headers" in (message or ""):
            status = 431
            text = f"There are more than {limits.header_count} headers (limits.header_count)."
        fields = {"reason": "bad_request", "detail": text, "client_ip": self.connection.peer}
        log.warning("request refused", extra={"fields": fields})
        response = web.Response(status=status, body=error_body(text), content_type="application/json")
        response.headers["Server"] = "apio-gateway"
        response.force_close()
        return response


class AiohttpTransport(asyncio.Transport):
    """What aiohttp takes for its transport. It leaves pausing and closing to the connection."""

    __slots__ = ("_connection",)

    def __init__(self, connection: WrappingConnection) -> None:
        self._connection = connection

    def write(self, data: bytes | bytearray | memoryview) -> None:
        self._connection.write(bytes(data))

    def writelines(self, list_of_data: Iterable[bytes | bytearray | memoryview]) -> None:
        self._connection.write(b"".join(list_of_data))

    def pause_reading(self) -> None:
        self._connection.set_backpressure(True)

    def resume_reading(self) -> None:
        self._connection.set_backpressure(False)

    def close(self) -> None:
        self._connection.close()

    def abort(self) -> None:
        self._connection.cut()

    def is_closing(self) -> bool:
        return self._connection.transport.is_closing()

    def get_write_buffer_size(self) -> int:
        return self._connection.transport.get_write_buffer_size()

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._connection.transport.get_extra_info(name, default)
