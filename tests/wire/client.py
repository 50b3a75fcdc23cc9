"""Plays one conversation on one connection, and records what comes back. It judges nothing."""

import select
import socket
import ssl
import struct
import time
from contextlib import suppress
from dataclasses import dataclass, field

import h11

#: Seconds of silence after which the gateway counts as hanging. Far more than a busy machine needs.
PATIENCE = 40


@dataclass
class Reply:
    status: int | None = None
    headers: dict = field(default_factory=dict)
    #: After a 101, the bytes that came through the tunnel.
    body: bytearray = field(default_factory=bytearray)
    #: Whether it ended as its framing said, so that a client would believe it.
    looks_whole: bool = False
    #: Whether it said that the connection ends with it.
    is_last: bool = False
    #: Whether the client had left by the time that it ended.
    after_leaving: bool = False


@dataclass
class Transcript:
    conversation: object
    #: One for each request, in order, as far as the replies began.
    replies: list = field(default_factory=list)
    #: "done", "closed", "reset", "left", "silence" or "not HTTP".
    ending: str = "done"
    has_left: bool = False
    #: Bytes that belong to no reply.
    surplus: bytes = b""
    #: The tags of the requests that got a 100 Continue.
    continued: set = field(default_factory=set)


class _Ended(Exception):
    pass


class _ReplyReader:
    """Turns bytes into the transcript's replies."""

    def __init__(self, transcript):
        self._transcript, self._requests = transcript, transcript.conversation.requests
        self.finished = 0
        self.is_done = False
        self._begin()

    def _begin(self):
        """h11 does not pipeline, so each reply gets a parser of its own, which is told what was asked."""
        self._request, self._reply = self._requests[self.finished], Reply()
        self._parser = h11.Connection(h11.CLIENT)
        headers = [
            ("Host", "a"),
            *(each for each in self._request.headers if each == ("Upgrade", "websocket")),
        ]
        self._parser.send(h11.Request(method=self._request.method, target="/", headers=headers))
        self._parser.send(h11.EndOfMessage())

    def feed(self, data):
        """No bytes stand for an orderly close."""
        if self.is_done:
            self._transcript.surplus += data
        elif self._reply.status == 101:
            self._feed_tunnel(data)
        else:
            self._parser.receive_data(data)
            try:
                self._read_events()
            except h11.RemoteProtocolError:
                if data:
                    self._transcript.surplus = self._parser.trailing_data[0] or data
                    raise _Ended("not HTTP") from None

    def _read_events(self):
        while not self.is_done and (event := self._parser.next_event()) is not h11.NEED_DATA:
            if isinstance(event, h11.InformationalResponse) and event.status_code == 100:
                self._transcript.continued.add(self._request.tag)
            elif isinstance(event, h11.Response | h11.InformationalResponse):
                self._reply.status = event.status_code
                self._reply.headers = {
                    name.decode(): value.decode("latin-1") for name, value in event.headers
                }
                self._transcript.replies.append(self._reply)
                if event.status_code == 101:
                    self._feed_tunnel(self._parser.trailing_data[0])
                    return
            elif isinstance(event, h11.Data):
                self._reply.body += event.data
            else:
                # h11 does not know HTTP/1.0's keep-alive.
                is_kept = self._reply.headers.get("connection", "").lower() == "keep-alive"
                is_kept = is_kept or self._parser.their_state is h11.DONE
                self._finish(not is_kept, self._parser.trailing_data[0])

    def _feed_tunnel(self, data):
        self._reply.body += data
        if len(self._reply.body) >= len(self._request.frames):
            self._finish(True, b"")

    def _finish(self, is_last, rest):
        self._reply.looks_whole, self._reply.is_last = True, is_last
        self._reply.after_leaving = self._transcript.has_left
        self.finished += 1
        self.is_done = is_last or self.finished == len(self._requests)
        if self.is_done:
            self._transcript.surplus = rest
        else:
            self._begin()
            if rest:
                self._parser.receive_data(rest)


