"""The request that a front proxy asks about. Each part of it comes from something that the proxy itself sets."""

import re
from typing import NamedTuple

from gateway.identity import Reason, Refusal, bad_request
from gateway.policy.hosts import host_name
from gateway.policy.paths import AmbiguousPath, readings
from gateway.settings.model import ForwardAuth
from gateway.web.request import RequestContext, fields_of

#: Envoy puts the original path after it, and keeps the method and Host. The others ask at just this.
PATH = "/_gateway/auth"
_URL = re.compile(r"(?is)https?://([^/]*)(/.*)?")


class Original(NamedTuple):
    uri: str | None = None
    method: str | None = None
    host: str | None = None


def _once(request: RequestContext, header: str) -> str | None:
    values = request.headers.getall(header, ())
    return values[0] if len(values) == 1 and values[0] else None


def _stays_below(path: str) -> bool:
    """A front proxy that keeps clients from PATH looks at the path with its dot segments resolved."""
    try:
        return all(f"{way}/".startswith(f"{PATH}/") for way in readings(path))
    except AmbiguousPath as error:
        raise bad_request(str(error)) from None


def read(request: RequestContext, settings: ForwardAuth) -> Original:
    original = _read(request, settings)
    if original.uri:
        _refuse_other_paths(request, original.uri)
    return original


def _refuse_other_paths(request: RequestContext, uri: str) -> None:
    """The front proxy forwards the request itself, so a header that would change its path cannot be removed here."""
    for name, value in request.head.other_paths:
        path = value.decode("utf-8", "surrogateescape")
        if url := _URL.fullmatch(path):
            path = url[2] or "/"
        if path != uri:
            raise bad_request(f"The {name.decode()} header names another path than the request's.")


def _read(request: RequestContext, settings: ForwardAuth) -> Original:
    if request.path != PATH:
        if not request.from_trusted_proxy:
            raise Refusal(
                Reason.UNTRUSTED_SOURCE, "only an address in trusted_proxies may ask here", status=403
            )
        if not _stays_below(request.path):
            raise bad_request("The path leads above the root.")
        host = _once(request, "Host")
        return Original(
            request.target.removeprefix(PATH), request.method, host if host_name(host or "") else None
        )
    if not request.from_trusted_proxy:
        return Original()
    uri, method = _once(request, settings.uri_header), _once(request, settings.method_header)
    host = _once(request, "X-Forwarded-Host")
    # In its address for us, nginx can name the host whose server block took the request.
    witnesses = [value for name, value in fields_of(request.raw_query) if name == "for_host"]
    if uri and (url := _URL.fullmatch(uri)):
        # A proxy that sends the whole URL leaves X-Forwarded-Host to the client. One that sets
        # X-Forwarded-Uri sets both, and a whole URL in there is what the client wrote.
        if host and settings.uri_header.lower() == "x-forwarded-uri":
            witnesses.append(host)
        host, uri = url[1], url[2] or "/"
        if not host_name(host):  # It is the client's Host header, in which a ? would cut the path off.
            raise bad_request(f"The host in {settings.uri_header} is not a host name.")
    name = host_name(host or "")
    if any(host_name(each) != name for each in witnesses):
        raise bad_request("The request names two different hosts.")
    return Original(uri, method and method.upper(), host if name else None)
