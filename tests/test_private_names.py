"""The lint against libraries' private names, on a package with one example in each module."""

import subprocess
import sys

import pytest

from tests.support.harness import ROOT

HANDLER = "from aiohttp import web\nclass Handler(web.RequestHandler):\n"
FLAGGED = {
    "inherited_attribute_read": HANDLER + "  def count(self): return len(self._messages)",
    "inherited_attribute_assigned": HANDLER + "  def stop(self): self._force_close = True",
    "inherited_method_overridden": HANDLER + "  def _process_keepalive(self): pass",
    "inherited_method_through_super": HANDLER + "  def tick(self): super()._process_keepalive()",
    "inherited_through_our_own_class": HANDLER + "  pass\nclass B(Handler):\n  def f(self): self._close = 1",
    "inherited_attribute_with_no_slot": "from threading import Thread\nclass T(Thread):\n  _target = None",
    "attribute_of_an_object": "def peek(request): return request._payload",
    "attribute_of_a_module": "import sys\nframe = sys._getframe()",
    "imported_name": "from aiohttp.web_protocol import _ErrInfo",
    "imported_module": "import aiohttp._websocket.reader",
    "name_from_a_private_module": "from aiohttp._websocket.reader import WebSocketReader",
    "module_imported_by_name": "import importlib\nimportlib.import_module('aiohttp._http_parser')",
    "getattr": "def peek(request): return getattr(request, '_payload', None)",
    "setattr": "def poke(request): setattr(request, '_payload', None)",
    "vars": "def peek(request): return vars(request)['_payload']",
    "keyword_argument": "def make(factory): return factory(_internal=True)",
}
ALLOWED = {
    "own_attribute_in_a_subclass": HANDLER
    + "  def f(self): self._ours = 1\n  def g(self): return self._ours",
    "own_attribute_of_another_instance": "class A:\n  def take(self, other): self._key = other._key",
    "attribute_of_our_own_base": "class A:\n  _key = 1\nclass B(A):\n  def f(self): return self._key",
    "named_tuple_method": "def moved(url): return url._replace(path='/')",
    "os_exit": "import os\nleave = os._exit",
    "special_name": "from aiohttp import __version__\nname = int.__name__",
}


@pytest.fixture(scope="module")
def lint(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lint")
    (folder / "sample").mkdir()
    for name, source in (FLAGGED | ALLOWED).items():
        (folder / "sample" / f"{name}.py").write_text(source)
    command = [sys.executable, ROOT / "scripts/private_names.py", "sample"]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.stderr == ""
    return result


@pytest.mark.parametrize("example", FLAGGED)
def test_a_private_name_of_a_library_is_flagged(lint, example):
    assert f"sample/{example}.py:" in lint.stdout


@pytest.mark.parametrize("example", ALLOWED)
def test_our_own_names_and_documented_ones_are_not_flagged(lint, example):
    assert f"sample/{example}.py:" not in lint.stdout


def test_a_private_name_fails_the_lint(lint):
    assert lint.returncode == 1
