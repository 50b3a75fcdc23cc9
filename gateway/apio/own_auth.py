"""Leaving a call of the login API to the core, with no identity: `upstream.own_auth`."""

from aiohttp import web

from gateway.apio.paths import CorePaths
from gateway.identity import not_found
from gateway.policy.paths import is_plain
from gateway.proxy.forward import Fetched, Upstream
from gateway.proxy.outgoing import OutgoingRequest
from gateway.sessions.authenticator import take_bearer
from gateway.store.keys import OWN_PREFIX
from gateway.web.request import RequestContext


def relayed(fetched: Fetched) -> web.Response:
    return web.Response(status=fetched.status, body=fetched.body, headers=fetched.headers)


class OwnAuth:
    def __init__(self, enabled: bool, upstream: Upstream, paths: CorePaths | None, reply_limit: int) -> None:
        self.enabled = enabled
        self._upstream = upstream
        self._paths = paths
        self._reply_limit = reply_limit

    def owns(self, token: str) -> bool:
        return self.enabled and bool(token) and not token.startswith(OWN_PREFIX)

    async def forward(self, request: RequestContext) -> web.StreamResponse:
        # No route rule has been asked, so the core must not be able to read this as another path.
        if not is_plain(request.path) or (self._paths and self._paths.is_our_login(request.path)):
            raise not_found("There is no such provider.")
        take_bearer(request)
        return await self._upstream.forward(OutgoingRequest(request))

    async def fetch(self, request: RequestContext, body: bytes | None = None) -> Fetched:
        take_bearer(request)
        return await self._upstream.fetch(OutgoingRequest(request, body=body), self._reply_limit)
