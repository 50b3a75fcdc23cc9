import posixpath
import re
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.policy.hosts import host_name
from gateway.policy.paths import AmbiguousPath
from gateway.policy.patterns import Pattern
from gateway.policy.routes import Routes
from gateway.settings.routing import Route


def routes(*entries):
    return Routes([Route(path=path, public=not rule, rule=rule) for path, rule in entries])


ROUTES = routes(("/health", None), ("/public/*", None), ("/my café/*", None), ("/admin/*", "user.is_system"))


def verdict(table, path):
    requirements = table.requirements(path)
    return "rule" if requirements.rules else "public" if requirements.public else "session"


@pytest.mark.parametrize(
    ("expected", "paths"),
    [
        (
            "public",
            "/health /public/ /public/a/b.js /public/a%20b /public/a;v=1 /public/a//b /my%20caf%C3%A9/x",
        ),
        (
            "session",
            "/ /healthz /health/ /HEALTH /public /publicity /x/health //health /health;x /public/../x /x/../health",
        ),
        (
            "session",
            "/public/%2e%2e/x /public/..%2fx /public/..;/x /public/%252e%252e/x /public/..\\x /public%2fx",
        ),
        (
            "session",
            "/public/.%2e/x /public/..%20/x /public/%ef%bc%8e%ef%bc%8e/x /public/..%00/x /administrator",
        ),
        (
            "rule",
            "/admin/ /admin /admin/x /ADMIN/x //admin/x /admin;x/y /%61dmin/x /./admin/x /admin./x /admin%2fx",
        ),
        (
            "rule",
            "/public/../admin/x /public/%2E%2E/admin/x /admin/../public/x /public//../admin/x //host/admin/x",
        ),
    ],
)
def test_demands(expected, paths):
    assert {path: verdict(ROUTES, path) for path in paths.split()} == dict.fromkeys(paths.split(), expected)


def test_the_first_match_wins_and_a_catch_all_does_not_undo_it():
    table = routes(("/a/open", None), ("/b/*", None), ("/*", "false"))
    assert [verdict(table, path) for path in ("/a/open", "/b/", "/a/open/", "/a/Open")] == ["public"] * 2 + [
        "rule"
    ] * 2
    table = routes(("/secret", "false"), ("/*", None))
    assert [verdict(table, path) for path in ("/x", "/secret/", "/Secret", "/secret;x")] == ["public"] + [
        "rule"
    ] * 3


def test_a_path_with_too_many_readings_is_refused():
    with pytest.raises(AmbiguousPath):
        ROUTES.requirements("/public/%" + "25" * 500 + "2e")


PIECES = [
    "/",
    "/",
    "/",
    "public",
    "admin",
    "Admin",
    "x",
    "..",
    ".",
    "%2e",
    "%2F",
    "%252e",
    ";",
    ";a",
    "\\",
    "%5c",
    "%20",
]
PATHS = st.builds(
    lambda first, rest: first + "".join(rest),
    st.sampled_from(["/", "/public/", "/public/..", "/admin"]),
    st.lists(st.sampled_from(PIECES), max_size=8),
)
#: How real servers read a path, written independently of the gateway's list.
BACKENDS = [
    lambda path: path,
    unquote,
    lambda path: posixpath.normpath("/" + unquote(path).lstrip("/")),
    lambda path: posixpath.normpath(unquote(re.sub(";[^/]*", "", path))),
    lambda path: posixpath.normpath(unquote(unquote(path)).replace("\\", "/")),
]


@given(PATHS)
def test_no_backend_reads_a_path_as_a_stricter_route(path):
    try:
        ours = verdict(ROUTES, path)
    except AmbiguousPath:
        return
    for read in BACKENDS:
        if read(path).lower().startswith("/admin/"):
            assert ours == "rule"
        if not f"{read(path)}/".startswith("/public/"):
            assert ours != "public"


