"""The parts that every request passes, with spans around them. With tracing off, the plain ones are used."""

from collections.abc import Awaitable, Callable
from typing import Any

from aiohttp import web

from gateway.policy.routes import RouteRequirements
from gateway.proxy.access import Access
from gateway.proxy.forward import Upstream
from gateway.proxy.outgoing import OutgoingRequest
from gateway.tracing import Tracer
from gateway.web.headers import without
from gateway.web.request import RequestContext

Handle = Callable[[RequestContext], Awaitable[web.StreamResponse]]
_CARRIERS = ("traceparent", "tracestate")


def handling(tracer: Tracer, handle: Handle) -> Handle:
    async def traced(request: RequestContext) -> web.StreamResponse:
        parent = {name: request.headers[name] for name in _CARRIERS if name in request.headers}
        with tracer.span(request.method, "SERVER", {"http.request.method": request.method}, parent) as span:
            try:
                response = await handle(request)
            finally:
                span.set_attribute("apio.request_id", request.id)
            span.set_attribute("http.response.status_code", response.status)
            if response.status >= 500:
                tracer.fail(span)
            return response

    return traced


class TracedAccess(Access):
    def __init__(self, tracer: Tracer, *parts: Any) -> None:
        super().__init__(*parts)
        self._tracer = tracer

    async def authorise(
        self, request: RequestContext, requirements: RouteRequirements, with_token: bool = True
    ) -> bytes:
        facts = {"apio.route": requirements.route.label} if requirements.route else {}
        with self._tracer.span("decision", "INTERNAL", facts | {"apio.reason": "ok"}):
            return await super().authorise(request, requirements, with_token)


class TracedUpstream(Upstream):
    def __init__(self, tracer: Tracer, *parts: Any) -> None:
        super().__init__(*parts)
        self._tracer = tracer

    async def forward(self, outgoing: OutgoingRequest) -> web.StreamResponse:
        with self._tracer.span("upstream", "CLIENT", {"apio.upstream": self.name}) as span:
            head = outgoing.context.head
            ours = "".join(f"{name}: {value}\r\n" for name, value in self._tracer.headers().items())
            head.lines = without(head.lines, [name.encode() for name in _CARRIERS]) + ours.encode()
            response = await super().forward(outgoing)
            span.set_attribute("http.response.status_code", response.status)
            return response
