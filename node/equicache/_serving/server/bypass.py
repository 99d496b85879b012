"""Requests that go straight to the origin, and what their answers mean for the store."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from urllib.parse import urlsplit

from aiohttp import web

from equicache._serving.http import fields, requests
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.storage.store import Store
from equicache._serving.upstream.origin_client import FAILURES, ClientGoneError, Fetched, Upstream

CLIENT_READ_S = 60.0
MAX_REPEATABLE_BYTES = 2**16  # A request's body up to this size is held, to be sent again.
_SAFE = ("GET", "HEAD", "OPTIONS", "TRACE")


class Passage:
    def __init__(
        self, store: Store, upstream: Upstream, invalidate: Callable[[list[str]], Awaitable[None]]
    ) -> None:
        self.origin = upstream.origin
        self._store, self._upstream, self._invalidate = store, upstream, invalidate

    async def forward(self, request: web.BaseRequest, target: str, headers: Headers) -> Fetched:
        if request.headers.get("Expect", "").lower() == "100-continue" and request.version >= (
            1,
            1,
        ):
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            request.writer.output_size = 0
        body: bytes | AsyncGenerator[bytes] | None = None
        if request.body_exists:
            body = _body_of(request)
            if (
                request.content_length is not None
                and request.content_length <= MAX_REPEATABLE_BYTES
            ):
                body = b"".join([chunk async for chunk in body])
        fetched = await self._upstream.fetch(target, headers, request.method, body)
        if request.method not in _SAFE and fetched.head.status < 400:
            await self._invalidate([target, *self._also_changed(request, target, fetched.head)])
        elif request.method == "HEAD" and _for_the_store(headers):
            self._compare(target, headers, fetched)
        return fetched

    def _compare(self, target: str, headers: Headers, fetched: Fetched) -> None:
        """The answer to a HEAD renews a stored response, or shows it outdated (RFC 9111, 4.3.5)."""
        stored, head = self._store.find(target, headers), fetched.head
        if stored is None or head.status not in (200, 404, 410):
            return
        renewed = self._upstream.confirmed(stored.head, fetched, headers)
        if (
            not renewed
            or head.status != stored.head.status
            or head.length not in (None, stored.size)
        ):
            self._store.remove_variant(stored)
        elif head.checkable:  # An equal length alone proves nothing.
            self._store.refresh(replace(stored, head=renewed))

    def _also_changed(self, request: web.BaseRequest, target: str, head: Head) -> list[str]:
        """Return the targets of Location and Content-Location, if they are the origin's or ours."""
        targets = []
        for location in filter(None, map(head.get, ("location", "content-location"))):
            found = self.origin.local(location, target)
            with suppress(ValueError):
                parts = urlsplit(location)
                if found is None and parts.netloc == request.headers.get("Host"):
                    found = parts.path + (parts.query and f"?{parts.query}")
            targets += [found.partition("#")[0]] if found else []
        return targets


def _for_the_store(headers: Headers) -> bool:
    anonymous = not any(name in headers for name in requests.CREDENTIALS)
    return anonymous and "no-store" not in fields.directives(headers)


async def _body_of(request: web.BaseRequest) -> AsyncGenerator[bytes]:
    try:
        while chunk := await asyncio.wait_for(request.content.readany(), CLIENT_READ_S):
            yield chunk
    except FAILURES as error:
        raise ClientGoneError from error
