"""Accepting connections, and choosing which to close when there are too many.

The listener accepts by itself, since asyncio's server shows a TLS connection only after its handshake.
"""

import asyncio
import logging
import socket
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import islice

from gateway.net.tls import TlsContext, TlsLayer
from gateway.policy.address import membership, throttle_key
from gateway.server.capacity import Capacity
from gateway.server.connection import ClientConnection, Use
from gateway.settings.model import Settings
from gateway.tasks import every, spawn

log = logging.getLogger(__name__)

#: A closed connection's descriptor is free only a turn of the loop later, so few are accepted in one.
_BATCH = 8
#: A crowd that connects at once is given this long to show its sessions, unless the listener is full.
_GRACE = 1
_LOOKED_AT = 200
_WARNING_GAP = 600
_FULL = (
    b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nConnection: close\r\nContent-Type: application/json\r\n\r\n"
    b'{"error": "The gateway has no room for another connection (limits.connections).", "reason": "throttled"}'
)


class _Entry:
    __slots__ = ("address", "opened_at", "protocol", "sock")

    def __init__(self, sock: socket.socket, address: str, protocol: ClientConnection) -> None:
        self.sock = sock
        #: Empty for a trusted proxy.
        self.address = address
        self.protocol = protocol
        self.opened_at = time.monotonic()


#: A set that keeps its order.
Line = dict[_Entry, None]


