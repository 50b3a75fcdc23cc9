"""IBM WebSEAL: a trusted junction names the user in headers, on every request."""

import csv
import math
from collections.abc import Iterator
from typing import Annotated, Literal
from urllib.parse import unquote_to_bytes

from multidict import CIMultiDictProxy
from pydantic import Field

from gateway.handlers import lints
from gateway.handlers.base import Handler, text_claim
from gateway.handlers.capabilities import (
    BeginsInBrowser,
    HasLints,
    HasProbe,
    RecognisesRequest,
)
from gateway.handlers.exchange import (
    Arrival,
    Beginning,
    Departure,
    Evidence,
    EvidenceStrength,
    with_query,
)
from gateway.identity import Identity, Json, Reason, Refusal, invalid_response
from gateway.policy.address import is_within, normal_address
from gateway.settings.providers import Provider
from gateway.settings.types import (
    AnyCase,
    Finding,
    HeaderName,
    Networks,
    Text,
    Url,
)
from gateway.text import lower_case, quoted

HEADERS = ("iv-user", "iv-user-l", "iv-groups", "iv-remote-address", "iv-remote-address-ipv6")


class Webseal(Provider):
    protocol: Literal["webseal"]
    trusted_ips: Networks
    ip_http_header: HeaderName | None = None
    encoding: Annotated[Literal["utf8_uri", "utf8_bin", "lcp_uri", "lcp_bin"], AnyCase] = "utf8_uri"
    code_page: Text = "iso-8859-1"
    login_url: Url | None = Field(
        default=None, description="Where the login page's link leads: the junction's own address."
    )

    def problems(self) -> Iterator[Finding]:
        yield from super().problems()
        if not self.trusted_ips:
            yield ("trusted_ips",), "is empty, so nobody could log in. List the addresses of WebSEAL."
        try:
            "a".encode(self.code_page)
        except LookupError:
            yield ("code_page",), "is not a known code page. Use a name such as iso-8859-1 or cp1252."

    def private_headers(self) -> list[str]:
        return [self.ip_http_header] if self.ip_http_header else []

    def stored_subject(self, subject: str | None, known_as: str, gateway: str | None) -> str | None:
        return lower_case(subject) if subject and not self.subject else subject


class WebsealHandler(Handler, BeginsInBrowser, RecognisesRequest, HasLints, HasProbe):
    settings_type = Webseal
    provider: Webseal
    session_kind = "webseal"
    when_absent = "WebSEAL names nobody. Open this site through WebSEAL."
    at_logout = "WebSEAL signs you in again with each request, so sign out there too."

    def recognise(self, request: Arrival) -> Evidence | None:
        headers, peer = request.headers, request.peer
        if not (names := headers.getall("iv-user", None)):
            return None
        names_somebody = len(names) == 1 and names[0].strip().lower() not in ("", "unauthenticated")
        junction = self._junction(peer, headers)
        if not is_within(junction, self.provider.trusted_ips):

            def refuse() -> Identity:
                raise self._untrusted(peer, junction)

            return (
                Evidence(EvidenceStrength.DOUBTFUL, junction, request.client_ip, refuse, rank=math.inf)
                if names_somebody
                else None
            )
        return Evidence(
            EvidenceStrength.BINDING if names_somebody else EvidenceStrength.NOBODY,
            tuple(tuple(headers.getall(name, ())) for name in HEADERS),
            self._browser_address(headers, request.client_ip),
            lambda: self.read(headers),
            names[0].lower(),
        )

    def _junction(self, peer: str, headers: CIMultiDictProxy[str]) -> str | None:
        """WebSEAL's address: the TCP peer, or what a trusted proxy says that its own peer was."""
        name = self.provider.ip_http_header
        if not name or not is_within(peer, self.settings.trusted_proxies):
            return peer
        # The last entry is the proxy's own; any before it are the client's word.
        return normal_address(",".join(headers.getall(name, ())).rpartition(",")[2])

    def _untrusted(self, peer: str, junction: str | None) -> Refusal:
        detail = f"iv-user came from {quoted(junction)}, which is not in trusted_ips"
        if self.provider.ip_http_header and not is_within(peer, self.settings.trusted_proxies):
            detail += f". {self.provider.ip_http_header} counts only from an address in trusted_proxies"
        return Refusal(Reason.UNTRUSTED_SOURCE, detail)

    @staticmethod
    def _browser_address(headers: CIMultiDictProxy[str], otherwise: str | None) -> str | None:
        values = headers.getall("iv-remote-address", None) or headers.getall("iv-remote-address-ipv6", None)
        if not values:
            return otherwise
        return normal_address(values[0]) if len(values) == 1 else None

    def read(self, headers: CIMultiDictProxy[str]) -> Identity:
        claims: Json = {}
        for name in HEADERS:
            values = headers.getall(name, ())
            if len(values) > 1:
                raise invalid_response(f"the header {name} came {len(values)} times")
            if values and name == "iv-groups":
                # Split before decoding, so that an encoded comma or quote stays inside its group.
                entries = _split(
                    values[0] if '"' in values[0] else values[0].replace("%22", '"').replace('"%2C"', '","')
                )
                claims[name] = [self._decode(name, entry) for entry in entries]
            elif values:
                claims[name] = self._decode(name, values[0])
        return self.identify(claims)

    def _decode(self, name: str, value: str) -> str:
        # aiohttp keeps bytes that are not UTF-8 as surrogates.
        raw = value.encode("utf-8", "surrogateescape")
        charset, _, form = self.provider.encoding.partition("_")
        try:
            text = (unquote_to_bytes(raw) if form == "uri" else raw).decode(
                "utf-8" if charset == "utf8" else self.provider.code_page
            )
        except UnicodeError:
            raise invalid_response(
                f"{name} is not valid {self.provider.encoding}. Set encoding as the junction has it"
            ) from None
        if "\x00" in text:
            raise invalid_response(f"{name} holds a NUL")
        return text

    def identify(self, claims: Json) -> Identity:
        claims = {name.lower() if name.lower() in HEADERS else name: value for name, value in claims.items()}
        username = (text_claim(claims, "iv-user") or text_claim(claims, "iv_user") or "").strip()
        if username.lower() in ("", "unauthenticated"):
            raise Refusal(Reason.INVALID_CREDENTIALS, "WebSEAL names nobody in iv-user")
        # A rule cannot spell a hyphen in a name, so each header is there with underscores too.
        claims |= {name.replace("-", "_"): claims[name] for name in HEADERS if name in claims}
        groups = claims.get("iv_groups", claims.get("groups"))
        if groups is not None:
            claims["groups"] = _split(groups) if isinstance(groups, str) else groups
        return Identity(self.name, lower_case(username), claims | {"username": username}, username)

    async def begin(self, next_url: str) -> Beginning:
        return Beginning(
            Departure(self.provider.login_url or with_query(self.callback_url, {"next": next_url}))
        )

    def warnings(self) -> Iterator[Finding]:
        yield from lints.wide_open(("trusted_ips",), self.provider.trusted_ips, "anyone can log in as anyone")
        yield from lints.needs_trusted_proxy(self.provider, "ip_http_header", self.settings)

    async def probe(self) -> str:
        return (
            f"nothing to contact; headers are believed from {', '.join(map(str, self.provider.trusted_ips))}"
        )


def _split(groups: str) -> list[str]:
    try:
        entries = next(csv.reader([groups.strip()], skipinitialspace=True, strict=True), [])
    except csv.Error:
        raise invalid_response("iv-groups is not a comma-separated list of quoted names") from None
    return [entry for entry in entries if entry]
