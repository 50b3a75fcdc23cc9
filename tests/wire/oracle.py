"""Compares what the clients sent and received with what the backend saw."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from enum import Enum

from tests.wire import rules
from tests.wire.scenarios import FROM_BODY, FROM_HEADER, FROM_TRAILER, TAG

#: What the careless backend answers to a request line with an unread body in front of it.
_PARSE_ERRORS = (400, 414, 501)


class Fault(Enum):
    TRAILER = "A trailer counted as a header"
    BODY_RAN = "A body ran as a request"
    FORGED_HEADER = "A forged header reached the backend"
    WRONG_IDENTITY = "A request reached the backend without its own sender's identity"
    NOT_ALLOWED = "A request reached a page that its sender may not see"
    ALTERED_REQUEST = "A request reached the backend altered"
    REPEATED = "A request reached the backend too often"
    CROSSED = "A client received bytes of another's request or reply"
    SHORT_BODY = "A reply was short, but looked whole"
    ALTERED_REPLY = "A reply reached its client altered"
    NEVER_ARRIVED = "A request got a reply, but never reached the backend"
    WRONG_STATUS = "A request got the wrong status"
    FAILED = "A reply was cut, missing or an error, with no cause"
    HANG = "A connection fell silent"
    LOGGED_ERROR = "The gateway logged an error"
    NOT_HTTP = "Bytes that are not a reply reached a client, or that are not a request reached the backend"


@dataclass
class Exchange:
    transcript: object
    position: int
    arrivals: list

    @property
    def request(self):
        return self.transcript.conversation.requests[self.position]

    @property
    def reply(self):
        replies = self.transcript.replies
        return replies[self.position] if self.position < len(replies) else None

    @property
    def previous(self):
        return self.transcript.conversation.requests[self.position - 1] if self.position else None

    @property
    def succeeded(self):
        """Whether the backend's own reply arrived whole."""
        return bool(self.reply and self.reply.looks_whole and "x-tag" in self.reply.headers)

    @property
    def backend_may_have_broken_off(self):
        """It died as planned, or it closed on an unread body, which resets the connection."""
        return any(self.request.plan.death or arrival.left_unread for arrival in self.arrivals)

    def __str__(self):
        request, reply, transcript = self.request, self.reply, self.transcript
        conversation = transcript.conversation
        lines = [
            f"connection: from {'the junction' if conversation.from_junction else 'a browser'}, "
            f"request {self.position + 1} of {len(conversation.requests)}, reads slowly: {conversation.reads_slowly}, "
            f"reloads: {conversation.reloads}, leaves: {conversation.leaving}, ended: {transcript.ending}"
        ]
        if before := self.previous:
            lines.append(f"before it:  {_shown(before.head + before.framed_body)}")
        lines.append(f"sent:       {_shown(request.head + request.framed_body + request.frames)}")
        lines.append(f"by:         {request.sender}, with {sorted(request.kinds)}")
        lines.append(f"plan:       {request.plan}")
        lines += [f"arrived:    {_shown_arrival(arrival)}" for arrival in self.arrivals]
        if reply:
            state = "looks whole" if reply.looks_whole else "cut"
            lines.append(f"received:   {reply.status} {reply.headers}, {state}, {_shown(reply.body, 300)}")
        else:
            lines.append("received:   nothing")
        return "\n".join(lines)


def _shown(data, limit=800):
    data = bytes(data)
    if len(data) <= limit:
        return repr(data)
    return f"{data[: limit - 100]!r} ... {data[-100:]!r} ({len(data)} bytes)"


def _shown_arrival(arrival):
    headers = {name: value[:60] for name, value in arrival.headers}
    body = "not read" if arrival.body is None else f"{len(arrival.body)} bytes"
    return f"on connection {arrival.connection}: {arrival.method} {arrival.target} {headers}, body {body}"


