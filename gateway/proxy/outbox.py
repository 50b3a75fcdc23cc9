"""Requests that are ready in one turn of the loop go out together.

Each write that finds an upstream asleep pays for waking it, and pushes the interpreter out of the CPU's caches.
"""

import asyncio

from gateway.proxy.connection import UpstreamConnection


class Outbox:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiting: list[tuple[UpstreamConnection, bytes]] = []

    def send(self, connection: UpstreamConnection, data: bytes) -> None:
        """The loop runs callbacks in order, so this is written before any task that starts or wakes from now on."""
        if not self._waiting:
            self._loop.call_soon(self._flush)
        self._waiting.append((connection, data))

    def _flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        for connection, data in waiting:
            connection.write_head(data)
