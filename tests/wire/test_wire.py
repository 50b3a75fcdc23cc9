"""Generated traffic from several users, on shared connections, through a gateway in a process of its own.

The backend must see only the requests that were allowed, each with its own sender's identity. Each client must get
its own replies, whole or visibly cut.

    rules.py      the users and routes, and who may reach what
    scenarios.py  generates what each connection sends, and how the backend answers
    client.py     plays one connection
    backends.py   a careless backend and a strict one
    haproxy.py    the shipped HAProxy file, in front
    oracle.py     judges the run

By default the seed is fixed, and the run takes about a minute. The long profile takes about five, with more setups
and a new seed each time:

    WIRE_PROFILE=long .venv/bin/pytest tests/wire

A failure prints the command that repeats it, with WIRE_SEED. That sends the same traffic, but connections run side by
side, so a fault that depends on a race may need several tries.
"""

import asyncio
import itertools
import os
import random
import signal
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from tests.support.certificates import Pair
from tests.support.harness import EVERYONE, eventually, free_port
from tests.wire import rules
from tests.wire.backends import CarelessBackend, StrictBackend
from tests.wire.client import Client
from tests.wire.haproxy import haproxy
from tests.wire.oracle import Fault, Oracle
from tests.wire.scenarios import FROM_TRAILER, Generator


@dataclass(frozen=True)
class Setup:
    #: What browsers connect to: the gateway's "http" or "https" listener, or "haproxy".
    front: str
    #: "careless" or "strict".
    backend: str
    upstream_tls: bool
    #: Whether there is a second upstream, behind strip_prefix.
    with_wiki: bool

    def __str__(self):
        upstream = "tls" if self.upstream_tls else "plain"
        return f"{self.front}-{self.backend}-{upstream}-{'two' if self.with_wiki else 'one'}"


PROFILE = os.environ.get("WIRE_PROFILE", "ci")
if PROFILE == "long":
    SEED = os.environ.get("WIRE_SEED") or str(random.randrange(10**6))
    CONNECTIONS = 400
    SETUPS = [
        Setup(*each)
        for each in itertools.product(
            ["http", "https", "haproxy"], ["careless", "strict"], *[[False, True]] * 2
        )
    ]
else:
    assert PROFILE == "ci", "WIRE_PROFILE must be ci or long"
    SEED = os.environ.get("WIRE_SEED") or "1"
    CONNECTIONS = 300
    SETUPS = [
        Setup("http", "careless", upstream_tls=False, with_wiki=False),
        Setup("http", "strict", upstream_tls=True, with_wiki=True),
        Setup("https", "careless", upstream_tls=True, with_wiki=True),
        Setup("https", "strict", upstream_tls=False, with_wiki=False),
        Setup("haproxy", "careless", upstream_tls=False, with_wiki=True),
        Setup("haproxy", "strict", upstream_tls=True, with_wiki=False),
    ]
CLIENTS_AT_ONCE = 10

#: How often each thing must have happened, so that a run cannot pass by testing nothing. See `Oracle.coverage`.
MINIMUM = {
    **dict.fromkeys(["session", "anonymous", "no body", "length", "pipelined", "split"], 50),
    **dict.fromkeys(["webseal", "chunked", "chunk extension", "trailers", "request after trailers"], 15),
    **dict.fromkeys(["compact JSON", "pretty JSON", "whole request in body", "partial request in body"], 15),
    **dict.fromkeys(["forged identity header", "forged path header", "odd path", "slow reader"], 10),
    **dict.fromkeys(["refused with 401", "refused with 403", "backend died", "large reply by close"], 10),
    **dict.fromkeys(["body on GET", "body on DELETE", "HEAD", "HTTP/1.0", "Expect"], 5),
    **dict.fromkeys(["accepted upgrade", "declined upgrade", "abort", "close", "half-close"], 3),
    **dict.fromkeys(["large body", "large reply by length", "large reply by chunked"], 3),
    **dict.fromkeys(["100 Continue", "upgrade to h2c"], 1),
    "upstream connection reused": 100,
    "upstream connection reused after JSON": 10,
}


