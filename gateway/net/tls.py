"""TLS on top of a TCP transport, through the `ssl` module's memory buffers.

The event loop's own TLS transport keeps data in buffers that a protocol cannot see. uvloop's drops what it has
not decrypted if the peer closes while reading is paused, and reports nothing left to send once it is closed.
This layer keeps nothing back, so pausing, closing and the size of the write buffer are the TCP transport's own.
"""

import asyncio
import ssl
from contextlib import suppress
from typing import Any, Protocol, cast

from gateway.net import sockets

_RECORD_SIZE = 16384
_RECORD_HEADER_SIZE = 5


class TlsContext(Protocol):
    """As much of ssl.SSLContext as the layer uses."""

    def wrap_bio(
        self, incoming: ssl.MemoryBIO, outgoing: ssl.MemoryBIO, server_side: bool, server_hostname: str | None
    ) -> ssl.SSLObject: ...


class RecordBoundaries:
    """Follows the lengths of TLS records (RFC 8446, section 5.1). OpenSSL does not say whether it is inside one."""

    def __init__(self) -> None:
        self._partial_header = b""
        self._remaining = 0

    @property
    def is_inside_record(self) -> bool:
        return bool(self._partial_header or self._remaining)

    def feed(self, data: bytes) -> None:
        data, position = self._partial_header + data, self._remaining
        while position + _RECORD_HEADER_SIZE <= len(data):
            position += _RECORD_HEADER_SIZE + int.from_bytes(data[position + 3 : position + 5])
        self._partial_header, self._remaining = data[position:], max(position - len(data), 0)


class TlsLayer(asyncio.Protocol, asyncio.Transport):
    """The protocol of a TCP transport, and the transport of `protocol`.

    `protocol` hears of the connection once the handshake is done. It gets `eof_received` at a close_notify, or
    when TCP ends: many peers send no close_notify. A server's end inside a record is an error.
    """

    def __init__(
        self, protocol: asyncio.Protocol, context: TlsContext, server_hostname: str | None = None
    ) -> None:
        """With no `server_hostname`, this is the server's side."""
        super().__init__()
        self._protocol: asyncio.Protocol | None = protocol
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname is None, server_hostname)
        self._handshake_ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._is_established = False
        self._records_of_server = RecordBoundaries() if server_hostname else None
        self._has_read_eof = self._has_written_eof = False
        #: What cannot be encrypted until a renegotiation is over.
        self._unencrypted = b""
        self._tcp_is_full = self._writing_is_paused = False
        self._error: Exception | None = None

    async def handshake(self) -> None:
        """Raises OSError if it fails. Cancelling it closes the connection."""
        try:
            await self._handshake_ended
        except asyncio.CancelledError:
            self.abort()
            raise
        if not self._is_established:
            raise self._error or ConnectionResetError("the connection was closed during the TLS handshake")

    # As the TCP transport's protocol.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._tcp = cast(asyncio.Transport, transport)
        self._continue_handshake()

    def data_received(self, data: bytes) -> None:
        if self._has_read_eof or self._has_written_eof:
            return
        self._incoming.write(data)
        if self._records_of_server:
            self._records_of_server.feed(data)
        if not self._is_established:
            self._continue_handshake()
        if self._is_established:
            self._decrypt()

    def eof_received(self) -> bool:
        is_cut = self._records_of_server and self._records_of_server.is_inside_record
        if self._is_established and is_cut and not self._has_read_eof:
            self._fail(ssl.SSLEOFError(ssl.SSL_ERROR_EOF, "the connection ended inside a TLS record"))
        elif self._is_established:
            self._report_eof()
        return self._is_established

    def connection_lost(self, exc: Exception | None) -> None:
        is_client = self._records_of_server is not None
        if exc and is_client and self._is_established and (data := sockets.unread_bytes(self._tcp)):
            self.data_received(data)
        self._error = self._error or exc
        self._end_handshake()
        protocol, self._protocol = self._protocol, None
        if protocol and self._is_established:
            protocol.connection_lost(self._error)

    def pause_writing(self) -> None:
        self._tcp_is_full = True
        self._update_flow_control()

    def resume_writing(self) -> None:
        self._tcp_is_full = False
        self._update_flow_control()

    def _continue_handshake(self) -> None:
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            self._flush()
        except ssl.SSLError as error:
            self._flush()  # The alert that says why.
            self._fail(error)
        else:
            self._flush()
            self._is_established = True
            self._end_handshake()
            assert self._protocol
            self._protocol.connection_made(self)

    def _end_handshake(self) -> None:
        if not self._handshake_ended.done():
            self._handshake_ended.set_result(None)

    def _decrypt(self) -> None:
        pieces, has_ended, error = [], False, None
        try:
            while not has_ended and (self._incoming.pending or self._tls.pending()):
                pieces.append(self._tls.read(_RECORD_SIZE))
                has_ended = not pieces[-1]
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            has_ended = True
        except ssl.SSLError as raised:
            error = raised
        if self._unencrypted:
            self._encrypt(b"")
        elif self._outgoing.pending:
            self._flush()
        if (data := b"".join(pieces)) and self._protocol:
            self._protocol.data_received(data)
        if error:
            self._fail(error)
        elif has_ended:
            self._report_eof()

    def _report_eof(self) -> None:
        if self._protocol and not self._has_read_eof:
            self._has_read_eof = True
            if not self._protocol.eof_received():
                self.close()

    def _fail(self, error: Exception) -> None:
        self._error = self._error or error
        self._tcp.abort()

    def _update_flow_control(self) -> None:
        must_pause = self._tcp_is_full or bool(self._unencrypted)
        if must_pause != self._writing_is_paused and self._is_established and self._protocol:
            self._writing_is_paused = must_pause
            if must_pause:
                self._protocol.pause_writing()
            else:
                self._protocol.resume_writing()

    def _encrypt(self, data: bytes) -> None:
        data = self._unencrypted + data
        try:
            while data:
                data = data[self._tls.write(data) :]
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            self._fail(error)
        self._flush()
        if data or self._unencrypted:
            self._unencrypted = data
            self._update_flow_control()

    def _flush(self) -> None:
        if (records := self._outgoing.read()) and not self._tcp.is_closing():
            self._tcp.write(records)

    def _send_close_notify(self) -> None:
        if self._is_established and not (self._has_written_eof or self._unencrypted):
            with suppress(ssl.SSLError):  # It would go on to wait for the peer's, which nothing here needs.
                self._tls.unwrap()
            self._flush()
        self._has_written_eof = True

    # As the protocol's transport.

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if not self._has_written_eof:
            self._encrypt(bytes(data))

    def write_eof(self) -> None:
        """What arrives afterwards is discarded, but its end is still reported."""
        self._send_close_notify()
        self._tcp.write_eof()

    def can_write_eof(self) -> bool:
        return True

    def close(self) -> None:
        self._send_close_notify()
        self._tcp.close()

    def abort(self) -> None:
        self._tcp.abort()

    def is_closing(self) -> bool:
        return self._tcp.is_closing()

    def pause_reading(self) -> None:
        self._tcp.pause_reading()

    def resume_reading(self) -> None:
        self._tcp.resume_reading()

    def get_write_buffer_size(self) -> int:
        return self._tcp.get_write_buffer_size() + len(self._unencrypted)

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._tls if name == "ssl_object" else self._tcp.get_extra_info(name, default)
