"""The objects that a node means to fetch in the background."""

import asyncio

from equicache._serving.fill.expiring import ExpiringSet
from equicache._serving.http.fields import Headers
from equicache._serving.http.key import CacheKey
from equicache._serving.routing.route import Route

MAX_QUEUED = 100_000
MAX_QUEUED_BYTES = 2**25  # of targets and headers


class PrefetchQueue:
    """A bounded queue, the latest first. What does not fit is dropped."""

    def __init__(self) -> None:
        self._queued: dict[CacheKey, tuple[Route, int, Headers]] = {}  # each with its size, or 0
        self._bytes = 0
        self._backing_off = ExpiringSet(MAX_QUEUED)  # fingerprints
        self._added = asyncio.Event()

    def add(self, route: Route, size: int, headers: Headers) -> None:
        if len(self._queued) >= MAX_QUEUED or self._bytes >= MAX_QUEUED_BYTES:
            return
        if route.key not in self._queued and route.key.fingerprint not in self._backing_off:
            self._queued[route.key] = route, size, headers
            self._bytes += _text_size(route, headers)
            self._added.set()

    def back_off(self, key: CacheKey, seconds: float) -> None:
        """Do not queue this object for so long."""
        self._backing_off.add(key.fingerprint, seconds)

    async def take(self) -> tuple[Route, int, Headers]:
        await asyncio.sleep(0)  # The caller may skip very many in a row, so let other tasks run.
        while not self._queued:
            self._added.clear()
            await self._added.wait()
        _, (route, size, headers) = self._queued.popitem()
        self._bytes -= _text_size(route, headers)
        return route, size, headers


def _text_size(route: Route, headers: Headers) -> int:
    return len(route.target) + sum(len(name) + len(value) for name, value in headers.items())
