"""Closing a client's connection without losing the end of its reply.

If a socket is closed while the client still sends, the kernel answers with a reset and drops what it has not yet
delivered. So the sending side is shut first, and the socket stays open until the client has everything.
"""

import asyncio
from contextlib import suppress

from gateway.net import sockets

_CHECK_INTERVAL = 0.1
#: How long a client that is in the middle of an upload may go on, so that it comes to read its reply.
UPLOAD_LINGER = 10


class LingeringClose:
    """The transport's protocol must go on reading, and discard what it gets."""

    def __init__(self, transport: asyncio.Transport, client_timeout: float, linger: float) -> None:
        """`linger` is the least time to wait for the client to close its own side."""
        self._loop = asyncio.get_running_loop()
        self._transport = transport
        self._client_timeout = client_timeout
        self._lingers_until = self._loop.time() + linger
        self._gives_up_at = self._loop.time() + client_timeout
        with suppress(OSError):  # The client is gone, as the transport will find.
            transport.write_eof()
        self._undelivered = sockets.undelivered_bytes(transport)
        self._timer = self._loop.call_later(_CHECK_INTERVAL, self._check)

    def hurry(self) -> None:
        """Close as soon as the client has its reply."""
        self._lingers_until = 0
        self._timer.cancel()
        self._check()

    def cancel(self) -> None:
        self._timer.cancel()

    def _check(self) -> None:
        now, undelivered = self._loop.time(), sockets.undelivered_bytes(self._transport)
        if undelivered < self._undelivered:
            self._undelivered, self._gives_up_at = undelivered, now + self._client_timeout
        if undelivered == 0 and now >= self._lingers_until:
            self._transport.close()
        elif undelivered and now >= self._gives_up_at:
            sockets.reset(self._transport)
        else:
            self._timer = self._loop.call_later(_CHECK_INTERVAL, self._check)