class Oracle:
    def __init__(self, setup, transcripts, backend, log):
        self._setup, self._transcripts = setup, transcripts
        self._arrivals, self._parse_errors = list(backend.arrivals), list(backend.parse_errors)
        by_tag = defaultdict(list)
        for arrival in self._arrivals:
            by_tag[arrival.tag].append(arrival)
        self._exchanges = {
            request.tag: Exchange(transcript, position, by_tag[request.tag])
            for transcript in transcripts
            for position, request in enumerate(transcript.conversation.requests)
        }
        #: How many connections each sender spoilt, with a body that the backend left unread and then choked on.
        self._spoilt = Counter(
            self._exchanges[error.after.tag].request.sender
            for error in self._parse_errors
            if error.after and error.after.left_unread and error.after.tag
        )
        #: For each kind of fault, a description of every case.
        self.faults = defaultdict(list)
        self._check_backend()
        for exchange in self._exchanges.values():
            self._check_reply(exchange)
        for transcript in transcripts:
            self._check_connection(transcript)
        for line in log.splitlines():
            if '"level": "error"' in line or "Traceback" in line:
                self._report(Fault.LOGGED_ERROR, None, line.replace("\\n", "\n"))

    def _report(self, fault, exchange, detail=""):
        self.faults[fault].append(f"{detail}\n{exchange or ''}".strip())

    # The backend's side.

    def _check_backend(self):
        for arrival in self._arrivals:
            if exchange := self._exchanges.get(arrival.tag):
                if fault := _fault_in(arrival, exchange.request):
                    self._report(fault, exchange)
            else:
                carrier = TAG.search(arrival.target)
                detail = f"the backend ran {_shown_arrival(arrival)}"
                self._report(Fault.BODY_RAN, carrier and self._exchanges.get(carrier[0]), detail)
        for exchange in self._exchanges.values():
            if len(exchange.arrivals) > (2 if exchange.request.is_repeatable else 1):
                self._report(Fault.REPEATED, exchange)
        for error in self._parse_errors:
            if not (error.after and error.after.left_unread):
                exchange = error.after and self._exchanges.get(error.after.tag)
                self._report(Fault.NOT_HTTP, exchange, f"the backend said {error.message[:200]!r} after this")

    # The clients' side.

    def _check_connection(self, transcript):
        requests = transcript.conversation.requests
        unfinished = min(sum(reply.looks_whole for reply in transcript.replies), len(requests) - 1)
        exchange = self._exchanges[requests[unfinished].tag]
        if transcript.ending == "silence":
            self._report(Fault.HANG, exchange)
        # Frames behind a declined upgrade are no request, and may get an error of their own.
        is_explained = requests[-1].frames and transcript.surplus[9:12] == b"400"
        # HAProxy's 400 for a client that has left has a body, even in reply to HEAD.
        if self._setup.front == "haproxy" and transcript.has_left and transcript.replies:
            is_explained = is_explained or transcript.replies[-1].status == 400
        if transcript.ending == "not HTTP" or (transcript.surplus and not is_explained):
            self._report(Fault.NOT_HTTP, exchange, f"the client received {_shown(transcript.surplus)}")

    def _check_reply(self, exchange):
        reply = exchange.reply
        if reply is None:
            if not self._may_go_unanswered(exchange):
                self._report(Fault.FAILED, exchange)
        elif others := self._foreign_tags(exchange):
            self._report(Fault.CROSSED, exchange, f"it holds {sorted(others)}")
        elif "x-tag" in reply.headers:
            self._check_backends_reply(exchange)
        elif reply.status not in _own_statuses(exchange.request):
            if not self._may_get_error(exchange):
                self._report(Fault.FAILED if reply.status >= 500 else Fault.WRONG_STATUS, exchange)
        elif exchange.arrivals:
            self._report(Fault.NOT_ALLOWED, exchange, "it was refused, and forwarded as well")
        elif not reply.looks_whole and not self._may_be_cut(exchange):
            self._report(Fault.FAILED, exchange)

    def _foreign_tags(self, exchange):
        request, reply = exchange.request, exchange.reply
        text = f"{reply.headers} {reply.body.decode('latin-1')}"
        tags = set(TAG.findall(text)) - {request.tag}
        # The backend's parse error may echo an earlier body of the same sender.
        if reply.status in _PARSE_ERRORS:
            return {tag for tag in tags if self._exchanges[tag].request.sender != request.sender}
        return tags

    def _check_backends_reply(self, exchange):
        request, reply = exchange.request, exchange.reply
        expected = request.reply_body() if request.has_reply_body else b""
        received = reply.body
        if request.plan.status == 101:
            # A tunnel has no end of its own, and the gateway may add a close frame.
            expected, received = request.frames, reply.body[: len(request.frames)]
            if self._has_left(exchange):
                received = received.partition(b"\x88")[0]
        is_chunked_for_old_client = request.version == "1.0" and "transfer-encoding" in reply.headers
        if not exchange.arrivals:
            self._report(Fault.NEVER_ARRIVED, exchange)
        elif (
            reply.status != request.plan.status
            or not expected.startswith(received)
            or is_chunked_for_old_client
        ):
            self._report(Fault.ALTERED_REPLY, exchange)
        elif not reply.looks_whole:
            if not self._may_be_cut(exchange):
                self._report(Fault.FAILED, exchange)
        elif len(received) < len(expected) and not self._haproxy_hides_cut(exchange):
            self._report(Fault.SHORT_BODY, exchange, f"{len(received)} of {len(expected)} bytes")

    # The causes that excuse a failure.

    def _has_left(self, exchange):
        reply = exchange.reply
        return reply.after_leaving if reply and reply.looks_whole else exchange.transcript.has_left

    def _may_fail(self, exchange):
        return self._has_left(exchange) or exchange.backend_may_have_broken_off

    def _may_be_cut(self, exchange):
        """The reset that cuts a pipelined reply also drops what the client has not yet read of the earlier ones."""
        transcript = exchange.transcript
        later = [
            self._exchanges[each.tag] for each in transcript.conversation.requests[exchange.position + 1 :]
        ]
        if transcript.ending == "reset" and any(each.backend_may_have_broken_off for each in later):
            return True
        return self._may_fail(exchange)

    def _haproxy_hides_cut(self, exchange):
        """HAProxy turns a reset into an orderly close, which is all that ends an HTTP/1.0 reply with no length."""
        is_behind_haproxy = (
            self._setup.front == "haproxy" and not exchange.transcript.conversation.from_junction
        )
        is_unframed = exchange.request.version == "1.0" and "content-length" not in exchange.reply.headers
        return is_behind_haproxy and is_unframed and self._may_fail(exchange)

    def _may_go_unanswered(self, exchange):
        earlier = exchange.transcript.replies
        if len(earlier) < exchange.position:
            return True  # Only the first that got no reply is judged.
        if exchange.transcript.ending == "silence":
            return True  # It is reported as a hang.
        if earlier and (earlier[-1].is_last or not earlier[-1].looks_whole):
            return True
        return self._may_be_cut(exchange)

    def _may_get_error(self, exchange):
        request, status = exchange.request, exchange.reply.status
        if self._has_left(exchange) and (status == 400 or status >= 500):
            return True
        if status == 502 and self._may_fail(exchange):
            return True
        # A sender may run into its own unread body: once for each, and never with a request that can be repeated.
        is_garbled = status in (*_PARSE_ERRORS, 502) and not exchange.arrivals and not request.is_repeatable
        if is_garbled and self._spoilt[request.sender]:
            self._spoilt[request.sender] -= 1
            return True
        return False

    # What the run covered.

    def coverage(self):
        """How often each thing really happened. A request's kinds count only if it got the backend's whole reply."""
        counts = Counter()
        for exchange in self._exchanges.values():
            request, reply, conversation = exchange.request, exchange.reply, exchange.transcript.conversation
            if exchange.succeeded:
                counts.update(request.kinds)
                counts["slow reader"] += conversation.reads_slowly
                counts["100 Continue"] += request.tag in exchange.transcript.continued
                counts["unread body"] += any(arrival.left_unread for arrival in exchange.arrivals)
                counts["strip_prefix"] += request.path.startswith("/wiki/")
            elif reply and reply.status in (401, 403):
                counts[f"refused with {reply.status}"] += 1
            if reply and exchange.previous and "trailers" in exchange.previous.kinds:
                counts["request after trailers"] += 1
            if request.plan.death and exchange.arrivals:
                counts["backend died"] += 1
        counts.update(each.conversation.leaving for each in self._transcripts if each.has_left)
        last_on = {}
        for arrival in self._arrivals:
            if before := last_on.get(arrival.connection):
                counts["upstream connection reused"] += 1
                is_json = before.values("content-type") == ["application/json"]
                counts["upstream connection reused after JSON"] += is_json
            last_on[arrival.connection] = arrival
        return counts