class Client:
    """It reads whenever it waits or writes, as a reply may come before its request has all been sent."""

    def __init__(self, conversation, source, port, tls, reload):
        self._conversation, self._reload = conversation, reload if conversation.reloads else None
        self._transcript = Transcript(conversation)
        self._reader = _ReplyReader(self._transcript)
        self._sock = _connect(source, port, tls, conversation.reads_slowly)
        self._received, self._was_reset = 0, False

    def play(self):
        try:
            for write in self._conversation.writes:
                self._wait_to_write(write)
                if self._reader.is_done or not self._send(write.data):
                    break
            if self._conversation.leaving:
                self._leave()
            self._read_until(lambda: False)
        except _Ended as ended:
            self._transcript.ending = str(ended)
        finally:
            self._sock.close()
        return self._transcript

    def _wait_to_write(self, write):
        self._read_until(lambda: self._reader.finished >= write.after_replies)
        if tag := write.after_continue:
            position = [each.tag for each in self._conversation.requests].index(tag)
            self._read_until(
                lambda: tag in self._transcript.continued or self._transcript.replies[position:], 0.2
            )
        if write.pause:
            time.sleep(write.pause)

    def _leave(self):
        enough = self._received + self._conversation.leaves_after
        self._read_until(lambda: self._received >= enough, 0.05)
        self._transcript.has_left = True
        if self._conversation.leaving == "half-close":
            with suppress(OSError):
                socket.socket.shutdown(self._sock, socket.SHUT_WR)  # SSLSocket's own would stop decrypting.
            return
        if self._conversation.leaving == "abort":
            self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        raise _Ended("left")

    def _send(self, data):
        """Returns whether more can be sent."""
        while data and not self._reader.is_done:
            try:
                data = data[self._sock.send(data[:16384]) :]
            except (BlockingIOError, ssl.SSLWantWriteError, ssl.SSLWantReadError):
                if not self._receive() and not self._poll(select.POLLIN | select.POLLOUT, PATIENCE):
                    raise _Ended("silence") from None
            except OSError as error:
                # The kernel reports a reset only once, so the next read will look like an orderly close.
                self._was_reset = isinstance(error, ConnectionResetError)
                return False
        return True

    def _read_until(self, condition, give_up_after=None):
        while not self._reader.is_done and not condition():
            if not self._receive() and not self._poll(select.POLLIN, give_up_after or PATIENCE):
                if give_up_after:
                    return
                raise _Ended("silence")

    def _poll(self, events, seconds):
        poll = select.poll()
        poll.register(self._sock, events)
        return poll.poll(seconds * 1000)

    def _receive(self):
        """Returns whether there was anything to read."""
        try:
            data = self._sock.recv(65536)
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return False
        except OSError:  # With TLS, also a close without close_notify.
            raise _Ended("reset") from None
        if not data and self._was_reset:
            raise _Ended("reset")
        self._reader.feed(data)
        if not data:
            raise _Ended("closed")
        if self._reload:
            self._reload()
            self._reload = None
        if self._conversation.reads_slowly:
            # One stall, in which every buffer on the way fills, and then about 10 MB a second at most.
            time.sleep(len(data) / 10e6 if self._received else 0.05)
        self._received += len(data)
        return True


def _connect(source, port, tls, reads_slowly):
    sock = socket.socket()
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if reads_slowly:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16384)
        # With loopback's huge segments, the sender's kernel would take megabytes and hide the slowness.
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)
    sock.settimeout(PATIENCE)
    sock.bind((source, 0))
    sock.connect(("127.0.0.1", port))
    if tls:
        tls.options &= ~ssl.OP_IGNORE_UNEXPECTED_EOF
        sock = tls.wrap_socket(sock, server_hostname="127.0.0.1", suppress_ragged_eofs=False)
    sock.setblocking(False)
    return sock
