"""Where a browser may be sent after a login."""

import re
from collections.abc import Sequence
from urllib.parse import quote, urlsplit

from gateway.policy.paths import AmbiguousPath, readings

MAX_LENGTH = 8192
# Browsers drop tabs and line ends, and read a backslash as a slash; urlsplit does otherwise.
_SPLITS_PARSERS = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]|^[^?#]*\\")
_AUTHORITY = re.compile(r"([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?")


def origin(url: str) -> str | None:
    """Scheme, host and port, as a browser's Origin header spells them."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return None
    if parts.scheme not in ("http", "https") or not _AUTHORITY.fullmatch(parts.netloc):
        return None
    return (
        f"{parts.scheme}://{parts.netloc.lower().removesuffix(':443' if parts.scheme == 'https' else ':80')}"
    )


class Redirects:
    """Compares by scheme, host, port and whole path segments, never as a text prefix."""

    def __init__(self, public_url: str, allowed: Sequence[str]) -> None:
        self._own_origin = origin(public_url)
        self._allowed = [(origin(url), urlsplit(url).path.rstrip("/") + "/") for url in allowed]
        self.default = allowed[0] + "/" if allowed[0] == public_url else allowed[0]

    def check(self, target: str) -> str | None:
        """The absolute URL to send the browser to, or None if it is not allowed."""
        if _SPLITS_PARSERS.search(target) or target.startswith("//"):
            return None
        url = quote(f"{self._own_origin}{target}" if target.startswith("/") else target, safe=_PRINTABLE)
        if len(url) > MAX_LENGTH or (site := origin(url)) is None:
            return None
        prefixes = [prefix for allowed, prefix in self._allowed if allowed == site]
        if "/" in prefixes:
            return url
        try:
            paths = readings(urlsplit(url).path or "/") | {urlsplit(url).path}
        except AmbiguousPath:
            return None
        inside = any(all(f"{path}/".startswith(prefix) for path in paths) for prefix in prefixes)
        return url if inside else None


_PRINTABLE = "".join(map(chr, range(0x21, 0x7F)))
