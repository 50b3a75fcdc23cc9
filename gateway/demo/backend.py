"""The sample backend. It believes nothing but the signed assertion."""

from html import escape

from aiohttp import web

from gateway.demo.page import page
from gateway.verify import HEADER, InvalidAssertion, Verifier


def backend(gateway_url: str, own_url: str) -> web.Application:
    verifier = Verifier(gateway_url, audience=own_url)

    async def show(request: web.Request) -> web.Response:
        try:
            user = await verifier.verify_async(request.headers.get(HEADER))
        except InvalidAssertion as error:
            return web.json_response({"error": str(error)}, status=401)
        if "text/html" not in request.headers.get("Accept", ""):
            return web.json_response({"path": request.raw_path, "identity": user})
        names = ("username", "email", "groups", "provider", "user_profile", "is_system")
        values = {name: ", ".join(user[name]) if name == "groups" else user[name] for name in names}
        rows = "".join(f"<dt>{name}</dt><dd>{escape(str(value))}</dd>" for name, value in values.items())
        return page(
            gateway_url,
            f"Hello, {user['username']}",
            f"<p>The backend got <code>{escape(request.raw_path)}</code> and verified this identity.</p>"
            f'<dl class="reference">{rows}</dl><ul class="choices">'
            '<li><a class="button quiet" href="/system/settings">A page for system users</a></li>'
            '<li><a class="button quiet" href="/_gateway/admin">The console</a></li>'
            '<li><a class="button" href="/_gateway/logout">Sign out</a></li></ul>',
        )

    app = web.Application()
    app.router.add_route("*", "/{path:.*}", show)
    return app
