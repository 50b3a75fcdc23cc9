"""Passing an upstream's reply on to the client."""

import logging
import re
from contextlib import suppress

from aiohttp import HttpVersion11

from gateway.identity import Refusal
from gateway.proxy import tunnel
from gateway.proxy.connection import UpstreamConnection, UpstreamError
from gateway.proxy.locations import Locations
from gateway.proxy.outgoing import OutgoingRequest
from gateway.proxy.reply_head import ReplyHead
from gateway.settings.routing import Upstream
from gateway.web.chunks import LAST_CHUNK, as_chunk
from gateway.web.client import SentResponse, sent_response
from gateway.web.request import RequestContext, response_head

log = logging.getLogger(__name__)

_ENDLESS = re.compile(
    rb"(?i)\ncontent-type:\s*(text/event-stream|multipart/x-mixed-replace|application/stream\+json|.*;\s*stream=watch)"
)


class Declined(Exception):
    """The reply had one of the request's `declined_statuses`, and nothing was sent to the client."""


class Relay:
    def __init__(self, upstream: Upstream) -> None:
        self._timeout = upstream.timeout
        self._stream_timeout = upstream.stream_timeout
        self._preserve_host = upstream.preserve_host
        self._locations = Locations(upstream)

    def response_headers(self, outgoing: OutgoingRequest, reply: ReplyHead) -> bytes:
        """The header lines that the client gets, except those that frame the body. Change a reply's headers here."""
        headers = reply.headers
        if outgoing.stripped or not self._preserve_host:
            headers = self._locations.rewritten(headers, outgoing.context.site, outgoing.stripped)
        return headers + outgoing.extra_response_headers

    async def pass_on(self, outgoing: OutgoingRequest, connection: UpstreamConnection) -> SentResponse:
        """Send the head that has come, and then the body. The client gets all of it, or a reset."""
        request, status, reply = outgoing.context, connection.status, connection.head
        if status in outgoing.declined_statuses:
            raise Declined
        headers = self.response_headers(outgoing, reply)
        if status == 101:
            return await _switch_protocols(request, connection, headers)

        keep_alive, chunked = request.can_keep_alive(), False
        if reply.length is not None and status != 204:
            headers += reply.length_line
        elif status not in (204, 304) and request.method != "HEAD":
            request.is_endless = not connection.complete and bool(_ENDLESS.search(b"\n" + headers))
            if request.version == HttpVersion11:
                chunked = True
                headers += b"Transfer-Encoding: chunked\r\n"
            else:
                keep_alive = False  # The end of the connection is the end of the body.

        head = response_head(request, reply.status, headers, keep_alive)
        if connection.complete:
            body = connection.take()
            request.client.write_whole_reply(head + (as_chunk(body, True) if chunked else body))
            if request.client.is_behind:
                await request.client.drain()
            return sent_response(status, keep_alive)
        is_whole = await self._stream(request, connection, head, chunked)
        return sent_response(status, keep_alive and is_whole)

    async def _stream(
        self, request: RequestContext, connection: UpstreamConnection, head: bytes, chunked: bool
    ) -> bool:
        """False if the upstream failed, so that the reply was cut."""
        client, data = request.client, connection.take()
        timeout = self._stream_timeout if connection.head.length is None else self._timeout
        try:
            while True:
                is_last = connection.complete
                client.write(head + (as_chunk(data, is_last) if chunked else data))
                if client.is_behind:
                    connection.stop_waiting()
                    await client.drain()
                if is_last:
                    return True
                head, data = b"", await connection.read(timeout)
        except Refusal as error:
            fields = {"request_id": request.id}
            log.warning("a reply was cut short: %s", error.detail, extra={"fields": fields})
            client.cut()
            return False
        except BaseException:
            if client.is_stopping and request.is_endless:
                # At an orderly end, EventSource reconnects in every browser. It drops an event that is not whole.
                if chunked:
                    with suppress(ConnectionError):
                        client.write(LAST_CHUNK)
            else:
                client.cut()
            raise


async def _switch_protocols(
    request: RequestContext, connection: UpstreamConnection, headers: bytes
) -> SentResponse:
    if not request.head.websocket or connection.head.upgrade != b"websocket":
        raise UpstreamError("the upstream switched to a protocol that was not asked for")
    request.is_endless = True
    headers += b"Connection: Upgrade\r\nUpgrade: websocket\r\n"
    request.client.write(b"HTTP/1.1 %b\r\n%b\r\n" % (connection.head.status, headers))
    await tunnel.run(request, connection)
    return sent_response(101, False)
