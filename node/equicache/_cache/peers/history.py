"""The invalidations that a node knows of, whoever made them.

They come in streams: one for each incarnation of a node that invalidates anything, and one for each
purge of the operator. A stream's number is the time at which it began. Its entries are numbered
from 1 without gaps, so one position says how much of it a node has applied, and any member can hand
another the rest.
"""

from collections import Counter, deque
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from equicache._wire.messages import MAX_MARKS, MAX_STREAMS, Run, weight

Mark = int | str  # what an invalidation covers: one object's fingerprint, or a prefix of targets


class _Entry(NamedTuple):
    """One invalidation, and its place in its stream."""

    stream: int
    sequence: int
    mark: Mark


class History:
    """A bounded log of invalidations, with this node's position in each stream."""

    def __init__(self) -> None:
        self.positions: dict[int, int] = {}  # by stream, the last entry that has been applied
        self.horizon = 0  # The streams up to this number are forgotten.
        # The operator's purges (True) have a log of their own, so that invalidations by
        # requests cannot push them out.
        self._logs: dict[bool, deque[_Entry]] = {False: deque(), True: deque()}
        self._weights = {False: 0, True: 0}
        self._lost: dict[int, int] = {}  # by stream, the last entry that was missed or dropped
        self._last_prefix: dict[int, int] = {}  # by stream, the last entry that is a prefix
        self._by_key: dict[int, dict[int, int]] = {}  # in each stream, the key's last entry
        self._operator_marks: Counter[Mark] = Counter()  # an index of the operator's log
        self._operator_prefixes: tuple[str, ...] | None = None  # None until they are next needed

    def __contains__(self, key: int) -> bool:
        return key in self._by_key

    def lacks(self, stream: int, sequence: int) -> bool:
        """Say whether this position is new. Nothing in a forgotten stream is."""
        return stream > self.horizon and sequence > self.positions.get(stream, -1)

    def gap_before(self, run: Run) -> bool:
        """Say whether entries are missing between our position and the run's first."""
        return run.sequence - len(run.marks) > self.positions.get(run.stream, 0)

    def add(self, run: Run) -> Run:
        """Take in a run that it `lacks`, and return the part that was new."""
        stream = run.stream
        first = run.sequence - len(run.marks) + 1
        if self.gap_before(run):
            self._lost[stream] = first - 1
        known = max(0, self.positions.get(stream, 0) - first + 1)
        self.positions[stream] = run.sequence
        for sequence, mark in enumerate(run.marks[known:], first + known):
            self._append(_Entry(stream, sequence, mark), run.by_operator)
        if len(self.positions) > MAX_STREAMS:
            self.forget(sorted(self.positions)[MAX_STREAMS // 4])  # the oldest quarter
        return Run(stream, run.sequence, run.marks[known:], run.by_operator)

    def forget(self, horizon: int) -> None:
        self.horizon = horizon
        for table in (self.positions, self._lost, self._last_prefix):
            for stream in [stream for stream in table if stream <= horizon]:
                del table[stream]

    def after(self, positions: Mapping[int, int]) -> list[Run]:
        """Return the entries after these positions that are still kept, as one run per stream."""
        runs = {
            stream: Run(stream, self.positions[stream], [], by_operator=False)
            for stream, last in positions.items()
            if self.positions.get(stream, 0) > last
        }
        for by_operator, log in self._logs.items():
            for stream, sequence, mark in log:
                if stream in runs and sequence > max(positions[stream], self._lost.get(stream, 0)):
                    runs[stream].marks.append(mark)
                    runs[stream].by_operator = by_operator
        return list(runs.values())

    def as_runs(self) -> list[Run]:
        """Return runs from which an empty history learns all of this one, in the same order."""
        # Each stream begins with an empty run, which skips the entries that are no longer kept.
        runs = [
            Run(stream, self._lost.get(stream, 0), [], by_operator=False)
            for stream in self.positions
        ]
        for by_operator, log in self._logs.items():
            for stream, sequence, mark in log:
                if stream in self.positions and sequence > self._lost.get(stream, 0):
                    if runs[-1].stream != stream or not runs[-1].marks:
                        runs.append(Run(stream, sequence, [], by_operator))
                    runs[-1].marks.append(mark)
                    runs[-1].sequence = sequence
        return runs

    def unaffected(self, key: int, applied: Mapping[int, int], streams: Iterable[int]) -> bool:
        """Say whether no entry of these streams after the `applied` positions can cover the key.

        A prefix might cover it, and so might an entry that is lost.
        """
        tables = (self._by_key.get(key, {}), self._lost, self._last_prefix)
        return all(
            applied.get(stream, 0) >= table.get(stream, 0) for stream in streams for table in tables
        )

    def purged_by_operator(self, key: int, name: str) -> bool:
        """Say whether the operator has ever purged this target, as far as is remembered."""
        if self._operator_prefixes is None:
            marks = self._operator_marks
            self._operator_prefixes = tuple(mark for mark in marks if isinstance(mark, str))
        return key in self._operator_marks or name.startswith(self._operator_prefixes)

    def _append(self, entry: _Entry, by_operator: bool) -> None:
        stream, sequence, mark = entry
        if isinstance(mark, str):
            self._last_prefix[stream] = sequence
        else:
            self._by_key.setdefault(mark, {})[stream] = sequence
        self._logs[by_operator].append(entry)
        self._account_for(mark, by_operator, 1)
        while self._weights[by_operator] > MAX_MARKS:
            self._drop_oldest(by_operator)

    def _drop_oldest(self, by_operator: bool) -> None:
        stream, sequence, mark = self._logs[by_operator].popleft()
        self._account_for(mark, by_operator, -1)
        if stream in self.positions:
            self._lost[stream] = max(sequence, self._lost.get(stream, 0))
        if isinstance(mark, int) and self._by_key.get(mark, {}).get(stream) == sequence:
            del self._by_key[mark][stream]
            if not self._by_key[mark]:
                del self._by_key[mark]

    def _account_for(self, mark: Mark, by_operator: bool, sign: int) -> None:
        """Update the totals for a mark that enters its log (`sign` 1) or leaves it (-1)."""
        self._weights[by_operator] += sign * weight(mark)
        if by_operator:
            self._operator_marks[mark] += sign
            self._operator_prefixes = None
            if not self._operator_marks[mark]:
                del self._operator_marks[mark]
