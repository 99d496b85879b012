"""A response from the origin or a peer, whose body is still to be read."""

import contextlib
import time
from collections.abc import AsyncGenerator, Callable
from dataclasses import dataclass
from enum import Enum, auto

import aiohttp
import xxhash

from equicache._serving.http.cacheability import Arrival
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.storage.spool import SpoolFile

Body = Callable[[int, int | None], AsyncGenerator[bytes]]  # from an offset to another, or the end


class Source(Enum):
    """Where a body comes from, and who vouches for it."""

    ORIGIN = auto()
    PEER = auto()  # The head and the body rest on the peer's word.
    PEER_VALIDATED = auto()  # a peer's stale copy, whose validator the origin has confirmed
    PEER_VERIFIED = auto()  # The head is the origin's, and the body has the origin's digest.

    @property
    def is_peer_hit(self) -> bool:
        """Whether the origin was sent no GET, and so never saw the client's own request."""
        return self in (Source.PEER, Source.PEER_VERIFIED)

    @property
    def is_unverified(self) -> bool:
        """Whether a peer could have sent any bytes that it liked."""
        return self in (Source.PEER, Source.PEER_VALIDATED)


@dataclass(slots=True)
class UpstreamResponse:
    """A head, and the body as it arrives. Close it to give the connection back."""

    head: Head
    raw: aiohttp.ClientResponse
    headers: Headers  # as they came, with those that are kept from redirects
    chunks: AsyncGenerator[bytes]
    arrival: Arrival
    source: Source = Source.ORIGIN
    peer: str | None = None  # that sends the body
    spooled: SpoolFile | None = None  # A large verified body is here, and not in `chunks`.
    redirect_lifetime: int | None = None  # See `redirects.Reply`.
    is_opening: bool = False  # It answers `slices.opening_range`, and not the client's own range.
    shows_outline: bool = False  # The object is to be had in slices. The body is at most one.
    counts: "ByteCounts | None" = None  # of a peer's body, so far

    async def close(self) -> None:
        await self.chunks.aclose()
        self.raw.release()


async def at_once(body: bytes) -> AsyncGenerator[bytes]:
    if body:
        yield body


def no_body(_start: int, _end: int | None) -> AsyncGenerator[bytes]:
    return at_once(b"")


async def between(
    chunks: AsyncGenerator[bytes], start: int, end: int | None
) -> AsyncGenerator[bytes]:
    """Yield only these bytes of a body, and read no further."""
    offset = 0
    async with contextlib.aclosing(chunks):
        async for chunk in chunks:
            if wanted := cut(chunk, offset, start, end):
                yield wanted
            offset += len(chunk)
            if end is not None and offset >= end:
                return


def cut(chunk: bytes, offset: int, start: int, end: int | None) -> bytes:
    """Return the part of a chunk at `offset` that lies between two other offsets."""
    return chunk[max(0, start - offset) : None if end is None else max(0, end - offset)]


class ByteCounts:
    """The bytes of one body that a peer has sent, and what was asked of the origin beside it."""

    def __init__(self) -> None:
        self.from_peer = self.from_origin = self.origin_requests = 0


class Stopwatch:
    """Times a body, without the waits for its own readers."""

    _LONGEST_WORK_S = 0.005  # for one chunk. The rest of a longer pause is such a wait.

    def __init__(self) -> None:
        self._started = self._paused_at = time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def pause(self) -> None:
        self._paused_at = time.monotonic()

    def resume(self) -> None:
        self._started += max(0.0, time.monotonic() - self._paused_at - self._LONGEST_WORK_S)


class Progress:
    """Which bytes of a body a reader has had, so that another source can go on from there."""

    def __init__(self, start: int) -> None:
        self.start = self.offset = start
        self.digest = xxhash.xxh3_128()

    def add(self, chunk: bytes) -> None:
        self.digest.update(chunk)
        self.offset += len(chunk)

    def copy(self) -> "Progress":
        other = Progress(self.start)
        other.offset, other.digest = self.offset, self.digest.copy()
        return other
