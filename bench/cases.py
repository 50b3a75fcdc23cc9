"""The measurements. Each prints its rows as Markdown."""

import asyncio
import base64
import itertools
import re
import statistics
import time
from functools import partial
from urllib.parse import parse_qs, quote, urlsplit

import aiohttp
from cryptography.hazmat.primitives.asymmetric import rsa
from onelogin.saml2.utils import OneLogin_Saml2_Utils as Toolkit

from bench.directory import scim
from bench.impact import impact
from bench.population import populate
from bench.rig import LARGE_SIZE, Case, cpu_seconds, medians, peak_memory, row, table
from gateway.demo.providers import Providers
from tests.support.certificates import Issued
from tests.support.core import LOGIN
from tests.support.harness import EVERYONE, bearer
from tests.support.oidc import FakeProvider
from tests.support.saml import write_pair
from tests.support.servers import Broadsoft

APACHE, ENVOY = "Apache with mod_auth_openidc", "Envoy with `oauth2` and `jwt_authn`"
OAUTH2_PROXY = "oauth2-proxy"
GATEWAY = "gateway: session and signed assertion"
RULE = "user.user_profile == 'admin' and 'ops' in groups and request.method != 'DELETE'"


async def with_broadsoft(rig, **changes):
    broadsoft = await rig.serve(Broadsoft())
    return rig.prepare(**broadsoft.settings() | changes), broadsoft


async def throughput(rig):
    plain, broadsoft = await with_broadsoft(rig, trusted_proxies=["127.0.0.1"])
    routes = [
        {"path": "/paths/*", "rule": RULE.replace("method != 'DELETE'", "path != '/x'")},
        {"path": "/*", "rule": RULE},
    ]
    ruled, logging, secure = rig.prepare(routes=routes), rig.prepare(access_log=True), rig.prepare()
    cookies = {
        gateway: await rig.log_in((await rig.spawn(gateway)).url)
        for gateway in (plain, ruled, logging, secure)
    }
    token = (await plain.agent().post("/api/v01/auth/login", json=broadsoft.credentials())).json[
        "access_token"
    ]
    apache, envoy, oauth2_proxy = rig.apache(), rig.envoy(), rig.oauth2_proxy()
    for peer in (apache, envoy, oauth2_proxy):
        cookies[peer] = await rig.log_in(peer, "/data")
    asking = cookies[plain] | {
        "X-Forwarded-Uri": "/data",
        "X-Forwarded-Method": "GET",
        "X-Forwarded-For": "203.0.113.7",
    }
    cases = {
        "nginx, no authentication": Case(rig.plain_nginx(), [{}]),
        APACHE: Case(apache, [cookies[apache]]),
        ENVOY: Case(envoy, [cookies[envoy]]),
        OAUTH2_PROXY: Case(oauth2_proxy, [cookies[oauth2_proxy]]),
        GATEWAY: Case(plain.url, [cookies[plain]]),
        "over https": Case(await rig.with_tls(secure), [cookies[secure]]),
        "with a three-clause route rule": Case(ruled.url, [cookies[ruled]]),
        "with that rule, and a new path each time": Case(ruled.url, [cookies[ruled]], "/data/#"),
        "with a rule that reads that new path": Case(ruled.url, [cookies[ruled]], "/paths/#"),
        "with a bearer token": Case(plain.url, [bearer(token)]),
        "with the access log on": Case(logging.url, [cookies[logging]]),
        "forward-auth answer": Case(plain.url, [asking], "/_gateway/auth", 0),
        "POST of 1 KB: Apache": Case(apache, [cookies[apache]], posts=1024),
        "POST of 1 KB: gateway": Case(plain.url, [cookies[plain]], posts=1024),
    }
    for case in cases.values():
        await rig.wrk(case, 1)
    # Short rounds, and ratios within a round: a shared machine's speed drifts within seconds.
    rounds = [
        {name: await rig.wrk(case, 1) for name, case in cases.items()}
        for _ in range(rig.rounds * rig.seconds)
    ]

    def ratio(name, other):
        return f"{statistics.median(each[name]['rate'] / each[other]['rate'] for each in rounds):.2f}"

    table(
        "case",
        "requests/s",
        "to Apache",
        "to Envoy",
        "to oauth2-proxy",
        "to the gateway's first",
        "p50 ms",
        "p99 ms",
    )
    for name in cases:
        each = medians([results[name] for results in rounds])
        others = [APACHE, ENVOY, OAUTH2_PROXY, GATEWAY]
        if name.startswith("POST"):
            others = ["POST of 1 KB: Apache", None, None, None]
        ratios = (ratio(name, other) if other else "" for other in others)
        row(name, f"{each['rate']:,.0f}", *ratios, f"{each['p50']:.1f}", f"{each['p99']:.1f}")


