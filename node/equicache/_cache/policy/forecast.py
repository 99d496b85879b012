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
from equicache._cache.policy.scans import ScanDetector
from equicache._cache.policy.snapshot import ForecastSnapshot
from equicache._model.arrays import Floats

HALF_LIFE = 60  # of a count, in turnovers: as many requests as objects fit in the cache
TABLE_HALF_LIFE = 200  # of the life table's counts, in turnovers
TRACKED_PER_SLOT = 64  # objects with a record, for each one that fits in the cache
TRACKED_LIMITS = (4096, 1_500_000)  # the least and the most records, whatever the capacity
REFIT = 2048  # requests between fits, once the first ones have passed
_EARLY_REFIT = 32  # requests between the first fits
_REVIEWS_PER_TURNOVER = 4  # for signs of a scan
_SHORTEST_REVIEW = 16  # requests
_MIN_SLOTS = 8
# The table reacts slowly to a burst of requests. So each object also has a moving average of its
# waits, and its rate is at least a share of the rate that this average implies.
_NEWEST_WAIT_WEIGHT = 0.25
_BURST_SHARE = 0.5
_FIT_SAMPLE = 2**15  # records that a fit looks at, to count the waits that still go on
_SWEEP = 2048  # records that are looked at, to forget a quarter of them

# The table is stored flat, with a row of AGES cells for each class. Row 0 is for objects that are
# unknown or not being timed. `_ROW_AT[int(2 * count)]` is where the row for a count begins.
_TOP_COUNT = 512
_ROW_AT = [AGES * (1 + class_of(halves / 2 + 0.25)) for halves in range(2 * _TOP_COUNT)]
_SEEN_ONCE = slice(_ROW_AT[2], _ROW_AT[2] + AGES)  # the row for a count of 1
_POSITIONS = np.arange((1 + CLASSES) * AGES, dtype=np.float64)


