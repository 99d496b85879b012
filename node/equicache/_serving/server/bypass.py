"""Requests that bypass the cache, and what their answers mean for the store."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from urllib.parse import urlsplit

from aiohttp import web
from msgspec import structs
from multidict import CIMultiDict

from equicache._serving.fill.sources import Sources
from equicache._serving.http import fields, requests
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.routing.route import Route
from equicache._serving.routing.router import Router
from equicache._serving.storage.store import Store
from equicache._serving.upstream.origin_client import ClientGoneError, OriginClient
from equicache._serving.upstream.response import UpstreamResponse
from equicache._serving.upstream.session import FAILURES

CLIENT_READ_S = 60.0
MAX_REPEATABLE_BYTES = 2**16  # A request's body up to this size is held, to be sent again.
_SAFE = ("GET", "HEAD", "OPTIONS", "TRACE")


class Bypasser:
    """Forwards a request to the origin. The answer is not stored, but may change what is."""

    def __init__(
        self,
        router: Router,
        store: Store,
        origin: OriginClient,
        sources: Sources,
        invalidate: Callable[[list[Route]], Awaitable[None]],
    ) -> None:
        """`invalidate` reaches the whole group."""
        self._router, self._store, self._origin = router, store, origin
        self._sources, self._invalidate = sources, invalidate

    async def forward(
        self, request: web.BaseRequest, route: Route, headers: Headers
    ) -> UpstreamResponse:
        if request.method not in ("GET", "HEAD") or requests.has_credentials(headers):
            # The answer is this client's alone, and its cookie may be a login.
            route = structs.replace(route, rule=structs.replace(route.rule, ignore_set_cookie=None))
        if _expects_continue(request):
            headers = CIMultiDict(headers, Expect="100-continue")
        invalidations = self._store.invalidations
        response = await self._origin.fetch(route, headers, request.method, await _body_of(request))
        if request.method not in _SAFE and response.head.status < 400:  # RFC 9111, 4.4
            changed = [route, *self._also_changed(request, route, response.head)]
            await self._invalidate([other for other in changed if not other.rule.immutable])
        elif request.method == "HEAD" and _may_update_the_store(route, headers):
            self._sources.marks.note_version(route, response.head)
            # After an invalidation, an answer that was already on its way proves nothing.
            may_renew = self._store.invalidations == invalidations
            self._update_from_head(route, headers, response, may_renew=may_renew)
        return response

    def _update_from_head(
        self, route: Route, headers: Headers, answer: UpstreamResponse, *, may_renew: bool
    ) -> None:
        """The answer to a HEAD renews a stored response, or shows it outdated (RFC 9111, 4.3.5)."""
        store, head = self._store, answer.head
        entry = store.find(route.key, headers) or store.find_outline(route.key, headers)
        if entry is None or not (head.status == 200 or head.is_gone):
            return
        renewed = self._origin.confirmed(route, entry.head, answer, headers)
        alike = head.status == entry.head.status and head.length in (None, entry.head.length)
        if renewed is None or not alike:
            self._store.remove_variant(entry)
        elif may_renew and head.has_validator:  # An equal length alone proves nothing.
            self._store.refresh(replace(entry, head=renewed))

    def _also_changed(self, request: web.BaseRequest, route: Route, head: Head) -> list[Route]:
        """Return what Location and Content-Location name, at the same origin or at this node."""
        routes = []
        for location in filter(None, (head.get("location"), head.get("content-location"))):
            target = route.origin.local(location, route.target)
            if target is not None and not route.upstream.is_origin:
                target = route.upstream.path_to(route.origin.url + target)
            if target is None:
                target = _target_at_host(location, request.headers.get("Host"))
            other = self._router.route(target.partition("#")[0]) if target else None
            if other is not None and other.upstream is route.upstream:
                routes.append(other)
        return routes


def _target_at_host(url: str, host: str | None) -> str | None:
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.netloc == host:
            return f"{parts.path}?{parts.query}" if parts.query else parts.path
    return None


def _may_update_the_store(route: Route, headers: Headers) -> bool:
    if route.rule.immutable or "no-store" in fields.directives(headers):
        return False
    if not route.upstream.is_origin and requests.api_keys(headers):
        return False
    return not any(name in headers for name in requests.CREDENTIALS)


def _expects_continue(request: web.BaseRequest) -> bool:
    expects = request.headers.get("Expect", "").lower() == "100-continue"
    return expects and request.version >= (1, 1) and request.body_exists


async def _body_of(request: web.BaseRequest) -> bytes | AsyncGenerator[bytes] | None:
    """Return a small body whole, and any other as it arrives."""
    if not request.body_exists:
        return None
    is_small = request.content_length is not None and request.content_length <= MAX_REPEATABLE_BYTES
    if is_small and not _expects_continue(request):
        return b"".join([chunk async for chunk in _chunks_of(request)])
    return _chunks_of(request)


async def _chunks_of(request: web.BaseRequest) -> AsyncGenerator[bytes]:
    try:
        if _expects_continue(request):  # The body is first read when the origin is ready for it.
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            request.writer.output_size = 0  # Otherwise aiohttp takes the response as begun.
        while chunk := await asyncio.wait_for(request.content.readany(), CLIENT_READ_S):
            yield chunk
    except FAILURES as error:
        raise ClientGoneError from error
