"""Real HAProxy, with the file that we ship."""

from pathlib import Path

from tests.support import peers
from tests.support.harness import ROOT


def haproxy(folder, port, gateway_port, pair):
    """A context manager. Only the addresses and the certificate change: both nodes are the one gateway."""
    certificate = folder / "haproxy.pem"
    certificate.write_text(Path(pair.certificate).read_text() + Path(pair.key).read_text())
    text = (ROOT / "deploy" / "haproxy" / "haproxy.cfg").read_text()
    for shipped, ours in {
        "bind :443": f"bind 127.0.0.1:{port}",
        "/etc/ssl/apio.pem": str(certificate),
        "127.0.0.1:8080": f"127.0.0.1:{gateway_port}",
        "127.0.0.1:8081": f"127.0.0.1:{gateway_port}",
    }.items():
        assert shipped in text, f"haproxy.cfg no longer has {shipped!r}, which this test replaces"
        text = text.replace(shipped, ours)
    (path := folder / "haproxy.cfg").write_text(text)
    return peers.running([peers.program("haproxy"), "-db", "-f", path], port, folder / "haproxy.log")
