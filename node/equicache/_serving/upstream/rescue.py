"""The origin's copy of the rest of a body, read beside a peer's until one of them is dropped."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncGenerator

from equicache._cache.peers.line import MIN_SAMPLE_S, Line
from equicache._serving.upstream.response import Moved, Progress, cut
from equicache._serving.upstream.session import FAILURES

MAX_LEAD_BYTES = 2**20  # that are read ahead of the peer
# A new connection takes some round trips to reach its pace, so the measure lasts at least as long.
_ROUND_TRIPS, _LONGEST_MEASURE_S = 4, 1.0


class Rescue:
    """Keeps only the bytes that the peer has not sent yet."""

    def __init__(self, rest: AsyncGenerator[bytes], had: Progress, moved: Moved) -> None:
        """`rest` starts where `had` is now. The transfer goes on updating `had` and `moved`."""
        self.is_complete = False
        self._rest, self._had, self._moved = rest, had, moved
        self._lead: deque[bytes] = deque()
        self._start = self._end = had.offset  # of the lead
        self._error: Exception | None = None
        self._is_taking_over = self._is_measured = False
        self._before = moved.from_origin
        self._first: tuple[float, int] | None = None  # when bytes were first seen, and how many
        self._stopped_at: float | None = None
        self._task = asyncio.create_task(self._read_ahead(), name="rescue")

    @property
    def has_failed(self) -> bool:
        return self._error is not None

    @property
    def is_ahead(self) -> bool:
        return self.is_complete or self._end > self._had.offset

    def measure(self, origin: Line) -> bool:
        """Give the line its pace once that can be told, and say whether it has been."""
        self._note_first_bytes()
        if not self._is_measured and self._first is not None:
            now, (since, size) = time.monotonic(), self._first
            needed_s = max(MIN_SAMPLE_S, _ROUND_TRIPS * (origin.round_trip_s or 0.0))
            if self._stopped_at is not None or now - since >= min(needed_s, _LONGEST_MEASURE_S):
                seconds = max((self._stopped_at or now) - since, 1e-4)
                if not self.is_complete or self._moved.from_origin > size:
                    origin.set_pace((self._moved.from_origin - size) / seconds, now)
                self._is_measured = True
        return self._is_measured

    async def take_over(self) -> AsyncGenerator[bytes]:
        """Yield all that the peer has not sent. Raises one of FAILURES."""
        self._is_taking_over = True
        await self._task
        if self._error is not None:
            raise self._error
        offset, wanted_from = self._start, self._had.offset
        while chunk := self._lead.popleft() if self._lead else await anext(self._rest, b""):
            if wanted := cut(chunk, offset, wanted_from, None):
                yield wanted
            offset += len(chunk)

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
                while self._lead and self._start + len(self._lead[0]) <= self._had.offset:
                    self._start += len(self._lead.popleft())
                has_lead = self._end - self._had.offset >= MAX_LEAD_BYTES
                if self._is_taking_over or (has_lead and len(self._lead) > 1):
                    self._stopped_at = time.monotonic()
                    return
        except FAILURES as error:
            self._error = error
        else:
            self.is_complete, self._stopped_at = True, time.monotonic()

    def _note_first_bytes(self) -> None:
        """An origin without ranges sends bytes that `rest` skips, so `moved` is the count."""
        if self._first is None and self._moved.from_origin > self._before:
            self._first = time.monotonic(), self._moved.from_origin
