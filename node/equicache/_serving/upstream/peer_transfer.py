"""A body from a peer, which the origin takes over if the peer fails or falls behind.

The peer is left only once the origin is ahead of it with the same version. Until then both send.
"""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import AsyncGenerator, Callable
from enum import Enum, auto
from functools import partial
from math import inf

import aiohttp

from equicache._cache.peers import line
from equicache._cache.peers.line import MIN_SAMPLE_BYTES, MIN_SAMPLE_S, Line
from equicache._cache.peers.peer import Peer
from equicache._serving.upstream.peer_protocol import ARRIVING
from equicache._serving.upstream.rescue import Rescue
from equicache._serving.upstream.response import Moved, Progress, Stopwatch
from equicache._serving.upstream.session import FAILURES
from equicache._serving.upstream.transport import ORIGIN_READ_S

MAX_RESCUES = 3  # that are tried while the peer is still sending
# Whatever `--peer-slowdown` says, a stored body must keep this pace after its first seconds.
FLOOR_BYTES_PER_S, FLOOR_AFTER_S = 2**14, 5.0
_UNKNOWN_REST_BYTES = 2**20  # at least, of a body without a length
_POLL_S = 0.05
_PACE_WINDOW_S = 1.0

Rest = Callable[[Progress, Moved], AsyncGenerator[bytes]]  # from the origin


class Ending(Enum):
    """What became of the peer's part."""

    COMPLETE = auto()
    OVERTAKEN = auto()  # It was slow.
    FAILED = auto()  # It broke off or fell silent.


class PeerTransfer:
    """Reads one response, and measures the peer's pace by it."""

    def __init__(
        self,
        response: aiohttp.ClientResponse,
        length: int | None,
        peer: Peer,
        origin: Line,
        rest: Rest,
        *,
        slowdown: float,
        head_s: float,
    ) -> None:
        """`head_s` is how long the peer took for its head."""
        self.moved, self.had = Moved(), Progress(0)
        self.ending: Ending | None = None
        self.is_arriving = ARRIVING in response.headers  # The peer is still fetching it itself.
        self._response, self._length, self._peer = response, length, peer
        self._origin, self._rest, self._slowdown, self._head_s = origin, rest, slowdown, head_s
        self._rescue: Rescue | None = None
        self._rescues = 0
        self._marks = deque([(0.0, 0)])  # seconds and bytes, over the last _PACE_WINDOW_S

    async def chunks(self) -> AsyncGenerator[bytes]:
        """Raises one of FAILURES if the peer has failed, and the origin cannot go on either."""
        stopwatch, last_byte_s = Stopwatch(), 0.0
        try:
            while self.ending is None:
                if chunk := await self._read():
                    self.had.add(chunk)
                    self.moved.from_peer += len(chunk)
                    stopwatch.pause()
                    yield chunk
                    stopwatch.resume()
                    last_byte_s = stopwatch.seconds
                if self.ending is None:
                    await self._watch(stopwatch.seconds, last_byte_s)
            self._note_pace(stopwatch.seconds)
            if self.ending is Ending.COMPLETE:
                return
            self._response.close()
            if self._rescue is None or self._rescue.has_failed:
                self._rescue = self._start_rescue()
            async with contextlib.aclosing(self._rescue.take_over()) as rest:
                async for chunk in rest:
                    self.had.add(chunk)
                    yield chunk
        finally:
            await self._drop_rescue()

    async def _read(self) -> bytes:
        """Return nothing if nothing comes for a moment, or if this sets the `ending`."""
        content = self._response.content
        try:
            if chunk := content.read_nowait():
                return chunk
            if not content.at_eof():
                async with asyncio.timeout(_POLL_S):
                    return await content.readany()
        except TimeoutError:
            return b""
        except FAILURES:
            self.ending = Ending.FAILED
            return b""
        self.ending = Ending.FAILED if self.had.offset < (self._length or 0) else Ending.COMPLETE
        return b""

    async def _watch(self, seconds: float, last_byte_s: float) -> None:
        """Start, drop or follow a rescue, by how the peer is doing after so many seconds."""
        self._marks.append((seconds, self.had.offset))
        while seconds - self._marks[1][0] >= _PACE_WINDOW_S:
            self._marks.popleft()
        rescue = self._rescue
        if self.had.offset == self._length:
            return
        if seconds - last_byte_s > ORIGIN_READ_S:
            self.ending = Ending.FAILED
        elif rescue is None:
            if self._rescues < MAX_RESCUES and self._is_behind(seconds):
                self._rescue = self._start_rescue()
        elif rescue.has_failed:  # The object has changed, or the origin is down.
            self._rescues = MAX_RESCUES
            await self._drop_rescue()
        elif rescue.measure(self._origin) or rescue.is_complete:
            if not rescue.is_complete and not self._is_behind(seconds):
                await self._drop_rescue()
            elif rescue.is_ahead:
                self.ending = Ending.OVERTAKEN if self._pace > 0 else Ending.FAILED

    @property
    def _pace(self) -> float:
        (start_s, start), (end_s, end) = self._marks[0], self._marks[-1]
        return (end - start) / max(end_s - start_s, 1e-4)

    def _is_behind(self, seconds: float) -> bool:
        """Whether the peer will take longer than it may, and longer than the origin would now."""
        pace, spent_s = self._pace, self._head_s + seconds
        if not self.is_arriving and seconds > FLOOR_AFTER_S and pace < FLOOR_BYTES_PER_S:
            return True
        if seconds < MIN_SAMPLE_S or spent_s < line.GRACE_S:
            return False
        had = self.had.offset
        left = max(had, _UNKNOWN_REST_BYTES) if self._length is None else self._length - had
        peer_s = left / pace if pace > 0 else inf
        origin_s = partial(self._origin.seconds_for, now=time.monotonic())
        allowed_s = line.allowed_s(origin_s(had + left), self._slowdown)
        return spent_s + peer_s > allowed_s and peer_s > origin_s(left) + MIN_SAMPLE_S

    def _note_pace(self, seconds: float) -> None:
        if self.is_arriving:  # Its own origin may have set the pace.
            return
        size, now = self.moved.from_peer, time.monotonic()
        if self.ending is Ending.OVERTAKEN:
            self._peer.line.set_pace(self._pace, now)
        elif self.ending is Ending.COMPLETE and size >= MIN_SAMPLE_BYTES:
            self._peer.line.note_transfer(size, seconds, now)

    def _start_rescue(self) -> Rescue:
        self._rescues += 1
        return Rescue(self._rest(self.had.copy(), self.moved), self.had, self.moved)

    async def _drop_rescue(self) -> None:
        rescue, self._rescue = self._rescue, None
        if rescue is not None:
            await rescue.close()
