"""The origin's copy of the rest of a body, read beside a peer's until one of them is dropped."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncGenerator
from typing import NamedTuple

from equicache._cache.peers.line import MIN_SAMPLE_S
from equicache._serving.upstream.response import ByteCounts, Progress
from equicache._serving.upstream.resume import OtherVersionError
from equicache._serving.upstream.session import FAILURES

MAX_LEAD_BYTES = 2**20  # that are read ahead of the peer
# A new connection takes some round trips to reach its pace, so the measure lasts at least as long.
_ROUND_TRIPS, _LONGEST_MEASURE_S = 4, 1.0
POLL_S = 0.05


class Sample(NamedTuple):
    """So many bytes have come in so many seconds."""

    size: int
    seconds: float


class Rescue:
    """Keeps only the bytes that the peer has not sent yet. Those that it has must be the same."""

    def __init__(self, rest: AsyncGenerator[bytes], had: Progress, counts: ByteCounts) -> None:
        """`rest` starts where `had` is now. The transfer goes on updating `had` and `counts`."""
        self.is_complete = False
        self.error: Exception | None = None
        self._rest, self._had, self._counts = rest, had, counts
        self._dropped = had.copy()  # the origin's bytes up to the lead
        self._lead: deque[bytes] = deque()
        self._end = had.offset  # of the lead
        self._is_taking_over = False
        self._before = counts.from_origin
        self._first: tuple[float, int] | None = None  # when bytes were first seen, and how many
        self._stopped_at: float | None = None
        self._task = asyncio.create_task(self._read_ahead(), name="rescue")

    def is_ahead(self) -> bool:
        """Whether it has passed the peer. If their bytes differ, this sets `error` instead."""
        if not self.is_complete and self._end <= self._had.offset:
            return False
        self._drop_what_the_peer_sent()
        if self._dropped.digest.digest() != self._had.digest.digest():
            self.error = OtherVersionError()
        return self.error is None

    def sample(self, round_trip_s: float) -> Sample | None:
        """Return what the origin has sent since its first bytes, once that shows its pace."""
        self._note_first_bytes()
        if self._first is None:
            return None
        now, (since, size) = time.monotonic(), self._first
        needed_s = min(max(MIN_SAMPLE_S, _ROUND_TRIPS * round_trip_s), _LONGEST_MEASURE_S)
        if self._stopped_at is None and now - since < needed_s:
            return None
        return Sample(self._counts.from_origin - size, max((self._stopped_at or now) - since, 1e-4))

    async def take_over(self) -> AsyncGenerator[bytes]:
        """Yield all that the peer has not sent. Raises one of FAILURES."""
        self._is_taking_over = True
        await self._task
        if self.error is not None or not self.is_ahead():
            raise self.error or OtherVersionError()
        while self._lead:
            yield self._lead.popleft()
        async for chunk in self._rest:
            yield chunk

    async def close(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])
        await self._rest.aclose()

    async def _read_ahead(self) -> None:
        try:
            async for chunk in self._rest:
                self._note_first_bytes()
                self._lead.append(chunk)
                self._end += len(chunk)
                self._drop_what_the_peer_sent()
                # Reading pauses when the lead is full, but goes on if the peer catches up.
                while self._end - self._had.offset >= MAX_LEAD_BYTES and not self._is_taking_over:
                    self._stopped_at = self._stopped_at or time.monotonic()
                    await asyncio.sleep(POLL_S)
                if self._is_taking_over and self._end > self._had.offset:
                    return
        except FAILURES as error:
            self.error = error
        else:
            self.is_complete, self._stopped_at = True, self._stopped_at or time.monotonic()

    def _drop_what_the_peer_sent(self) -> None:
        while self._lead and (behind := self._had.offset - self._dropped.offset) > 0:
            chunk = self._lead.popleft()
            self._dropped.add(chunk[:behind])
            if len(chunk) > behind:
                self._lead.appendleft(chunk[behind:])

    def _note_first_bytes(self) -> None:
        """An origin without ranges sends bytes that `rest` skips, so go by `counts`."""
        if self._first is None and self._counts.from_origin > self._before:
            self._first = time.monotonic(), self._counts.from_origin
