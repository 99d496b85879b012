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
from equicache._serving.upstream.rescue import POLL_S, Rescue, Sample
from equicache._serving.upstream.response import ByteCounts, Progress, Stopwatch
from equicache._serving.upstream.resume import OtherVersionError
from equicache._serving.upstream.session import FAILURES
from equicache._serving.upstream.transport import ORIGIN_READ_S

FIRST_PAUSE_S, LONGEST_PAUSE_S = 1.0, 8.0  # between two rescues. It doubles each time.
# The origin's pace may have changed. It is tested if a stored body would take this much longer.
RETEST_S = 5.0
# Whatever `--peer-slowdown` says, a stored body must keep this pace after its first seconds.
FLOOR_BYTES_PER_S, FLOOR_AFTER_S = 2**14, 5.0
_UNKNOWN_REST_BYTES = 2**20  # at least, of a body without a length
_SAMPLE_BYTES = 2**14  # A rescue's measure of the origin is remembered from so many bytes on.
_END_WAIT_S = 1.0
_PACE_WINDOW_S = 1.0

Rest = Callable[[Progress, ByteCounts], AsyncGenerator[bytes]]  # from the origin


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
        self.counts, self.had = ByteCounts(), Progress(0)
        self.ending: Ending | None = None
        self.is_arriving = ARRIVING in response.headers  # The peer is still fetching it itself.
        self._response, self._length, self._peer = response, length, peer
        self._origin, self._rest, self._slowdown, self._head_s = origin, rest, slowdown, head_s
        self._rescue: Rescue | None = None
        self._tested: Line | None = None  # the origin, as the last rescue has found it
        self._next_rescue_s, self._pause_s = 0.0, FIRST_PAUSE_S
        self._marks = deque([(0.0, 0)])  # seconds and bytes, over the last _PACE_WINDOW_S

    async def chunks(self) -> AsyncGenerator[bytes]:
        """Raises one of FAILURES if the peer has failed, and the origin cannot go on either."""
        stopwatch, last_byte_s = Stopwatch(), 0.0
        try:
            while self.ending is None:
                if chunk := await self._read():
                    self.had.add(chunk)
                    self.counts.from_peer += len(chunk)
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
            if self._rescue is None or self._rescue.error is not None:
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
                async with asyncio.timeout(POLL_S):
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
        silent_s = seconds - last_byte_s
        if self.had.offset == self._length:
            if silent_s > _END_WAIT_S:  # It has sent all, but not the end of a chunked body.
                self._response.close()
                self.ending = Ending.COMPLETE
        elif silent_s > ORIGIN_READ_S:
            self.ending = Ending.FAILED
        elif self._rescue is not None:
            await self._follow(self._rescue, seconds)
        elif seconds >= self._next_rescue_s and self._is_behind(seconds):
            self._rescue, self._tested = self._start_rescue(), None

    async def _follow(self, rescue: Rescue, seconds: float) -> None:
        """Leave the peer, or drop the rescue, once the origin has shown its pace."""
        if self._tested is None and (sample := rescue.sample(self._origin.round_trip_s or 0.0)):
            self._take_sample(sample, is_complete=rescue.is_complete)
        if rescue.error is None and self._tested is None:
            return
        if rescue.error is None and (rescue.is_complete or self._is_behind(seconds)):
            if rescue.is_ahead():
                self.ending = Ending.OVERTAKEN if self._pace > 0 else Ending.FAILED
            if rescue.error is None:
                return
        has_changed = isinstance(rescue.error, OtherVersionError)
        self._next_rescue_s = inf if has_changed else seconds + self._pause_s
        self._pause_s = min(2 * self._pause_s, LONGEST_PAUSE_S)
        await self._drop_rescue()

    def _take_sample(self, sample: Sample, *, is_complete: bool) -> None:
        now, pace = time.monotonic(), sample.size / sample.seconds
        self._tested = Line()
        self._tested.round_trip_s = self._origin.round_trip_s
        if sample.size or not is_complete:  # A rest that came at once shows no pace.
            self._tested.set_pace(pace, now)
        # A body that the peer is still fetching may be slow for reasons of its own.
        if sample.size >= _SAMPLE_BYTES and not self.is_arriving:
            self._origin.set_pace(pace, now)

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
        may_retest = self._tested is None and not self.is_arriving and self._slowdown < inf
        if may_retest and peer_s > RETEST_S:
            return True
        origin_s = partial((self._tested or self._origin).seconds_for, now=time.monotonic())
        allowed_s = line.allowed_s(origin_s(had + left), self._slowdown)
        return spent_s + peer_s > allowed_s and peer_s > origin_s(left) + MIN_SAMPLE_S

    def _note_pace(self, seconds: float) -> None:
        if self.is_arriving:  # Its own origin may have set the pace.
            return
        size, now = self.counts.from_peer, time.monotonic()
        if self.ending is Ending.OVERTAKEN:
            self._peer.line.set_pace(self._pace, now)
        elif self.ending is Ending.COMPLETE and size >= MIN_SAMPLE_BYTES:
            self._peer.line.note_transfer(size, seconds, now)
        limit = line.largest_worth_taking(self._peer.line, self._origin, self._slowdown, now)
        self._peer.largest = limit

    def _start_rescue(self) -> Rescue:
        return Rescue(self._rest(self.had.copy(), self.counts), self.had, self.counts)

    async def _drop_rescue(self) -> None:
        rescue, self._rescue = self._rescue, None
        if rescue is not None:
            await rescue.close()
