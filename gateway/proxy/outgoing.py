"""A request as the gateway has settled it, and as it goes on the wire."""

from functools import lru_cache

from gateway.policy.routes import CompiledRoute
from gateway.proxy.locations import public_prefix
from gateway.proxy.request_body import RequestBody
from gateway.store.keys import OWN_PREFIX
from gateway.web.headers import without_own_tokens
from gateway.web.request import RequestContext

SAFE_METHODS = frozenset(("GET", "HEAD", "OPTIONS"))


@lru_cache(maxsize=1024)
def _site_headers(origin: str, prefix: str) -> tuple[str, str]:
    """The Host line, and the X-Forwarded lines about the site."""
    scheme, _, host = origin.partition("://")
    forwarded = f"X-Forwarded-Proto: {scheme}\r\nX-Forwarded-Host: {host}\r\n"
    if prefix:
        forwarded += f"X-Forwarded-Prefix: {prefix}\r\n"
    return f"Host: {host}\r\n", forwarded


class OutgoingRequest:
    __slots__ = (
        "body",
        "context",
        "declined_statuses",
        "extra_response_headers",
        "identity",
        "is_repeatable",
        "stripped",
        "target",
    )

    def __init__(
        self,
        request: RequestContext,
        identity: bytes = b"",
        route: CompiledRoute | None = None,
        body: bytes | None = None,
    ) -> None:
        """`identity` is header lines. `body` is given if the gateway has read it already."""
        self.context = request
        self.identity = identity
        #: What was taken off the front of the path.
        self.stripped = route.stripped if route else ""
        target = route.rest_of(request.target) if route and route.stripped else request.target
        if OWN_PREFIX in target:
            cleaned = without_own_tokens(target.encode("utf-8", "surrogateescape"))
            target = cleaned.decode("utf-8", "surrogateescape")
        self.target = target
        self.body: RequestBody | None = None
        if request.head.length or request.head.chunked:
            self.body = RequestBody(request, body)
        #: Whether sending it twice does no harm.
        self.is_repeatable = self.body is None and request.method in SAFE_METHODS
        #: Header lines to add to the upstream's reply.
        self.extra_response_headers = b""
        #: A reply with one of these statuses is not passed on: `forward` raises Declined.
        self.declined_statuses: tuple[int, ...] = ()

    def serialise(self, base_path: str, host_line: str | None, must_close: bool) -> bytes:
        """The head, and the body if that is buffered. With no `host_line`, Host is the public one."""
        request, body = self.context, self.body
        head, site = request.head, request.site
        prefix = public_prefix(site, self.stripped) if self.stripped else ""
        public_host_line, forwarded = _site_headers(site.origin, prefix)
        start = f"{request.method} {base_path}{self.target} HTTP/1.1\r\n{host_line or public_host_line}"

        clients_headers = head.lines
        if head.cookies:
            clients_headers += b"Cookie: %b\r\n" % head.cookies
        if head.authorization is not None:
            clients_headers += b"Authorization: %b\r\n" % head.authorization

        framing = ""
        if body is not None:
            framing = body.framing_header()
        elif head.length == 0:
            framing = "Content-Length: 0\r\n"
        if head.websocket:
            framing += "Connection: Upgrade\r\nUpgrade: websocket\r\n"
        elif must_close:
            framing += "Connection: close\r\n"

        address = request.client_ip or "unknown"
        end = f"{forwarded}X-Forwarded-For: {address}\r\nX-Request-Id: {request.id}\r\n{framing}\r\n"
        parts = [start.encode("utf-8", "surrogateescape"), clients_headers, self.identity, end.encode()]
        if body is not None and body.buffered:
            parts.append(body.buffered)
        return b"".join(parts)
