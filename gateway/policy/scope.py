"""The variables that rules see."""

from urllib.parse import parse_qsl

from gateway.identity import Json, Session
from gateway.policy.address import is_private

BUILT_INS = (
    "claims",
    "client_ip",
    "is_client_ip_private",
    "provider",
    "qs",
    "auth",
    "is_system",
    "user",
    "request",
)
USER_FIELDS = ("username", "user_profile", "ui_profile", "is_system")
REQUEST_FIELDS = ("method", "path", "host")


def rule_query(text: str) -> Json:
    """`qs` for rules. A repeated name gives a list, so a rule cannot test one value while another is used."""
    values: dict[str, list[str]] = {}
    for name, value in parse_qsl(text, keep_blank_values=True):
        values.setdefault(name, []).append(value)
    return {name: found[0] if len(found) == 1 else found for name, found in values.items()}


def _scope(claims: Json, provider: str, client_ip: str | None, auth: Json | None) -> Json:
    # Every built-in name is set, if only to None, so that no claim can pose as one.
    return {
        **claims,
        **dict.fromkeys(BUILT_INS),
        "claims": claims,
        "provider": provider,
        "client_ip": client_ip,
        "is_client_ip_private": is_private(client_ip) if client_ip else None,
        "auth": auth,
    }


def login_scope(
    claims: Json, provider: str, client_ip: str | None, auth: Json | None, qs: Json, is_system: bool
) -> Json:
    return _scope(claims, provider, client_ip, auth) | {"qs": qs, "is_system": is_system}


def route_scope(
    session: Session, client_ip: str | None, method: str | None, path: str, host: str | None
) -> Json:
    scope = _scope(session.claims, session.provider, client_ip, session.auth)
    scope["user"] = {name: getattr(session.user, name) for name in USER_FIELDS}
    scope["request"] = {"method": method, "path": path, "host": host}
    return scope
