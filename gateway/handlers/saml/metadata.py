"""Reading an identity provider's metadata."""

import re
from dataclasses import dataclass

from cryptography import x509
from lxml import etree

from gateway.handlers import safe_xml
from gateway.handlers.safe_xml import Element
from gateway.handlers.saml.names import BINDING, NS, POST, REDIRECT, tag
from gateway.text import parse_time, quoted
from gateway.tls import load_certificate


@dataclass
class Idp:
    entity_id: str
    certificates: list[x509.Certificate]
    #: Binding -> URL.
    single_sign_on: dict[str, str]
    single_logout: dict[str, str]
    logout_responses: dict[str, str]
    valid_until: float | None


def read_metadata(data: bytes | str, wanted: str | None, max_depth: int) -> Idp:
    root = safe_xml.parse(data, max_depth)
    entities = list(root.iter(tag("md:EntityDescriptor")))
    if not entities:
        found = quoted(etree.QName(root).localname)
        raise ValueError(f"this is not SAML metadata: it begins with {found}. Download the IdP's metadata")
    roles = {
        entity.get("entityID", ""): role
        for entity in entities
        for role in entity.findall("md:IDPSSODescriptor", NS)
        if NS["samlp"] in role.get("protocolSupportEnumeration", NS["samlp"])
    }
    if not roles:
        what = (
            "a service provider, not an"
            if root.find(".//md:SPSSODescriptor", NS) is not None
            else "no SAML 2.0"
        )
        raise ValueError(f"this describes {what} identity provider. Download the IdP's own metadata")
    listed = ", ".join(map(quoted, list(roles)[:10]))
    if wanted is None and len(roles) > 1:
        raise ValueError(
            f"this describes {len(roles)} identity providers. Set idp_entity_id to one of: {listed}"
        )
    if wanted is not None and wanted not in roles:
        raise ValueError(f"idp_entity_id {quoted(wanted)} is not in the metadata, which has: {listed}")
    entity_id = wanted or next(iter(roles))
    if not entity_id:
        raise ValueError("the metadata has no entityID. Download it again")
    role = roles[entity_id]
    ends = [
        parse_time(end) for element in (role, *role.iterancestors()) if (end := element.get("validUntil"))
    ]
    idp = Idp(
        entity_id,
        _signing_certificates(role),
        _services(role, "SingleSignOnService"),
        _services(role, "SingleLogoutService"),
        _services(role, "SingleLogoutService") | _services(role, "SingleLogoutService", "ResponseLocation"),
        min(ends, default=None),
    )
    if not idp.single_sign_on.keys() & {REDIRECT, POST}:
        raise ValueError("the IdP offers sign-on by neither HTTP-Redirect nor HTTP-POST. Enable one of them")
    return idp


def _signing_certificates(role: Element) -> list[x509.Certificate]:
    try:
        certificates = [
            load_certificate(safe_xml.text_of(element) or "")
            for key in role.findall("md:KeyDescriptor", NS)
            if key.get("use", "signing") == "signing"
            for element in key.findall("ds:KeyInfo/ds:X509Data/ds:X509Certificate", NS)
        ]
    except ValueError:
        raise ValueError("a signing certificate in the metadata is damaged. Download it again") from None
    if not certificates:
        raise ValueError(
            "the metadata has no signing certificate. Turn signing on at the IdP, and download it again"
        )
    return list(dict.fromkeys(certificates))


def _services(role: Element, name: str, attribute: str = "Location") -> dict[str, str]:
    services: dict[str, str] = {}
    for service in role.findall(f"md:{name}", NS):
        url = service.get(attribute, "").strip()
        if re.fullmatch(r"(?i)https?://[!-~]+", url):  # Anything else could run as a script in the browser.
            services.setdefault(service.get("Binding", "").removeprefix(BINDING), url)
    return services
