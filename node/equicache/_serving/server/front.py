"""Where a request goes first: to the peer handler, to one of the node's own pages, or the proxy."""

import time

from aiohttp import web

from equicache._serving.http.cache_status import CacheStatus
from equicache._serving.metrics import Meter
from equicache._serving.routing.router import Router
from equicache._serving.server import writer
from equicache._serving.server.own_pages import OwnPages
from equicache._serving.server.peer_handler import PeerHandler
from equicache._serving.server.proxy import Proxy
from equicache._serving.upstream.peer_protocol import ASKER


class Front:
    """Handles every request that the fast path has not answered, and counts the clients'."""

    def __init__(
        self,
        status: CacheStatus,
        router: Router,
        proxy: Proxy,
        peer_handler: PeerHandler,
        own_pages: OwnPages | None,
        meter: Meter,
    ) -> None:
        self._status, self._router, self._meter = status, router, meter
        self._proxy, self._peer_handler, self._own_pages = proxy, peer_handler, own_pages

    async def handle(self, raw: web.BaseRequest) -> web.StreamResponse:
        started, target = time.perf_counter(), raw.raw_path
        if raw.method == "CONNECT" or not target.isprintable():
            return self._refuse()
        if ASKER in raw.headers:
            return await self._peer_handler.answer(raw, self._router.key_for_peer(target))
        if self._own_pages is not None and (page := self._own_pages.answer(raw)) is not None:
            return page
        if (route := self._router.route(target)) is None:
            return self._refuse()

        answer = await self._proxy.answer(raw, route)
        response, size, source = answer.sent.response, answer.sent.size, answer.source
        meter, seconds = self._meter, time.perf_counter() - started
        meter.count(source, size, seconds)
        meter.count_traffic(route.upstream, answer.came_from, size, answer.uncached)
        if meter.log is not None:
            status = response.status
            meter.log.add(raw.remote, raw.method, route.label, status, size, source, seconds)
        return response

    def _refuse(self) -> web.StreamResponse:
        return writer.error_response(400, self._router.refusal, self._status.refused()).response
