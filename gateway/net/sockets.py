"""What asyncio's transports do not offer of a TCP socket."""

import asyncio
import fcntl
import os
import socket
import struct
import termios
from contextlib import suppress

_MAX_UNREAD = 2**18


def undelivered_bytes(transport: asyncio.WriteTransport) -> int:
    """What was written, and is not yet acknowledged by the peer: in the transport's buffer, or in the kernel's."""
    in_kernel = 0
    if sock := transport.get_extra_info("socket"):
        with suppress(OSError, ValueError):  # It is closed.
            (in_kernel,) = struct.unpack("i", fcntl.ioctl(sock.fileno(), termios.TIOCOUTQ, bytes(4)))
    return transport.get_write_buffer_size() + in_kernel


def reset(transport: asyncio.WriteTransport) -> None:
    """End a connection with a TCP reset, which the peer cannot take for the end of a body."""
    if sock := transport.get_extra_info("socket"):
        with suppress(OSError, ValueError):  # It is closed.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    transport.abort()


def unread_bytes(transport: asyncio.BaseTransport) -> bytes:
    """For `connection_lost`: what the kernel had received, and the transport gave up on when a write failed.

    A server that refuses an upload answers and closes, so the next write fails while the answer is still unread.
    """
    if sock := transport.get_extra_info("socket"):
        with suppress(OSError):  # There is nothing, or it is closed.
            return os.read(sock.fileno(), _MAX_UNREAD)
    return b""
