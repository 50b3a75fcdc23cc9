ROUTES = [{"path": "/health", "public": True}, {"path": "/admin/*", "rule": "user.is_system"}]
ROUTES.append({"path": "/read/*", "rule": "request.method != 'POST'"})
AUTH = "/_gateway/auth"


async def test_the_original_request_is_believed_only_from_a_trusted_proxy_in_one_header(start):
    gateway = await start(routes=ROUTES, trusted_proxies=["127.0.0.2"])
    cookie = [("Cookie", (await gateway.login()).cookie_header)]
    proxy, stranger = gateway.agent(address="127.0.0.2"), gateway.agent()

    def uri(value):
        return [("X-Forwarded-Uri", value)]

    cases = [
        (proxy, uri("/health"), 200),
        (proxy, uri("/x?/health"), 401),
        (proxy, uri("/x#/health"), 403),
        (proxy, uri("/x") + cookie, 200),
        (proxy, uri("/health/../admin/x") + cookie, 403),
        (proxy, uri("https://a/admin/x") + cookie, 403),
        (proxy, uri("/x") + uri("/admin/x") + cookie, 403),
        (proxy, [("X-Original-URI", "/x"), *cookie], 403),
        (proxy, [*uri("/read/a"), *cookie, ("X-Forwarded-Method", "GET")], 200),
        (proxy, [*uri("/read/a"), *cookie, ("X-Forwarded-Method", "post")], 403),
        (proxy, uri("/read/a") + cookie, 403),
        (proxy, [*uri("/ws"), *cookie, ("Sec-WebSocket-Key", "k"), ("Origin", "https://evil.example")], 403),
        (stranger, uri("/health"), 403),
        (stranger, uri("/x") + cookie, 403),
    ]
    assert [await agent.status(AUTH, headers=headers) for agent, headers, _ in cases] == [
        status for *_, status in cases
    ]


async def test_without_rules_a_session_is_enough_and_no_credential_is_echoed(start):
    gateway = await start(routes=ROUTES[:1], forward_auth={"clean_credentials": True})
    assert await gateway.agent().status(AUTH, headers={"X-Forwarded-Uri": "/health"}) == 401
    reply = await (await gateway.login()).get(AUTH)
    assert (reply.status, reply.headers["X-Auth-Request-User"]) == (200, "ada@example.com")
    assert "X-Clean-Cookie" not in reply.headers


async def test_every_identity_header_is_sent_even_when_empty(start, idp):
    idp.person = {"sub": "X-Auth-Request-Email: x"}
    reply = await (await (await start()).login()).get(AUTH)
    assert [reply.headers[f"X-Auth-Request-{name}"] for name in ("Email", "Groups", "Groups-Overage")] == [
        ""
    ] * 3


async def test_the_headers_of_ingress_nginx_and_a_redirect_for_traefik(start):
    names = {"uri_header": "X-Original-URL", "method_header": "X-Original-Method"}
    gateway = await start(routes=ROUTES, trusted_proxies=["127.0.0.1"], forward_auth=names)
    agent, page = gateway.agent(), {"Accept": "text/html", "X-Forwarded-Uri": "/health"}
    assert await agent.status(AUTH, headers={"X-Original-URL": f"{gateway.url}/health"}) == 200
    for query, status in (("", 401), ("?redirect=true", 302)):
        reply = await agent.get(AUTH + query, headers=page | {"X-Original-URL": f"{gateway.url}/a?b=c&d"})
        assert reply.status == status and reply.location.endswith("%2Fa%3Fb%3Dc%26d")


async def test_the_host_of_a_whole_url_is_not_the_clients_to_change(start):
    routes = [{"path": "/*", "rule": "request.host == 'wiki.test'"}]
    gateway = await start(
        routes=routes, trusted_proxies=["127.0.0.1"], forward_auth={"uri_header": "X-Original-URL"}
    )
    agent = await gateway.login()
    for real, claimed, status in (("admin.test", "wiki.test", 403), ("Wiki.test.:8443", "admin.test", 200)):
        headers = {"X-Original-URL": f"https://{real}/x", "X-Forwarded-Host": claimed}
        assert await agent.status(AUTH, headers=headers) == status


async def test_forward_auth_does_not_answer_at_a_whole_url(start):
    gateway = await start()
    head = (
        f"GET http://a{AUTH} HTTP/1.1\r\nHost: a\r\nCookie: {(await gateway.login()).cookie_header}\r\n\r\n"
    )
    assert (await gateway.raw(head.encode())).startswith(b"HTTP/1.1 400")