@pytest.mark.timeout(600)
@pytest.mark.parametrize("setup", SETUPS, ids=str)
async def test_no_request_gets_past_the_rules_and_no_reply_goes_astray(setup, prepare, idp, tmp_path):
    repeat = f"WIRE_PROFILE={PROFILE} WIRE_SEED={SEED} .venv/bin/pytest tests/wire -k {setup}"
    print(f"To repeat: {repeat}")
    front, back = Pair(tmp_path, "front"), Pair(tmp_path, "back")
    backend_type = CarelessBackend if setup.backend == "careless" else StrictBackend
    with ExitStack() as stack:
        backend = stack.enter_context(backend_type(back.serving() if setup.upstream_tls else None))
        gateway = prepare(**gateway_settings(setup, idp, backend, front, back))
        port = free_port() if setup.front == "haproxy" else gateway.port
        gateway.url = f"{'https' if setup.front == 'https' else 'http'}://127.0.0.1:{gateway.port}"
        public_url = f"{'http' if setup.front == 'http' else 'https'}://127.0.0.1:{port}"
        gateway.configure(public_url=public_url)
        await gateway.spawn()
        if setup.front == "haproxy":
            stack.enter_context(haproxy(tmp_path, port, gateway.port, front))
        cookies = await sign_in(gateway, idp, public_url, front)

        generator = Generator(SEED, setup, f"127.0.0.1:{port}", cookies)
        conversations = [generator.conversation() for _ in range(CONNECTIONS)]
        backend.expected = {request.tag: request for each in conversations for request in each.requests}
        transcripts = await asyncio.to_thread(play, conversations, setup, gateway, port, front)
        oracle = Oracle(setup, transcripts, backend, gateway.log)

    if oracle.faults:
        pytest.fail(describe(oracle.faults, repeat), pytrace=False)
    await eventually(lambda: "was reloaded" in gateway.log)
    minimum, counts = dict(MINIMUM), oracle.coverage()
    if setup.backend == "careless":
        minimum["unread body"] = 50
    if setup.with_wiki:
        minimum["strip_prefix"] = 20
    print(f"Covered: {dict(counts)}")
    assert {kind: counts[kind] for kind in minimum if counts[kind] < minimum[kind]} == {}


def gateway_settings(setup, idp, backend, front, back):
    webseal = {
        "name": "intranet",
        "protocol": "webseal",
        # With HAProxy's address here, whatever a browser gets past HAProxy's filter would be believed.
        "trusted_ips": [rules.JUNCTION_ADDRESS, rules.HAPROXY_ADDRESS],
        "user_creation_rules": EVERYONE,
    }
    trust = {"ca_file": back.certificate} if setup.upstream_tls else {}
    settings = rules.routing_settings(backend.url, setup.with_wiki, **trust) | {
        "providers": [idp.provider(), webseal],
        "trusted_proxies": [rules.JUNCTION_ADDRESS, rules.HAPROXY_ADDRESS],
        "access_log": False,
    }
    if setup.front == "https":
        settings["tls"] = {"certificate_file": front.certificate, "private_key_file": front.key}
    return settings


async def sign_in(gateway, idp, public_url, front):
    """Each user's Cookie header. The last redirect is not followed, so the backend sees nothing."""
    cookies = {}
    for name in [*(user.name for user in rules.SESSION_USERS), FROM_TRAILER]:
        idp.person = {"sub": name}
        agent = gateway.agent(ssl=front.trusting())
        reply = await agent.get(f"{public_url}/_gateway/start/idp")
        reply = await agent.get((await agent.get(reply.location)).location)
        assert reply.status in (302, 303), reply.text
        cookies[name] = agent.cookie_header
    return cookies


def play(conversations, setup, gateway, port, front):
    tls, has_hung = front.trusting(), threading.Event()

    def reload():
        gateway.process.send_signal(signal.SIGHUP)

    def play_one(conversation):
        if has_hung.is_set():  # The run has failed, and each further hang would take as long.
            return None
        if conversation.from_junction:
            address = rules.JUNCTION_ADDRESS, gateway.port, tls if setup.front == "https" else None
        else:
            address = rules.BROWSER_ADDRESS, port, None if setup.front == "http" else tls
        transcript = Client(conversation, *address, reload).play()
        if transcript.ending == "silence":
            has_hung.set()
        return transcript

    with ThreadPoolExecutor(CLIENTS_AT_ONCE) as clients:
        return [transcript for transcript in clients.map(play_one, conversations) if transcript]


def describe(faults, repeat):
    found = [fault for fault in Fault if fault in faults]
    lines = [f"{fault.value} ({len(faults[fault])} times)" for fault in found]
    lines.append(f"To repeat: {repeat}")
    for fault in found:
        for case in faults[fault][:2]:
            lines += ["", f"{fault.value}:", textwrap.indent(case, "    ")]
    return "\n".join(lines)
