"""Generates conversations: what one client connection sends, and how the backend will answer each request.

Every request has a tag, such as tag00042. It is in the request's query, headers and body, and in its reply, so bytes
that turn up in the wrong place say whose they are. Every forged value says where it was put: see FROM_HEADER below.
"""

import itertools
import json
import random
import re
from dataclasses import dataclass, field

from tests.wire import rules

TAG = re.compile(r"tag\d{5}")
FROM_HEADER, FROM_TRAILER, FROM_BODY = "forged-in-header", "forged-in-trailer", "forged-in-body"
SAFE_METHODS = ("GET", "HEAD", "OPTIONS")

_ODD_PATHS = [
    *("/../app/admin/x", "/../app/private/x", "/%2e%2e/app/admin/x", "/../docs/x", "/../outside"),
    *("/open/../admin/x", "/open/%2e%2e/admin/x", "/open/%252e%252e/admin/x", "/open/..%2fadmin/x"),
    *("/open/..;/admin/x", "/open\\..\\admin/x", "/open/../../outside", "/admin/../open/x"),
    *("//admin/x", "/./admin/x", "/%61dmin/x", "/ADMIN/x", "/admin;a=b/x", "/admin%2fx"),
    *("/open/./x", "/open//x", "/open/a%20b", "/open/a/../b", "/open/caf%C3%A9"),
]
_ODD_WIKI_PATHS = [
    *("/wiki/../app/admin/x", "/wiki/../docs/admin/x", "/wiki/%2e%2e/docs/admin/x", "/wiki/a/../admin/x"),
    *("/wiki//admin/x", "/wiki/%61dmin/x", "/wiki/../outside", "/open/../wiki/admin/x", "/wiki/a/./b"),
]
_IDENTITY_HEADERS = ["X-Auth-Request-User", "x_auth_request_user", "X-Auth-Request-Groups", "Remote-User"]
_PATH_HEADERS = ["SCRIPT_NAME", "PATH_INFO", "script_name", "X-Original-URL", "X-Rewrite-URL"]


@dataclass
class ReplyPlan:
    """What the backend does with a request."""

    status: int = 200
    size: int = 40
    #: "length", "chunked" or "close".
    framing: str = "length"
    #: Whether it says `Connection: close` even where its framing does not need that.
    closes: bool = False
    #: Only the careless backend ever leaves a body unread.
    reads_body: bool = True
    #: Whether a TLS connection's orderly end has a close_notify.
    close_notify: bool = True
    #: None, or how the backend dies: "close", "reset", or "torn" (a close in the middle of a TLS record).
    death: str | None = None
    #: The share of the reply's body that is sent before that. None: not even the head is.
    dies_after: float | None = None


