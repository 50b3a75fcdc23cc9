"""The servers of one upstream: whose turn it is, and which are out."""

import asyncio
import logging
import ssl
import time
from functools import partial
from urllib.parse import urlsplit

from gateway.handlers.outbound import Client
from gateway.identity import Reason, Refusal
from gateway.proxy.connection import UpstreamConnection, UpstreamError
from gateway.proxy.pool import Pool
from gateway.settings.model import Settings
from gateway.settings.routing import Upstream
from gateway.tasks import every, spawn

log = logging.getLogger(__name__)

#: How long a server that took no connection is asked only if no other does.
_REST = 3
_FAILED_CHECKS = 2


class Server:
    def __init__(self, url: str, pool: Pool) -> None:
        self.url = url
        self.pool = pool
        self.host_line = f"Host: {urlsplit(url).netloc}\r\n"
        #: Why its health checks have taken it out, and why it took no connection when it was last asked.
        self.unhealthy: str | None = None
        self.unreachable: str | None = None
        self.rests_until = 0.0
        #: How many more checks may fail. One that has never passed is out at the first.
        self.credit = 1

    @property
    def trouble(self) -> str | None:
        return self.unhealthy or self.unreachable


async def check_health(client: Client, settings: Settings, upstream: Upstream, url: str) -> str:
    """Raises a Refusal unless the answer is 2xx or 3xx."""
    host = {"Host": urlsplit(settings.public_url).netloc} if upstream.preserve_host else {}
    reply = await client.call("GET", f"{url}{upstream.health_path}", headers=host)
    return (reply if 300 <= reply.status < 400 else reply.expect_ok()).described


class Servers:
    def __init__(
        self, name: str, upstream: Upstream, settings: Settings, tls: ssl.SSLContext | None, max_idle: int
    ) -> None:
        self._name, self._upstream, self._settings = name, upstream, settings
        self.all = [Server(url, Pool(url, upstream, settings.limits, tls, max_idle)) for url in upstream.url]
        self._turn, self._only = 0, self.all[0] if len(self.all) == 1 else None
        self._checks: list[asyncio.Task[None]] = []
        if upstream.health_path:
            patient = upstream.model_copy(update={"timeout": upstream.connect_timeout})
            self._client = Client(patient, settings.limits)
            self._checks = [every(upstream.health_interval, partial(self._check, each)) for each in self.all]

    def next(self) -> Server:
        if (only := self._only) is not None and not only.unhealthy:
            return only
        for _ in self.all:
            self._turn = turn = (self._turn + 1) % len(self.all)
            server = self.all[turn]
            if not server.unhealthy:
                if not server.unreachable:
                    return server
                if (now := time.monotonic()) >= server.rests_until:
                    # One request finds out whether it is back, so that the others do not wait with it.
                    server.rests_until = now + self._upstream.connect_timeout + _REST
                    return server
        if healthy := [each for each in self.all if not each.unhealthy]:
            return min(healthy, key=lambda each: each.rests_until)
        detail = f"no server of the upstream {self._name} passes its health check: {self.all[0].unhealthy}"
        raise Refusal(Reason.UPSTREAM_UNAVAILABLE, detail, status=503, retry_after=2)

    async def connect(self, first: Server) -> tuple[Server, UpstreamConnection]:
        """To `first`, or else to any other. Nothing has been sent yet, so this is safe for every method."""
        server, tried = first, []
        while True:
            try:
                connection = await server.pool.connect()
            except UpstreamError as error:
                if not server.unreachable and len(self.all) > 1:
                    log.warning("a server of the upstream %s is passed over: %s", self._name, error.detail)
                server.unreachable, server.rests_until = error.detail, time.monotonic() + _REST
                tried.append(server)
                if not (left := [each for each in self.all if each not in tried and not each.unhealthy]):
                    raise
                server = min(left, key=lambda each: each.rests_until)
            else:
                server.unreachable, server.rests_until = None, 0.0
                return server, connection

    async def _check(self, server: Server) -> None:
        try:
            await check_health(self._client, self._settings, self._upstream, server.url)
        except Refusal as refusal:
            server.credit -= 1
            if server.credit == 0:
                log.warning("a server of the upstream %s is taken out: %s", self._name, refusal.detail)
            server.unhealthy = refusal.detail if server.credit <= 0 else None
        else:
            if server.unhealthy:
                log.info("%s is back in the upstream %s", server.url, self._name)
            server.credit, server.unhealthy, server.unreachable = _FAILED_CHECKS, None, None

    def close(self) -> None:
        for server in self.all:
            server.pool.close()
        if self._checks:
            while self._checks:
                self._checks.pop().cancel()
            spawn(self._client.close())