class Forecast:
    """Estimates each object's request rate from the requests that it is told of.

    A tracked object has a record: one index into the columns. Record 0 stands for all others.
    """

    def __init__(self, slots: float) -> None:
        self.clock = 0
        self._records: dict[int, int] = {}
        self._key = array("Q", [0])
        self._last = array("q", [0])  # the clock at its last request
        self._count = array("d", [0])  # its requests, with exponential decay
        self._gap = array("d", [np.inf])  # the moving average of its waits
        self._row = array("h", [0])  # where its class begins in the table
        # Plain counts from `note_at_peer`, in two generations. The old one counts half.
        self._overheard: dict[int, int] = {}
        self._old_overheard: dict[int, int] = {}
        self._overheard_since = 0
        self._vacant: list[int] = []  # records that can be used again
        self._sweep_at = 1  # the record at which the next sweep begins
        self._ended = [0] * len(_POSITIONS)  # waits that a request has ended since the last fit
        self._history = np.zeros((CLASSES, AGES))  # all ended waits, with exponential decay
        self._rates = np.zeros(len(_POSITIONS))
        self._fitted_at = 0
        self._scans = ScanDetector()
        self._reviewed_at = 0
        self._reviewed_returns = 0  # the part of `_ended[_SEEN_ONCE]` that a review has seen
        self._only_overheard = 0  # requests since the last review that made no record
        self.resize(slots)
        self._fit()

    def __len__(self) -> int:
        return len(self._records) + len(self._overheard) + len(self._old_overheard)

    @property
    def memory(self) -> float:
        """The number of requests over which an object's count is taken."""
        return min(self.clock + self._slots, -1 / self._decay)

    def resize(self, slots: float) -> None:
        """Say how many objects the cache holds."""
        self._slots = slots = max(slots, _MIN_SLOTS)
        self._decay = -log(2) / (HALF_LIFE * slots)
        self._limit = min(max(TRACKED_PER_SLOT * slots, TRACKED_LIMITS[0]), TRACKED_LIMITS[1])

    def snapshot(self) -> ForecastSnapshot:
        """Return a copy of what it knows, apart from objects that it has only heard of."""
        count = np.array(self._count)
        count[self._vacant] = 0
        columns = (np.array(self._key), np.array(self._last), count, np.array(self._gap))
        history = self._history + self._newly_ended()
        return ForecastSnapshot(self.clock, history, *columns, np.array(self._row))

    def restore(self, snapshot: ForecastSnapshot) -> None:
        """Begin where an earlier forecast left off."""
        snapshot = snapshot.best(int(self._limit))
        self._records = dict(
            zip(snapshot.key.tolist(), range(1, 1 + len(snapshot.key)), strict=True)
        )
        for column, values in (
            (self._key, snapshot.key),
            (self._last, snapshot.last),
            (self._count, snapshot.count),
            (self._gap, snapshot.gap),
            (self._row, snapshot.row),
        ):
            column.frombytes(values.astype(column.typecode).tobytes())
        self.clock = self._fitted_at = self._overheard_since = snapshot.clock
        self._history = snapshot.history.copy()
        self._fit()
        # A scan may be under way, so review the latest turnover again.
        self._reviewed_at = max(0, self.clock - int(self._slots))
        is_new = (snapshot.row == _SEEN_ONCE.start) & (snapshot.last > self._reviewed_at)
        self._scans.newcomers = int(is_new.sum())
        self._review()

    def note(self, key: int, timed: bool = True) -> None:
        """Count a request.

        Pass `timed=False` if the object's next request may go to a peer, unseen. The wait that
        follows could then seem too long, so it is kept out of the life table.
        """
        self.clock = now = self.clock + 1
        record = self._records.get(key)
        if record is None:
            record = self._track(key)
            count = 1.0
            row = 0
        else:
            wait = now - self._last[record]
            row = self._row[record]
            # The wait's column, as `life_table` defines it. It is inlined for speed.
            age = ((wait + 2) ** 2).bit_length() if wait < LONGEST_WAIT else LAST_AGE
            self._ended[row + age] += 1
            count = self._count[record] * exp(wait * self._decay) + 1
            self._gap[record] += (wait - self._gap[record]) * _NEWEST_WAIT_WEIGHT
        if not row:
            count += self._overheard.pop(key, 0) + self._old_overheard.pop(key, 0) / 2
        self._last[record] = now
        self._count[record] = count
        if not timed:
            self._row[record] = 0
        elif count < _TOP_COUNT:
            self._row[record] = _ROW_AT[int(2 * count)]
        else:
            self._row[record] = _ROW_AT[-1]
        if now >= self._review_at:
            self._review()

    def note_at_peer(self, key: int) -> None:
        """Count a request that was made at a peer, where the next ones may go unseen.

        Most such objects are never requested here, so they get a plain count and no record.
        """
        if self._row[self._records.get(key, 0)]:
            self.note(key, False)
            return
        self.clock += 1
        self._overheard[key] = self._overheard.get(key, 0) + 1
        self._only_overheard += 1
        if self.clock >= self._review_at:
            self._review()

    def resume_timing(self, key: int) -> None:
        """Undo `timed=False`: the object's next request will be seen after all."""
        if record := self._records.get(key):
            self._row[record] = _ROW_AT[int(2 * min(self._count[record], _TOP_COUNT - 1))]

    def rate(self, key: int, later: float) -> float:
        """Return the chance that a request is for this object, `later` requests from now."""
        record = self._records.get(key, 0)
        wait = min(self.clock - self._last[record] + later, LONGEST_WAIT)
        age = int(2 * log2(wait + 3) + 1)  # the column of a wait that ends with the next request
        learnt: float = self._rates.item(self._row[record] + age)
        burst = _BURST_SHARE / (self._gap[record] + 2 * wait)
        return max(learnt * sqrt(self._count[record]), burst)

    def rates(self, keys: Sequence[int]) -> Floats:
        """Return the chance, for each of these objects, that the next request is for it."""
        records = np.fromiter(map(self._records.get, keys, repeat(0)), np.int64, len(keys))
        wait = np.minimum(self.clock - np.frombuffer(self._last, np.int64)[records], LONGEST_WAIT)
        # This is the formula of `rate`, but it interpolates between the ages' columns.
        at = np.frombuffer(self._row, np.int16)[records] + (2 * np.log2(wait + 3.0) + 0.5)
        learnt: Floats = np.interp(at, _POSITIONS, self._rates)
        learnt *= np.sqrt(np.frombuffer(self._count)[records])
        burst = _BURST_SHARE / (np.frombuffer(self._gap)[records] + 2.0 * wait)
        return np.maximum(learnt, burst, out=learnt)

    def _track(self, key: int) -> int:
        """Give an object a record, and return it."""
        self._scans.newcomers += 1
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
        self._records[key] = record
        self._gap[record] = -1 / self._decay  # Begin with a long wait: the mean life of a count.
        return record

    def _forget(self) -> None:
        """Free the coldest quarter of the next few records. A full sweep would stall the node."""
        start = self._sweep_at if self._sweep_at + _SWEEP // 2 <= len(self._key) else 1
        self._sweep_at = min(start + _SWEEP, len(self._key))
        records = np.arange(start, self._sweep_at)
        wait = self.clock - np.frombuffer(self._last, np.int64)[records]
        hotness = np.frombuffer(self._count)[records] / (wait + 1)
        for record in records[hotness.argsort()[: len(records) // 4]].tolist():
            del self._records[self._key[record]]
            self._row[record] = 0
            self._vacant.append(record)

    def _review(self) -> None:
        """Look for a scan, and fit the table if that is due."""
        elapsed, returns = self.clock - self._reviewed_at, sum(self._ended[_SEEN_ONCE])
        self._scans.review(
            turnovers=elapsed / self._slots,
            requests=elapsed - self._only_overheard,
            returns=returns - self._reviewed_returns,
            overdue=self._overdue_returns,
        )
        self._reviewed_at, self._reviewed_returns, self._only_overheard = self.clock, returns, 0
        if self.clock >= self._fit_at:
            self._fit()
        else:
            self._follow_scans()

    def _overdue_returns(self) -> float:
        """Return the requests expected since the last review, for objects still seen only once."""
        stride = 1 + len(self._key) // _FIT_SAMPLE
        seen_once = np.frombuffer(self._row, np.int16)[::stride] == _SEEN_ONCE.start
        waits = self.clock - np.frombuffer(self._last, np.int64)[::stride][seen_once]
        elapsed = self.clock - self._reviewed_at
        return stride * life_table.expected_requests(self._seen_once_rates, waits, elapsed)

    def _follow_scans(self) -> None:
        """Discount the objects that were seen once, and set the time of the next review."""
        self._rates[_SEEN_ONCE] = self._seen_once_rates * self._scans.discount
        interval = max(self._slots // _REVIEWS_PER_TURNOVER, _SHORTEST_REVIEW)
        self._review_at = min(self.clock + int(interval), self._fit_at)

    def _newly_ended(self) -> Floats:
        return np.array(self._ended[AGES:], np.float64).reshape(CLASSES, AGES)

    def _fit(self) -> None:
        """Age the counts, add the waits that have ended, and work out the rates anew."""
        now, slots = self.clock, self._slots
        if (
            now - self._overheard_since > HALF_LIFE * slots
            or len(self._overheard) > self._limit / 2
        ):
            self._old_overheard = self._overheard
            self._overheard = {}
            self._overheard_since = now
        self._history *= 0.5 ** ((now - self._fitted_at) / (TABLE_HALF_LIFE * slots))
        self._history += self._newly_ended()
        self._ended = [0] * len(self._ended)
        self._reviewed_returns = 0
        self._fitted_at = now
        self._fit_at = now + min(max(now // 2, _EARLY_REFIT), REFIT)
        stride = 1 + len(self._key) // _FIT_SAMPLE
        wait = np.minimum(now - np.frombuffer(self._last, np.int64)[::stride], LONGEST_WAIT)
        _, ages = np.frexp((wait + 2.0) ** 2)  # The exponent is the bit length.
        cells = np.frombuffer(self._row, np.int16)[::stride] + ages
        waiting = stride * np.bincount(cells, minlength=len(self._ended))[AGES:]
        rates = life_table.fit(self._history, waiting.reshape(CLASSES, AGES), self.memory)
        # Within a class, the rate is taken to grow with the square root of the count. So divide by
        # that of the class here; `rate` and `rates` multiply by that of the object.
        self._rates[AGES:] = (rates / np.sqrt(life_table.COUNTS)).ravel()
        self._seen_once_rates = self._rates[_SEEN_ONCE].copy()  # without a discount
        self._follow_scans()
