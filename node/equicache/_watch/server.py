"""`watch --listen`: serves the live page at `/`. Each connection carries one request."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator
from math import inf

from aiohttp import web

from equicache._runtime.web import listening
from equicache._watch.link import WatchLink
from equicache._watch.page.document import CONTENT_SECURITY_POLICY, render
from equicache._watch.state.watcher import Watcher

MAX_CONNECTIONS = 64  # A further one closes the oldest.
CONNECTION_S = 10.0  # for the request and the response together
RENDER_S = 0.2  # All requests within this time get the same page.
FIGURES_S = 0.5  # how long a request waits for Reports that are on their way
_FIGURES_CHECK_S = 0.05
_HEADERS = {
    "Content-Type": "text/html; charset=utf-8",
    "Content-Security-Policy": CONTENT_SECURITY_POLICY,
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}
_QUIET = logging.Logger("equicache.page", logging.CRITICAL)  # A bad request is the client's affair.


class _Page:
    """Answers requests for the page."""

    def __init__(self, watcher: Watcher, link: WatchLink) -> None:
        self._watcher, self._link = watcher, link
        self._body, self._rendered_at = b"", -inf

    async def handle(self, request: web.BaseRequest) -> web.Response:
        if request.method not in ("GET", "HEAD"):
            headers = {"Allow": "GET, HEAD"}
            response = web.Response(status=405, text="The page is read-only.\n", headers=headers)
        elif request.path != "/":
            response = web.Response(status=404, text="The live page is at /.\n")
        else:
            if request.method == "GET":
                await self._ask_for_figures()
            response = web.Response(body=self._render(), headers=_HEADERS)
        response.force_close()
        return response

    async def _ask_for_figures(self) -> None:
        watcher = self._watcher
        self._link.look()
        for _ in range(round(FIGURES_S / _FIGURES_CHECK_S)):
            in_vain = self._link.outage or watcher.too_large or not watcher.roster.live()
            if in_vain or watcher.survey():
                return
            await asyncio.sleep(_FIGURES_CHECK_S)

    def _render(self) -> bytes:
        if time.monotonic() - self._rendered_at >= RENDER_S:
            self._body = render(self._watcher, self._link.outage).encode()
            self._rendered_at = time.monotonic()
        return self._body


class _BoundedServer(web.Server):
    """Limits the number of connections, and how long each may last."""

    def __init__(self, page: _Page) -> None:
        super().__init__(page.handle, access_log=None, logger=_QUIET)
        self._open: dict[web.RequestHandler, tuple[asyncio.Transport, asyncio.TimerHandle]] = {}

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        timer = asyncio.get_running_loop().call_later(CONNECTION_S, transport.abort)
        self._open[handler] = (transport, timer)
        if len(self._open) > MAX_CONNECTIONS:
            oldest, its_timer = self._open.pop(next(iter(self._open)))
            its_timer.cancel()
            oldest.abort()

    def connection_lost(
        self, handler: web.RequestHandler, exc: BaseException | None = None
    ) -> None:
        super().connection_lost(handler, exc)
        if handler in self._open:
            _, timer = self._open.pop(handler)
            timer.cancel()


@contextlib.asynccontextmanager
async def serving(host: str, port: int, watcher: Watcher, link: WatchLink) -> AsyncIterator[int]:
    """Serve the page, and yield its port."""
    async with listening(_BoundedServer(_Page(watcher, link)), host, port) as bound:
        yield bound
