"""The look of the demo's own pages."""

from html import escape

from aiohttp import web


def document(gateway_url: str, title: str, body: str) -> str:
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><link rel="icon" href="data:,">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="stylesheet" href="{gateway_url}/_gateway/static/style.css"><title>{escape(title)}</title>'
        f'<body class="door"><main class="card"><p class="site">Demo</p><h1>{escape(title)}</h1>{body}</main>'
    )


def page(gateway_url: str, title: str, body: str) -> web.Response:
    return web.Response(text=document(gateway_url, title, body), content_type="text/html")


def chooser(field: str, let_in: str, refused: str) -> str:
    return (
        '<p>Choose who you are.</p><form method="post">'
        f'<button name="{field}" value="{let_in}">{let_in} (is let in)</button>'
        f'<button class="quiet" name="{field}" value="{refused}">{refused} (is refused)</button></form>'
    )
