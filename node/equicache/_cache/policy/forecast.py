"""How soon will an object be asked for again? Learnt from the traffic, in bounded memory.

Objects are sorted into classes by how often they were asked for of late. For each class a life
table records how long its objects waited for their next request. That gives a request rate for
each class and age, and keeping the objects with the highest rates is the best that a cache can do.
The table comes out like LRU on bursty traffic and like LFU on steady traffic, with no setting.

Time is counted in the requests that the forecast is told of, so it suits any request rate.
"""

from array import array
from collections.abc import Sequence
from itertools import repeat
from math import exp, log, log2, sqrt

import numpy as np

from equicache._cache.policy import life_table
from equicache._cache.policy.life_table import AGES, CLASSES, LAST_AGE, LONGEST_WAIT, class_of
from equicache._cache.policy.snapshot import ForecastSnapshot
from equicache._model.arrays import Floats

HALF_LIFE = 60  # of a count, in turnovers: as many requests as objects fit in the cache
TABLE_HALF_LIFE = 200
TRACKED_PER_SLOT = 64
TRACKED_LIMITS = (4096, 1_500_000)
REFIT = 2048  # requests between fits, once the first ones have passed
# The table is slow to believe in a sudden run of requests. So an object also has a mean of its
# latest waits, and its rate is at least a share of what that mean says.
_RUN_PACE, _RUN_SHARE = 0.25, 0.5
_CENSUS = 2**15  # waiting objects that a fit looks at
_SWEEP = 2048  # records that are looked at, to forget a quarter of them

# Each class has a row of the table. Row 0 is for objects that are unknown or not being timed.
_TOP_COUNT = 512
_ROW_AT = [AGES * (1 + class_of(halves / 2 + 0.25)) for halves in range(2 * _TOP_COUNT)]
_POSITIONS = np.arange((1 + CLASSES) * AGES, dtype=np.float64)


