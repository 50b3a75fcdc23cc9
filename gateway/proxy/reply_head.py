"""The head of an upstream's reply, without the headers that were about its own connection."""

import re
import sys

from gateway.web.headers import HOP_BY_HOP, without

_NAME = re.compile(rb"[!-9;-~]+")
_MAX_REMEMBERED = 1000


class _Kinds(dict[bytes, str]):
    """By a header's name: that name in lower case if it is about framing, and otherwise nothing."""

    def __missing__(self, name: bytes) -> str:
        if not _NAME.fullmatch(name):
            raise ValueError("a line that is not a header")
        lower = name.lower()
        kind = sys.intern(lower.decode()) if lower in HOP_BY_HOP or lower == b"content-length" else ""
        if len(self) >= _MAX_REMEMBERED:
            self.clear()
        if len(name) < 100:
            self[name] = kind
        return kind


_KINDS = _Kinds()


class ReplyHead:
    __slots__ = ("coding", "headers", "length", "length_line", "status", "upgrade")

    def __init__(self, head: bytes) -> None:
        """`head` is one that the parser has accepted, without the line ends that close it.

        Raises ValueError unless each line is what it seems, whatever the parser may tolerate.
        """
        lines = head.splitlines()
        if b"\r\n".join(lines) != head or head[:5] != b"HTTP/" or head[8:13:4] != b"  ":
            raise ValueError("a bare line end, or a loose status line")
        self.length: int | None = None
        self.coding = self.upgrade = self.length_line = options = b""
        #: The status line from its code on.
        self.status = lines.pop(0)[9:]
        kept = []
        for line in lines:
            name, colon, value = line.partition(b":")
            if not (kind := _KINDS[name if colon else b""]):
                kept.append(line)
            elif kind == "content-length":
                self.length, self.length_line = int(value), line + b"\r\n"
            elif kind == "connection":
                if value != b" keep-alive":
                    options += b"," + value.lower()
            elif kind == "transfer-encoding":
                self.coding += value.strip().lower()
            elif kind == "upgrade":
                self.upgrade = value.strip().lower()
        kept.append(b"")
        #: The lines that pass, each with its line end.
        self.headers = b"\r\n".join(kept)
        if options:
            self.headers = without(self.headers, {option.strip() for option in options.split(b",")})
