"""Headers that a server turns into a path, a method or an address never arrive from a client."""

from pathlib import Path

import pytest

from tests.support import peers
from tests.support.harness import COMMAND, free_port

ROUTES = [{"path": "/static/*", "public": True}]
RESERVED = (
    "SCRIPT_NAME Script-Name script.name PATH_INFO REQUEST_METHOD REQUEST_URI QUERY_STRING REMOTE_ADDR REMOTE_USER "
    "SERVER_NAME CONTENT_TYPE CONTENT_LENGTH SCRIPT_FILENAME DOCUMENT_ROOT PHP_VALUE PHP_ADMIN_VALUE UWSGI_SCHEME "
    "UWSGI_FILE HTTP_X_ORIGINAL_URL X-Script-Name X-Scheme X-Original-URL X_Rewrite_URL UNENCODED_URL X-ARR-SSL "
    "X-ARR-ClientCert MS-ASPNETCORE-USER ssl_client_cert ssl_session_id Client-IP X-Cluster-Client-IP X-Host"
).split()


@pytest.fixture
def gunicorn(tmp_path):
    port = free_port()
    command = [peers.program("gunicorn", Path(COMMAND).parent), "--bind", f"127.0.0.1:{port}"]
    command += ["--no-control-socket", "--pythonpath", peers.PEERS, "wsgi_app:app"]
    with peers.running(command, port, tmp_path / "gunicorn.log"):
        yield f"http://127.0.0.1:{port}"


async def test_script_name_does_not_change_the_path_that_gunicorn_serves(start, gunicorn):
    agent = (await start(upstream=gunicorn, routes=ROUTES)).agent()
    headers = {"SCRIPT_NAME": "/static"}
    direct = await agent.get(f"{gunicorn}/static/admin/users", headers=headers)
    assert direct.json["path"] == "/admin/users"
    proxied = await agent.get("/static/admin/users", headers=headers)
    assert proxied.json["path"] == "/static/admin/users"


async def test_reserved_headers_do_not_arrive(start, backend):
    agent = (await start(routes=ROUTES)).agent()
    assert await agent.status("/static/a", headers=dict.fromkeys(RESERVED, "forged")) == 200
    assert [name for name, value in backend.last.headers.items() if value == "forged"] == []


async def test_an_applications_own_headers_arrive(start, backend):
    names = [
        "api_key",
        "document_id",
        "redirect_uri",
        "server_id",
        "Content-Type",
        "Server-Name",
        "X-Original-Filename",
    ]
    await (await start(routes=ROUTES)).agent().get("/static/a", headers=dict.fromkeys(names, "own"))
    assert [name for name, value in backend.last.headers.items() if value == "own"] == names


@pytest.mark.parametrize(
    ("header", "status"),
    [
        ({"SCRIPT_NAME": "/static"}, 403),
        ({"X-Original-URL": "/admin"}, 403),
        ({"x.rewrite.url": "/admin"}, 403),
        ({"X-Original-URL": "https://a.example/static/admin?b"}, 200),
    ],
)
async def test_forward_auth_refuses_a_header_that_names_another_path(start, header, status):
    agent = (await start(routes=ROUTES, trusted_proxies=["127.0.0.1"])).agent()
    asked = {"X-Forwarded-Uri": "/static/admin?b"}
    assert await agent.status("/_gateway/auth", headers=asked | header) == status