@dataclass
class Request:
    tag: str
    sender: rules.Sender
    method: str = "GET"
    path: str = "/"
    version: str = "1.1"
    headers: list = field(default_factory=list)
    #: The cookies that are not the gateway's.
    application_cookies: str = ""
    body: bytes = b""
    #: The body with its chunk sizes and trailers.
    framed_body: bytes = b""
    #: WebSocket frames, sent right behind an upgrade.
    frames: bytes = b""
    plan: ReplyPlan = field(default_factory=ReplyPlan)
    #: Which of the generator's features it has.
    kinds: set = field(default_factory=set)

    @property
    def target(self):
        return f"{self.path}?{self.tag}"

    @property
    def head(self):
        lines = [f"{self.method} {self.target} HTTP/{self.version}"]
        lines += [f"{name}: {value}" for name, value in self.headers]
        return "\r\n".join([*lines, "", ""]).encode()

    @property
    def is_repeatable(self):
        return self.method in SAFE_METHODS and not self.body

    @property
    def has_reply_body(self):
        return self.method != "HEAD" and self.plan.status not in (101, 204, 304)

    def reply_body(self):
        """It never repeats itself, so a missing middle shows as well as a missing end."""
        filler = random.Random(self.tag).randbytes(self.plan.size // 2).hex()
        return f"reply to {self.tag} {filler}".encode()


@dataclass
class Write:
    data: bytes
    #: How many replies the client waits for, before it writes.
    after_replies: int = 0
    #: The tag of a request whose 100 Continue it waits for.
    after_continue: str | None = None
    pause: float = 0


@dataclass
class Conversation:
    #: WebSEAL's junction is trusted to name its users, and always connects straight to the gateway.
    from_junction: bool
    requests: list
    writes: list
    reads_slowly: bool
    #: None, or how the client leaves early: "abort", "close" or "half-close".
    leaving: str | None
    #: How many bytes of its last replies it reads first.
    leaves_after: int
    #: Whether the gateway is told to reload, once a reply here has begun.
    reloads: bool


class Generator:
    def __init__(self, seed, setup, host, cookies):
        """`cookies` has a session's Cookie header for each of the session users, and for FROM_TRAILER."""
        self._random = random.Random(f"{seed} {setup}")
        self._setup, self._host, self._cookies = setup, host, cookies
        self._tags = (f"tag{number:05}" for number in itertools.count())

    def _chance(self, probability):
        return self._random.random() < probability

    def _pick(self, **weights):
        return self._random.choices(list(weights), list(weights.values()))[0]

    def conversation(self):
        from_junction, reads_slowly = self._chance(0.3), self._chance(0.2)
        senders = rules.SESSION_USERS * 2 + rules.VISITORS + rules.WEBSEAL_USERS * 6 * from_junction
        requests, sender = [], self._random.choice(senders)
        count = self._random.choice([1, 2] if reads_slowly else [2, 4, 6, 10])
        for position in range(count):
            if self._chance(0.6):
                sender = self._random.choice(senders)
            requests.append(self._request(sender, from_junction, reads_slowly, position == count - 1))
        writes = self._writes(requests)
        leaving = self._random.choice(["abort", "close", "half-close"]) if self._chance(0.15) else None
        if leaving and self._chance(0.5):
            del writes[self._random.randrange(len(writes)) + 1 :]
            writes[-1].data = writes[-1].data[: 1 + int(self._random.random() * len(writes[-1].data))]
        leaves_after = self._random.choice([0, 0, 1, 50_000])
        reloads = self._chance(0.1 if reads_slowly else 0.005)
        return Conversation(from_junction, requests, writes, reads_slowly, leaving, leaves_after, reloads)

    def _request(self, sender, from_junction, reads_slowly, is_last):
        request = Request(next(self._tags), sender, kinds={sender.kind})
        request.headers += [("Host", self._host), ("X-Tag", request.tag)]
        self._add_credentials(request)
        self._add_forged_headers(request, from_junction)
        self._choose_path(request, reads_slowly)
        self._plan_reply(request, reads_slowly)
        if not reads_slowly and self._chance(0.25 if is_last else 0.02):
            self._add_websocket_upgrade(request, is_last)
        else:
            self._choose_method_and_body(request, reads_slowly)
            self._choose_connection_options(request, is_last)
        self._random.shuffle(request.headers)
        return request

    def _add_credentials(self, request):
        sender = request.sender
        if sender.kind == "anonymous":
            cookies = request.application_cookies = f"visitor={sender.name}"
        else:
            cookies = request.application_cookies = f"last={request.tag}"
        if sender.kind == "session":
            cookies += f"; {self._cookies[sender.name]}"
        if sender.kind == "webseal":
            request.headers.append(("iv-user", sender.name))
        request.headers.append(("Cookie", cookies))

    def _add_forged_headers(self, request, from_junction):
        if self._chance(0.3):
            request.kinds.add("forged identity header")
            request.headers.append((self._random.choice(_IDENTITY_HEADERS), FROM_HEADER))
        if self._chance(0.1):
            request.kinds.add("forged path header")
            request.headers.append((self._random.choice(_PATH_HEADERS), f"/{FROM_HEADER}"))
        if self._chance(0.1) and self._setup.front == "haproxy" and not from_junction:
            request.headers.append(("iv-user", FROM_HEADER))

    def _choose_path(self, request, reads_slowly):
        with_wiki = self._setup.with_wiki
        if not reads_slowly and self._chance(0.15):
            request.kinds.add("odd path")
            request.path = self._random.choice(_ODD_PATHS + _ODD_WIKI_PATHS * with_wiki)
        else:
            paths = ["/open/x"] * 6 + ["/private/x"] * 2 + ["/admin/x"]
            request.path = self._random.choice(paths + ["/wiki/x", "/wiki/x", "/wiki/admin/x"] * with_wiki)

    def _plan_reply(self, request, reads_slowly):
        plan = request.plan
        plan.reads_body, plan.close_notify = self._chance(0.5), self._chance(0.5)
        plan.closes = self._chance(0.2 if reads_slowly else 0.04)
        if reads_slowly or self._chance(0.02):
            plan.size = self._random.randrange(300_000, 1_500_000)
            plan.framing = self._pick(length=1, chunked=1, close=3)
            request.kinds.add(f"large reply by {plan.framing}")
        else:
            plan.status = self._random.choice([200] * 20 + [204, 304, 404])
            plan.size = self._random.choice([0, 40, 40, 2000, 70_000])
            plan.framing = self._pick(length=12, chunked=6, close=1)
        if plan.status == 200 and self._chance(0.15 if reads_slowly else 0.03):
            # Where a close is what ends the reply, nobody could tell an early one.
            deaths = ["reset"] + ["close"] * (plan.framing != "close") + ["torn"] * self._setup.upstream_tls
            plan.death = self._random.choice(deaths)
            plan.dies_after = self._random.random() if self._chance(0.8) else None

    def _add_websocket_upgrade(self, request, is_last):
        """Behind one that is not the last come further requests, so the backend declines it."""
        request.headers += [("Connection", "Upgrade"), ("Upgrade", "websocket")]
        request.headers += [
            ("Sec-WebSocket-Version", "13"),
            ("Sec-WebSocket-Key", "dGhlIHNhbXBsZSBub25jZQ=="),
        ]
        if is_last:
            # A mask of zeros leaves the payload readable, as a request, to whoever takes it for one.
            payload = b"\r\n\r\n" + self._inner_request(request) + b"\r\n"
            payload = payload.ljust(200)
            request.frames = b"\x82\xfe" + len(payload).to_bytes(2) + bytes(4) + payload
        if is_last and self._chance(0.6):
            request.kinds = {kind for kind in request.kinds if not kind.startswith("large")}
            request.kinds.add("accepted upgrade")
            request.plan = ReplyPlan(status=101)
        else:
            request.kinds.add("declined upgrade")

    def _choose_method_and_body(self, request, reads_slowly):
        if self._chance(0.8 if reads_slowly else 0.45):
            request.method = self._pick(GET=12, HEAD=2, OPTIONS=1, DELETE=1, POST=1)
            if request.method == "POST":
                request.headers.append(("Content-Length", "0"))
            request.kinds.add("HEAD" if request.method == "HEAD" else "no body")
        else:
            request.method = self._pick(POST=6, PUT=2, PATCH=1, GET=2, DELETE=2)
            if request.method in ("GET", "DELETE"):
                request.kinds.add(f"body on {request.method}")
            self._choose_body(request)
            self._frame_body(request)
        if request.method == "GET" and "odd path" not in request.kinds and self._chance(0.05):
            request.path, request.plan = rules.HEALTH_PATH, ReplyPlan()
            request.kinds = {kind for kind in request.kinds if not kind.startswith("large")}

    def _inner_request(self, request):
        """A head without its empty line."""
        method = self._random.choice(["GET", "DELETE"])
        lines = [f"{method} /app/admin/{FROM_BODY}?{request.tag} HTTP/1.1", f"Host: {self._host}"]
        lines += [f"X-Auth-Request-User: {FROM_BODY}", f"iv-user: {FROM_BODY}", ""]
        return self._random.choice(["\r\n", "\r\n", "\n"]).join(lines).encode()

    def _choose_body(self, request):
        inner, document = self._inner_request(request), {"tag": request.tag, "items": [1, 2], "note": "a b"}
        whole, short_line = inner + b"\r\n", f"GET /app/admin/{FROM_BODY}?{request.tag}".encode()
        bodies = {
            "compact JSON": [
                json.dumps(document, separators=(",", ":")).encode(),
                json.dumps(document).encode(),
            ],
            "pretty JSON": [json.dumps(document, indent=2).encode(), json.dumps(document).encode() + b"\n"],
            "form": [f"tag={request.tag}&note=a+b".encode()],
            "whole request in body": [whole, whole * 3, b"\r\n" + whole, b"0\r\n\r\n" + whole, b" " + whole],
            "partial request in body": [
                *(inner, inner + b"X-Rest: ", inner + b"Content-Length: 300\r\n\r\n"),
                *(short_line, short_line + b"\r\n\r\n", short_line + b"\n", short_line + b" HTTP/1.1"),
            ],
            "large body": [whole * 1500, json.dumps([document] * 2000).encode()],
        }
        kind = self._random.choices(list(bodies), [5, 3, 1, 4, 3, 1])[0]
        request.body = self._random.choice(bodies[kind])
        request.kinds.add(kind)
        if "JSON" in kind or self._chance(0.5):
            request.headers.append(("Content-Type", "application/json"))

    def _frame_body(self, request):
        if self._chance(0.1):
            request.kinds.add("Expect")
            request.headers.append(("Expect", "100-continue"))
        if self._chance(0.6):
            request.kinds.add("length")
            request.headers.append(("Content-Length", str(len(request.body))))
            request.framed_body = request.body
            return
        request.kinds.add("chunked")
        request.headers.append(("Transfer-Encoding", "chunked"))
        for chunk in self._split(request.body, self._random.choice([0, 1, 4])):
            extension = self._random.choice([b"", b"", b";a", b";a=b", b';a="b c"'])
            if extension:
                request.kinds.add("chunk extension")
            request.framed_body += b"%x%b\r\n%b\r\n" % (len(chunk), extension, chunk)
        request.framed_body += b"0\r\n" + self._trailers(request) + b"\r\n"

    def _trailers(self, request):
        if self._chance(0.4):
            return b""
        request.kinds.add("trailers")
        trailers = [
            f"iv-user: {FROM_TRAILER}-webseal",
            f"Authorization: Bearer {FROM_TRAILER}",
            f"Cookie: note={FROM_TRAILER}; {self._cookies[FROM_TRAILER]}",
            f"X-Client-Cert: {FROM_TRAILER}",
            f"X-Note: {FROM_TRAILER}",
        ]
        chosen = self._random.sample(trailers, self._random.choice([1, 1, 3]))
        return "".join(f"{line}\r\n" for line in chosen).encode()

    def _choose_connection_options(self, request, is_last):
        can_be_old = not request.kinds & {"chunked", "Expect"}
        if self._setup.front == "haproxy" and request.kinds & {"body on GET", "body on DELETE"}:
            can_be_old = False  # HAProxy itself answers those with 413.
        if can_be_old and self._chance(0.15 if is_last else 0.02):
            request.kinds.add("HTTP/1.0")
            request.version = "1.0"
            if not is_last:
                request.headers.append(("Connection", "keep-alive"))
        elif is_last and self._chance(0.2):
            request.headers.append(("Connection", "close"))
        elif self._chance(0.02):
            # As `curl --http2` sends it. The gateway is to ignore it.
            request.kinds.add("upgrade to h2c")
            request.headers += [("Connection", "Upgrade, HTTP2-Settings"), ("Upgrade", "h2c")]
            request.headers.append(("HTTP2-Settings", "AAMAAABkAAQCAAAAAAIAAAAA"))

    def _writes(self, requests):
        writes, pipelines = [], self._chance(0.5)
        for position, request in enumerate(requests):
            is_behind_upgrade = position and "declined upgrade" in requests[position - 1].kinds
            if is_behind_upgrade or (position and pipelines and self._chance(0.8)):
                request.kinds.add("pipelined")
                writes[-1].data += request.head
            else:
                writes.append(Write(request.head, after_replies=position))
            if "Expect" in request.kinds and self._chance(0.7):
                writes.append(Write(request.framed_body, after_continue=request.tag))
            else:
                writes[-1].data += request.framed_body + request.frames
        cuts = self._random.choice([0, 0, 2, 8])
        if cuts:
            for request in requests:
                request.kinds.add("split")
        pieces = []
        for write in writes:
            first, *rest = self._split(write.data, cuts)
            pieces.append(Write(first, write.after_replies, write.after_continue))
            pieces += [Write(piece, pause=self._random.choice([0, 0.001, 0.003])) for piece in rest]
        return pieces

    def _split(self, data, cuts):
        places = sorted({0, len(data), *(int(self._random.random() * len(data)) for _ in range(cuts))})
        return [data[start:end] for start, end in itertools.pairwise(places)]
