"""Where a request goes first: to the peer handler, to one of the node's own pages, or the proxy."""

import logging
import time

from aiohttp import web

from equicache._model.targets import is_plain_text
from equicache._serving.http import requests
from equicache._serving.http.cache_status import CacheStatus
from equicache._serving.http.hops import Via, forwards_left
from equicache._serving.metrics import Meter
from equicache._serving.routing.route import Route
from equicache._serving.routing.router import Router
from equicache._serving.server import last_hop, writer
from equicache._serving.server.answer import Answer
from equicache._serving.server.gateway import Gateway
from equicache._serving.server.own_pages import OwnPages
from equicache._serving.server.peer_handler import PeerHandler
from equicache._serving.server.proxy import Proxy
from equicache._serving.server.responder import Request
from equicache._serving.upstream.peer_protocol import ASKER
from equicache._serving.upstream.session import FAILURES

log = logging.getLogger("equicache")

_LOOP = "The request has come back to this cache: its origin leads here."


class Front:
    """Handles every request that the fast path has not answered, and counts the clients'."""

    def __init__(
        self,
        status: CacheStatus,
        router: Router,
        proxy: Proxy,
        gateway: Gateway,
        peer_handler: PeerHandler,
        own_pages: OwnPages | None,
        via: Via,
        meter: Meter,
    ) -> None:
        self._status, self._router, self._meter = status, router, meter
        self._proxy, self._gateway = proxy, gateway
        self._peer_handler, self._own_pages = peer_handler, own_pages
        self._via, self._has_logged_loop = via, False

    async def handle(self, raw: web.BaseRequest) -> web.StreamResponse:
        response = await self._dispatch(raw)
        writer.close_if_upload_refused(raw, response)
        return response

    async def _dispatch(self, raw: web.BaseRequest) -> web.StreamResponse:
        started, target = time.perf_counter(), raw.raw_path
        if raw.method == "CONNECT" or not is_plain_text(target):
            return self._refuse()
        is_loop = self._via.is_loop(raw.headers)
        if ASKER in raw.headers:
            key = self._router.key_for_peer(target)
            return await self._peer_handler.answer(raw, key, is_loop=is_loop)
        if is_loop:
            return self._refuse_loop()
        if forwards_left(raw.method, raw.headers) == 0:
            return last_hop.answer_itself(raw, self._status.refused())
        if self._own_pages is not None and (page := self._own_pages.answer(raw)) is not None:
            return page
        if (route := self._router.route(target)) is None:
            return self._refuse()

        answer = await self._answer(raw, route)
        response, size, source = answer.sent.response, answer.sent.size, answer.source
        meter, seconds = self._meter, time.perf_counter() - started
        meter.count(source, size, seconds)
        meter.count_traffic(route.upstream, answer.bytes_by_source, answer.uncached)
        if meter.log is not None:
            status = response.status
            meter.log.add(raw.remote, raw.method, route.label, status, size, source, seconds)
        return response

    async def _answer(self, raw: web.BaseRequest, route: Route) -> Answer:
        headers = requests.forwarded(raw.headers, raw.remote, has_prefix=bool(route.origin.prefix))
        if left := forwards_left(raw.method, raw.headers):
            headers["Max-Forwards"] = str(left - 1)
        handler = self._proxy if route.upstream.is_origin else self._gateway
        try:
            return await handler.answer(Request(raw, route, headers))
        except FAILURES as error:
            return self._proxy.failure(error)

    def _refuse_loop(self) -> web.StreamResponse:
        if not self._has_logged_loop:
            self._has_logged_loop = True
            log.warning("a request has come back: the origin or an upstream leads to this node")
        return writer.error_response(508, _LOOP, self._status.refused()).response

    def _refuse(self) -> web.StreamResponse:
        return writer.error_response(400, self._router.refusal, self._status.refused()).response
