"""What `--upstreams` adds around the proxy: it withholds credentials, and follows pointers."""

import contextlib

from msgspec.structs import replace

from equicache._serving.fill.fetcher import Fetcher
from equicache._serving.http import requests
from equicache._serving.http.cache_status import Forward
from equicache._serving.http.not_stored import NotStored
from equicache._serving.routing import messages, registry
from equicache._serving.routing.pointers import OutdatedPointerError
from equicache._serving.server.answer import Answer
from equicache._serving.server.proxy import Proxy
from equicache._serving.server.responder import NeedsCredentialsError, Request


class Gateway:
    """Only what anybody may fetch is stored. So credentials are withheld, or else they bypass."""

    def __init__(self, proxy: Proxy, fetcher: Fetcher) -> None:
        self._proxy, self._fetcher = proxy, fetcher

    async def answer(self, request: Request) -> Answer:
        """Raises one of FAILURES."""
        raw, route, headers = request.raw, request.route, request.headers
        if headers.get("Authorization") == registry.ANONYMOUS:
            del headers["Authorization"]
        if raw.method not in ("GET", "HEAD") or raw.body_exists:
            return await self._proxy.answer(request)
        messages.shape_request(route, headers)
        if route.has_secret:
            return await self._proxy.bypass(request, Forward.BYPASS, NotStored.CREDENTIALS)
        if route.rule.anonymous:
            withholds = requests.has_credentials(headers)
            with contextlib.suppress(NeedsCredentialsError):
                return await self._from_cache(
                    Request(raw, route, requests.anonymous(headers), withholds)
                )
        elif not requests.api_keys(headers):
            return await self._from_cache(request)
        return await self._proxy.bypass(request, Forward.BYPASS, NotStored.CREDENTIALS)

    async def _from_cache(self, request: Request) -> Answer:
        answer = await self._past_pointer(request)
        if isinstance(answer.error, OutdatedPointerError):  # The branch has moved just now.
            request.headers["Cache-Control"] = "no-cache"
            answer = await self._past_pointer(request)
        return answer

    async def _past_pointer(self, request: Request) -> Answer:
        answer = await self._proxy.answer(request)
        if (pointer := answer.sent.pointer) is None:
            return answer
        route, headers = self._fetcher.follow(request.route, pointer), request.headers.copy()
        messages.shape_request(route, headers)
        try:
            return await self._proxy.answer(
                replace(request, route=route, headers=headers, pointer=pointer)
            )
        except OutdatedPointerError as error:  # It may come of a slice, too.
            return self._proxy.failure(error)