async def core_sign_in(rig):
    """The core's own routes are a stand-in's, and nginx answers the measured path as in the other cases."""
    plain = await rig.spawn(rig.prepare())
    signed_in = await rig.spawn(rig.prepare(upstream={"url": rig.backend, "core": {"sign_in": "login"}}))
    cases = [Case(each.url, [await rig.log_in(each.url)], "/api/v01/data") for each in (plain, signed_in)]
    await compare(rig, "`sign_in: login`", *cases)
    assert len(rig.core.calls(LOGIN)) == 1


async def client_certificate(rig):
    """wrk has no client certificates, so this one comes in a header, as from a proxy that ends TLS."""
    root = Issued("root")
    issuer = root.issue("issuer", ca=True)
    (rig.folder / "ca.pem").write_text(root.pem + issuer.pem)
    (rig.folder / "crl.pem").write_text(root.crl() + issuer.crl())
    provider = {"name": "machines", "protocol": "client-certificate", "certificate_header": "X-Client-Cert"}
    provider |= {"ca_file": str(rig.folder / "ca.pem"), "crl_file": str(rig.folder / "crl.pem")}
    plain = await rig.spawn(rig.prepare())
    gateway = await rig.spawn(
        rig.prepare([provider | {"user_creation_rules": EVERYONE}], trusted_proxies=["127.0.0.1"])
    )
    shown = {"X-Client-Cert": quote(issuer.issue("robot", key=rsa.generate_private_key(65537, 2048)).pem)}
    await compare(
        rig,
        "a client certificate",
        Case(plain.url, [await rig.log_in(plain.url)]),
        Case(gateway.url, [shown]),
    )


async def applications(rig):
    """The last of 200 routes leads to the last of 20 upstreams, all of which are the one nginx."""
    upstreams = {f"app{number}": {"url": rig.backend, "audience": f"app{number}"} for number in range(19)}
    routes = [{"path": f"/area{number}/*", "upstream": f"app{number % 19}"} for number in range(200)]
    for number, route in enumerate(routes):
        route |= [{"host": f"app{number}.example.com"}, {"methods": ["GET"]}, {"rule": RULE}, {}][number % 4]
    plain, many = (
        await rig.spawn(rig.prepare()),
        await rig.spawn(rig.prepare(upstreams=upstreams, routes=routes)),
    )
    cookies = [await rig.log_in(each.url) for each in (plain, many)]
    for label, path in (("", "/area199/data"), (", and a new path each time", "/area199/#")):
        cases = Case(plain.url, cookies[:1], path), Case(many.url, cookies[1:], path)
        await compare(rig, f"200 routes and 20 upstreams{label}", *cases)


async def compare(rig, label, plain, other):
    """The median of many ratios, each of two neighbouring rounds, since the difference is below the noise."""
    rounds = [[(await rig.wrk(case, 1))["rate"] for case in (plain, other)] for _ in range(5 * rig.rounds)]
    table("case", "requests/s", "a plain session", "ratio")
    without, with_it = map(statistics.median, zip(*rounds, strict=True))
    row(label, f"{with_it:,.0f}", f"{without:,.0f}", f"{statistics.median(b / a for a, b in rounds):.2f}")


async def many_sessions(rig):
    """Means over many rounds, since a median would hide the rounds in which use is written back."""
    small, large = await rig.spawn(rig.prepare()), await rig.spawn(rig.prepare())
    one = Case(small.url, [await rig.log_in(small.url)])
    await rig.log_in(large.url)
    many = Case(large.url, (await large.act(partial(populate, count=100_000)))[::10])
    for _ in range(4):  # Each try begins with the sessions that are loaded already, and so gets further.
        if (await rig.wrk(many, 20))["rate"] * 20 > len(many.headers):
            break
    else:
        raise AssertionError("not every session was loaded")
    rounds = [[(await rig.wrk(case))["rate"] for case in (one, many)] for _ in range(3 * rig.rounds)]
    alone, crowded = map(statistics.mean, zip(*rounds, strict=True))
    table("sessions", "1", "100,000 stored, 10,000 in use", "ratio")
    row("requests/s", f"{alone:,.0f}", f"{crowded:,.0f}", f"{crowded / alone:.2f}")
    row("worker's peak memory", f"{peak_memory(small):.0f} MB", f"{peak_memory(large):.0f} MB", "")
    size = (large.folder / "state" / "gateway.db").stat().st_size
    row("store, with a user and an audit record for each", "", f"{size / 2**20:.0f} MB", "")


