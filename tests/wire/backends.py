"""Two backends that record what reaches them, and answer as each request's plan says."""

import itertools
import os
import random
import socket
import socketserver
import ssl
import struct
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler

import h11

from tests.wire.scenarios import FROM_BODY, TAG

_WEBSOCKET_ACCEPTED = (
    "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
    "Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo=\r\n"  # RFC 6455's example, as the clients' key is.
)


@dataclass
class Arrival:
    """A request, as the backend understood it."""

    connection: int
    method: str
    target: str
    #: With names in lower case, and with any trailers.
    headers: list
    #: None unless it was read to its end.
    body: bytes | None = None
    left_unread: bool = False

    @property
    def tag(self):
        """None for a request that no client sent as one."""
        query = self.target.partition("?")[2]
        return query if TAG.fullmatch(query) and FROM_BODY not in self.target else None

    def values(self, name):
        return [value for each, value in self.headers if each == name]


@dataclass
class ParseError:
    message: str
    #: The request before it on that connection, if there was one.
    after: Arrival | None


class Backend(socketserver.ThreadingTCPServer):
    """Has a thread for each connection. A subclass says how to `converse` on one."""

    daemon_threads = True
    request_queue_size = 256

    def __init__(self, tls):
        super().__init__(("127.0.0.1", 0), None)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_address[1]}"
        #: What the clients are going to send, by tag.
        self.expected = {}
        self.arrivals, self.parse_errors = [], []
        self._tls, self._numbers = tls, itertools.count()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()

    def finish_request(self, sock, address):
        with suppress(OSError):  # The gateway may leave at any moment.
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with self._tls.wrap_socket(sock, server_side=True) if self._tls else sock as stream:
                self.converse(stream, next(self._numbers))

    def answer(self, sock, arrival, read, is_last):
        """Returns whether the connection stays open. `read` gives the bytes that follow an upgrade."""
        request = self.expected.get(arrival.tag)
        if request is None:
            text = f"reply to {arrival.target}".encode()
            sock.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(text), text))
            return True
        if request.plan.status == 101:
            sock.sendall(f"{_WEBSOCKET_ACCEPTED}X-Tag: {request.tag}\r\n\r\n".encode())
            while data := read():
                sock.sendall(data)
            return False
        plan, pace = request.plan, random.Random(request.tag)
        is_last = is_last or plan.closes or plan.framing == "close"
        reply = _reply_bytes(request, is_last)
        cut = pace.choice([len(reply), pace.randrange(len(reply) + 1)])
        sock.sendall(reply[:cut])
        if reply[cut:]:
            time.sleep(pace.choice([0, 0.002]))
            sock.sendall(reply[cut:])
        if plan.death:
            _die(sock, plan.death)
            return False
        if is_last:
            _close(sock, plan.close_notify)
            return False
        return True


def _reply_bytes(request, is_last):
    """All of the reply, or as much as the backend sends before it dies."""
    plan, body = request.plan, request.reply_body()
    if plan.death and (plan.dies_after is None or not request.has_reply_body):
        return b""
    lines = [f"HTTP/1.1 {plan.status} {HTTPStatus(plan.status).phrase}", f"X-Tag: {request.tag}"]
    if is_last:
        lines.append("Connection: close")
    if plan.status != 204 and plan.framing == "length":
        lines.append(f"Content-Length: {len(body)}")
    if plan.status != 204 and plan.framing == "chunked":
        lines.append("Transfer-Encoding: chunked")
        chunks = [body[start : start + 30_000] for start in range(0, len(body), 30_000)]
        body = b"".join(b"%x\r\n%b\r\n" % (len(chunk), chunk) for chunk in [*chunks, b""])
    if plan.death:
        body = body[: int((len(body) - 5) * plan.dies_after)]
    return "\r\n".join([*lines, "", ""]).encode() + (body if request.has_reply_body else b"")


def _close(sock, close_notify):
    if close_notify and isinstance(sock, ssl.SSLSocket):
        # Once the socket has room for it, send ours. Do not wait for the gateway's.
        while True:
            sock.setblocking(False)
            try:
                sock.unwrap()
            except ssl.SSLWantWriteError:
                time.sleep(0.005)
                continue
            except ssl.SSLError:
                pass
            break
    sock.shutdown(socket.SHUT_WR)


def _die(sock, death):
    if death == "reset":
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        return
    if death == "torn":
        os.write(sock.fileno(), b"\x17\x03\x03\x10\x00" + bytes(100))  # A record that promises 4,096 bytes.
    sock.shutdown(socket.SHUT_WR)


class CarelessBackend(Backend):
    """The standard library's server. It often leaves a body unread, and cannot read a chunked one at all."""

    def converse(self, sock, number):
        _CarelessHandler(sock, number, self)


class _CarelessHandler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def __init__(self, sock, number, backend):
        self._number, self._last = number, None
        super().__init__(sock, None, backend)

    def do_GET(self):
        headers = [(name.lower(), value) for name, value in self.headers.items()]
        self._last = arrival = Arrival(self._number, self.command, self.path, headers)
        self.server.arrivals.append(arrival)
        request, length = self.server.expected.get(arrival.tag), int(self.headers.get("Content-Length", 0))
        if "Transfer-Encoding" in self.headers or (length and not (request and request.plan.reads_body)):
            arrival.left_unread = True
        elif len(body := self.rfile.read(length)) == length:
            arrival.body = body
        else:
            self.close_connection = True
            return
        stays_open = self.server.answer(self.connection, arrival, self.rfile.read1, self.close_connection)
        self.close_connection = self.close_connection or not stays_open

    do_HEAD = do_OPTIONS = do_POST = do_PUT = do_PATCH = do_DELETE = do_GET

    def send_error(self, code, message=None, explain=None):
        self.server.parse_errors.append(ParseError(f"{code} {message}", self._last))
        super().send_error(code, message, explain)  # Its page echoes the request line.

    def log_message(self, *args):
        pass


class StrictBackend(Backend):
    """Reads every request to its end with h11, which refuses whatever is not valid HTTP."""

    def converse(self, sock, number):
        unparsed, arrival = b"", None
        while True:
            parser = h11.Connection(h11.SERVER)
            if unparsed:
                parser.receive_data(unparsed)
            try:
                arrival = self._receive(sock, number, parser)
            except h11.RemoteProtocolError as error:
                self.parse_errors.append(ParseError(str(error), arrival))
                return
            if arrival is None:
                return
            unparsed = parser.trailing_data[0]
            early = [unparsed] if unparsed else []

            def read(early=early):
                return early.pop() if early else sock.recv(65536)

            if not self.answer(sock, arrival, read, is_last=parser.their_state is h11.MUST_CLOSE):
                return

    def _receive(self, sock, number, parser):
        """None if the connection ends before a whole request has come."""
        arrival, body = None, b""
        while True:
            event = parser.next_event()
            if event is h11.NEED_DATA:
                if not (data := sock.recv(65536)):
                    return None
                parser.receive_data(data)
            elif isinstance(event, h11.Request):
                arrival = Arrival(number, event.method.decode(), event.target.decode(), _text(event.headers))
                self.arrivals.append(arrival)
            elif isinstance(event, h11.Data):
                body += event.data
            else:
                arrival.headers += _text(event.headers)
                arrival.body = body
                return arrival


def _text(headers):
    return [(name.decode(), value.decode("latin-1")) for name, value in headers]
