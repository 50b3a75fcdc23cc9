"""Who sends requests, the gateway's routes, and a model of who may reach which page of the backend."""

import posixpath
import re
from dataclasses import dataclass
from urllib.parse import unquote

HAPROXY_ADDRESS, JUNCTION_ADDRESS, BROWSER_ADDRESS = "127.0.0.1", "127.0.0.2", "127.0.0.5"
HEALTH_PATH = "/_gateway/healthz"


@dataclass(frozen=True)
class Sender:
    name: str
    #: "session", "webseal" or "anonymous".
    kind: str

    @property
    def user(self):
        return None if self.kind == "anonymous" else self.name


SESSION_USERS = [Sender(name, "session") for name in ("ada", "bob", "cy", "dee", "eve", "fay")]
WEBSEAL_USERS = [Sender(name, "webseal") for name in ("uma", "vic", "wes")]
VISITORS = [Sender(f"visitor{number}", "anonymous") for number in range(12)]
ADMINS = ["ada", "bob", "uma"]

_IS_ADMIN = f"user.username in {ADMINS}"
_WIKI_ROUTES = [
    {"path": "/wiki/admin/*", "upstream": "wiki", "strip_prefix": "/wiki", "rule": _IS_ADMIN},
    {"path": "/wiki/*", "upstream": "wiki", "strip_prefix": True},
]
_APP_ROUTES = [
    {"path": "/admin/*", "rule": _IS_ADMIN},
    {"path": "/private/*"},
    {"path": "/*", "public": True},
]


def routing_settings(backend_url, with_wiki, **upstream):
    """One backend serves the application under /app and, as a second upstream, a wiki under /docs."""
    settings = {"upstream": {"url": f"{backend_url}/app"} | upstream, "routes": _APP_ROUTES}
    if with_wiki:
        settings["upstreams"] = {"wiki": {"url": f"{backend_url}/docs"} | upstream}
        settings["routes"] = _WIKI_ROUTES + _APP_ROUTES
    return settings


def backend_path(path):
    """Where the routes lead a client's path."""
    return "/docs" + path.removeprefix("/wiki") if path.startswith("/wiki/") else "/app" + path


def may_reach(sender, path):
    """Whether the sender may have the backend's `path`, both as it stands and as a lenient server reads it."""
    lenient = unquote(unquote(path)).replace("\\", "/")
    lenient = posixpath.normpath(re.sub(";[^/]*", "", lenient)).lower()
    return _may_see(sender, path) and _may_see(sender, lenient)


def _may_see(sender, page):
    if page.startswith(("/app/admin/", "/docs/admin/")):
        return sender.user in ADMINS
    if page.startswith(("/app/private/", "/docs/")):
        return sender.user is not None
    return page.startswith("/app/")
