"""Which route a request takes, and which rules it is under.

The route is the first that matches the path as it was sent. The rules are those of every route that a
backend's reading of the path could match, and all of those readings must lead to the same place.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from gateway.policy.hosts import Site, Sites, host_matches, name_in
from gateway.policy.mounts import Backend, Mount, aliases_of
from gateway.policy.paths import PLAIN, AmbiguousPath, as_text, climbs_out, readings
from gateway.policy.patterns import Pattern, PatternIndex
from gateway.policy.rules import Rule, compile_rule
from gateway.settings.model import Settings
from gateway.settings.routing import DEFAULT, Route


class CompiledRoute:
    def __init__(self, position: int, route: Route) -> None:
        self.position = position
        self.pattern = Pattern(route.path)
        self.host = name_in(route.host) if route.host else None
        self.methods = frozenset(route.methods or ())
        self.public = route.public
        self.provider = route.provider
        self.rule = compile_rule(route.rule) if route.rule else None
        self.upstream = route.upstream
        #: What is taken off the front of the path.
        self.stripped = (
            self.pattern.prefix if route.strip_prefix is True else as_text(route.strip_prefix or "")
        )
        self.headers = {name: compile_rule(text) for name, text in route.headers.items()}
        self.label = f"{','.join(route.methods or ())} {self.host or ''}{self.pattern.text}".lstrip()

    def takes_host(self, host: str | None) -> bool:
        return self.host is None or (host is not None and host_matches(self.host, host))

    def takes_method(self, method: str) -> bool:
        return not self.methods or method in self.methods

    def rest_of(self, target: str) -> str:
        """A target that it matches, without the prefix. That may be percent-encoded, so it goes by segments."""
        path, mark, query = target.partition("?")
        return (
            "/"
            + "".join(path.split("/", (count := self.stripped.count("/")) + 1)[count + 1 :])
            + mark
            + query
        )


def _destination(route: CompiledRoute | None) -> tuple[str, str]:
    return (route.upstream, route.stripped) if route else (DEFAULT, "")


@dataclass(slots=True)
class RouteRequirements:
    """Where a request goes, and what it needs: nothing, or a session for which each rule holds."""

    public: bool = False
    #: Each rule with its route's label and the reading of the path that led to it.
    rules: tuple[tuple[Rule, str, str], ...] = ()
    #: Each provider that the user must come from, with its route's label.
    providers: tuple[tuple[str, str], ...] = ()
    route: CompiledRoute | None = None
    upstream: str = DEFAULT
    #: Whether the path is an application's prefix, but for the final slash.
    lacks_slash: bool = False
    #: What the same request needs under each method that a header asks the backend to take it for.
    overridden: tuple[tuple[str, "RouteRequirements"], ...] = ()

    @property
    def guard(self) -> str | None:
        """The label of a route that asks for more than a session."""
        for requirements in (self, *(other for _, other in self.overridden)):
            if requirements.rules or requirements.providers:
                return (requirements.rules or requirements.providers)[0][1]
        return None


SESSION = RouteRequirements()


class Routes:
    def __init__(
        self,
        routes: Sequence[Route],
        main_host: str | None = None,
        backends: Mapping[str, Backend] | None = None,
        is_open: Callable[[str, str], bool] | None = None,
    ) -> None:
        """`backends` says where each upstream's requests arrive.

        `is_open` says which methods and paths are public where no route matches.
        """
        self.all = [CompiledRoute(position, route) for position, route in enumerate(routes)]
        self._main_host, self._is_open = main_host, is_open
        self._backends = backends or {}
        self._with_base_path = {name for name, backend in self._backends.items() if backend.base_path}
        self._aliases = aliases_of({self._mount(route) for route in (None, *self.all)})
        self._index = PatternIndex([route.pattern for route in self.all])
        self._has_capitals = any(each.pattern.text != each.pattern.text.casefold() for each in self.all)
        self.have_rules = any(route.rule or route.provider for route in routes)
        self.have_hosts = any(route.host for route in routes)
        self.have_methods = any(route.methods for route in routes)
        self.read_clock = any(each.rule and each.rule.reads_clock for each in self.all)
        # Few, since paths that never repeat pass through it, and a miss costs less than cycling through memory.
        self._recent = lru_cache(maxsize=128)(self._by_stand_in)
        self._remembered = lru_cache(maxsize=4096)(self._work_out)

    def requirements(
        self, path: str, method: str = "GET", host: str | None = None, overrides: Collection[str] = ()
    ) -> RouteRequirements:
        """With no `host`, that of the public URL. Raises AmbiguousPath."""
        if not (self.all or self._is_open or self._with_base_path or overrides):
            return SESSION
        work_out, host = self._recent if len(path) <= 256 else self._work_out, host or self._main_host
        requirements = work_out(path, method, host)
        if not overrides:
            return requirements
        others = tuple((each, work_out(path, each, host)) for each in overrides if each != method)
        if any(_destination(other.route) != _destination(requirements.route) for _, other in others):
            raise AmbiguousPath("The method-override header names a method that another upstream serves.")
        public = requirements.public and all(other.public for _, other in others)
        return replace(requirements, public=public, overridden=others)

    def lead(self, site: Site, path: str) -> RouteRequirements:
        """What opening a page would need. For one that would be refused outright, what any needs."""
        try:
            return self.requirements(path, "GET", site.name)
        except AmbiguousPath:
            return SESSION

    def _by_stand_in(self, path: str, method: str, host: str | None) -> RouteRequirements:
        """Paths that hold an id never repeat, but the routes cannot tell them apart."""
        if self._is_open or self._aliases or not PLAIN.fullmatch(path):
            return self._remembered(path, method, host)
        like = self._remembered(self._index.stand_in(path), method, host)
        if not like.rules:
            return like
        rules = tuple([(rule, label, path) for rule, label, _ in like.rules])
        return RouteRequirements(
            like.public, rules, like.providers, like.route, like.upstream, like.lacks_slash
        )

    def _work_out(self, path: str, method: str, host: str | None) -> RouteRequirements:
        ways, plain = readings(path), as_text(path) if "%" in path else path
        matches = self._matches(plain, method, host)
        own = matches[0]
        if own and own.stripped:
            ways |= {own.stripped + way for way in readings(own.rest_of(path))}
        if _destination(own)[0] in self._with_base_path and climbs_out(own.rest_of(path) if own else path):
            raise AmbiguousPath("The path leads out of the path in the upstream's URL.")
        public = True
        guards: list[tuple[CompiledRoute, str]] = []
        for way in sorted(ways):
            first, *twins = matches if way == plain else self._matches(way, method, host)
            if _destination(first) != _destination(own):
                raise AmbiguousPath("The path can be read in ways that lead to different upstreams.")
            public = public and (
                first.public if first else bool(self._is_open and self._is_open(method, way))
            )
            public = public and all(twin and twin.public for twin in twins)
            routes = dict.fromkeys([first, *twins, *self._also_guarding(way, method, host, first)])
            guards += [(each, way) for each in routes if each and (each.rule or each.provider)]
            for route, alias in self._guarding_aliases(way, method, host, first):
                public = public and route.public
                if route.rule or route.provider:
                    guards.append((route, alias))
        return RouteRequirements(
            public and not guards,
            tuple((each.rule, each.label, way) for each, way in guards if each.rule),
            tuple(dict.fromkeys((each.provider, each.label) for each, _ in guards if each.provider)),
            own,
            own.upstream if own else DEFAULT,
            any(
                twin
                and twin.pattern.text == f"{plain}/*"
                and _destination(twin) != _destination(own)
                and (own is None or twin.position < own.position)
                for twin in matches[1:]
            ),
        )

    def _mount(self, route: CompiledRoute | None) -> Mount:
        upstream, prefix = _destination(route)
        return Mount(prefix, self._backends.get(upstream) or Backend(frozenset([upstream]), ""))

    def _guarding_aliases(
        self, path: str, method: str, host: str | None, own: CompiledRoute | None
    ) -> Iterator[tuple[CompiledRoute, str]]:
        """Routes that guard the same page of the same server under another public path, each with that path.

        A route does not count if `own` is as narrow as it is, or narrower. So two prefixes can open a whole
        server to two groups of people, and a narrow route can open one page of a guarded part.
        """
        mount = self._mount(own)
        if mount not in self._aliases:
            return
        own_part = mount.backend_path(own.pattern.text if own else "/*")
        for other in self._aliases[mount]:
            if (alias := other.public_path(mount.backend_path(path))) is None:
                continue
            matches = self._matches(alias, method, host)
            for route in dict.fromkeys([*matches, *self._also_guarding(alias, method, host, matches[0])]):
                if route is None or self._mount(route) != other:
                    continue
                # Only a * matches a *, so a route that matches the other's pattern is at least as wide.
                if not route.pattern.matches(other.public_path(own_part) or ""):
                    yield route, alias

    def _also_guarding(
        self, path: str, method: str, host: str | None, first: CompiledRoute | None
    ) -> Iterator[CompiledRoute | None]:
        """Routes that guard what this request would reach, although they do not match it."""
        if method == "HEAD" and self.have_methods and not (first and first.methods):
            yield from self._matches(path, "GET", host)  # Backends answer a HEAD by running the GET.
        if host != self._main_host and self.have_hosts and not (first and first.host):
            # It has reached no route of its own host, and so what the public URL leads to.
            for each in self._matches(path, method, self._main_host) + (
                self._matches(path, "GET", self._main_host) if method == "HEAD" else []
            ):
                if each and each.host and each.upstream == _destination(first)[0]:
                    yield each

    def _matches(self, path: str, method: str, host: str | None) -> list[CompiledRoute | None]:
        """The path's own route, and those of its twins: many backends ignore letter case or a final slash."""
        routes = [
            each
            for position in self._index.candidates(path)
            if (each := self.all[position]).takes_host(host) and each.takes_method(method)
        ]
        found = [_first(routes, path, False)]
        toggled = path[:-1] if path.endswith("/") else f"{path}/"
        twins = [(toggled, False)]
        if self._has_capitals or path != path.casefold():
            twins += [(path, True), (toggled, True)]
        for twin in twins:
            route = _first(routes, *twin)
            # A route that matches the path itself too is a later catch-all, which the first match has beaten.
            if route and route not in found and not route.pattern.matches(path):
                found.append(route)
        return found


def _first(routes: list[CompiledRoute], path: str, any_case: bool) -> CompiledRoute | None:
    for route in routes:
        if route.pattern.matches(path, any_case):
            return route
    return None


def routes_of(settings: Settings, is_open: Callable[[str, str], bool] | None = None) -> Routes:
    backends = {name: Backend.of(upstream) for name, upstream in settings.all_upstreams.items()}
    return Routes(settings.routes, Sites(settings.public_url, ()).main.name, backends, is_open)
