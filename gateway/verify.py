"""Check the gateway's identity assertion in a Python backend.

verifier = Verifier("https://apio.example.com", audience="http://127.0.0.1:5000")
user = verifier.verify(request.headers.get(HEADER))  # or: await verifier.verify_async(...)
"""

import asyncio
import http.client
import json
import ssl
import threading
import time
import urllib.request
from typing import Any

from jose import JOSEError, jwk, jwt

__all__ = ["HEADER", "InvalidAssertion", "Verifier"]

HEADER = "X-Auth-Request-Assertion"

_FRESH_FOR = 60
_USABLE_FOR = 3600
_FETCH_GAP = 1
_FETCH_TIMEOUT = 5


class InvalidAssertion(Exception):
    """The request does not prove who made it. Answer it with 401."""


class Verifier:
    """Make one and keep it: it caches the gateway's keys, and is safe to share between threads."""

    def __init__(
        self,
        issuer: str,
        audience: str,
        *,
        jwks_url: str | None = None,
        ca_file: str | None = None,
        leeway: int = 30,
    ) -> None:
        self._issuer = issuer.rstrip("/")
        self._audience = audience
        self._jwks_url = jwks_url or f"{self._issuer}/_gateway/jwks.json"
        self._tls = ssl.create_default_context(cafile=ca_file) if self._jwks_url.startswith("https") else None
        self._options = {f"require_{claim}": True for claim in ("aud", "iss", "sub", "exp", "iat")}
        self._leeway = leeway
        self._lock = threading.Lock()
        self._turn_lock = threading.Lock()
        self._keys: dict[str, Any] = {}
        self._fetched_at = self._tried_at = self._next_refresh_at = float("-inf")
        self._failure = ""

    def verify(self, assertion: str | None) -> dict[str, Any]:
        """The assertion's claims. About once a minute, one call blocks while it fetches the keys."""
        kid = _key_id(assertion)
        if self._must_fetch(kid):
            self._fetch_keys()
        return self._check(assertion or "", kid)

    async def verify_async(self, assertion: str | None) -> dict[str, Any]:
        kid = _key_id(assertion)
        if self._must_fetch(kid):
            await asyncio.to_thread(self._fetch_keys)
        return self._check(assertion or "", kid)

    def _must_fetch(self, kid: str) -> bool:
        """Whether this call has to wait for the keys. While the cached key is usable, only one call does."""
        now = time.monotonic()
        if kid not in self._keys or now > self._fetched_at + _USABLE_FOR:
            return True
        if now <= self._fetched_at + _FRESH_FOR:
            return False
        with self._turn_lock:
            if now < self._next_refresh_at:
                return False
            self._next_refresh_at = now + _FETCH_TIMEOUT + _FETCH_GAP
        if self._lock.locked():
            return False
        if self._failure:  # The gateway is probably still away, so nobody waits to find out.
            threading.Thread(target=self._fetch_keys, daemon=True).start()
            return False
        return True

    def _fetch_keys(self) -> None:
        with self._lock:
            if time.monotonic() < self._tried_at + _FETCH_GAP:
                return
            try:
                with urllib.request.urlopen(
                    self._jwks_url, timeout=_FETCH_TIMEOUT, context=self._tls
                ) as reply:
                    keys = json.loads(reply.read(2**20))["keys"]
                self._keys = {key["kid"]: jwk.construct(key, "ES256") for key in keys}
                self._fetched_at, self._failure = time.monotonic(), ""
            except (OSError, http.client.HTTPException, ValueError, KeyError, TypeError, JOSEError) as error:
                self._failure = f"cannot fetch the keys from {self._jwks_url}: {error}"
            self._tried_at = time.monotonic()

    def _check(self, assertion: str, kid: str) -> dict[str, Any]:
        key = self._keys.get(kid)
        if key is None or time.monotonic() > self._fetched_at + _USABLE_FOR:
            raise InvalidAssertion(
                self._failure or "the assertion is signed with a key that the gateway does not publish"
            )
        options = self._options | {"leeway": self._leeway}
        try:
            return jwt.decode(
                assertion, key, ["ES256"], options, audience=self._audience, issuer=self._issuer
            )
        except JOSEError as error:
            raise InvalidAssertion(f"the assertion is not valid: {error}") from None


def _key_id(assertion: str | None) -> str:
    if not assertion:
        raise InvalidAssertion(f"the request has no {HEADER} header")
    try:
        return str(jwt.get_unverified_header(assertion).get("kid"))
    except (JOSEError, ValueError, RecursionError):
        raise InvalidAssertion("the assertion is not a JWT") from None
