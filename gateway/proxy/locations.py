"""Addresses in an upstream's reply that would lead a browser astray."""

import re
from urllib.parse import quote, urlsplit

from gateway.policy.hosts import Site
from gateway.policy.redirects import origin
from gateway.settings.routing import Upstream

_HEADERS = re.compile(rb"(?im)^((?:content-)?location:)([^\r]*)")


def public_prefix(site: Site, stripped: str) -> str:
    """What a browser puts in front of the paths that the upstream sees."""
    return site.url.removeprefix(site.origin) + quote(stripped, safe="/%!$&'()+,=:@")


def _is_under(reference: str, prefix: str) -> bool:
    return reference.startswith(prefix) and reference[len(prefix) : len(prefix) + 1] in "/?#"


class Locations:
    def __init__(self, upstream: Upstream) -> None:
        self._base = upstream.base_path
        #: Told its own name, an upstream writes that with its own scheme or with the public one.
        self._own_hosts = set() if upstream.preserve_host else {urlsplit(url).netloc for url in upstream.url}

    def rewritten(self, lines: bytes, site: Site, stripped: str) -> bytes:
        def public(found: re.Match[bytes]) -> bytes:
            url = self._public(found[2].strip().decode("latin-1"), site, stripped)
            return found[1] + b" " + url.encode("latin-1") if url else found[0]

        return _HEADERS.sub(public, lines)

    def _public(self, reference: str, site: Site, stripped: str) -> str | None:
        absolute = f"http:{reference}" if reference.startswith("//") else reference
        if found := origin(absolute):
            if found.partition("://")[2] not in self._own_hosts:
                return None
            start, path = site.origin, absolute.partition("://")[2].removeprefix(urlsplit(absolute).netloc)
        elif stripped and absolute.startswith("/"):
            start, path = "", reference
        else:
            return None
        prefix = public_prefix(site, stripped)
        if _is_under(path, self._base):
            path = path.removeprefix(self._base)
        # An application that heeds X-Forwarded-Prefix has put it there itself.
        is_whole = (stripped and _is_under(path, prefix)) or "/_gateway/" in path.partition("?")[0]
        return start + (path if is_whole else prefix + (path if path.startswith("/") else f"/{path}"))
