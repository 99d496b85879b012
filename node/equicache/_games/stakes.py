"""What each object is worth to one node, in the replication game and in the graph game.

In both, a node's cost is a constant plus the value of every object that it does not hold, and
that value depends only on the first peer along the object's route that holds it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from equicache._games.response import knapsack
from equicache._model.arrays import Floats, Ints
from equicache._model.demand import Demand
from equicache._model.rules import Entry, Rules

NOBODY = -1
_SAMPLE_STRIDE = 31


@dataclass(frozen=True)
class Stakes:
    """One node's side of a game: its free capacity, and what holding each object would save."""

    demand: Demand
    capacity: int  # what is free after the permanent objects
    size: Ints | None  # None where the capacity counts objects
    floor: float  # the cost if every object were local
    worth: float  # what that would save against having no cache at all
    alone: Floats  # each object's value if no peer holds it; 0 for a permanent one
    allowed: Floats | None  # 0 for a blacklisted object, else 1
    routes: Sequence[Sequence[str]]  # the peers to try, in order
    route: Ints | None  # each object's route; None if all take the first, where any peer is as good
    shared: Callable[[Ints, Ints], Floats]  # the value of objects that the peers at these hops hold

    def value(self, objects: Ints, hop: Ints) -> Floats:
        """Return what holding `objects` saves when the peer at `hop` has each, or NOBODY."""
        return np.where(hop == NOBODY, self.alone[objects], self.shared(objects, hop))

    def unless_blacklisted(self, objects: Ints | slice, value: Floats) -> Floats:
        return value if self.allowed is None else value * self.allowed[objects]


class StakesOf(Protocol):
    """How one game values a node's objects. `peers` are those whose holdings can help it."""

    def __call__(
        self, rules: Rules, entry: Entry, demand: Demand, peers: Sequence[str]
    ) -> Stakes: ...


def build_stakes(
    entry: Entry,
    demand: Demand,
    *,
    floor: float,
    alone: Floats,
    routes: Sequence[Sequence[str]],
    route: Ints | None,
    shared: Callable[[Ints, Ints], Floats],
) -> Stakes:
    """Complete a game's values with the node's capacity, permanent objects and blacklist."""
    worth = float(alone.sum())
    if entry.permanent:
        alone[demand.known(entry.permanent)] = 0
    allowed = None
    if entry.blacklist:
        allowed = np.ones(len(demand))
        allowed[demand.known(entry.blacklist)] = 0
    size = demand.sizes().clip(0) if entry.in_bytes else None
    capacity = demand.free_capacity(entry)
    return Stakes(demand, capacity, size, floor, worth, alone, allowed, routes, route, shared)


class Ranking:
    """The objects of any value, best first and ties by fingerprint, sorted only as far as read."""

    def __init__(self, stakes: Stakes, first: Ints | None = None) -> None:
        """The objects in `first` come before all others."""
        self.priority = stakes.unless_blacklisted(slice(None), stakes.alone)
        self._stakes = stakes
        self._first = first
        self.total = int(np.count_nonzero(stakes.alone))
        self._order = np.empty(0, dtype=np.int64)

    def top(self, count: int) -> Ints:
        count = min(count, self.total)
        if count > len(self._order):
            self._sort(min(count + count // 4, self.total))
        return self._order[:count]

    def _sort(self, count: int) -> None:
        priority = self.priority
        # Find a cut with at least `count` objects above it. A sample, with a margin for its error,
        # nearly always gives one. If not, use all objects.
        for stride in (_SAMPLE_STRIDE, 1):
            sample = priority[::stride]
            rank = count // stride
            if stride > 1:
                rank += rank // 16 + 32  # the margin
            rank = min(len(sample), rank)
            cut = np.partition(sample, -rank)[-rank]
            order = (priority >= cut if cut > 0 else self._stakes.alone > 0).nonzero()[0]
            if len(order) >= count:
                break
        if self._first is not None:
            order = np.union1d(order, self._first)
        order = order[np.argsort(-priority[order])]
        ranked = priority[order]
        if np.any(ranked[1:] == ranked[:-1]):
            order = order[np.lexsort((self._stakes.demand.keys[order], -ranked))]
        if self._first is not None:
            early = np.isin(order, self._first)
            order = np.concatenate([order[early], order[~early]])
        self._order = order


def alone_placement(stakes: Stakes, ranking: Ranking | None = None) -> Ints:
    """Return the objects that the node would store if no other cache existed."""
    ranking = ranking or Ranking(stakes)
    if stakes.size is None:
        best = ranking.top(stakes.capacity)
        return best[ranking.priority[best] > 0]
    objects = ranking.top(ranking.total)
    return objects[knapsack(ranking.priority[objects], stakes.size[objects], stakes.capacity)[0]]
