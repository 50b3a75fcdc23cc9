"""Idle connections to one server."""

import asyncio
import math
import ssl
from collections.abc import Hashable
from urllib.parse import urlsplit

from gateway.handlers.outbound import MAX_CONNECTION_AGE
from gateway.identity import Reason
from gateway.net.tls import TlsLayer
from gateway.policy.address import parse_address
from gateway.proxy.connection import UpstreamConnection, UpstreamError
from gateway.settings.model import Limits
from gateway.settings.routing import Upstream

_IDLE_TIMEOUT = 30
#: A request that cannot be repeated takes no connection older than this, which the upstream may be closing.
_SURELY_OPEN = 0.5


class Pool:
    def __init__(
        self, server: str, upstream: Upstream, limits: Limits, tls: ssl.SSLContext | None, max_idle: int
    ) -> None:
        url = urlsplit(server)
        self._tls = tls if url.scheme == "https" else None
        self._host, self._port = url.hostname or "", url.port or (443 if self._tls else 80)
        self._connect_timeout = upstream.connect_timeout
        self._timeout = upstream.timeout
        self._max_idle = max_idle
        self._max_age = math.inf if parse_address(self._host) else MAX_CONNECTION_AGE
        self._max_head = limits.headers_size
        self._loop = asyncio.get_running_loop()
        #: The one that was used last is at the end.
        self._idle: dict[UpstreamConnection, None] = {}
        self._closed = False

    def take(self, sender: Hashable) -> UpstreamConnection | None:
        """An idle connection, if one fits. `sender` is None for a request that can be repeated: see `reuse`."""
        if not self._idle:
            return None
        now = self._loop.time()
        if sender is None:
            connection, _ = self._idle.popitem()
        elif (found := self._safe_for(sender, now)) is not None:
            connection = found
            del self._idle[connection]
        else:
            return None
        if now >= connection.retires_at:
            connection.close()
            return None
        return connection

    def _safe_for(self, sender: Hashable, now: float) -> UpstreamConnection | None:
        for connection in reversed(self._idle):
            if now >= connection.idle_since + _SURELY_OPEN:
                break
            if connection.last_body_from is None or connection.last_body_from == sender:
                return connection
        return None

    async def connect(self) -> UpstreamConnection:
        where = f"{self._host}:{self._port}"
        connection = UpstreamConnection(self._max_head, self._timeout, self._forget)
        try:
            async with asyncio.timeout(self._connect_timeout):
                if self._tls:
                    layer = TlsLayer(connection, self._tls, server_hostname=self._host)
                    await self._loop.create_connection(lambda: layer, self._host, self._port)
                    await layer.handshake()
                else:
                    await self._loop.create_connection(lambda: connection, self._host, self._port)
        except TimeoutError:
            raise UpstreamError(
                f"no connection to {where} within {self._connect_timeout:g} s", Reason.UPSTREAM_TIMEOUT
            ) from None
        except OSError as error:
            raise UpstreamError(f"cannot connect to {where}: {error or type(error).__name__}") from None
        if connection.closed:
            raise UpstreamError(f"{where} closed the connection, or spoke before it was asked")
        connection.retires_at = self._loop.time() + self._max_age
        return connection

    def _forget(self, connection: UpstreamConnection) -> None:
        self._idle.pop(connection, None)

    def put_back(self, connection: UpstreamConnection, last_body_from: Hashable) -> None:
        if self._closed:
            connection.close()
            return
        if len(self._idle) >= self._max_idle:
            next(iter(self._idle)).close()
        connection.last_body_from = last_body_from
        connection.idle_since = self._loop.time()
        connection.wait_at_most(_IDLE_TIMEOUT)
        self._idle[connection] = None

    def close(self) -> None:
        """Exchanges under way finish, and their connections then close."""
        self._closed = True
        for connection in list(self._idle):
            connection.close()
