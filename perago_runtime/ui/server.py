"""Serving the pages. There is no sign-in, so all that guards them is here."""

from __future__ import annotations

import asyncio
import logging
import shlex
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Sequence
from contextlib import asynccontextmanager
from importlib import resources

import jinja2
from aiohttp import web
from aiohttp.typedefs import Handler

from perago_runtime.backends.choose import Backends
from perago_runtime.errors import NotFound, PeragoError, Unauthorized, Unavailable, UsageError
from perago_runtime.ports.names import Location, short
from perago_runtime.text import printable
from perago_runtime.ui import branches, runs
from perago_runtime.ui.links import url
from perago_runtime.ui.view import Asked, View
from perago_runtime.wording import counted, parts_words, to_json
from perago_runtime.workflows.runs.attention import Attention

PATIENCE = 30.0
LOOPBACK = ("localhost", "127.0.0.1", "::1")

PAGES: dict[str, tuple[Callable[[Asked], Awaitable[View]], str | None]] = {
    "/runs": (runs.runs, "runs.html"),
    "/attention": (runs.attention, None),
    "/runs/{id}": (runs.run, "run.html"),
    "/branches/{repository}/{branch}": (branches.branch, "branch.html"),
    "/commits/{repository}/{branch}/{commit}": (branches.commit, "commit.html"),
    "/files/{repository}/{branch}/{commit}": (branches.file, "file.html"),
}
"""Each has its JSON under /api."""

_STATIC = {"page.css": "text/css", "page.js": "text/javascript", "icon.svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class Site:
    def __init__(self, backends: Backends, locations: Sequence[Location], hosts: Collection[str]) -> None:
        self._backends = backends
        self._hosts = {host.lower() for host in (*LOOPBACK, *hosts)}
        self._attention = Attention(backends.orchestrator)
        self._templates = jinja2.Environment(
            loader=jinja2.PackageLoader(__package__),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            finalize=lambda value: printable(value, keep="\n\t") if type(value) is str else value,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        self._templates.globals |= {"url": url, "counted": counted, "locations": locations}
        words = {
            "short": short,
            "duration": runs.took,
            "parts": parts_words,
            "json": to_json,
            "quoted": shlex.quote,
        }
        self._templates.filters |= words

    @asynccontextmanager
    async def listening(self, host: str, port: int) -> AsyncIterator[list[tuple[str, int]]]:
        """Yields the addresses in use. A name can stand for several."""
        app = web.Application(middlewares=[self._guard])
        app.router.add_get("/", self._handler(*PAGES["/runs"]))
        for path, (view, template) in PAGES.items():
            app.router.add_get(f"/api{path}", self._handler(view, None))
            if template:
                app.router.add_get(path, self._handler(view, template))
        app.router.add_get("/static/{name}", _static)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1, handler_cancellation=True)
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, host, port).start()
            except OSError as error:
                raise UsageError(
                    f"Cannot listen on {host}:{port}: {error.strerror}. Choose another --listen."
                ) from None
            yield [address[:2] for address in runner.addresses]
        finally:
            await runner.cleanup()

    def _handler(self, view: Callable[[Asked], Awaitable[View]], template: str | None) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            asked = Asked(
                self._backends, self._attention, {**request.query, **request.match_info}, bool(template)
            )
            try:
                found = await asyncio.wait_for(view(asked), PATIENCE)
            except TimeoutError:
                raise Unavailable(f"The servers did not answer within {PATIENCE:g} s.") from None
            if template is None:
                return web.Response(text=to_json(found.json), content_type="application/json")
            return self._page(template, 200, **found.values)

        return handle

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            if self._is_addressed(request):
                response = await handler(request)
            else:
                response = web.Response(status=421, text="This is not one of our names. See --allow-host.\n")
        except web.HTTPException as error:
            words = "There is no such page." if error.status == 404 else "This page only shows things."
            response = self._problem(request, error.status, words)
        except PeragoError as error:
            is_servers = isinstance(error, Unavailable | Unauthorized)
            status = 503 if is_servers else 404 if isinstance(error, NotFound) else 400
            response = self._problem(request, status, error.describe())
        except Exception:
            logging.getLogger("perago").exception("A page could not be made.")
            response = self._problem(request, 500, "That went wrong. The log of `perago ui` says where.")
        response.headers.update(_HEADERS)
        return response

    def _is_addressed(self, request: web.Request) -> bool:
        """Or else any site could read the pages, by pointing a name of its own at this machine."""
        name = request.headers.get("Host", "").lower()
        name = name[1:].partition("]")[0] if name.startswith("[") else name.partition(":")[0]
        own = request.transport.get_extra_info("sockname")[0] if request.transport else None
        return bool(name) and name in (*self._hosts, own)

    def _problem(self, request: web.Request, status: int, words: str) -> web.Response:
        if request.path.startswith("/api/"):
            return web.json_response({"error": words}, status=status)
        return self._page("problem.html", status, words=words, code=status)

    def _page(self, template: str, status: int, /, **values: object) -> web.Response:
        text = self._templates.get_template(template).render(values)
        return web.Response(text=text, status=status, content_type="text/html")


async def _static(request: web.Request) -> web.Response:
    if (name := request.match_info["name"]) not in _STATIC:
        raise web.HTTPNotFound
    text = resources.files(__package__).joinpath("static", name).read_text(encoding="utf-8")
    return web.Response(text=text, content_type=_STATIC[name])