APPLICATIONS = Routes(
    [
        Route(host="wiki.test", path="/admin/*", upstream="wiki", rule="'wiki admin' in groups"),
        Route(host="wiki.test", path="/*", upstream="wiki", public=True),
        Route(
            path="/public/admin/*", upstream="files", strip_prefix="/public", rule="'files admin' in groups"
        ),
        Route(path="/public/*", upstream="files", strip_prefix=True, public=True),
        Route(path="/x/admin/*", upstream="tools", rule="'tools admin' in groups"),
        Route(path="/x/*", upstream="tools", methods=["GET"], public=True),
        Route(path="/admin/*", rule="'default admin' in groups"),
    ],
    "main.test",
)
#: Where each upstream keeps what its admins alone may see.
GUARDED = {"wiki": "/admin/", "files": "/admin/", "tools": "/x/admin/", "default": "/admin/"}
HOSTS = st.builds(
    "".join,
    st.tuples(
        st.sampled_from(["", "", "x.", "main.test@", " "]),
        st.sampled_from(
            ["wiki.test", "WIKI.Test", "main.test", "other.test", "wiki%2etest", "w\u0131ki.test"]
        ),
        st.sampled_from(["", "", ".", ":80", ".:8080", ":", "..", ":80:80", ",main.test", "/x", "#"]),
    ),
)


@given(HOSTS, st.one_of(PATHS, PATHS.map("/x".__add__)), st.sampled_from(["GET", "HEAD", "POST"]))
def test_no_spelling_gets_one_routes_rule_with_anothers_target(host, path, method):
    if (name := host_name(host)) is None:
        assert not re.fullmatch(r"(?i)(x\.)?(wiki|main|other)\.test\.?(:\d*)?", host, re.ASCII)
        return
    try:
        requirements = APPLICATIONS.requirements(path, method, name)
    except AmbiguousPath:
        return
    assert (requirements.upstream == "wiki") == (
        host.lower().partition(":")[0].removesuffix(".") == "wiki.test"
    )
    sent = requirements.route.rest_of(path) if requirements.route and requirements.route.stripped else path
    rules = [rule.text for rule, _, _ in requirements.rules]
    for read in BACKENDS:
        if read(sent).lower().startswith(GUARDED[requirements.upstream]):
            assert f"'{requirements.upstream} admin' in groups" in rules and not requirements.public
        if requirements.upstream == "tools":
            assert f"{read(sent)}/".startswith("/x/")


SEGMENTS = st.lists(st.sampled_from(["a", "A", "b", "ab", "_", "__"]), max_size=4).map(
    lambda each: "".join(f"/{x}" for x in each)
)


@given(
    st.lists(
        st.tuples(SEGMENTS, st.sampled_from(["/", "/*", "/x", "*"]), st.booleans(), st.booleans()), max_size=5
    ),
    st.lists(st.tuples(SEGMENTS, st.sampled_from(["/", "/x", "/7/"])).map("".join), min_size=1, max_size=8),
)
def test_a_stand_in_changes_no_demand(entries, paths):
    table = Routes(
        [
            Route(
                path=path + end,
                public=public,
                rule=None if public else "true",
                upstream="wiki" if other else "default",
            )
            for path, end, public, other in entries
        ]
    )
    for path in paths:
        assert table._by_stand_in(path, "GET", None) == table._work_out(path, "GET", None)


@given(st.text("ab/*", max_size=6), st.text("ab/", max_size=8))
def test_a_pattern_matches_as_a_regular_expression_would(pattern, path):
    pattern = re.sub("/+", "/", f"/{pattern}")
    assert Pattern(pattern).matches(f"/{path}") == bool(re.fullmatch(pattern.replace("*", ".*"), f"/{path}"))


@given(st.text(max_size=30))
def test_fuzz_paths(text):
    try:
        assert verdict(ROUTES, f"/admin/{text}") == "rule"
    except AmbiguousPath as error:
        assert "too many ways" in str(error)