class Listener:
    def __init__(
        self,
        sock: socket.socket,
        new_protocol: Callable[[], ClientConnection],
        tls: TlsContext | None,
        count: Callable[[str], None],
    ) -> None:
        """`count` is told the limit for which a connection was closed."""
        self._loop = asyncio.get_running_loop()
        self._sock = sock
        self._new_protocol = new_protocol
        self._tls = tls
        self._count = count
        self._all: Line = {}
        #: Those that had carried no signed-in request when they were last looked at, and the same by address.
        self._anonymous: Line = {}
        self._by_address: dict[str, Line] = {}
        self._crowded: set[str] = set()
        self._warned_at: dict[str, float] = {}
        self._sweeping = every(0.25, self._sweep)
        sock.setblocking(False)

    def __len__(self) -> int:
        return len(self._all)

    def configure(self, settings: Settings, capacity: Capacity) -> None:
        self._most, self._limits = capacity.connections, settings.limits
        self._is_trusted = membership(settings.trusted_proxies)
        self._listen()

    def _listen(self) -> None:
        if self._sock.fileno() >= 0:
            self._loop.add_reader(self._sock.fileno(), self._accept)

    def stop_accepting(self) -> None:
        """Each open connection ends with the request that it serves, or with its next."""
        self._sweeping.cancel()
        self._loop.remove_reader(self._sock.fileno())
        self._sock.close()
        for entry in self._all:
            entry.protocol.is_stopping = True

    async def close_connections(self, deadline: float) -> None:
        """Wait until each client has the end of its reply, or until `deadline` on the monotonic clock."""
        while self._all and time.monotonic() < deadline:
            for entry in list(self._all):
                if not entry.protocol.is_open:
                    self._close(entry)
                elif not entry.protocol.is_serving:
                    entry.protocol.close_soon()
            await asyncio.sleep(0.02)
        for entry in list(self._all):
            self._close(entry)

    def _accept(self) -> None:
        for _ in range(_BATCH):
            try:
                sock, peer = self._sock.accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError as error:  # Something else has used up the descriptors.
                self._note(
                    "connections",
                    f"no connection can be accepted ({error.strerror}). Lower limits.connections",
                )
                self._make_room()
                self._loop.remove_reader(self._sock.fileno())
                self._loop.call_later(0.05, self._listen)
                return
            sock.setblocking(False)
            if len(self._all) >= self._most:
                self._note(
                    "connections",
                    f"all {self._most} connections are in use, so idle and anonymous ones are closed first. "
                    "Raise limits.connections, the limit on open files, or workers",
                )
                if not self._make_room():
                    self._turn_away(sock)
                    continue
            self._add(
                _Entry(sock, "" if self._is_trusted(peer[0]) else throttle_key(peer[0]), self._new_protocol())
            )

    def _turn_away(self, sock: socket.socket) -> None:
        with sock, suppress(OSError):
            if not self._tls:
                sock.send(_FULL)
                sock.recv(65536)  # Closing with a request unread would reset the connection.

    def _add(self, entry: _Entry) -> None:
        line = self._by_address.setdefault(entry.address, {})
        self._all[entry] = self._anonymous[entry] = line[entry] = None
        if entry.address and len(line) > min(self._limits.connections_per_address, self._most // 4):
            self._crowded.add(entry.address)
        entry.protocol.on_close = lambda: self._remove(entry)
        spawn(self._open(entry))

    async def _open(self, entry: _Entry) -> None:
        try:
            if self._tls:
                layer = TlsLayer(entry.protocol, self._tls)
                await self._loop.connect_accepted_socket(lambda: layer, entry.sock)
                async with asyncio.timeout(self._limits.header_timeout):
                    await layer.handshake()
            else:
                await self._loop.connect_accepted_socket(lambda: entry.protocol, entry.sock)
        except OSError:
            self._remove(entry)

    def _remove(self, entry: _Entry) -> None:
        entry.protocol.on_close = None
        self._all.pop(entry, None)
        self._stop_counting(entry)

    def _stop_counting(self, entry: _Entry) -> None:
        if entry in self._anonymous:
            del self._anonymous[entry], (line := self._by_address[entry.address])[entry]
            if not line:
                del self._by_address[entry.address]
                self._crowded.discard(entry.address)

    def _close(self, entry: _Entry) -> None:
        self._remove(entry)
        if entry.protocol.is_open:
            entry.protocol.abort()
        else:  # It is in its handshake, which then fails.
            with suppress(OSError):
                socket.socket.shutdown(entry.sock, socket.SHUT_RDWR)

    def _still_anonymous(self, entries: Iterable[_Entry]) -> list[_Entry]:
        """Without those that have carried a signed-in request by now, which are no longer counted."""
        found = list(entries)
        for entry in found:
            if entry.protocol.is_signed_in:
                self._stop_counting(entry)
        return [entry for entry in found if entry in self._anonymous]

    def _make_room(self) -> bool:
        """From the address that holds most, then any without a session, and last a signed-in one that is idle."""
        largest = max((self._by_address[each] for each in self._crowded), key=len, default={})
        for line in (largest, self._anonymous):
            if self._close_one(
                line, self._still_anonymous(islice(line, _LOOKED_AT)), (Use.IDLE, Use.ANONYMOUS)
            ):
                return True
        return self._close_one(self._all, list(islice(self._all, _LOOKED_AT)), (Use.IDLE, Use.ANONYMOUS))

    def _close_one(self, line: Line, entries: list[_Entry], uses: tuple[Use, ...]) -> bool:
        for use in uses:
            if victim := next((each for each in entries if each.protocol.use is use), None):
                self._close(victim)
                return True
        for entry in entries:  # The next search begins with others.
            line[entry] = line.pop(entry)
        return False

    async def _sweep(self) -> None:
        most, old = self._limits.connections_per_address, time.monotonic() - _GRACE
        for address in list(self._crowded):
            anonymous = self._still_anonymous(self._by_address[address])
            if len(anonymous) <= min(most, self._most // 4):
                self._crowded.discard(address)
            aged = [each for each in anonymous if each.opened_at < old]
            idle = [each for each in aged if each.protocol.use is Use.IDLE]
            busy = [each for each in reversed(aged) if each.protocol.use is Use.ANONYMOUS]
            for entry in (idle + busy)[: max(len(aged) - most, 0)]:
                self._note(
                    "connections_per_address",
                    f"{address} has over {most} connections with no signed-in request, so its oldest are closed. "
                    "If it is your proxy, list it in trusted_proxies. Otherwise see limits.connections_per_address",
                )
                self._close(entry)

    def _note(self, limit: str, warning: str) -> None:
        """One warning for a spell of trouble, however long it lasts."""
        self._count(limit)
        now = time.monotonic()
        if not any(
            now < last + _WARNING_GAP
            for key, last in self._warned_at.items()
            if key in (limit, "connections")
        ):
            log.warning("%s", warning)
        self._warned_at[limit] = now