class Forecast:
    """Each tracked object has a record: one index into the columns. Record 0 is a blank."""

    def __init__(self, slots: float) -> None:
        self.clock = 0
        self._records: dict[int, int] = {}
        self._key = array("Q", [0])
        self._last = array("q", [0])
        self._count = array("d", [0])
        self._gap = array("d", [np.inf])  # the mean of its latest waits
        self._row = array("h", [0])  # where its class begins in the table
        self._rumours: dict[int, int] = {}
        self._old_rumours: dict[int, int] = {}  # These count half, and are forgotten next.
        self._rumours_since = 0
        self._vacant: list[int] = []
        self._hand = 1
        self._ended = [0] * len(_POSITIONS)  # waits that a request has ended since the last fit
        self._history = np.zeros((CLASSES, AGES))
        self._rates = np.zeros(len(_POSITIONS))
        self._fitted_at = 0
        self.resize(slots)
        self._fit()

    def __len__(self) -> int:
        return len(self._records) + len(self._rumours) + len(self._old_rumours)

    @property
    def memory(self) -> float:
        """The number of requests over which an object's count is taken."""
        return min(self.clock + self._slots, -1 / self._decay)

    def resize(self, slots: float) -> None:
        """Say how many objects the cache holds."""
        self._slots = slots = max(slots, 8)
        self._decay = -log(2) / (HALF_LIFE * slots)
        self._limit = min(max(TRACKED_PER_SLOT * slots, TRACKED_LIMITS[0]), TRACKED_LIMITS[1])

    def snapshot(self) -> ForecastSnapshot:
        """Return a copy of what it knows, apart from objects that it has only heard of."""
        count = np.array(self._count)
        count[self._vacant] = 0
        columns = (np.array(self._key), np.array(self._last), count, np.array(self._gap))
        return ForecastSnapshot(self.clock, self._history.copy(), *columns, np.array(self._row))

    def restore(self, lessons: ForecastSnapshot) -> None:
        """Begin where an earlier forecast left off."""
        lessons = lessons.best(int(self._limit))
        self._records = dict(zip(lessons.key.tolist(), range(1, 1 + len(lessons.key)), strict=True))
        for column, values in (
            (self._key, lessons.key),
            (self._last, lessons.last),
            (self._count, lessons.count),
            (self._gap, lessons.gap),
            (self._row, lessons.row),
        ):
            column.frombytes(values.astype(column.typecode).tobytes())
        self.clock = self._fitted_at = self._rumours_since = lessons.clock
        self._history = lessons.history.copy()
        self._fit()

    def note(self, key: int, timed: bool = True) -> None:
        """Count a request. Without `timed` the next one may go unseen, so the wait is no lesson."""
        self.clock = now = self.clock + 1
        record = self._records.get(key)
        if record is None:
            record, count, row = self._track(key), 1.0, 0
        else:
            wait, row = now - self._last[record], self._row[record]
            age = ((wait + 2) ** 2).bit_length() if wait < LONGEST_WAIT else LAST_AGE
            self._ended[row + age] += 1
            count = self._count[record] * exp(wait * self._decay) + 1
            self._gap[record] += (wait - self._gap[record]) * _RUN_PACE
        if not row:
            count += self._rumours.pop(key, 0) + self._old_rumours.pop(key, 0) / 2
        self._last[record] = now
        self._count[record] = count
        self._row[record] = timed and _ROW_AT[int(2 * count) if count < _TOP_COUNT else -1]
        if now >= self._fit_at:
            self._fit()

    def overhear(self, key: int) -> None:
        """Count a request, after which the next ones may go unseen.

        Most are for objects that never come this way, so they get a plain count and no record.
        """
        if self._row[self._records.get(key, 0)]:
            self.note(key, False)
            return
        self.clock += 1
        self._rumours[key] = self._rumours.get(key, 0) + 1
        if self.clock >= self._fit_at:
            self._fit()

    def resume_timing(self, key: int) -> None:
        if record := self._records.get(key):
            self._row[record] = _ROW_AT[int(2 * min(self._count[record], _TOP_COUNT - 1))]

    def rate(self, key: int, later: float) -> float:
        """Return the chance that a request is for this object, after `later` for others."""
        record = self._records.get(key, 0)
        wait = min(self.clock - self._last[record] + later, LONGEST_WAIT)
        learnt: float = self._rates.item(self._row[record] + int(2 * log2(wait + 3) + 1))
        return max(learnt * sqrt(self._count[record]), _RUN_SHARE / (self._gap[record] + 2 * wait))

    def rates(self, keys: Sequence[int]) -> Floats:
        """Return the chance, for each of these objects, that the next request is for it."""
        records = np.fromiter(map(self._records.get, keys, repeat(0)), np.int64, len(keys))
        wait = np.minimum(self.clock - np.frombuffer(self._last, np.int64)[records], LONGEST_WAIT)
        at = np.frombuffer(self._row, np.int16)[records] + (2 * np.log2(wait + 3.0) + 0.5)
        learnt: Floats = np.interp(at, _POSITIONS, self._rates)
        learnt *= np.sqrt(np.frombuffer(self._count)[records])
        run = _RUN_SHARE / (np.frombuffer(self._gap)[records] + 2.0 * wait)
        return np.maximum(learnt, run, out=learnt)

    def _track(self, key: int) -> int:
        if not self._vacant and len(self._key) > self._limit:
            self._forget()
        if self._vacant:
            record = self._vacant.pop()
            self._key[record] = key
        else:
            record = len(self._key)
            self._key.append(key)
            self._last.append(0)
            self._count.append(0)
            self._gap.append(0)
            self._row.append(0)
        self._records[key], self._gap[record] = record, -1 / self._decay
        return record

    def _forget(self) -> None:
        """Free the least promising of the next few records. A full sweep would stall the node."""
        start = self._hand if self._hand + _SWEEP // 2 <= len(self._key) else 1
        self._hand = min(start + _SWEEP, len(self._key))
        records = np.arange(start, self._hand)
        wait = self.clock - np.frombuffer(self._last, np.int64)[records]
        promise = np.frombuffer(self._count)[records] / (wait + 1)
        for record in records[promise.argsort()[: len(records) // 4]].tolist():
            del self._records[self._key[record]]
            self._row[record] = 0
            self._vacant.append(record)

    def _fit(self) -> None:
        now, slots = self.clock, self._slots
        if now - self._rumours_since > HALF_LIFE * slots or len(self._rumours) > self._limit / 2:
            self._rumours, self._old_rumours, self._rumours_since = {}, self._rumours, now
        self._history *= 0.5 ** ((now - self._fitted_at) / (TABLE_HALF_LIFE * slots))
        self._history += np.array(self._ended[AGES:]).reshape(CLASSES, AGES)
        self._ended = [0] * len(self._ended)
        self._fitted_at, self._fit_at = now, now + min(max(now // 2, 32), REFIT)
        stride = 1 + len(self._key) // _CENSUS
        wait = np.minimum(now - np.frombuffer(self._last, np.int64)[::stride], LONGEST_WAIT)
        cells = np.frombuffer(self._row, np.int16)[::stride] + np.frexp((wait + 2.0) ** 2)[1]
        waiting = stride * np.bincount(cells, minlength=len(self._ended))[AGES:]
        rates = life_table.fit(self._history, waiting.reshape(CLASSES, AGES), self.memory)
        # Within a class, a higher count is a better sign. The lookups multiply that back in.
        self._rates[AGES:] = (rates / np.sqrt(life_table.COUNTS)).ravel()
