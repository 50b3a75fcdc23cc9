"""Ending a session at its user's wish."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from urllib.parse import urlencode

import sqlalchemy as sa
from aiohttp import web

from gateway.handlers.capabilities import LogsOut, RecognisesRequest
from gateway.handlers.exchange import EvidenceStrength
from gateway.handlers.registry import Handlers
from gateway.identity import Reason, Refusal
from gateway.sessions.authenticator import Authenticator, UpstreamsToken
from gateway.sessions.cache import SessionCache
from gateway.sessions.cookies import Cookies
from gateway.sessions.feed import ChangeFeed
from gateway.store import audit, ended_logins, sessions
from gateway.store.database import Database
from gateway.store.ended_logins import Remains
from gateway.store.vault import Vault
from gateway.tasks import spawn
from gateway.web import replies
from gateway.web.pages import Pages
from gateway.web.request import RequestContext
from gateway.web.router import Table

log = logging.getLogger(__name__)

_REVOKE_WAIT = 3


class Logout:
    def __init__(
        self,
        handlers: Handlers,
        authenticator: Authenticator,
        cache: SessionCache,
        cookies: Cookies,
        database: Database,
        vault: Vault,
        feed: ChangeFeed,
        pages: Pages,
        at_upstream: Callable[[], Awaitable[None]] | None,
    ) -> None:
        """`at_upstream` is for an upstream with sessions of its own, whose pages reload after a logout."""
        self._at_provider = handlers.that(LogsOut)
        self._recognisers = handlers.that(RecognisesRequest)
        self._authenticator = authenticator
        self._cache = cache
        self._cookies = cookies
        self._database = database
        self._vault = vault
        self._feed = feed
        self._pages = pages
        self._at_upstream = at_upstream

    def routes(self) -> Table:
        return {
            "/_gateway/logout": {"GET": self._ask, "POST": self._submit},
            "/_gateway/signed-out": {"GET": self._signed_out},
        }

    async def end(self, request: RequestContext, session_id: str) -> Remains | None:
        """End a session on every node, and give up its tokens at the provider and the upstream."""

        def write(connection: sa.Connection) -> Remains | None:
            if remains := ended_logins.find(connection, session_id):
                sessions.end(connection, session_id)
                ended_logins.drop(connection, session_id)
                facts = {
                    "username": remains.username,
                    "provider": remains.provider,
                    "client_ip": request.client_ip,
                }
                audit.record(
                    connection, "logout", "by the user", Reason.OK, None, request_id=request.id, **facts
                )
            return remains

        remains = await self._database.write(write)
        await self._feed.catch_up()
        errands: list[Awaitable[object]] = [self._at_upstream()] if self._at_upstream else []
        if remains and remains.sealed and (handler := self._at_provider.get(remains.provider)):
            errands.append(
                asyncio.wait([spawn(self._revoke(request, handler, remains.sealed))], timeout=_REVOKE_WAIT)
            )
        await asyncio.gather(*errands)
        return remains

    async def _revoke(self, request: RequestContext, handler: LogsOut, sealed: str) -> None:
        try:
            await handler.revoke(self._vault.open(sealed))
        except Refusal as refusal:
            log.warning(
                "a refresh token was not revoked: %s",
                refusal.detail,
                extra={"fields": {"request_id": request.id}},
            )

    def staying_out(self, request: RequestContext) -> str | None:
        """The cookie that keeps the next request's evidence from signing this person straight back in."""
        shown = self._authenticator.evidence(request) if self._at_upstream else None
        names_somebody = shown and shown[1].strength in (EvidenceStrength.BINDING, EvidenceStrength.FALLBACK)
        return self._cookies.signed_out(shown[1].person) if shown and names_somebody else None

    async def _logins_of(self, request: RequestContext) -> list[Remains]:
        """With those whose session has ended by itself, since the provider's may not have."""
        ids = list(self._cookies.session_ids(request))
        with suppress(Refusal, UpstreamsToken):
            if (cached := await self._authenticator.identify(request)) and cached.session.id not in ids:
                ids.insert(0, cached.session.id)
        return [
            found for session_id in ids if (found := await self._database.read(ended_logins.find, session_id))
        ]

    async def _ask(self, request: RequestContext) -> web.Response:
        found = await self._logins_of(request)
        is_live = bool(found and await self._cache.get(found[0].session_id))
        if not found or not (is_live or found[0].provider in self._at_provider):
            return self._last_page(request, None, asked=False)
        notice = self._evidence_notice(found[0].provider)
        return self._pages.render(
            request, "login/logout.html", login=found[0], is_live=is_live, notice=notice
        )

    def _evidence_notice(self, provider: str) -> str | None:
        recogniser = None if self._at_upstream else self._recognisers.get(provider)
        return recogniser.at_logout if recogniser else None

    async def _submit(self, request: RequestContext) -> web.Response:
        request.check_origin()
        departure, query = None, ""
        for login in await self._logins_of(request):
            await self.end(request, login.session_id)
            query = f"?{urlencode({'still_at': login.provider})}"
            try:
                if login.sealed and (handler := self._at_provider.get(login.provider)):
                    departure = await handler.begin_logout(self._vault.open(login.sealed))
            except Refusal as refusal:
                log.warning(
                    "the provider was not told of a logout: %s",
                    refusal.detail,
                    extra={"fields": {"request_id": request.id}},
                )
        response = (
            self._pages.depart(request, departure)
            if departure
            else replies.redirect(request, self._pages.url(f"/_gateway/signed-out{query or '?still_at='}"))
        )
        return self.forget(request, replies.with_cookie(response, self.staying_out(request)))

    def forget(self, request: RequestContext, response: web.Response) -> web.Response:
        """Take the session's cookie from this browser, and keep the login page from signing it straight back in."""
        replies.with_cookie(response, self._cookies.no_session(request))
        return replies.with_cookie(response, self._cookies.stay_out())

    async def _signed_out(self, request: RequestContext) -> web.Response:
        """With no query, the browser comes back from a provider. `still_at` names one that was not asked."""
        for session_id in self._cookies.session_ids(request):
            if await self._cache.get(session_id):
                return await self._ask(request)
        name = request.query.get("still_at")
        warning = self._evidence_notice(name or "")
        if name in self._at_provider:
            label = self._at_provider[name].provider.shown_as
            warning = f"Your session at {label} was not ended, so you may still be signed in there. Sign out there too."
        return self._last_page(request, warning, asked=name is None)

    def _last_page(self, request: RequestContext, warning: str | None, asked: bool) -> web.Response:
        return self._pages.render(request, "login/signed_out.html", warning=warning, asked=asked)
