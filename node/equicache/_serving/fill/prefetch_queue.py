"""The objects that a node means to fetch in the background."""

import asyncio

from equicache._serving.fill.expiring import ExpiringSet
from equicache._serving.http.fields import Headers
from equicache._serving.http.key import CacheKey
from equicache._serving.http.origin import Origin

MAX_QUEUED = 100_000
MAX_QUEUED_BYTES = 2**25  # of targets and headers


class PrefetchQueue:
    """A bounded queue, the latest first. What does not fit is dropped."""

    def __init__(self, origin: Origin) -> None:
        self._origin = origin
        self._queued: dict[CacheKey, tuple[int, Headers]] = {}  # each with its size, or 0
        self._bytes = 0
        self._backing_off = ExpiringSet(MAX_QUEUED)  # fingerprints
        self._added = asyncio.Event()

    def add(self, key: CacheKey, size: int, headers: Headers) -> None:
        # Injected demand can name anything, so check it as a client's target would be.
        if " " in key.target or self._origin.target_for(key.target) != key.target:
            return
        if len(self._queued) >= MAX_QUEUED or self._bytes >= MAX_QUEUED_BYTES:
            return
        if key not in self._queued and key.fingerprint not in self._backing_off:
            self._queued[key] = size, headers
            self._bytes += _text_size(key, headers)
            self._added.set()

    def back_off(self, key: CacheKey, seconds: float) -> None:
        """Do not queue this object for so long."""
        self._backing_off.add(key.fingerprint, seconds)

    async def take(self) -> tuple[CacheKey, int, Headers]:
        await asyncio.sleep(0)  # The caller may skip very many in a row, so let other tasks run.
        while not self._queued:
            self._added.clear()
            await self._added.wait()
        key, (size, headers) = self._queued.popitem()
        self._bytes -= _text_size(key, headers)
        return key, size, headers


def _text_size(key: CacheKey, headers: Headers) -> int:
    return len(key.target) + sum(len(name) + len(value) for name, value in headers.items())
