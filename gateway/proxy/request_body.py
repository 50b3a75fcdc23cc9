"""A request's body on its way to an upstream."""

import asyncio
import re
from contextlib import suppress

from aiohttp import web

from gateway.identity import bad_request
from gateway.proxy.connection import UpstreamConnection
from gateway.web.chunks import LAST_CHUNK, as_chunk
from gateway.web.request import RequestContext, malformed_body

#: A body up to this size is waited for, briefly, since many clients send it in a packet of its own.
MAX_BUFFERED = 2**16
_BUFFER_WAIT = 0.25
#: How much of a streamed body is kept, where the request may have to be sent again.
MAX_KEPT = 2**20

#: The slash of HTTP/1.1, or one that begins a word, as a path does.
_VERSION_OR_PATH = re.compile(rb"/(?:(?<=[Hh][Tt][Tt][Pp]/)|(?<=[^!-~]/))")
#: A line that begins with a word and a blank, as a request line does. Or one that ends the body with a word in
#: capitals, which would become the start of the next request's method.
_METHOD = re.compile(rb"[^!-~\n]*+(?:[A-Za-z_-]{1,24}+[^!-~]|[A-Z_-]{1,24}+\Z)")
_METHOD_ON_A_LATER_LINE = re.compile(rb"\n" + _METHOD.pattern)


def could_be_a_request(body: bytes) -> bool:
    """Whether a backend that left this body unread, or a part of it, might find a request line in it."""
    if _METHOD.match(body):
        return True
    # `find` is many times faster than a search by pattern, and most bodies lack one of the two signs.
    if body.find(b"/") >= 0 and _VERSION_OR_PATH.search(body):
        return True
    return body.find(b"\n") >= 0 and bool(_METHOD_ON_A_LATER_LINE.search(body))


class RequestBody:
    """It is buffered, and sent with the head, if all of it is at hand. Otherwise it is streamed."""

    __slots__ = ("_kept", "_request", "_upload", "buffered", "can_be_sent_again")

    def __init__(self, request: RequestContext, buffered: bytes | None = None) -> None:
        self._request = request
        #: All of it, or None if it is streamed.
        self.buffered = buffered
        self.can_be_sent_again = True
        #: The start of a streamed body: what has been read from the client, while `can_be_sent_again`.
        self._kept = bytearray()
        self._upload: asyncio.Task[None] | None = None

    async def buffer_if_small(self) -> None:
        request, content = self._request, self._request.content
        if self.buffered is not None:
            return
        if self._upload:
            # The request is being sent again, and its first upload may still wait for the client.
            await asyncio.wait([self._upload])
        try:
            data = content.read_nowait()
            if content.at_eof() and not self._kept:
                self.buffered = data
                return
            self._kept += data
            if not content.at_eof() and (request.head.length or 0) <= MAX_BUFFERED:
                request.send_continue()
                with suppress(TimeoutError):
                    async with asyncio.timeout(_BUFFER_WAIT):
                        while not content.at_eof() and len(self._kept) <= MAX_BUFFERED:
                            self._kept += await content.readany()
        except web.RequestPayloadError:
            raise malformed_body() from None
        if content.at_eof():
            self.buffered = bytes(self._kept)
            self._kept.clear()

    def framing_header(self) -> str:
        length = self._request.head.length if self.buffered is None else len(self.buffered)
        if length is None:
            return "Transfer-Encoding: chunked\r\n"
        return f"Content-Length: {length}\r\n"

    def start_upload(self, connection: UpstreamConnection, client_timeout: float, keep: bool) -> None:
        """`keep` says that the request may have to be sent again. A failure becomes the connection's error."""
        self._upload = asyncio.create_task(self._stream(connection, client_timeout, keep))

    def stop_upload(self) -> None:
        if self._upload:
            self._upload.cancel()

    async def _stream(self, connection: UpstreamConnection, client_timeout: float, keep: bool) -> None:
        content = self._request.content
        try:
            if not connection.status:
                self._request.send_continue()
            self._send(connection, bytes(self._kept))
            while not content.at_eof():
                await connection.drain()
                if connection.closed or connection.complete:
                    return
                data = content.read_nowait()
                if not data and not content.at_eof():
                    async with asyncio.timeout(client_timeout):
                        data = await content.readany()
                self._keep(data, keep)
                self._send(connection, data)
        except TimeoutError:
            connection.fail(bad_request("The request's body stopped coming (limits.client_timeout).", 408))
        except (web.RequestPayloadError, ConnectionError):
            connection.fail(malformed_body())
        else:
            if self._request.head.chunked:
                connection.write(LAST_CHUNK)
            connection.request_was_sent()

    def _send(self, connection: UpstreamConnection, data: bytes) -> None:
        if data:
            connection.write(as_chunk(data) if self._request.head.chunked else data)

    def _keep(self, data: bytes, keep: bool) -> None:
        if keep and self.can_be_sent_again and len(self._kept) + len(data) <= MAX_KEPT:
            self._kept += data
        else:
            self.can_be_sent_again = False
            self._kept.clear()
