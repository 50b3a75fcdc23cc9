import posixpath
import re
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.policy.paths import AmbiguousPath
from gateway.policy.routes import Pattern, Routes
from gateway.settings.model import Route


def routes(*entries):
    return Routes([Route(path=path, public=not rule, rule=rule) for path, rule in entries])


ROUTES = routes(("/health", None), ("/public/*", None), ("/my café/*", None), ("/admin/*", "user.is_system"))


def verdict(table, path):
    demand = table.demand(path)
    return "rule" if demand.rules else "public" if demand.public else "session"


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
        ROUTES.demand("/public/%" + "25" * 500 + "2e")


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
