"""Which of a client's headers cross the gateway."""

import re
import sys
from collections.abc import Container, Iterable, Sequence
from typing import Final

from gateway.identity import bad_request
from gateway.settings.model import COOKIE_STEM, Limits
from gateway.store.keys import OWN_PREFIX
from gateway.web.reserved_headers import REPLACING_THE_PATH, fold, is_reserved

_STEM, _OWN = COOKIE_STEM.encode(), OWN_PREFIX.encode()
_MAX_DIGITS = 30
_OWN_PARAMETER = re.compile(rb"[^&=]*=" + re.escape(_OWN) + rb"[^&]*")

HOP_BY_HOP = {
    b"connection",
    b"keep-alive",
    b"proxy-authenticate",
    b"proxy-authorization",
    b"proxy-connection",
}
HOP_BY_HOP |= {b"te", b"trailer", b"transfer-encoding", b"upgrade", b"http2-settings"}
_READ_HERE = {
    b"host",
    b"cookie",
    b"authorization",
    b"connection",
    b"upgrade",
    b"content-length",
    b"transfer-encoding",
}
_READ_HERE |= {b"expect", b"referer", b"x-request-id"}

#: By which a client asks a backend to take a request for another method.
_OVERRIDES = {b"x-http-method-override", b"x-http-method", b"x-method-override"}
_MAX_OVERRIDES = 4

_OVERRIDE: Final = "override"
_OTHER_PATH: Final = "other path"
_MAX_REMEMBERED = 1000


def without_own_tokens(url: bytes) -> bytes:
    """A URL without the parameters that hold the gateway's tokens. The rest stays byte for byte."""
    if _OWN not in url:
        return url
    path, _, query = url.partition(b"?")
    kept = [pair for pair in query.split(b"&") if not _OWN_PARAMETER.fullmatch(pair)]
    return path + b"?" + b"&".join(kept) if any(kept) else path


class Head:
    """A client's headers, sorted into what the gateway reads and what it passes on."""

    __slots__ = (
        "authorization",
        "chunked",
        "cookies",
        "expects_continue",
        "host",
        "length",
        "lines",
        "other_paths",
        "overrides",
        "own_cookies",
        "request_id",
        "websocket",
    )

    def __init__(self, lines: bytes) -> None:
        #: Those that pass as they are, each with its line end.
        self.lines = lines
        self.cookies = b""
        self.own_cookies: list[tuple[bytes, bytes]] = []
        self.authorization: bytes | None = None
        self.host: bytes | None = None
        self.request_id: bytes | None = None
        self.overrides: tuple[str, ...] = ()
        #: Headers that would make a backend serve another path. They are not in `lines`.
        self.other_paths: tuple[tuple[bytes, bytes], ...] = ()
        self.length: int | None = None
        self.chunked = self.websocket = self.expects_continue = False


def without(lines: bytes, names: Container[bytes]) -> bytes:
    """`names` are in lower case."""
    return b"".join(line for line in lines.splitlines(True) if line.partition(b":")[0].lower() not in names)


#: What to do with a request that has certain names in a certain order. Clients differ little in that. It holds
#: a template that takes all the values and gives the lines that pass as they are, the position and kind of each
#: header that is looked at, and the size of the names.
_Layout = tuple[bytes, tuple[tuple[int, str], ...], int]


