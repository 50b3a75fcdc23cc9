"""The HTTP side: routes, pages, the core's login API, the console and the server."""
