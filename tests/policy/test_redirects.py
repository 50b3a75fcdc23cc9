import json
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.policy.redirects import Redirects
from tests.support.peers import program

PUBLIC = "https://apio.example.com"
REDIRECTS = Redirects(PUBLIC, [PUBLIC, "https://other.example.com:8443/app"])


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        ("/a/b?c=%2F&d#e", f"{PUBLIC}/a/b?c=%2F&d#e"),
        ("/é x", f"{PUBLIC}/%C3%A9%20x"),
        ("/search?q=a\\b", f"{PUBLIC}/search?q=a\\b"),
        ("https://APIO.example.com:443/x", "https://APIO.example.com:443/x"),
        ("https://other.example.com:8443/app", "https://other.example.com:8443/app"),
        ("https://other.example.com:8443/app/x", "https://other.example.com:8443/app/x"),
    ],
)
def test_allowed(target, expected):
    assert REDIRECTS.check(target) == expected


@pytest.mark.parametrize(
    "target",
    [
        *(
            "",
            "x",
            "//evil.example",
            "/\\evil.example",
            "/\t/evil.example",
            "javascript:alert(1)",
            "/a\r\nSet-Cookie: x",
        ),
        *(
            f"{PUBLIC}{tail}"
            for tail in (".evil.example", "@evil.example", ":8443/", "\\@evil.example", ":x@evil.example")
        ),
        *(
            "http://apio.example.com/",
            "https:apio.example.com",
            "https://user@apio.example.com/",
            "/" + "a" * 9000,
        ),
        *(
            f"https://other.example.com:8443{path}"
            for path in ("", "/application", "/app/../x", "/app/%2e%2e/x", "/app/..;/x")
        ),
        "https://other.example.com/app",
    ],
    ids=lambda target: repr(target[:50]),
)
def test_refused(target):
    assert REDIRECTS.check(target) is None


@pytest.fixture(scope="module")
def as_a_browser_reads():
    """Node's URL class follows the same standard as browsers."""
    script = """require('readline').createInterface({input: process.stdin}).on('line', line => {
        const url = new URL(JSON.parse(line)); console.log(JSON.stringify([url.origin, url.pathname]))})"""
    with subprocess.Popen(
        [program("node"), "-e", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as node:

        def read(url):
            print(json.dumps(url), file=node.stdin, flush=True)
            return json.loads(node.stdout.readline())

        yield read


STARTS = [
    "",
    "/",
    PUBLIC,
    "https://other.example.com:8443/app",
    "https://other.example.com:8443/app/",
    "https://",
]
PIECES = [
    "/",
    "\\",
    "@",
    ":",
    "#",
    "?",
    ".",
    "..",
    "%2e",
    "%2f",
    "\t",
    " ",
    "evil.example",
    "apio.example.com",
    "443",
    "。",
]


@given(st.sampled_from(STARTS), st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=6))
def test_what_is_allowed_takes_a_browser_only_where_it_may_go(as_a_browser_reads, first, rest):
    if url := REDIRECTS.check(first + "".join(rest)):
        origin, path = as_a_browser_reads(url)
        assert url.isascii() and url.isprintable()
        assert origin == PUBLIC or (
            origin == "https://other.example.com:8443" and f"{path}/".startswith("/app/")
        )
