"""The machine's two sides: one core for the proxy under test, and one for the load and the backend."""

import asyncio
import json
import os
import statistics
from contextlib import AsyncExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from string import Template
from urllib.parse import urljoin

from tests.support import peers
from tests.support.certificates import Pair
from tests.support.core import Core
from tests.support.harness import PAGE, Agent, Gateway, eventually, free_port
from tests.support.servers import Backend

HERE = Path(__file__).parent
PROXY_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[:2]
BODY_SIZE, LARGE_SIZE = 1024, 64 * 2**20
SECRET = "only-for-the-benchmark-0123456789"
CONNECTIONS = 32
SESSION_COOKIES = (
    "apio_gateway",
    "mod_auth_openidc_session",
    "IdToken",
    "BearerToken",
    "OauthHMAC",
    "OauthExpires",
    "RefreshToken",
    "_oauth2_proxy",
)
#: What Chromium adds to a fetch, beside Host and Cookie.
BROWSER = {
    "Connection": "keep-alive",
    "sec-ch-ua-platform": '"Linux"',
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Chrome/140.0.0.0 Safari/537.36",
    "sec-ch-ua": '"Chromium";v="140", "Not=A?Brand";v="24"',
    "sec-ch-ua-mobile": "?0",
    "Accept": "*/*",
    "Sec-Fetch-Site": "same-origin",
    "Sec-Fetch-Mode": "cors",
    "Sec-Fetch-Dest": "empty",
    "Referer": "http://127.0.0.1/orders",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Accept-Language": "en-US,en;q=0.9",
}


@contextmanager
def on_proxy_core():
    """Processes that start inside inherit the core."""
    os.sched_setaffinity(0, {PROXY_CORE})
    try:
        yield
    finally:
        os.sched_setaffinity(0, {LOAD_CORE})


@dataclass
class Case:
    url: str
    #: Sets of headers that the requests take turns with.
    headers: list
    path: str = "/data"
    size: int = BODY_SIZE
    #: The size of the body to POST. With none, it is a GET.
    posts: int = 0


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(*headings):
    print()
    row(*headings)
    row(*["---"] * len(headings))


def medians(rounds):
    return {key: statistics.median(each[key] for each in rounds) for key in rounds[0]}


