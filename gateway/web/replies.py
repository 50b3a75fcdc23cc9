"""The replies that the gateway writes itself, other than pages."""

from typing import Any

from aiohttp import web

from gateway.identity import Refusal
from gateway.web.request import RequestContext
from gateway.web.wording import status_for

_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
}


def finish(request: RequestContext, response: web.Response) -> web.Response:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)
    response.headers["X-Request-Id"] = request.id
    response.headers["Server"] = "apio-gateway"
    return response


def json(request: RequestContext, document: Any, status: int = 200) -> web.Response:
    return finish(request, web.json_response(document, status=status))


def redirect(request: RequestContext, url: str) -> web.Response:
    status = 302 if request.received_method in ("GET", "HEAD") else 303
    return finish(request, web.Response(status=status, headers={"Location": url}))


def with_cookie(response: web.Response, cookie: str | None) -> web.Response:
    if cookie:
        response.headers.add("Set-Cookie", cookie)
    return response


def with_status(response: web.Response, refusal: Refusal) -> web.Response:
    response.set_status(status_for(refusal))
    with_cookie(response, refusal.cookie)
    if refusal.retry_after:
        response.headers["Retry-After"] = str(refusal.retry_after)
    if response.status == 401:
        response.headers["WWW-Authenticate"] = 'Bearer realm="apio-gateway"'
    return response
