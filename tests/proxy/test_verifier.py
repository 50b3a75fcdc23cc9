"""`gateway.verify` while the gateway's keys cannot be fetched."""

import asyncio

import pytest
from aiohttp import web

from gateway.verify import HEADER, Verifier
from tests.support.harness import eventually


@pytest.fixture
async def stale(start, backend, wiki, monkeypatch):
    """A verifier whose keys are due to be fetched again from `wiki`, and an assertion that they verify."""
    gateway = await start()
    agent = await gateway.login()
    wiki.answer(body=(await agent.get("/_gateway/jwks.json")).body)
    verifier, assertion = Verifier(gateway.url, backend.url, jwks_url=wiki.url), backend.last.headers[HEADER]
    await verifier.verify_async(assertion)
    monkeypatch.setattr("gateway.verify._FRESH_FOR", 0)
    monkeypatch.setattr("gateway.verify._FETCH_GAP", 0)
    return verifier, assertion


async def test_others_use_the_cached_keys_while_one_fetch_hangs(stale, wiki):
    (verifier, assertion), released = stale, asyncio.Event()

    async def hang(request):
        await released.wait()
        return web.Response(status=503)

    wiki.override = hang
    fetching = asyncio.create_task(verifier.verify_async(assertion))
    await eventually(lambda: len(wiki.requests) == 2)
    await verifier.verify_async(assertion)
    await asyncio.to_thread(verifier.verify, assertion)
    assert not fetching.done()
    released.set()
    assert (await fetching)["provider"] == "idp"


async def test_after_a_failed_fetch_the_next_one_runs_in_the_background(stale, wiki, monkeypatch):
    verifier, assertion = stale
    wiki.answer(status=503)
    with monkeypatch.context() as patch:
        patch.setattr("gateway.verify._FETCH_TIMEOUT", 1)
        await verifier.verify_async(assertion)
    await asyncio.sleep(1)
    wiki.hang()
    await verifier.verify_async(assertion)
    await eventually(lambda: len(wiki.requests) == 3)
    assert wiki.requests[-1].transport is not None, "the call returned only after its fetch had given up"
