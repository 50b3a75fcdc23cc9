"""SAML attributes as claims."""

from collections.abc import Iterable

from gateway.handlers.safe_xml import Element, text_of
from gateway.handlers.saml.names import NS
from gateway.identity import Json

_SOAP, _MICROSOFT = "http://schemas.xmlsoap.org/", "http://schemas.microsoft.com/"
OVERAGE = f"{_MICROSOFT}claims/groups.link"

#: For each claim, the attribute names that fill it, best first and in lower case.
_WELL_KNOWN = {
    "email": (
        "email",
        f"{_SOAP}ws/2005/05/identity/claims/emailaddress",
        "urn:oid:0.9.2342.19200300.100.1.3",
        "urn:oid:1.2.840.113549.1.9.1",
        "urn:mace:dir:attribute-def:mail",
        f"{_SOAP}claims/emailaddress",
        "mail",
        "emailaddress",
    ),
    "name": (
        "name",
        f"{_MICROSOFT}identity/claims/displayname",
        "urn:oid:2.16.840.1.113730.3.1.241",
        "displayname",
        f"{_SOAP}ws/2005/05/identity/claims/name",
        "urn:oid:2.5.4.3",
        "cn",
    ),
    "groups": (
        "groups",
        f"{_MICROSOFT}ws/2008/06/identity/claims/groups",
        f"{_SOAP}claims/group",
        "urn:oid:1.3.6.1.4.1.5923.1.5.1.1",
        "urn:oid:1.2.840.113556.1.2.102",
        "ismemberof",
        "memberof",
    ),
}


def claims_from(attributes: Iterable[Element]) -> Json:
    """One value is a string and several are a list. Repeated attributes are merged."""
    values: dict[str, dict[str, None]] = {}
    for attribute in attributes:
        found = dict.fromkeys(filter(None, map(text_of, attribute.findall("saml:AttributeValue", NS))))
        for name in filter(None, (attribute.get("Name"), attribute.get("FriendlyName"))):
            values.setdefault(name, {}).update(found)
    return {
        name: next(iter(found)) if len(found) == 1 else list(found) for name, found in values.items() if found
    }


def with_well_known(claims: Json) -> Json:
    claims = dict(claims)
    by_name = {name.lower(): value if isinstance(value, list) else [value] for name, value in claims.items()}
    for claim, names in _WELL_KNOWN.items():
        found = [value for name in names for value in by_name.get(name, ()) if isinstance(value, str)]
        if found:
            claims[claim] = list(dict.fromkeys(found)) if claim == "groups" else found[0]
    return claims
