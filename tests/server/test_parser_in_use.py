"""./scripts/test runs the HTTP tests with each of aiohttp's parsers. That proves nothing if both runs get the same."""

import multiprocessing
import os

from aiohttp import http

MODULES = {"c": "aiohttp._http_parser", "python": "aiohttp.http_parser"}
#: The script says what it expects, in case it fails to switch the extensions off.
EXPECTED = os.environ.get(
    "EXPECTED_HTTP_PARSER", "python" if os.environ.get("AIOHTTP_NO_EXTENSIONS") else "c"
)


def parser_module():
    return http.HttpRequestParser.__module__


def test_a_gateway_in_this_process_has_the_expected_parser():
    assert parser_module() == MODULES[EXPECTED]


def test_a_gateway_in_a_process_of_its_own_has_the_expected_parser():
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        assert pool.apply(parser_module) == MODULES[EXPECTED]
