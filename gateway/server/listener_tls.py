"""TLS for the listener, which can ask clients for a certificate.

Python's ssl module ends the handshake at a certificate that it cannot verify, so nobody could be told why, or
log in another way. Nor does it name the CAs that it wants, so a browser would offer every certificate that it
has. When certificates are asked for, the connection therefore runs on pyOpenSSL.
"""

import logging
import ssl
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from cryptography import x509
from OpenSSL import SSL, crypto

from gateway import tls
from gateway.configuration import Config
from gateway.handlers.capabilities import AsksForCertificate
from gateway.settings.model import Tls
from gateway.text import decode, printable, read_bytes

T = TypeVar("T")
log = logging.getLogger(__name__)

_CIPHERS = b"@SECLEVEL=2:ECDH+AESGCM:ECDH+CHACHA20:ECDH+AES:!aNULL:!eNULL:!aDSS:!SHA1:!AESCCM"
_RECORD_SIZE = 16384
_WARNING_GAP = 60


def _asking_context(files: Tls, authorities: Sequence[x509.Certificate]) -> SSL.Context:
    context = SSL.Context(SSL.TLS_SERVER_METHOD)
    context.set_min_proto_version(SSL.TLS1_2_VERSION)
    context.set_cipher_list(_CIPHERS)
    own, *chain = tls.certificates_in(files.certificate_file)
    context.use_certificate(own)
    for certificate in chain:
        context.add_extra_chain_cert(certificate)
    key: Any = tls.load_private_key(decode(read_bytes(files.private_key_file)))
    context.use_privatekey(key)
    for authority in authorities:
        context.add_client_ca(authority)
    # OpenSSL still makes the client prove that it has the key. Whether the certificate counts is the handler's call.
    context.set_verify(SSL.VERIFY_PEER, lambda *_: True)
    # A resumed session would come without the client's intermediate certificates.
    context.set_options(SSL.OP_NO_TICKET | SSL.OP_NO_RENEGOTIATION | SSL.OP_NO_COMPRESSION)
    context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
    context.set_session_id(b"apio-gateway")
    return context


class AskingConnection:
    """As much of ssl.SSLObject as `TlsLayer` uses."""

    _warned_at = float("-inf")

    def __init__(self, context: SSL.Context, incoming: ssl.MemoryBIO, outgoing: ssl.MemoryBIO) -> None:
        self._connection = SSL.Connection(context)
        self._connection.set_accept_state()
        self._incoming = incoming
        self._outgoing = outgoing
        self._has_input = False
        #: The client's certificates, as DER, its own first.
        self.chain: tuple[bytes, ...] = ()

    def _run(self, step: Callable[[], T]) -> T:
        try:
            while True:
                try:
                    return step()
                except SSL.WantReadError:
                    self._has_input = bool(self._incoming.pending)
                    if not self._has_input:
                        raise ssl.SSLWantReadError from None
                    self._connection.bio_write(self._incoming.read())
        except SSL.ZeroReturnError:
            raise ssl.SSLZeroReturnError from None
        except SSL.Error as error:
            raise ssl.SSLError(1, str(error)) from None
        finally:
            try:
                while True:
                    self._outgoing.write(self._connection.bio_read(2 * _RECORD_SIZE))
            except SSL.WantReadError:
                pass

    def do_handshake(self) -> None:
        try:
            self._run(self._connection.do_handshake)
        except ssl.SSLWantReadError:
            raise
        except ssl.SSLError as error:
            if time.monotonic() > AskingConnection._warned_at + _WARNING_GAP:  # No request will say why.
                AskingConnection._warned_at = time.monotonic()
                log.warning("a TLS handshake failed: %s", printable(error.strerror, 300))
            raise
        if own := self._connection.get_peer_certificate():
            shown = [own, *(self._connection.get_peer_cert_chain() or ())]
            self.chain = tuple(crypto.dump_certificate(crypto.FILETYPE_ASN1, each) for each in shown)

    def pending(self) -> int:
        """How much is waiting inside cannot be known, only that a read might give something."""
        return int(self._has_input)

    def read(self, size: int = _RECORD_SIZE) -> bytes:
        try:
            return self._run(lambda: self._connection.recv(min(size, _RECORD_SIZE)))
        except ssl.SSLZeroReturnError:
            self._has_input = False
            return b""

    def write(self, data: bytes) -> int:
        return self._run(lambda: self._connection.sendall(data))

    def unwrap(self) -> None:
        if not self._run(self._connection.shutdown):
            self._run(self._connection.shutdown)  # Ours is sent, and this waits for the client's.


class ListenerContext:
    """What the listener holds for good. Each new connection gets the TLS of the latest configuration."""

    def use(self, config: Config) -> None:
        assert config.listener_tls
        self._plain = config.listener_tls
        if files := config.settings.tls:  # Turning it off takes a restart.
            askers = config.handlers.that(AsksForCertificate).values()
            authorities = [authority for each in askers for authority in each.authorities()]
            self._asking = _asking_context(files, authorities) if authorities else None

    def wrap_bio(
        self, incoming: ssl.MemoryBIO, outgoing: ssl.MemoryBIO, server_side: bool, server_hostname: str | None
    ) -> ssl.SSLObject:
        if self._asking:
            return cast(ssl.SSLObject, AskingConnection(self._asking, incoming, outgoing))
        return self._plain.wrap_bio(incoming, outgoing, server_side, server_hostname)
