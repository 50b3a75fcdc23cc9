"""The service provider's key pair, and the checks around XML signatures and encryption."""

import copy
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import xmlsec
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from lxml import etree
from onelogin.saml2.utils import OneLogin_Saml2_Utils as Toolkit

from gateway.handlers import safe_xml
from gateway.handlers.safe_xml import Element
from gateway.handlers.saml.names import NS, tag
from gateway.identity import Refusal, invalid_response
from gateway.text import quoted
from gateway.tls import certificate_pem, load_certificate, private_key_pem

_MORE = "http://www.w3.org/2001/04/xmldsig-more#"
_SHA1 = {f"{NS['ds']}rsa-sha1", f"{NS['ds']}sha1", f"{_MORE}ecdsa-sha1"}
_STRONG = {f"{_MORE}{kind}-sha{bits}" for kind in ("rsa", "ecdsa") for bits in (256, 384, 512)}
_STRONG |= {f"{NS['xenc']}sha256", f"{_MORE}sha384", f"{NS['xenc']}sha512"}
# No XPath or XSLT: they could sign something other than the element that is read afterwards.
_TRANSFORMS = {
    f"{NS['ds']}enveloped-signature",
    "http://www.w3.org/2001/10/xml-exc-c14n#",
    "http://www.w3.org/2001/10/xml-exc-c14n#WithComments",
    "http://www.w3.org/TR/2001/REC-xml-c14n-20010315",
    "http://www.w3.org/TR/2001/REC-xml-c14n-20010315#WithComments",
}


def generate_pair(common_name: str, days: int, bits: int = 3072) -> tuple[str, str]:
    """A self-signed certificate and its key, as PEM."""
    key = rsa.generate_private_key(65537, bits)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common_name[:64])])
    now = datetime.now(UTC)
    builder = x509.CertificateBuilder(
        name,
        name,
        key.public_key(),
        x509.random_serial_number(),
        now - timedelta(days=1),
        now + timedelta(days),
    )
    return certificate_pem(builder.sign(key, hashes.SHA256())), private_key_pem(key)


class KeyPair:
    def __init__(self, certificate: x509.Certificate, key: PrivateKeyTypes) -> None:
        if not isinstance(key, rsa.RSAPrivateKey):
            raise ValueError("must be an RSA key. Make a pair with: apio-gateway saml keygen")
        if certificate.public_key() != key.public_key():
            raise ValueError("this key does not match the certificate. Use the two files of one pair")
        self.certificate = certificate
        self._key = key
        self._pem = private_key_pem(key)
        self._keys = xmlsec.KeysManager()
        self._keys.add_key(xmlsec.Key.from_memory(self._pem, xmlsec.constants.KeyDataFormatPem))

    def sign_query(self, query: str) -> bytes:
        return self._key.sign(query.encode(), padding.PKCS1v15(), hashes.SHA256())

    def sign_xml(self, element: Element) -> bytes:
        return bytes(Toolkit.add_sign(etree.tostring(element), self._pem, certificate_pem(self.certificate)))

    def decrypt(self, wrapper: Element, max_depth: int) -> Element:
        """The element inside an EncryptedAssertion, EncryptedID or EncryptedAttribute, as its own document."""
        wrapper = safe_xml.parse(etree.tostring(wrapper, with_tail=False), max_depth)
        data = wrapper.find("xenc:EncryptedData", NS)
        keys = wrapper.findall(".//xenc:EncryptedKey", NS)
        if data is None or not 1 <= len(keys) <= 4 or wrapper.find(".//xenc:CipherReference", NS) is not None:
            raise invalid_response(
                "encryption: expected EncryptedData with its EncryptedKey inside the message"
            )
        if wrapper.find(f".//xenc:EncryptionMethod[@Algorithm='{NS['xenc']}rsa-1_5']", NS) is not None:
            raise invalid_response("encryption: RSA PKCS#1 v1.5 is not safe. Have the IdP use RSA-OAEP")
        # Each key is tried in a KeyInfo built here, so xmlsec never follows a RetrievalMethod.
        keys = [copy.deepcopy(key) for key in keys]
        for element in (data, *keys):
            etree.strip_elements(element, tag("ds:KeyInfo"))
        key_info = etree.Element(tag("ds:KeyInfo"))
        data.insert(int(data.find("xenc:EncryptionMethod", NS) is not None), key_info)
        data.attrib.pop("Type", None)  # Without it, xmlsec gives bytes and parses nothing itself.
        for key in keys:
            key_info[:] = [key]
            try:
                plain = xmlsec.EncryptionContext(self._keys).decrypt(data)
                assert isinstance(plain, bytes)
                return _in_context(plain, wrapper, max_depth)
            except (xmlsec.Error, ValueError, IndexError):
                continue
        raise invalid_response(
            "encryption: this does not decrypt with our key. Give the IdP our current metadata"
        )


