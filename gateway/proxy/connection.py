"""One connection to an upstream.

Bytes that arrive when no reply is due would be taken for the next person's reply, so they close the connection.
"""

import asyncio
from collections.abc import Callable, Hashable
from typing import cast

from gateway.identity import Reason, Refusal
from gateway.net import sockets
from gateway.net.deadline import Deadline
from gateway.proxy.reply_parser import InvalidReply, ReplyParser

#: Reading pauses when this much of a reply waits for the client.
_HIGH_WATER = 256 * 1024
_FLUSH_TIMEOUT = 5


class UpstreamError(Refusal):
    def __init__(self, detail: str, reason: Reason = Reason.UPSTREAM_UNAVAILABLE) -> None:
        super().__init__(reason, detail)


class UpstreamConnection(ReplyParser, asyncio.Protocol):
    __slots__ = (
        "_deadline",
        "_loop",
        "_on_close",
        "_reader",
        "_reading_is_paused",
        "_reply_is_due",
        "_silence_allowed",
        "_timeout",
        "_unflushed",
        "_unread",
        "_writable",
        "closed",
        "error",
        "idle_since",
        "last_body_from",
        "on_backpressure",
        "retires_at",
        "transport",
    )

    def __init__(
        self, max_head: int, timeout: float, on_close: Callable[["UpstreamConnection"], None]
    ) -> None:
        """`timeout` is for the upstream to take more of a request, and then to begin its reply."""
        super().__init__(max_head)
        self._loop = asyncio.get_running_loop()
        self._timeout = self._silence_allowed = timeout
        self._on_close = on_close
        self._deadline = Deadline(self._time_out)
        self._unflushed = b""
        self._reply_is_due = False
        self._unread = 0
        self._reading_is_paused = False
        self._reader: asyncio.Future[None] | None = None
        #: Set while the upstream is behind with its reading, and done when it has caught up.
        self._writable: asyncio.Future[None] | None = None
        #: Told when the upstream falls behind with its reading, and when it catches up.
        self.on_backpressure: Callable[[bool], None] | None = None
        self.error: Refusal | None = None
        self.closed = False
        # For the pool.
        self.idle_since = self.retires_at = 0.0
        #: Who sent the previous request, if that had a body. See `reuse`.
        self.last_body_from: Hashable = None

    # Sending a request.

    def begin_exchange(self, request: bytes, is_head_request: bool) -> asyncio.Future[None]:
        """`request` goes out at the next `flush`. The result is done when there is a `status` or an `error`."""
        self.expect_reply(is_head_request)
        self._unflushed = request
        self._reader = reader = self._loop.create_future()
        return reader

    def flush(self) -> None:
        if self._unflushed and not self.transport.is_closing():
            self._reply_is_due = True
            self.transport.write(self._unflushed)
        self._unflushed = b""

    def write(self, data: bytes) -> None:
        self.flush()
        if not self.transport.is_closing():
            self.transport.write(data)

    async def drain(self) -> None:
        if self._writable is not None:
            done, _ = await asyncio.wait([self._writable], timeout=self._timeout)
            if not done:
                detail = f"the upstream read nothing for {self._timeout:g} s"
                self.fail(UpstreamError(detail, Reason.UPSTREAM_TIMEOUT))

    def request_was_sent(self) -> None:
        if not self.status:
            self.wait_at_most(self._timeout)

    # Receiving the reply's body.

    def take(self) -> bytes:
        """What has come of the body since the last call."""
        data, self._unread = b"".join(self.body), 0
        self.body.clear()
        if self._reading_is_paused and not self.transport.is_closing():
            self._reading_is_paused = False
            self.transport.resume_reading()
        return data

    async def read(self, timeout: float) -> bytes:
        """More of the body, or nothing at its end. Raises the connection's error."""
        while True:
            data = self.take()
            if data or self.complete:
                self._deadline.clear()
                return data
            if self.error:
                raise self.error
            self.wait_at_most(timeout)
            self._reader = self._loop.create_future()
            await self._reader

    def become_tunnel(self) -> None:
        """After a 101 nothing is parsed or timed. Thousands of tunnels may be open, so what did that is freed."""
        self.release_parser()
        self._deadline.suspend()

    def wait_at_most(self, seconds: float) -> None:
        self._silence_allowed = seconds
        self._deadline.set(seconds)

    def stop_waiting(self) -> None:
        """The upstream's silence does not count while the gateway waits for the client."""
        self._deadline.clear()

    # Ending.

    def fail(self, error: Refusal) -> None:
        if not self.complete and not self.error:
            self.error = error
        self.close()

    def close(self, flush: bool = False) -> None:
        self.ended_cleanly = False
        if not self.closed:
            self.closed = True
            self._deadline.close()
            if flush:
                self.transport.close()
                if self.transport.get_write_buffer_size():
                    self._loop.call_later(_FLUSH_TIMEOUT, self.transport.abort)
            else:
                self.transport.abort()
            self._on_close(self)
        self._wake_writer()
        self._wake_reader()

    def _time_out(self) -> None:
        detail = f"the upstream sent nothing for {self._silence_allowed:g} s"
        self.fail(UpstreamError(detail, Reason.UPSTREAM_TIMEOUT))

    def _wake_reader(self) -> None:
        if self._reader is not None and not self._reader.done():
            self._reader.set_result(None)

    def _wake_writer(self) -> None:
        if self._writable is not None:
            self._writable.set_result(None)
            self._writable = None

    # The transport calls these.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if not self._reply_is_due or self.closed:
            self.fail(UpstreamError("the upstream spoke before it was asked"))
            return
        try:
            self.feed(data)
        except InvalidReply as error:
            self.fail(UpstreamError(str(error)))
            return
        if self.complete:
            self._reply_is_due = False
        elif self.status:
            self._unread += len(data)
            if self._unread > _HIGH_WATER and not (self._reading_is_paused or self.transport.is_closing()):
                self._reading_is_paused = True
                self.transport.pause_reading()
        if self.status:
            self._wake_reader()

    def eof_received(self) -> None:
        if not self.error:
            self.feed_eof()
        self.fail(UpstreamError("the upstream closed the connection before its reply was whole"))

    def connection_lost(self, exc: Exception | None) -> None:
        is_plain = self.transport.get_extra_info("ssl_object") is None  # The TLS layer does this itself.
        if exc and is_plain and (data := sockets.unread_bytes(self.transport)):
            self.data_received(data)
        self.fail(UpstreamError("the connection to the upstream broke before its reply was whole"))
        self.release_parser()

    def pause_writing(self) -> None:
        self._writable = self._loop.create_future()
        if self.on_backpressure:
            self.on_backpressure(True)

    def resume_writing(self) -> None:
        self._wake_writer()
        if self.on_backpressure:
            self.on_backpressure(False)
