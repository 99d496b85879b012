"""One slice on its way in, and the version of an object that it belongs to."""

import asyncio
from collections.abc import AsyncGenerator

from msgspec import Struct

from equicache._serving.http import slices
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey
from equicache._serving.http.ranges import Span
from equicache._serving.http.slices import SLICE_BYTES
from equicache._serving.routing.route import Route
from equicache._serving.storage.slice_index import SlicedObject
from equicache._serving.upstream.response import cut


class SliceRefusedError(ValueError):
    """The origin has answered, but not with these bytes of this version."""


class Version(Struct, frozen=True):
    """One version of a sliced object, and how to ask for its slices."""

    route: Route
    headers: Headers  # of a request for it, with nothing that is one client's own
    outline: CacheEntry
    wanted: int = 0  # how many of its bytes that request is for

    @property
    def head(self) -> Head:
        return self.outline.head

    @property
    def length(self) -> int:
        return self.head.body_size

    def key_at(self, offset: int) -> CacheKey:
        return self.route.key.slice(self.outline.version, offset // SLICE_BYTES)

    def slice_at(self, offset: int) -> Span:
        return slices.span_of(offset // SLICE_BYTES, self.length)

    def is_of(self, head: Head) -> bool:
        """Whether a response is this version, or a part of it."""
        is_same = slices.same_bytes(self.head, head, self.route.digest)
        return is_same and head.shareable and head.matches(self.headers)

    def is_in(self, answer: Head, span: Span) -> bool:
        """Whether a response has just these bytes of it."""
        return self.is_of(answer) and slices.span_carried(answer) == span


class SliceFetch:
    """A slice, or a piece of one. It stays in memory for as long as any reader has this object."""

    def __init__(self, span: Span, owner: SlicedObject | None) -> None:
        self.span = span
        self.owner = owner  # as the store had it at the start. An invalidation makes a new one.
        self.peer: str | None = None  # that sends it
        self.open_to_peers = False
        self.chunks: list[bytes] = []
        self._begun = self._ended = False
        self._error: BaseException | None = None
        self._changed = asyncio.Event()

    def begin(self, peer: str | None) -> None:
        self.peer, self._begun = peer, True
        self._notify()

    def append(self, chunk: bytes) -> None:
        self.chunks.append(chunk)
        self._notify()

    def end(self, error: BaseException | None) -> None:
        self._ended, self._error = True, error
        self._notify()

    async def wait_for_head(self) -> None:
        """Raises one of FAILURES if no source has agreed to send it."""
        while not self._begun:
            await self._wait()

    async def read(self, start: int, end: int) -> AsyncGenerator[bytes]:
        """The offsets count from the start of the object. Raises one of FAILURES."""
        offset, count = self.span[0], 0
        while offset < end:
            while count == len(self.chunks):
                await self._wait()
            chunk = self.chunks[count]
            if wanted := cut(chunk, offset, start, end):
                yield wanted
            offset, count = offset + len(chunk), count + 1

    async def _wait(self) -> None:
        if not self._ended:
            await self._changed.wait()
        elif isinstance(self._error, Exception):
            raise self._error
        else:
            raise ConnectionError("the slice broke off")

    def _notify(self) -> None:
        self._changed.set()
        self._changed.clear()
