"""WebSockets. After the handshake the bytes pass untouched, with every extension, ping and close code."""

import asyncio
import math
import struct
from contextlib import suppress

from gateway.proxy.connection import UpstreamConnection, UpstreamError
from gateway.web.request import RequestContext

GOING_AWAY, POLICY_VIOLATION, BAD_GATEWAY = 1001, 1008, 1014


class Boundaries:
    """Follows frame lengths (RFC 6455, section 5.2), to tell data from pings, and to know where a close frame fits."""

    __slots__ = (
        "_closed",
        "_header",
        "_remaining",
    )

    def __init__(self) -> None:
        self._header = b""
        self._remaining = 0
        self._closed = False

    @property
    def can_close(self) -> bool:
        return not (self._header or self._remaining or self._closed)

    def feed(self, data: bytes) -> bool:
        """Whether a data frame begins in it."""
        has_data = False
        data, self._header = self._header + data, b""
        position = self._remaining
        while position < len(data):
            header = data[position : position + 14]
            short = header[1] & 0x7F if len(header) > 1 else 0
            extended = {126: 2, 127: 8}.get(short, 0)
            size = 2 + extended + (4 if len(header) > 1 and header[1] & 0x80 else 0)
            if len(header) < size:
                self._header, self._remaining = header, 0
                return has_data
            self._closed = self._closed or header[0] & 0x0F == 8
            has_data = has_data or header[0] & 0x0F < 8
            position += size + (int.from_bytes(header[2 : 2 + extended]) if extended else short)
        self._remaining = position - len(data)
        return has_data


async def run(request: RequestContext, connection: UpstreamConnection) -> None:
    """Until either side closes, or the request is aborted."""
    client, from_client, from_upstream = request.client, Boundaries(), Boundaries()

    def to_upstream(data: bytes) -> None:
        if from_client.feed(data):
            request.has_new_messages = True
        connection.write(data)

    connection.become_tunnel()
    connection.on_backpressure = client.set_backpressure
    client.switch_protocols(to_upstream)
    code, reason = BAD_GATEWAY, "the upstream is gone"
    try:
        with suppress(UpstreamError):
            while data := await connection.read(math.inf):
                from_upstream.feed(data)
                client.write(data)
                await client.drain()
    except asyncio.CancelledError:
        code, reason = request.aborted_with or (GOING_AWAY, "")
        raise
    finally:
        if from_upstream.can_close:
            with suppress(ConnectionError):
                client.write(struct.pack("!BBH", 0x88, 2 + len(reason), code) + reason.encode())
        connection.close(flush=True)
