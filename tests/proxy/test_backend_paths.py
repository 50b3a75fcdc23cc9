"""A rule judges the path that the backend will really serve."""

import pytest

OPEN = {"path": "/*", "public": True}
ADMIN = {"path": "/admin/*", "rule": "user.is_system"}
CLIMBING = [
    "/../app/admin/x",
    "/%2e%2e/app/admin/x",
    "/%252e%252e/app/admin/x",
    "/..;/app/admin/x",
    "/a/../../app/admin/x",
    "/..\\app/admin/x",
    "/..%2fother",
    "/../_base_of_the_upstream_/x",
    "/../%ed%a0%80/x",
    "/..",
]


@pytest.mark.parametrize("routes", [[ADMIN, OPEN], []], ids=["with routes", "without routes"])
async def test_no_path_leaves_the_base_path_of_the_only_upstream(start, backend, routes):
    agent = await (await start(upstream=f"{backend.url}/app", routes=routes)).login()
    assert {path: await agent.status(path) for path in CLIMBING} == dict.fromkeys(CLIMBING, 400)


async def test_dot_segments_that_stay_inside_the_base_path_pass(start, backend):
    agent = (await start(upstream=f"{backend.url}/app", routes=[ADMIN, OPEN])).agent()
    assert (await agent.get("/a/../b")).json["target"] == "/app/a/../b"


@pytest.mark.parametrize("path", ["/open/admin/x", "/open/ADMIN/x", "/open/admin", "/open/a/../admin/x"])
async def test_a_rule_holds_under_a_prefix_that_is_stripped_for_the_same_upstream(start, path):
    gateway = await start(routes=[ADMIN, {"path": "/open/*", "public": True, "strip_prefix": True}])
    assert await gateway.agent().status("/open/x") == 200
    assert await gateway.agent().status(path) == 401
    assert await (await gateway.login()).status(path) == 403


async def test_a_rule_under_a_stripped_prefix_holds_without_that_prefix(start):
    guarded = {"path": "/v2/admin/*", "strip_prefix": "/v2", "rule": "user.is_system"}
    agent = await (await start(routes=[guarded])).login()
    assert await agent.status("/x") == 200
    assert await agent.status("/admin/x") == 403


async def test_a_rule_holds_through_another_upstream_of_the_same_server(start, backend):
    reports = {"path": "/reports/*", "upstream": "reports", "strip_prefix": True, "rule": "user.is_system"}
    upstreams = {"reports": {"url": f"{backend.url}/internal", "audience": "reports"}}
    agent = await (await start(upstreams=upstreams, routes=[reports])).login()
    assert await agent.status("/x") == 200
    assert await agent.status("/internal/x") == 403


async def test_two_prefixes_can_open_one_upstream_to_different_people(start):
    routes = [
        {"path": "/staff/*", "strip_prefix": True, "rule": "user.is_system"},
        {"path": "/guests/*", "strip_prefix": True, "public": True},
        {"path": "/*", "rule": "false"},
    ]
    assert await (await start(routes=routes)).agent().status("/guests/x") == 200


async def test_a_narrow_route_can_open_one_page_of_a_guarded_part(start):
    hook = {"path": "/hooks/admin/ping", "strip_prefix": "/hooks", "public": True}
    reply = await (await start(routes=[ADMIN, hook])).agent().get("/hooks/admin/ping")
    assert reply.json["target"] == "/admin/ping"
