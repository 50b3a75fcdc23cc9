"""Runs a file of deploy/ in its real proxy, with only its addresses and paths changed."""

import asyncio
import re
import ssl
from contextlib import ExitStack, suppress
from pathlib import Path

import yaml

from tests.support import peers
from tests.support.certificates import Pair
from tests.support.harness import ROOT, eventually, free_port, status_of

DEPLOY = ROOT / "deploy"
#: These ask the gateway about each request, and forward it to the backend themselves.
FORWARD_AUTH = ["nginx/forward-auth.conf", "caddy/Caddyfile", "envoy/envoy.yaml", "traefik/forward-auth.yaml"]
#: These pass every request to the gateway.
BALANCERS = [
    "nginx/front.conf",
    "haproxy/haproxy.cfg",
    "docker/Caddyfile",
    "traefik/front.yaml",
    "kubernetes/gateway.yaml",
]
FRONT_PROXIES = FORWARD_AUTH + BALANCERS
#: Not the proxy's own 127.0.0.1, so that a test can tell whose address arrived.
CLIENT_ADDRESS = "127.0.0.7"


class FrontProxy:
    """Its address is known before it starts, since the gateway's public_url needs it."""

    def __init__(self, name, folder):
        self.name, self.folder = name, folder
        self.port, self.pair = free_port(), Pair(folder, "front")
        self.url = f"https://127.0.0.1:{self.port}"
        self._log = folder / "front.log"
        self._tls = self.pair.trusting()
        self._running = ExitStack()

    async def __aenter__(self):
        return self

    async def __aexit__(self, *error):
        self._running.close()

    async def start(self, nodes, backend, edit=str):
        """A single node stands for both of the file's."""
        self._ports = {443: self.port, 8079: free_port(), 5000: backend.port}
        self._ports |= {8080: nodes[0].port, 8081: nodes[-1].port}
        run = {
            "nginx": self._nginx,
            "haproxy": self._haproxy,
            "envoy": self._envoy,
            "caddy": self._caddy,
            "docker": self._caddy,
            "traefik": self._traefik,
            "kubernetes": self._ingress,
        }[self.name.partition("/")[0]]
        running = run(edit(self._read(self.name)))
        # In a thread, so that nodes in this process can answer the first health checks.
        process = await asyncio.to_thread(self._running.enter_context, running)
        self._running.callback(process.kill)  # A graceful stop would wait for idle connections.
        await eventually(self._is_ready)

    @property
    def log(self):
        return self._log.read_text()

    def agent(self, gateway):
        agent = gateway.agent(ssl=False, address=CLIENT_ADDRESS)
        agent.base = self.url
        return agent

    async def send(self, target, headers=(), method="GET", body=""):
        """The status of a request that is sent exactly as it is given. `headers` are pairs."""
        headers = list(headers)
        if "Host" not in dict(headers):
            headers.insert(0, ("Host", f"127.0.0.1:{self.port}"))
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers)
        return await send_raw(
            self.port,
            f"{method} {target} HTTP/1.1\r\n{lines}\r\n{body}",
            ssl=self._tls,
            local_addr=(CLIENT_ADDRESS, 0),
        )

    async def _is_ready(self):
        # Traefik listens before it has read its routers and its certificate.
        with suppress(ssl.SSLError, ConnectionError):
            return await self.send("/_gateway/healthz") == 200

    def _read(self, name):
        text = (DEPLOY / name).read_text()
        text = text.replace("gateway1:8080", "127.0.0.1:8080").replace("gateway2:8080", "127.0.0.1:8081")
        text = re.sub(
            r"(127\.0\.0\.1:|port_value: )(\d+)",
            lambda found: f"{found[1]}{self._ports[int(found[2])]}",
            text,
        )
        text = text.replace("/etc/ssl/apio.crt", self.pair.certificate)
        text = text.replace("/etc/ssl/apio.key", self.pair.key)
        return re.sub("/etc/(ssl|traefik|nginx/snippets)", str(self.folder), text)

    def _write(self, name, text):
        (self.folder / name).write_text(text)
        return self.folder / name

    def _nginx(self, text):
        self._write("apio-headers.conf", self._read("nginx/apio-headers.conf"))
        return peers.nginx(
            self.folder, self.port, text.replace("listen 443", f"listen 127.0.0.1:{self.port}")
        )

    def _haproxy(self, text):
        self._write("apio.pem", Path(self.pair.certificate).read_text() + Path(self.pair.key).read_text())
        path = self._write("haproxy.cfg", text.replace("bind :443", f"bind 127.0.0.1:{self.port}"))
        return peers.running([peers.program("haproxy"), "-db", "-f", path], self.port, self._log)

    def _envoy(self, text):
        return peers.envoy(self.folder, self.port, text.replace("0.0.0.0", "127.0.0.1"))

    def _caddy(self, text):
        site = f"https://:{self.port} {{\nbind 127.0.0.1\ntls {self.pair.certificate} {self.pair.key}"
        text = text.replace("apio.example.com {", site).replace("{$PUBLIC_HOST} {", site)
        path = self._write("Caddyfile", "{\nadmin off\nauto_https off\n}\n" + text)
        homes = dict.fromkeys(("XDG_DATA_HOME", "XDG_CONFIG_HOME"), str(self.folder))
        return peers.running([peers.program("caddy"), "run", "--config", path], self.port, self._log, homes)

    def _traefik(self, text):
        install = yaml.safe_load(self._read("traefik/traefik.yaml"))
        install["entryPoints"]["websecure"]["address"] = f"127.0.0.1:{self.port}"
        install["providers"]["providersThrottleDuration"] = "10ms"
        self._write("apio.yaml", text)
        path = self._write("traefik.yaml", yaml.safe_dump(install))
        return peers.running([peers.conda_program("traefik"), "--configFile", path], self.port, self._log)

    def _ingress(self, text):
        """There is no cluster here, so Traefik reads the Ingresses' rules and middlewares from a file."""
        middlewares = {
            f"default-{each['metadata']['name']}": each["spec"]
            for each in yaml.safe_load_all(self._read("kubernetes/middlewares.yaml"))
        }
        routers = {
            each["metadata"]["name"]: _router_of(each)
            for each in yaml.safe_load_all(text)
            if each["kind"] == "Ingress"
        }
        pods = [{"url": f"http://127.0.0.1:{self._ports[port]}"} for port in (8080, 8081)]
        services = {"apio-gateway": {"loadBalancer": {"servers": pods}}}
        http = {"routers": routers, "middlewares": middlewares, "services": services}
        tls = {"certificates": [{"certFile": self.pair.certificate, "keyFile": self.pair.key}]}
        return self._traefik(yaml.safe_dump({"http": http, "tls": tls}))


def _router_of(ingress):
    """The router that Traefik's Ingress provider documents for these annotations, at any host."""
    options = {
        name.removeprefix("traefik.ingress.kubernetes.io/router."): value
        for name, value in ingress["metadata"].get("annotations", {}).items()
    }
    (rule,) = ingress["spec"]["rules"]
    (path,) = rule["http"]["paths"]
    matcher = options["pathmatcher"] if path["pathType"] == "ImplementationSpecific" else "PathPrefix"
    return {
        "rule": f"{matcher}(`{path['path']}`)",
        "priority": int(options.get("priority", 0)),
        "entryPoints": options.get("entrypoints", "websecure").split(","),
        "middlewares": re.findall("([^,]+)@kubernetescrd", options.get("middlewares", "")),
        "service": path["backend"]["service"]["name"],
    }


async def send_raw(port, request, **options):
    """The status of the reply."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port, **options)
    writer.write(request.encode())
    try:
        return status_of(await asyncio.wait_for(reader.readline(), 20))
    finally:
        writer.close()