def _in_context(fragment: bytes, parent: Element, max_depth: int) -> Element:
    """Parse decrypted XML, which may use namespaces that are declared around it."""
    shell = etree.Element("shell", nsmap=parent.nsmap)
    shell.text = "|"
    start, _, end = etree.tostring(shell).rpartition(b"|")
    fragment = fragment.partition(b"?>")[2] if fragment.startswith(b"<?xml") else fragment
    (element,) = safe_xml.parse(start + fragment + end, max_depth).findall("*")
    return element


class Trust:
    """The certificates in an IdP's metadata. One that a message carries is never trusted."""

    def __init__(self, certificates: Sequence[x509.Certificate], allow_sha1: bool) -> None:
        self._certificates = certificates
        self._pems = [certificate_pem(certificate) for certificate in certificates]
        self._allow_sha1 = allow_sha1

    def _check_algorithm(self, algorithm: str | None) -> None:
        if algorithm in _SHA1 and not self._allow_sha1:
            advice = "The identity provider signs with SHA-1. Have it use SHA-256, or set allow_sha1: true."
            raise invalid_response(advice, public=True)
        if algorithm not in _SHA1 | _STRONG:
            raise invalid_response(f"signature: the algorithm {quoted(algorithm)} is not accepted")

    def is_signed(self, element: Element) -> bool:
        """False if `element` has no signature of its own. A bad one is a Refusal."""
        name = etree.QName(element).localname
        signatures = element.findall("ds:Signature", NS)
        if not signatures:
            return False
        references = signatures[0].findall(".//ds:Reference", NS)
        own_uris = [f"#{element.get('ID')}"] + [""] * (element.getparent() is None)
        if (
            len(signatures) > 1
            or len(references) != 1
            or references[0].get("URI") not in own_uris
            or not re.fullmatch(r"[\w.:-]+", element.get("ID", ""))
            or signatures[0].find("ds:Object", NS) is not None
            or signatures[0].find(".//ds:RetrievalMethod", NS) is not None
        ):
            raise invalid_response(
                f"signature: it does not cover exactly the {name} that holds it (wrapping)"
            )
        transforms = list(signatures[0].iter(tag("ds:Transform"), tag("ds:CanonicalizationMethod")))
        if len(transforms) > 4:
            raise invalid_response(
                f"signature: it has {len(transforms)} transforms, more than any signer needs"
            )
        for transform in transforms:
            if transform.get("Algorithm") not in _TRANSFORMS:
                raise invalid_response(
                    f"signature: the transform {quoted(transform.get('Algorithm'))} is not accepted"
                )
        for method in signatures[0].iter(tag("ds:SignatureMethod"), tag("ds:DigestMethod")):
            self._check_algorithm(method.get("Algorithm"))
        xmlsec.tree.add_ids(element, ["ID"])
        if not any(Toolkit.validate_node_sign(signatures[0], element, pem) for pem in self._pems):
            raise self._mismatch(name, signatures[0])
        return True

    def _mismatch(self, name: str, signature: Element) -> Refusal:
        try:
            used = load_certificate(safe_xml.text_of(signature.find(".//ds:X509Certificate", NS)) or "")
        except ValueError:
            return invalid_response(
                f"signature: the {name} was changed, or signed with a key not in the metadata"
            )
        if used in self._certificates:
            return invalid_response(f"signature: the {name} was changed after it was signed")
        expected = ", ".join(map(fingerprint, self._certificates))
        return invalid_response(
            f"signature: expected a certificate from the metadata (SHA-256 {expected}), but the {name} names "
            f"{fingerprint(used)}. If the IdP has a new key, update the metadata"
        )

    def check_query(self, signed: str, signature: bytes, algorithm: str | None) -> None:
        self._check_algorithm(algorithm)
        if not any(Toolkit.validate_binary_sign(signed, signature, pem, algorithm) for pem in self._pems):
            raise invalid_response("signature: it matches no certificate in the metadata")


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()