class HeadReader:
    def __init__(self, also_dropped: Iterable[str], limits: Limits, cookie_name: str = COOKIE_STEM) -> None:
        self._cookie_name = cookie_name.encode()
        # Any under the usual name, which may be a second gateway's. Another name may begin an application's too.
        self._own_cookie = re.compile(
            rb"(__Host-|__Secure-)?(%b.*|%b(_login_[0-9a-f]{8}|_handed_over_[0-9]+|_signed_out|_stay_out|_arrived)?)"
            % (_STEM, re.escape(self._cookie_name))
        )
        self._dropped = HOP_BY_HOP | _READ_HERE | {fold(name.encode()) for name in also_dropped}
        self._max_size, self._max_count = limits.headers_size, limits.header_count
        self._layouts: dict[bytes, _Layout] = {}
        #: Finds a sign of anything that is the gateway's in a Cookie header.
        self._trace_of_own = re.compile(
            b"|".join(map(re.escape, dict.fromkeys((_STEM, self._cookie_name, _OWN))))
        )
        self._session_names = {prefix + self._cookie_name for prefix in (b"", b"__Host-", b"__Secure-")}

    def _layout(self, names: tuple[bytes, ...]) -> _Layout:
        if len(names) > self._max_count:
            raise bad_request(f"There are more than {self._max_count} headers (limits.header_count).", 431)
        template, read = b"", []
        for position, name in enumerate(names):
            kind, folded = name.lower(), fold(name)
            is_dropped = folded in self._dropped or is_reserved(name)
            passes = folded in _OVERRIDES or kind == b"referer" or not is_dropped
            template += name.replace(b"%", b"%%") + b": %b\r\n" if passes else b"%.0b"
            if folded in _OVERRIDES or kind in _READ_HERE:
                read.append((position, _OVERRIDE if folded in _OVERRIDES else sys.intern(kind.decode())))
            elif folded in REPLACING_THE_PATH:
                read.append((position, _OTHER_PATH))
        layout = template, tuple(read), (size := sum(map(len, names)))
        if size < 1000:
            if len(self._layouts) >= _MAX_REMEMBERED:
                self._layouts.clear()
            self._layouts[b":".join(names)] = layout
        return layout

    def read(self, raw: Sequence[tuple[bytes, bytes]]) -> Head:
        names, values = zip(*raw) if raw else ((), ())  # noqa: B905 (a keyword slows it)
        template, read, size = self._layouts.get(b":".join(names)) or self._layout(names)
        head, options, upgrade = Head(template % values), b"", b""
        size += len(b"".join(values))
        for position, kind in read:
            value = values[position]
            if kind == "host" and head.host is None:
                head.host = value
            elif kind == "cookie":
                self._read_cookies(head, value)
            elif kind == "connection":
                if value != b"keep-alive":
                    options += b"," + value.lower()
            elif kind == "authorization" and head.authorization is None:
                head.authorization = value
            elif kind == "referer":
                if value.partition(_OWN)[1]:  # On bytes, `in` takes four times as long.
                    head.lines = head.lines.replace(value, without_own_tokens(value))
            elif kind == "content-length" and head.length is None and _is_length(value):
                head.length = int(value)
            elif kind == "transfer-encoding" and not head.chunked and value.strip().lower() == b"chunked":
                head.chunked = True
            elif kind == "upgrade":
                upgrade = value.strip().lower()
            elif kind == _OVERRIDE:
                head.overrides = _with_overrides(head.overrides, names[position], value)
            elif kind == _OTHER_PATH:
                head.other_paths += ((names[position], value),)
            elif kind == "x-request-id":
                head.request_id = value if head.request_id is None else b""
            elif kind == "expect":
                head.expects_continue = value.strip().lower() == b"100-continue"
            else:
                raise bad_request(f"The request's {kind.title()} header is repeated or ambiguous.")
        if size > self._max_size:
            raise bad_request(
                f"The headers are larger than {self._max_size} bytes (limits.headers_size).", 431
            )
        if options:
            # The sender's own headers that Connection names. The gateway's are added afterwards.
            named = {option.strip() for option in options.split(b",")}
            head.lines = without(head.lines, named)
            head.websocket = upgrade == b"websocket" and b"upgrade" in named
        if (head.chunked and head.length is not None) or (head.websocket and (head.chunked or head.length)):
            raise bad_request("It is not clear where the request's body ends.")
        return head

    def _read_cookies(self, head: Head, header: bytes) -> None:
        """The gateway's cookies go to `own_cookies`, and the application's to `cookies`."""
        others = [head.cookies] if head.cookies else []
        if self._trace_of_own.search(header):
            for pair in header.split(b";"):
                name, _, value = (pair := pair.strip()).partition(b"=")
                if name in self._session_names or self._own_cookie.fullmatch(name):
                    head.own_cookies.append((name, value))
                elif pair and _OWN not in value:  # The core's UI keeps its access token in a cookie.
                    others.append(pair)
        elif header:
            others.append(header)
        head.cookies = b"; ".join(others)


def _is_length(value: bytes) -> bool:
    return len(value) <= _MAX_DIGITS and value.strip().isdigit()


def _with_overrides(known: tuple[str, ...], name: bytes, value: bytes) -> tuple[str, ...]:
    """Of several, backends take the first or the last, so all count."""
    named = filter(None, (each.strip().upper().decode("latin-1") for each in value.split(b",")))
    methods = tuple(dict.fromkeys((*known, *named)))
    if len(methods) > _MAX_OVERRIDES or not all(re.fullmatch("[A-Z_-]{1,30}", each) for each in methods):
        raise bad_request(f"The request's {name.decode('latin-1')} header does not name a method.")
    return methods
