"""The ways in which a backend might read a path.

The path goes upstream byte for byte, and the gateway cannot know what the backend will decode, merge or
cut off. So it works out every reading, and a request must be allowed under all of them.
"""

import re
import unicodedata
from collections.abc import Callable
from urllib.parse import unquote

MAX_READINGS = 200
MAX_WORK = 200_000
PLAIN = re.compile(r"(?:/[\w~@=,+:-]+(?:\.[\w~@=,+:-]+)*)*/?", re.ASCII)
_HARMLESS_ESCAPES = re.compile(r"(?:%[89a-fA-F][0-9a-fA-F]|%20)+")
#: Stands for a base path. No decoding gives this lone surrogate, so no request can name it to climb back in.
_BASE = "/\ud800"


class AmbiguousPath(ValueError):
    """A request has too many readings to check, or readings that lead to different places."""


def resolve_dots(path: str) -> str:
    """RFC 3986, section 5.2.4."""
    segments = path.split("/")[1:]
    kept: list[str] = []
    for segment in segments:
        if segment == "..":
            del kept[-1:]
        elif segment != ".":
            kept.append(segment)
    if segments[-1] in (".", ".."):
        kept.append("")
    return "/" + "/".join(kept)


_STEPS: tuple[Callable[[str], str], ...] = (
    unquote,
    lambda path: re.sub("%2[eE]", ".", path),  # Browsers and Node decode dots, and nothing else.
    lambda path: path.replace("\\", "/"),
    lambda path: re.sub(";[^/]*", "", path),  # Servlet containers drop parameters,
    lambda path: re.split(r"[;?#\x00]", path)[0],  # and others end the path at them.
    lambda path: re.sub("//+", "/", path),
    lambda path: re.sub("^//+[^/]*/?", "/", path),  # A URL parser takes //host/path for a host and a path.
    resolve_dots,
    lambda path: "/".join(segment.strip(" \t\r\n\x0b\x0c\x85\xa0") for segment in path.split("/")),
    lambda path: "/".join(segment.rstrip(".") or segment for segment in path.split("/")),  # Windows
    lambda path: unicodedata.normalize("NFKC", path),
)


def as_text(path: str) -> str:
    """Decode only spaces and non-ASCII letters, which a URL has no other way to spell."""
    return _HARMLESS_ESCAPES.sub(lambda match: unquote(match[0]), path)


def readings(path: str) -> set[str]:
    if PLAIN.fullmatch(path):
        return {path}
    waiting = [as_text(path)]
    found = set(waiting)
    while waiting:
        current = waiting.pop()
        for step in _STEPS:
            if (reading := step(current)) not in found:
                found.add(reading)
                waiting.append(reading)
        if len(found) > MAX_READINGS or len(found) * len(path) > MAX_WORK:
            raise AmbiguousPath("The path can be read in too many ways to check it against the routes.")
    return found


def is_plain(path: str) -> bool:
    """Whether every backend reads this path alike."""
    text = as_text(path)
    return all(step(text) == text for step in _STEPS)


def climbs_out(path: str) -> bool:
    """Whether some backend would read this, put behind a base path, as a path outside that base."""
    if PLAIN.fullmatch(path):
        return False
    return not all(f"{reading}/".startswith(f"{_BASE}/") for reading in readings(_BASE + path))
