"""The invalidations that a node knows of, whoever made them.

They come in streams: one for each life of a node that invalidates anything, and one for each purge
of the operator. A stream is numbered without holes, so one position says how much of it a node has
applied, and any member can hand another the rest.
"""

from collections import Counter, deque
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from equicache._wire.messages import MAX_MARKS, MAX_STREAMS, Run, weight

Mark = int | str  # a fingerprint, or a prefix


class _Entry(NamedTuple):
    stream: int
    sequence: int
    mark: Mark


class History:
    def __init__(self) -> None:
        self.positions: dict[int, int] = {}
        self.horizon = 0  # Streams are numbered by their birth. Those up to here are forgotten.
        # The operator's purges have a log of their own, so that traffic cannot push them out.
        self._logs: dict[bool, deque[_Entry]] = {False: deque(), True: deque()}
        self._weights = {False: 0, True: 0}
        self._lost: dict[int, int] = {}  # by stream, the last entry that is in no log
        self._last_prefix: dict[int, int] = {}  # by stream
        self._by_key: dict[int, dict[int, int]] = {}  # in each stream, the key's last entry
        self._ordered: Counter[Mark] = Counter()
        self._ordered_prefixes: tuple[str, ...] | None = None  # None until they are next needed

    def __contains__(self, key: int) -> bool:
        return key in self._by_key

    def lacks(self, stream: int, sequence: int) -> bool:
        return stream > self.horizon and sequence > self.positions.get(stream, -1)

    def gap_before(self, run: Run) -> bool:
        return run.sequence - len(run.marks) > self.positions.get(run.stream, 0)

    def add(self, run: Run) -> Run:
        """Take in a run that it `lacks`, and return the part that was new."""
        stream, first = run.stream, run.sequence - len(run.marks) + 1
        if self.gap_before(run):
            self._lost[stream] = first - 1
        known = max(0, self.positions.get(stream, 0) - first + 1)
        self.positions[stream] = run.sequence
        for sequence, mark in enumerate(run.marks[known:], first + known):
            self._append(_Entry(stream, sequence, mark), run.ordered)
        if len(self.positions) > MAX_STREAMS:
            self.forget(sorted(self.positions)[MAX_STREAMS // 4])
        return Run(stream, run.sequence, run.marks[known:], run.ordered)

    def forget(self, horizon: int) -> None:
        self.horizon = horizon
        for table in (self.positions, self._lost, self._last_prefix):
            for stream in [stream for stream in table if stream <= horizon]:
                del table[stream]

    def after(self, positions: Mapping[int, int]) -> list[Run]:
        """Return, for each of these streams that has gone further, what is left of the rest."""
        runs = {
            stream: Run(stream, self.positions[stream], [], ordered=False)
            for stream, last in positions.items()
            if self.positions.get(stream, 0) > last
        }
        for ordered, log in self._logs.items():
            for stream, sequence, mark in log:
                if stream in runs and sequence > max(positions[stream], self._lost.get(stream, 0)):
                    runs[stream].marks.append(mark)
                    runs[stream].ordered = ordered
        return list(runs.values())

    def whole(self) -> list[Run]:
        """Return runs from which an empty history learns all of this one, in the same order."""
        runs = [Run(stream, self._lost.get(stream, 0), [], False) for stream in self.positions]
        for ordered, log in self._logs.items():
            for stream, sequence, mark in log:
                if stream in self.positions and sequence > self._lost.get(stream, 0):
                    if (runs[-1].stream, bool(runs[-1].marks)) != (stream, True):
                        runs.append(Run(stream, sequence, [], ordered))
                    runs[-1].marks.append(mark)
                    runs[-1].sequence = sequence
        return runs

    def spared(self, key: int, applied: Mapping[int, int], streams: Iterable[int]) -> bool:
        """Say whether the object is surely in none of these streams after the given positions."""
        tables = (self._by_key.get(key, {}), self._lost, self._last_prefix)
        return all(
            applied.get(stream, 0) >= table.get(stream, 0) for stream in streams for table in tables
        )

    def purged(self, key: int, name: str) -> bool:
        """Say whether the operator has ever purged this target, as far as is remembered."""
        if self._ordered_prefixes is None:
            self._ordered_prefixes = tuple(mark for mark in self._ordered if isinstance(mark, str))
        return key in self._ordered or name.startswith(self._ordered_prefixes)

    def _append(self, entry: _Entry, ordered: bool) -> None:
        stream, sequence, mark = entry
        if isinstance(mark, str):
            self._last_prefix[stream] = sequence
        else:
            self._by_key.setdefault(mark, {})[stream] = sequence
        self._logs[ordered].append(entry)
        self._weigh(mark, ordered, 1)
        while self._weights[ordered] > MAX_MARKS:
            self._drop_oldest(ordered)

    def _drop_oldest(self, ordered: bool) -> None:
        stream, sequence, mark = self._logs[ordered].popleft()
        self._weigh(mark, ordered, -1)
        if stream in self.positions:
            self._lost[stream] = max(sequence, self._lost.get(stream, 0))
        if isinstance(mark, int) and self._by_key.get(mark, {}).get(stream) == sequence:
            del self._by_key[mark][stream]
            if not self._by_key[mark]:
                del self._by_key[mark]

    def _weigh(self, mark: Mark, ordered: bool, sign: int) -> None:
        self._weights[ordered] += sign * weight(mark)
        if ordered:
            self._ordered[mark] += sign
            self._ordered_prefixes = None
            if not self._ordered[mark]:
                del self._ordered[mark]
