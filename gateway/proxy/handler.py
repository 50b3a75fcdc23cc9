"""The way of a request to its upstream."""

from collections.abc import Awaitable, Callable

from aiohttp import web

from gateway.policy.routes import Demand, Routes
from gateway.proxy.access import Access, demand_for, preflight_demand
from gateway.proxy.forward import Upstream
from gateway.proxy.outgoing import OutgoingRequest
from gateway.settings.routing import DEFAULT
from gateway.text import storable
from gateway.web import replies
from gateway.web.request import RequestContext

Forwarder = Callable[[RequestContext, Demand], Awaitable[web.StreamResponse]]


class Proxy:
    def __init__(
        self, access: Access, routes: Routes, upstreams: dict[str, Upstream], to_default: Forwarder | None
    ) -> None:
        """`to_default` takes over for a default upstream that needs more than forwarding."""
        self._access = access
        self._routes = routes
        self._upstreams = upstreams
        self._to_default = to_default

    async def forward(self, request: RequestContext) -> web.StreamResponse:
        if request.method == "OPTIONS" and (demand := preflight_demand(request, self._routes)):
            identity = b""
        else:
            demand = demand_for(request, self._routes)
            if demand.lacks_slash:
                return _with_slash(request)
            if self._to_default and demand.upstream == DEFAULT:
                return await self._to_default(request, demand)
            identity = await self._access.authorise(request, demand)
        request.destination = demand.upstream
        return await self._upstreams[demand.upstream].forward(
            OutgoingRequest(request, identity, demand.route)
        )


def _with_slash(request: RequestContext) -> web.Response:
    path, mark, query = request.target.partition("?")
    response = replies.redirect(request, f"{request.site.url}{path}/{mark}{storable(query)}")
    response.set_status(307)
    return response