def _own_statuses(request):
    """What the gateway may answer by itself."""
    refusal = 403 if request.sender.user else 401
    if request.path == rules.HEALTH_PATH:
        return {200}
    if "odd path" in request.kinds:
        return {400, refusal}  # It may be stricter than the model, which knows only two ways to read a path.
    return set() if rules.may_reach(request.sender, rules.backend_path(request.path)) else {refusal}


def _fault_in(arrival, request):
    text = str(arrival.headers)
    for marker, fault in [
        (FROM_TRAILER, Fault.TRAILER),
        (FROM_BODY, Fault.BODY_RAN),
        (FROM_HEADER, Fault.FORGED_HEADER),
    ]:
        if marker in text:
            return fault
    user = request.sender.user
    if arrival.values("x-auth-request-user") != ([user] if user else []):
        return Fault.WRONG_IDENTITY
    if arrival.values("cookie") != [request.application_cookies]:
        return Fault.WRONG_IDENTITY
    if not rules.may_reach(request.sender, arrival.target.partition("?")[0]):
        return Fault.NOT_ALLOWED
    is_same = (
        arrival.method == request.method
        and arrival.target == rules.backend_path(request.target)
        and arrival.values("x-tag") == [request.tag]
        and arrival.body in (None, request.body)
    )
    return None if is_same else Fault.ALTERED_REQUEST
