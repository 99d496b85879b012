"""Whose turn is it, and when is the game over? Every member derives this from the same turns.

Turn `index` belongs to the node at position `index % n` of the order. A node is due while its
last response may be outdated; the turns of other nodes are skipped. Sets of nodes are bit masks.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence

import xxhash

from equicache._model.result import Ending
from equicache._wire.messages import Turn

BASE_ROUND_LIMIT = 50


class Turns:
    """The schedule of one game: it applies Turns in order, and detects the end or a cycle."""

    def __init__(
        self,
        order: Sequence[str],
        watches: Mapping[str, Collection[str]] | None,
        *,
        one_round: bool = False,
        round_limit: int = BASE_ROUND_LIMIT,
        seed: int = 0,
    ) -> None:
        """`watches` names whose placements matter to each node; None means everyone's."""
        self.order = order
        self.index = 0
        self.ending: Ending | None = None  # set before any retreat to the placements chosen alone
        self.over = False
        self.moves: list[int] = []  # the insertions in each round that had a move
        self.adder: str | None = None  # add-swap: who may add an object in this round
        self._all = (1 << len(order)) - 1
        self._due = self._all
        self._one_round = one_round
        self._round_limit = round_limit
        self._seed = seed
        self._watchers: list[int] | None = None
        # A stage is a run of positions that cannot affect each other, and so move at once.
        self._stage = list(range(len(order)))  # where each position's stage begins
        if watches is not None:
            self._find_stages(watches)
        self._digests = [0] * len(order)
        self._can_add = 0  # add-swap: the nodes that would add an object
        self._seen: set[tuple[int, ...]] = set()  # the states after earlier rounds
        self._rounds = 0  # since the start or the last add
        self._moved: int | None = None  # the insertions in this round; None if nobody has moved

    @property
    def player(self) -> str:
        return self.order[self.index % len(self.order)]

    def ready(self, position: int) -> int | None:
        """Return the index of the turn that the node at `position` may take now, if any."""
        base, current = divmod(self.index, len(self.order))
        if not self.over and self._stage[position] <= current <= position:
            if _has(self._due, position):
                return base * len(self.order) + position
        return None

    def before(self, position: int) -> list[str] | None:
        """Return who has a turn before the node at `position` does; None if it is not due."""
        if not _has(self._due, position):
            return None
        size = len(self.order)
        between = range(self.index, self.index + (position - self.index) % size)
        return [self.order[p % size] for p in between if _has(self._due, p % size)]

    def after(self, position: int) -> Iterator[str]:
        """Yield who has a turn after the node at `position`, if that one moves."""
        due, size = self._due | self._outdated_by(position), len(self.order)
        following = (p % size for p in range(position + 1, position + size))
        return (self.order[p] for p in following if _has(due, p))

    def apply(self, turn: Turn) -> None:
        position = self.index % len(self.order)
        bit = 1 << position
        self._digests[position] = turn.digest
        self._can_add = self._can_add | bit if turn.can_add else self._can_add & ~bit
        if turn.move is not None:
            self._moved = (self._moved or 0) + turn.move.inserted.count
            self._due |= self._outdated_by(position)
        self._due = self._due | bit if turn.more else self._due & ~bit
        later = self._due >> (position + 1)  # who is still due in this round
        if not later:
            self.index += len(self.order) - position
            self._end_round()
            later = self._due
        else:
            self.index += 1
        if later:
            lowest_bit = later & -later
            self.index += lowest_bit.bit_length() - 1  # Skip the nodes that are not due.

    def _outdated_by(self, position: int) -> int:
        """Return those whose response a move at `position` outdates."""
        if self._one_round:
            return 0
        return self._all if self._watchers is None else self._watchers[position]

    def _end_round(self) -> None:
        if self._moved is not None:
            self.moves.append(self._moved)
        self._moved = None
        self.adder = None
        self._rounds += 1
        if self.ending is not None:
            # Each node retreats at most once, and a round without a retreat is the last.
            self.over = not self._due or self._rounds > len(self.order)
        elif self._due:
            state = (self._due, *self._digests)
            if state in self._seen or self._rounds >= self._round_limit:
                self.ending = "cycle" if state in self._seen else "limit"
                self._due = self._all
                self._rounds = 0
            self._seen.add(state)
        elif self._can_add:
            # Line 3 of Algorithm 1 (Ma, Yeh and Huang), with a draw that all members share.
            willing = [p for p in range(len(self.order)) if _has(self._can_add, p)]
            draw = xxhash.xxh3_64_intdigest(self.index.to_bytes(8, "little"), self._seed)
            position = willing[draw % len(willing)]
            self.adder = self.order[position]
            self._due = 1 << position
            self._rounds = 0
            self._seen.clear()
        else:
            self.ending = "settled"
            self.over = True

    def _find_stages(self, watches: Mapping[str, Collection[str]]) -> None:
        position = {name: p for p, name in enumerate(self.order)}
        self._watchers = [0] * len(self.order)
        related = [0] * len(self.order)  # whom each node watches, or is watched by
        for name, p in position.items():
            for q in map(position.__getitem__, watches[name]):
                self._watchers[q] |= 1 << p
                related[p] |= 1 << q
                related[q] |= 1 << p
        first = 0
        for p in range(len(self.order)):
            stage_so_far = (1 << p) - (1 << first)  # positions `first` to p - 1
            if related[p] & stage_so_far:
                first = p
            self._stage[p] = first


def _has(nodes: int, position: int) -> int:
    """Return a position's bit in a set of nodes."""
    return (nodes >> position) & 1
