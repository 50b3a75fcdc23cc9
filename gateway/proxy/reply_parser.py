"""Reading an upstream's replies, with httptools."""

from contextlib import suppress

import httptools

from gateway.proxy import repair
from gateway.proxy.reply_head import ReplyHead

_NO_HEAD = ReplyHead(b"HTTP/1.1 000 ")


class InvalidReply(Exception):
    """Its text says what the upstream did."""


class ReplyParser:
    """Takes the bytes of one reply after another. The attributes describe the current one."""

    __slots__ = (
        "_has_no_body",
        "_head_bytes",
        "_is_repairing",
        "_max_head",
        "_parser",
        "body",
        "bytes_received",
        "complete",
        "ended_cleanly",
        "head",
        "on_body",
        "status",
    )

    def __init__(self, max_head: int) -> None:
        self._max_head = max_head
        #: Pieces of the body that nobody has taken yet.
        self.body: list[bytes] = []
        self.on_body = self.body.append
        self._parser: httptools.HttpResponseParser | None = self._new_parser()
        self.head = _NO_HEAD
        self.expect_reply(to_head_request=False)

    def _new_parser(self) -> httptools.HttpResponseParser:
        parser = httptools.HttpResponseParser(self)
        parser.set_dangerous_leniencies(lenient_spaces_after_chunk_size=True)  # Some pad it to a fixed width.
        return parser

    def expect_reply(self, to_head_request: bool) -> None:
        self._has_no_body = to_head_request
        #: What has come since the last whole head.
        self._head_bytes = b""
        self._is_repairing = False
        self.bytes_received = 0
        #: Zero until the head of the final reply has come.
        self.status = 0
        self.complete = False
        #: Whether the reply ended where its framing said, and the upstream offers to go on.
        self.ended_cleanly = False

    def feed(self, data: bytes) -> None:
        """Raises InvalidReply."""
        self.bytes_received += len(data)
        if self.status == 101:
            self.body.append(data)
            return
        assert self._parser
        try:
            if self.status:
                self._parser.feed_data(data)
            elif self._is_repairing:
                self._head_bytes += data
                self._repair_head()
            else:
                self._head_bytes += data
                self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            if self.status != 101:
                raise InvalidReply("the upstream switched protocols without the status 101") from None
            if first_frames := data[upgrade.args[0] :]:
                self.body.append(first_frames)
        except (httptools.HttpParserError, ValueError) as error:
            if not self._try_repair():
                raise InvalidReply(
                    f"the upstream's reply is not valid HTTP ({type(error).__name__})"
                ) from None
        finally:
            if self._has_no_body:
                self.body.clear()
        if not self.status and self.bytes_received > self._max_head:
            raise InvalidReply(
                f"the upstream's headers are over {self._max_head} bytes (limits.headers_size)"
            )

    def feed_eof(self) -> None:
        """The upstream has closed in an orderly way. That ends a body which has no framing of its own."""
        if self.status and self.head.length is None and not self.head.coding:
            self.complete = True

    def release_parser(self) -> None:
        """It holds this object's methods, so the two would wait for the garbage collector."""
        self._parser = None

    def _try_repair(self) -> bool:
        """The strict parser has refused a head. False if it is beyond repair too."""
        if self.status or self._is_repairing:
            return False
        self._parser, self._is_repairing = self._new_parser(), True
        try:
            self._repair_head()
        except (httptools.HttpParserError, ValueError):
            return False
        return True

    def _repair_head(self) -> None:
        assert self._parser
        while not self.status:
            received = self._head_bytes = self._head_bytes.lstrip(b"\r\n")
            if not repair.could_be_head(received):
                raise ValueError("no status line")
            if not (end := repair.END.search(received, 0, self._max_head)):
                return
            self._head_bytes, rest = repair.repaired(received[: end.start()]), received[end.end() :]
            with suppress(httptools.HttpParserUpgrade):
                self._parser.feed_data(self._head_bytes)
            if not self.status:  # It was an interim reply.
                self._head_bytes = rest
            elif rest and self.status == 101:
                self.body.append(rest)
            elif rest:
                self._parser.feed_data(rest)

    # httptools calls these, and `on_body`.

    def on_message_begin(self) -> None:
        if self.complete:
            raise ValueError("a second reply to one request")

    def on_headers_complete(self) -> None:
        """The head is taken whole from what came, as a call for each header would cost more than all the rest."""
        assert self._parser
        status = self._parser.get_status_code()
        text, end, rest = self._head_bytes.lstrip(b"\r\n").partition(b"\r\n\r\n")
        if not end:
            raise ValueError("a head that ends in a bare line end")
        head = ReplyHead(text)
        if status < 100 or (head.coding and head.coding != b"chunked"):
            raise ValueError("a status or a transfer coding that cannot be passed on")
        if status < 200 and status != 101:
            self._head_bytes = rest
            return
        self.status, self.head, self._head_bytes = status, head, b""
        if self._has_no_body or (status in (204, 304) and (head.length or head.coding)):
            # A faulty upstream might still send the body that it announced, so this is no clean end.
            self.complete = self._has_no_body = True

    def on_message_complete(self) -> None:
        if self.status > 101 and not self.complete:
            assert self._parser
            self.complete = True
            self.ended_cleanly = self._parser.should_keep_alive() and not self._is_repairing
