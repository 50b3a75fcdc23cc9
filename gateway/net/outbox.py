"""Messages that are ready in one turn of the loop go out together. None waits for another to come.

Each write that finds its peer asleep pays for waking it, and pushes the interpreter out of the CPU's caches.
"""

import asyncio
from typing import Protocol


class HasMessageReady(Protocol):
    def flush(self) -> None:
        """Write the message. The connection calls this itself before it writes anything else."""


class Outbox:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._connections: list[HasMessageReady] = []

    def add(self, connection: HasMessageReady) -> None:
        if not self._connections:
            self._loop.call_soon(self._flush)
        self._connections.append(connection)

    def _flush(self) -> None:
        connections, self._connections = self._connections, []
        for connection in connections:
            connection.flush()
