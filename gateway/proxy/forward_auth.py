"""The answer for a front proxy that forwards requests itself: nginx, Caddy, Envoy, Traefik, ingress-nginx."""

import logging
from functools import lru_cache

from aiohttp import web

from gateway.identity import Reason, Refusal
from gateway.policy.hosts import Sites
from gateway.policy.routes import Routes
from gateway.proxy import original
from gateway.proxy.access import ACCESS_TOKEN, Access, preflight_requirements, requirements_for
from gateway.proxy.original import PATH, Original
from gateway.proxy.signer import NAMES
from gateway.settings.model import Settings
from gateway.web import replies
from gateway.web.client import sent_response
from gateway.web.pages import Pages
from gateway.web.request import RequestContext, response_head, split_target

log = logging.getLogger(__name__)

#: nginx's proxy_buffer_size, less the status line and the headers that every answer has.
_USUAL_ROOM = 4096 - 128


@lru_cache(maxsize=1024)
def _complete(lines: bytes, starts: tuple[bytes, ...]) -> bytes:
    """Each header is sent even when empty: some front proxies let the client's own copy through otherwise."""
    present = lines.lower().split(b"\r\n")
    return lines + b"".join(
        start + b" \r\n" for start in starts if not any(line.startswith(start.lower()) for line in present)
    )


class ForwardAuth:
    def __init__(
        self, settings: Settings, access: Access, routes: Routes, sites: Sites, pages: Pages
    ) -> None:
        self._settings = settings.forward_auth
        self._access = access
        self._routes = routes
        self._sites = sites
        self._pages = pages
        names = [f"X-Auth-Request-{name}" for name in (*NAMES, "Groups-Overage")]
        names += [ACCESS_TOKEN] * settings.keeps_access_tokens + settings.route_headers
        self._starts = tuple(f"{name}:".encode() for name in names)
        self._has_warned = False

    async def answer(self, request: RequestContext) -> web.StreamResponse:
        head, is_envoys = request.head, request.path != PATH
        # nginx can pass on only a 401 or 403. The others can hand a redirect to the browser.
        options = request.raw_query.split("&")
        redirects = is_envoys or "redirect=true" in options
        # Traefik can neither rename a header nor drop an empty one, so it asks for the headers exactly as
        # the backend is to get them. In Envoy's form the query is the client's.
        is_verbatim = not is_envoys and "verbatim=true" in options
        # A proxy that was set up for another form may let a page's script through to Envoy's. No script can
        # send a header whose name begins with Sec-.
        gets_credentials = (
            self._settings.clean_credentials
            and request.from_trusted_proxy
            and (not is_envoys or "Sec-Asked-By" in request.headers)
        )
        try:
            self._stand_in(request, original.read(request, self._settings))
            if request.method == "OPTIONS" and preflight_requirements(request, self._routes):
                lines = b""
            else:
                requirements = requirements_for(request, self._routes)
                lines = await self._access.authorise(request, requirements, gets_credentials)
        except Refusal as refusal:
            return self._refuse(request, refusal, redirects)
        if not is_verbatim:
            lines = _complete(lines, self._starts)
        if gets_credentials and is_verbatim:
            if head.cookies:
                lines += b"Cookie: %b\r\n" % head.cookies
            if head.authorization:
                lines += b"Authorization: %b\r\n" % head.authorization
        elif gets_credentials:
            lines += b"X-Clean-Cookie: %b\r\nX-Clean-Authorization: %b\r\n" % (
                head.cookies,
                head.authorization or b"",
            )
        if len(lines) > _USUAL_ROOM and not self._has_warned:
            self._warn_of_size(request, len(lines))
        lines += b"X-Request-Id: %b\r\nCache-Control: no-store\r\nContent-Length: 0\r\n" % request.id.encode()
        keep_alive = request.can_keep_alive()
        request.client.write_whole_reply(response_head(request, b"200 OK", lines, keep_alive))
        if request.client.is_behind:
            await request.client.drain()
        return sent_response(200, keep_alive)

    def _stand_in(self, request: RequestContext, asked: Original) -> None:
        """From here on, `request` is the one that the proxy asks about."""
        routes, settings = self._routes, self._settings
        request.target, request.path = split_target(asked.uri) if asked.uri else ("", "")
        request.is_asked_about = True
        request.method, request.site = asked.method or "", self._sites.behind_proxy(asked.host)
        request.head.host = asked.host.encode() if asked.host else None
        request.head.websocket = "Sec-WebSocket-Key" in request.headers
        if asked.uri is None and routes.have_rules:
            what, header = "rules", settings.uri_header
        elif asked.uri and asked.host is None and routes.have_hosts:
            what, header = "hosts", "X-Forwarded-Host"
        elif asked.uri and asked.method is None and routes.have_methods:
            what, header = "methods", settings.method_header
        else:
            return
        detail = f"routes have {what}, so one {header} from an address in trusted_proxies is needed"
        raise Refusal(Reason.UNTRUSTED_SOURCE, detail, status=403)

    def _warn_of_size(self, request: RequestContext, size: int) -> None:
        self._has_warned = True
        log.warning(
            "a forward-auth answer has %d bytes of headers, and nginx fails past 4 KB unless it is told otherwise. "
            "Set proxy_buffer_size 16k (ingress-nginx: the annotation proxy-buffer-size), or send less with "
            "upstream.groups or upstream.identity_size",
            size,
            extra={"fields": {"request_id": request.id, "username": request.username}},
        )

    def _refuse(self, request: RequestContext, refusal: Refusal, redirects: bool) -> web.Response:
        if refusal.reason is Reason.BAD_REQUEST:
            refusal.status = 403
        response = self._pages.refuse(request, refusal)
        if response.status == 401 and request.wants_page:
            url = self._pages.login_url_for(request)
            if redirects:
                return replies.redirect(request, url)
            response.headers["Location"] = url
        return response
