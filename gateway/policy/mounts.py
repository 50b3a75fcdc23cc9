"""Where a public path leads on a server. With `strip_prefix` or a base path, two of them can lead to one page."""

from collections.abc import Collection
from typing import NamedTuple
from urllib.parse import urlsplit

from gateway.policy.paths import as_text
from gateway.settings.routing import Upstream


class Backend(NamedTuple):
    """Where an upstream's requests arrive."""

    servers: frozenset[str]
    #: The path in its URL, which is put in front of each request's. It has no final slash.
    base_path: str

    @classmethod
    def of(cls, upstream: Upstream) -> "Backend":
        return cls(frozenset(urlsplit(url).netloc for url in upstream.url), as_text(upstream.base_path))


class Mount(NamedTuple):
    """A backend, as it appears under a public prefix."""

    #: What `strip_prefix` takes off. It has no final slash, and is empty for most routes.
    prefix: str
    backend: Backend

    def backend_path(self, public_path: str) -> str:
        """Also for a route's pattern."""
        rest = public_path.removeprefix(self.prefix).removeprefix("/")
        return f"{self.backend.base_path}/{rest}"

    def public_path(self, backend_path: str) -> str | None:
        """None for a path that this mount does not reach. Some backends ignore letter case, so this does too."""
        base = self.backend.base_path
        if not f"{backend_path}/".lower().startswith(f"{base}/".lower()):
            return None
        return self.prefix + (backend_path[len(base) :] or "/")


def aliases_of(mounts: Collection[Mount]) -> dict[Mount, list[Mount]]:
    """For each mount that has any, the others that show the same server under other paths."""
    aliases: dict[Mount, list[Mount]] = {}
    for mount in mounts:
        for other in mounts:
            shares_a_server = not mount.backend.servers.isdisjoint(other.backend.servers)
            maps_alike = (mount.prefix, mount.backend.base_path) == (other.prefix, other.backend.base_path)
            if shares_a_server and not maps_alike:
                aliases.setdefault(mount, []).append(other)
    return aliases
