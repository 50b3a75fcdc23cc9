"""Where a request's head and its body end, so that aiohttp can be given exactly one request at a time.

Each reader has `feed`. It takes bytes from the client, and gives those for aiohttp and those that come after the
end. `is_complete` then says whether the end was among them.
"""

import httptools

from gateway.web.chunks import as_chunk

_BLANK_LINE = b"\r\n\r\n"
_CHUNKED_HEAD = b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n"
#: How often a chunked body's end is looked for in one read, since its data may be nothing but blank lines.
_MAX_PIECES = 64


class MalformedBody(Exception):
    pass


def _end_of_blank_line(before: bytes, data: bytes, start: int = 0) -> int:
    """The position after the first blank line that ends in `data[start:]`, or -1. `before` came before `data`."""
    if before and start < 3:
        overlap = (before + data[:start])[-3:]
        if (found := (overlap + data[start : start + 3]).find(_BLANK_LINE)) >= 0:
            return start + found + 4 - len(overlap)
    found = data.find(_BLANK_LINE, max(start - 3, 0))
    return found + 4 if found >= 0 else -1


class HeadFraming:
    """A head ends at its first blank line. One reader serves all the heads of a connection."""

    __slots__ = ("_last_bytes", "is_complete", "size")

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._last_bytes = b""
        self.size = 0
        self.is_complete = False

    def feed(self, data: bytes) -> tuple[bytes, bytes]:
        if self.size == 0:
            data = data.lstrip(b"\r\n")  # RFC 9112, section 2.2: some clients add a line end after a body.
            head, blank_line, rest = data.partition(_BLANK_LINE)
            if blank_line:  # As nearly always, it has come in one piece.
                self.size, self.is_complete = len(data) - len(rest), True
                return (head + blank_line if rest else data), rest
        end = _end_of_blank_line(self._last_bytes, data)
        if end < 0:
            self.size += len(data)
            self._last_bytes = (self._last_bytes + data[-3:])[-3:]
            return data, b""
        self.size += end
        self.is_complete = True
        return data[:end], data[end:]


class LengthFraming:
    __slots__ = ("_remaining", "has_read_too_far", "is_complete")

    def __init__(self, length: int) -> None:
        self._remaining = length
        self.is_complete = self.has_read_too_far = False

    def feed(self, data: bytes) -> tuple[bytes, bytes]:
        body, rest = data[: self._remaining], data[self._remaining :]
        self._remaining -= len(body)
        self.is_complete = self._remaining == 0
        return body, rest


class ChunkedFraming:
    """httptools decodes the body, and aiohttp gets it in plain chunks, with no extensions and no trailers.

    aiohttp's C parser would add the last trailer to the headers of the next request. It would also leave a
    handler waiting when a later chunk is malformed.
    """

    def __init__(self, max_trailers_size: int) -> None:
        self._max_trailers_size = max_trailers_size
        self._decoded: list[bytes] = []
        self.on_body = self._decoded.append
        self._last_bytes = b""
        self._bytes_since_data = 0
        self.is_complete = False
        #: Whether the start of the next request went into the parser too, so that it is lost.
        self.has_read_too_far = False
        self._parser = httptools.HttpRequestParser(self)
        self._parser.feed_data(_CHUNKED_HEAD)

    def on_message_begin(self) -> None:
        if self.is_complete:
            raise MalformedBody  # It stops the parser.

    def on_message_complete(self) -> None:
        self.is_complete = True

    def feed(self, data: bytes) -> tuple[bytes, bytes]:
        """Raises MalformedBody."""
        position = pieces = 0
        # httptools does not say where a message ended, but a chunked one ends with a blank line.
        while position < len(data) and not self.is_complete:
            end = _end_of_blank_line(self._last_bytes, data, position) if pieces < _MAX_PIECES else -1
            piece = data[position:] if end < 0 else data[position:end]
            self._decode(piece)
            position, pieces = position + len(piece), pieces + 1
        self._last_bytes = (self._last_bytes + data[-3:])[-3:]
        chunks = as_chunk(b"".join(self._decoded), is_last=self.is_complete)
        self._decoded.clear()
        if self.is_complete:
            # It holds this object's methods, so the two would wait for the garbage collector.
            del self._parser
        return chunks, data[position:]

    def _decode(self, piece: bytes) -> None:
        count = len(self._decoded)
        try:
            self._parser.feed_data(piece)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            if not self.is_complete:
                raise MalformedBody from None
            self.has_read_too_far = True
            return
        if len(self._decoded) > count:
            self._bytes_since_data = 0
        else:
            self._bytes_since_data += len(piece)
        if self._bytes_since_data > self._max_trailers_size:
            raise MalformedBody