def peak_memory(gateway):
    lines = Path(f"/proc/{gateway.process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def cpu_seconds(gateway):
    fields = Path(f"/proc/{gateway.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Rig(AsyncExitStack):
    def __init__(self, folder, rounds, seconds):
        super().__init__()
        self.folder, self.rounds, self.seconds = folder, rounds, seconds
        self._gateway_ports = [free_port() for _ in range(20)]
        self._apache_port, self._envoy_port, self._oauth2_proxy_port = free_port(), free_port(), free_port()

    async def start(self):
        os.sched_setaffinity(0, {LOAD_CORE})
        self.sockets = await self.serve(Backend())
        self.core = await self.serve(Core())
        self.core.access_lifetime = 60  # So that refreshes fall inside the measurement.
        with open(self.folder / "large", "wb") as file:
            file.truncate(LARGE_SIZE)
        port = free_port()
        self.backend = f"http://127.0.0.1:{port}"
        server = f"""keepalive_requests 100000000; sendfile on; server {{ listen 127.0.0.1:{port} backlog=4096;
            location / {{ return 200 "{"x" * BODY_SIZE}"; }}
            location /api/v01/auth/ {{ proxy_pass {self.core.url}; }}
            location /api/v01/system/ {{ proxy_pass {self.core.url}; }}
            location = /large {{ root {self.folder}; }}
            location = /ws {{ proxy_pass {self.sockets.url}; proxy_http_version 1.1; proxy_read_timeout 1h;
                proxy_set_header Upgrade websocket; proxy_set_header Connection upgrade; }} }}"""
        self.enter_context(peers.nginx(self.folder, port, server))
        callbacks = [f"http://127.0.0.1:{port}/api/v01/auth/login_idp" for port in self._gateway_ports]
        callbacks += [f"http://127.0.0.1:{port}/callback" for port in (self._apache_port, self._envoy_port)]
        callbacks.append(f"http://127.0.0.1:{self._oauth2_proxy_port}/oauth2/callback")
        client = {"client_id": "bench", "client_secret": SECRET, "redirect_uris": callbacks}
        envoys = client | {"client_id": "envoy", "token_endpoint_auth_method": "client_secret_post"}
        self.issuer = self.enter_context(peers.oidc_provider(self.folder, [client, envoys]))

    async def serve(self, server):
        self.push_async_callback(server.stop)
        return await server.start()

    def plain_nginx(self):
        port = free_port()
        server = f"""keepalive_requests 100000000;
            upstream backend {{ server {self.backend.removeprefix("http://")};
                keepalive 64; keepalive_requests 100000000; }}
            server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass http://backend; proxy_http_version 1.1;
                proxy_set_header Connection ""; proxy_buffering off;
                proxy_buffer_size 256k; proxy_buffers 4 256k; }} }}"""
        with on_proxy_core():
            self.enter_context(peers.nginx(self.folder, port, server))
        return f"http://127.0.0.1:{port}"

    def apache(self):
        env = {"PORT": str(self._apache_port), "FOLDER": str(self.folder), "ISSUER": self.issuer}
        env |= {"SECRET": SECRET, "BACKEND": self.backend}
        command = ["setsid", peers.program("apache2"), "-f", HERE / "apache.conf", "-DFOREGROUND"]
        with on_proxy_core():
            self.enter_context(peers.running(command, self._apache_port, self.folder / "apache.log", env))
        return f"http://127.0.0.1:{self._apache_port}"

    def envoy(self):
        values = {"PORT": self._envoy_port, "ISSUER": self.issuer, "SECRET": SECRET}
        values |= {
            "ISSUER_PORT": self.issuer.rpartition(":")[2],
            "BACKEND_PORT": self.backend.rpartition(":")[2],
        }
        text = Template((HERE / "envoy.yaml").read_text()).substitute(values)
        with on_proxy_core():
            self.enter_context(peers.envoy(self.folder, self._envoy_port, text))
        return f"http://127.0.0.1:{self._envoy_port}"

    def oauth2_proxy(self):
        url = f"http://127.0.0.1:{self._oauth2_proxy_port}"
        options = {
            "http-address": url,
            "redirect-url": f"{url}/oauth2/callback",
            "upstream": self.backend,
            "provider": "oidc",
            "oidc-issuer-url": self.issuer,
            "client-id": "bench",
            "client-secret": SECRET,
            "code-challenge-method": "S256",
            "email-domain": "*",
            "skip-provider-button": "true",
            "cookie-secret": SECRET[:32],
            "cookie-secure": "false",
            "session-cookie-minimal": "true",
            "request-logging": "false",
            "auth-logging": "false",
        }
        command = [
            peers.conda_program("oauth2-proxy"),
            *(f"--{name}={value}" for name, value in options.items()),
        ]
        with on_proxy_core():
            self.enter_context(
                peers.running(command, self._oauth2_proxy_port, self.folder / "oauth2-proxy.log")
            )
        return url

    async def with_tls(self, gateway):
        """Restarts a gateway, with its sessions, behind its own TLS listener. Gives its URL."""
        pair = Pair(self.folder, "listener")
        await gateway.stop_serving()
        gateway.configure(tls={"certificate_file": pair.certificate, "private_key_file": pair.key})
        await self.spawn(gateway)
        url, agent = gateway.url.replace("http:", "https:"), gateway.agent(ssl=pair.trusting())
        await eventually(lambda: agent.gets(200, f"{url}/_gateway/readyz"))
        return url

    def prepare(self, providers=(), **changes):
        port = self._gateway_ports.pop()
        provider = {"name": "idp", "protocol": "oidc", "token_issuer": self.issuer, "client_id": "bench"}
        provider |= {
            "client_secret": SECRET,
            "user_creation_rules": [{"rule": "true", "user_profile": "admin"}],
        }
        settings = {
            "port": port,
            "upstream": self.backend,
            "access_log": False,
            "providers": [provider, *providers],
        }
        # Every login here comes from one address.
        settings["limits"] = {"login_rate": 10**6, "pending_logins_per_address": 10**4}
        gateway = Gateway(self.folder / str(port), settings | {"shutdown_grace": 0} | changes)
        self.push_async_callback(gateway.stop)
        return gateway

    async def spawn(self, gateway):
        with on_proxy_core():
            gateway.launch()
        return await gateway.ready()

    async def log_in(self, url, path="/_gateway/start/idp"):
        """Through the real provider's forms, as a browser would. Gives the session's Cookie header."""
        # Envoy's cookies are Secure.
        agent = Agent(url, secure_origin=url)
        async with agent.session:
            assert await agent.status("/api/v01/data") in (302, 401), (
                f"{url} lets in a request with no session"
            )
            agent.session.cookie_jar.clear()
            page = await agent.visit(path)
            while page.url.startswith(self.issuer):
                form = page.page.forms[0]
                fields = dict(form.fields) | {"login": "ada", "password": "any"}
                page = await agent.post(
                    urljoin(page.url, form.action), data=fields, headers=PAGE, follow=True
                )
            if "/_gateway/handover" in page.url:
                page = await agent.get("/api/v01/data")
            assert (page.status, len(page.body)) == (200, BODY_SIZE), page.text
            cookies = {name: value for name, value in agent.cookies.items() if name in SESSION_COOKIES}
            agent.session.cookie_jar.clear()
            forged = "; ".join(f"{name}={value.swapcase()[::-1]}" for name, value in cookies.items())
            status = await agent.status("/api/v01/data", headers={"Cookie": forged})
            assert status in (302, 401), f"{url} lets in a request with a forged session"
            return {"Cookie": "; ".join(f"{name}={value}" for name, value in cookies.items())}

    async def wrk(self, case, seconds=None, connections=CONNECTIONS):
        lines = self.folder / "headers"
        lines.write_text(
            "".join("\t".join(map(": ".join, (BROWSER | each).items())) + "\n" for each in case.headers)
        )
        command = [
            peers.program("wrk"),
            "-t1",
            f"-c{connections}",
            f"-d{seconds or self.seconds}s",
            "--timeout",
            "10s",
        ]
        command += ["-s", HERE / "load.lua", case.url, "--", lines, str(case.size), case.path, case.posts]
        process = await asyncio.create_subprocess_exec(*map(str, command), stdout=asyncio.subprocess.PIPE)
        result = json.loads((await process.communicate())[0].splitlines()[-1])
        assert result.pop("wrong") == 0 and result["rate"], (
            f"not every reply of {case.url} was the backend's 200"
        )
        return result

    async def interleaved(self, measures, rounds=None):
        """Each measure once in every round, so that a slow minute of the machine falls on all alike."""
        results = {name: [] for name in measures}
        for _ in range(rounds or self.rounds):
            for name, measure in measures.items():
                results[name].append(await measure())
        return {name: medians(rounds) for name, rounds in results.items()}