async def timed(request):
    started = time.perf_counter()
    assert (await request).status == 200
    return (time.perf_counter() - started) * 1000


async def growth(rig):
    names, measures = map("user{}".format, itertools.count()), {}
    for count in (10_000, 100_000):
        gateway, broadsoft = await with_broadsoft(rig, admin={"rule": "'ops' in groups"})
        cookie = await rig.log_in((await rig.spawn(gateway)).url)
        await gateway.act(partial(populate, count=count))

        async def measure(gateway=gateway, broadsoft=broadsoft, cookie=cookie):
            agent, times = gateway.agent(), []
            for name in itertools.islice(names, 50):
                broadsoft.people[name] = broadsoft.people["ada"]
                for _ in ("first login", "as a known user"):
                    agent.session.cookie_jar.clear()
                    times.append(
                        await timed(agent.post("/api/v01/auth/login", json=broadsoft.credentials(name)))
                    )
            agent.session.cookie_jar.clear()
            pages = (
                "users",
                "users?q=c&after=c8",
                "sessions",
                "attempts",
                "attempts?reason=refused",
                "attempts?username=x",
            )
            console = [await timed(agent.get(f"/_gateway/admin/{page}", headers=cookie)) for page in pages]
            return {"login": statistics.median(times), "console": max(console)}

        measures[count] = measure
    small, large = (await rig.interleaved(measures)).values()
    table("users, sessions and audit records", "10,000 of each", "100,000 of each", "ratio")
    for key, label in (("login", "password login"), ("console", "slowest console list")):
        row(label, f"{small[key]:.1f} ms", f"{large[key]:.1f} ms", f"{large[key] / small[key]:.2f}")


async def websockets(rig):
    gateway = await rig.spawn(rig.prepare())
    case = Case(gateway.url, [cookie := await rig.log_in(gateway.url)])
    before = (await rig.interleaved({"": partial(rig.wrk, case)}))[""]
    agent, sockets = gateway.agent(), []
    for _ in range(50):
        sockets += await asyncio.gather(*(agent.websocket("/ws", headers=cookie) for _ in range(100)))
    beside = (await rig.interleaved({"": partial(rig.wrk, case)}))[""]
    assert rig.sockets.open_streams == len(sockets) == 5000
    table("5,000 idle WebSockets", "result")
    row("worker's peak memory", f"{peak_memory(gateway):.0f} MB")
    row("requests/s beside them, to the rate before", f"{beside['rate'] / before['rate']:.2f}")


class SamlLogins:
    """Responses are signed ahead, so that the load's core does not do an IdP's work while it measures."""

    def __init__(self, rig):
        self.gateway = gateway = rig.prepare()
        self._idp = Providers(gateway.url, "http://127.0.0.1:1")
        certificate, key = write_pair(rig.folder, "sp")
        provider = {
            "name": "saml",
            "protocol": "saml",
            "metadata": self._idp.saml_metadata().decode(),
            "entity_id": "apio-demo",
        }
        provider |= {
            "certificate_file": certificate,
            "private_key_file": key,
            "user_creation_rules": EVERYONE,
        }
        gateway.configure(providers=[*gateway.settings["providers"], provider])
        self._client = aiohttp.ClientSession(gateway.url, cookie_jar=aiohttp.DummyCookieJar())
        rig.push_async_callback(self._client.close)

    async def _begin(self):
        async with self._client.get("/_gateway/start/saml", allow_redirects=False) as reply:
            return reply.headers["Location"], reply.headers["Set-Cookie"].partition(";")[0]

    async def prepare(self, count):
        self.ready = []
        for number in range(count):
            url, cookie = await self._begin()
            request = Toolkit.decode_base64_and_inflate(parse_qs(urlsplit(url).query)["SAMLRequest"][0])
            response = self._idp.saml_response(
                f"user{number}", re.search(b' ID="([^"]+)', request)[1].decode()
            )
            self.ready.append(({"SAMLResponse": base64.b64encode(response).decode()}, {"Cookie": cookie}))

    async def log_in(self):
        """All of the gateway's work for one login: a signed request, and a response."""
        form, cookie = self.ready.pop()
        await self._begin()
        async with self._client.post(
            "/api/v01/auth/login_saml", data=form, headers=cookie, allow_redirects=False
        ) as reply:
            assert reply.status == 303 and "apio_gateway=" in reply.headers["Set-Cookie"]


