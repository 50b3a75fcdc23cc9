"""Certificates for TLS on loopback."""

import ipaddress
import ssl
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from gateway.tls import certificate_pem, private_key_pem


class Pair:
    def __init__(self, folder, name, days=365):
        key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
        subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
        builder = x509.CertificateBuilder(
            subject, subject, key.public_key(), 1, now - timedelta(2), now + timedelta(days)
        )
        names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
        self.certificate, self.key = str(folder / f"{name}.crt"), str(folder / f"{name}.key")
        (folder / f"{name}.crt").write_text(
            certificate_pem(builder.add_extension(names, False).sign(key, hashes.SHA256()))
        )
        (folder / f"{name}.key").write_text(private_key_pem(key))

    def serving(self, client=None):
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=client and client.certificate)
        context.load_cert_chain(self.certificate, self.key)
        context.verify_mode = ssl.CERT_REQUIRED if client else ssl.CERT_NONE
        return context

    def trusting(self):
        return ssl.create_default_context(cafile=self.certificate)