async def saml_beside_traffic(rig):
    saml = SamlLogins(rig)
    case = Case(saml.gateway.url, [await rig.log_in((await rig.spawn(saml.gateway)).url)])

    async def with_logins():
        await saml.prepare(count := 20 * rig.seconds)
        load, logins = asyncio.create_task(rig.wrk(case)), []
        for _ in range(count):
            logins.append(asyncio.create_task(saml.log_in()))
            await asyncio.sleep(0.05)
        kept_up = sum(login.done() for login in logins) / count
        await asyncio.gather(*logins)
        return await load | {"kept up": kept_up}

    alone, beside = (await rig.interleaved({"alone": partial(rig.wrk, case), "beside": with_logins})).values()
    table("SAML logins at 20 a second", "without", "with", "ratio")
    row(
        "p99 of proxied requests",
        f"{alone['p99']:.1f} ms",
        f"{beside['p99']:.1f} ms",
        f"{beside['p99'] / alone['p99']:.2f}",
    )
    row("logins finished within the round", "", f"{beside['kept up']:.0%}", "")


async def logins(rig):
    saml, idp = SamlLogins(rig), await rig.serve(FakeProvider())
    oidc = rig.prepare()
    oidc.configure(providers=[idp.provider()])
    await rig.spawn(oidc), await rig.spawn(saml.gateway)
    agents = [oidc.agent() for _ in range(8)]

    async def by_oidc(agent):
        agent.session.cookie_jar.clear()
        callback = (await agent.get((await agent.get("/_gateway/start/idp")).location)).location
        assert await agent.status(callback) == 302

    async def measure(gateway, log_in):
        async def client(agent):
            for _ in range(25):
                await log_in(agent)

        if gateway is saml.gateway:
            await saml.prepare(200)
        started, cpu = time.perf_counter(), cpu_seconds(gateway)
        await asyncio.gather(*map(client, agents))
        return {
            "rate": 200 / (time.perf_counter() - started),
            "cpu": (cpu_seconds(gateway) - cpu) / 200 * 1000,
        }

    measures = {
        "OIDC": partial(measure, oidc, by_oidc),
        "SAML": partial(measure, saml.gateway, lambda _: saml.log_in()),
    }
    table("logins, from start to session", "a second", "gateway's CPU for each")
    for name, each in (await rig.interleaved(measures)).items():
        row(name, f"{each['rate']:.0f}", f"{each['cpu']:.1f} ms")


async def streaming(rig):
    gateway = await rig.spawn(rig.prepare())
    cases = {"nginx": Case(rig.plain_nginx(), [{}], "/large", LARGE_SIZE)}
    cases["gateway"] = Case(gateway.url, [await rig.log_in(gateway.url)], "/large", LARGE_SIZE)

    async def download(case):
        """Not by wrk, whose check would gather each body in memory."""
        command = ["curl", "-sf", "-o", "/dev/null", "-w", "%{size_download} %{time_total}\n"]
        command += [f"-H{name}: {value}" for name, value in case.headers[0].items()]
        process = await asyncio.create_subprocess_exec(
            *command, f"{case.url}/large?[1-16]", stdout=asyncio.subprocess.PIPE
        )
        lines = [line.split() for line in (await process.communicate())[0].splitlines()]
        assert [int(size) for size, _ in lines] == [LARGE_SIZE] * 16
        return {"speed": 16 * LARGE_SIZE / 2**20 / sum(float(seconds) for _, seconds in lines)}

    results = await rig.interleaved({name: partial(download, case) for name, case in cases.items()})
    table("streaming 1 GB", "MB/s", "to nginx")
    for name, each in results.items():
        row(name, f"{each['speed']:,.0f}", f"{each['speed'] / results['nginx']['speed']:.2f}")


async def start(rig):
    gateway = rig.prepare()

    async def measure(fresh):
        if fresh:
            gateway.configure(data_dir=f"state{time.time()}")
        started = time.perf_counter()
        await rig.spawn(gateway)
        took = time.perf_counter() - started
        await gateway.stop_serving()
        return {"seconds": took}

    results = await rig.interleaved(
        {"the first, with migrations": partial(measure, True), "a later one": partial(measure, False)}
    )
    table("start to ready", "seconds")
    for name, each in results.items():
        row(name, f"{each['seconds']:.2f}")


ALL = {
    case.__name__: case
    for case in (
        throughput,
        core_sign_in,
        client_certificate,
        applications,
        many_sessions,
        growth,
        websockets,
        saml_beside_traffic,
        logins,
        streaming,
        start,
        scim,
        impact,
    )
}
