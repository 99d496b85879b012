"""The steps as arrays, and what each object was worth to one node at any point in them."""

from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from equicache._checker.access import Supply
from equicache._model.arrays import Bools, Floats, Ints, where
from equicache._model.demand import Demand
from equicache._model.result import Step
from equicache._model.rules import Entry

# A Viewpoint counts copies in a table, with a row for each source and a column for each object.
# These follow after those:
_OWN_ROW = -2  # the node's own copies
_SPARE = -1  # a row and a column that take the changes which do not concern the node


class History:
    """Every eviction and insertion in order, as one row each of `object`, `sign` and `node`."""

    def __init__(self, steps: Sequence[Step], order: Sequence[str]) -> None:
        self.steps = steps
        self.place = {name: number for number, name in enumerate(order)}
        self._numbers: dict[str, int] = {}  # of all objects that anybody ever held
        objects, signs, counts = [], [], []
        for step in steps:
            evicted, inserted = step.evicted or [], step.inserted or []
            for name in (*evicted, *inserted):
                objects.append(self._numbers.setdefault(name, len(self._numbers)))
            signs += [-1] * len(evicted) + [1] * len(inserted)
            counts.append(len(evicted) + len(inserted))
        self.object = np.array(objects, dtype=np.int64)
        self.sign = np.array(signs, dtype=np.int32)
        self.node = np.repeat([self.place[step.node] for step in steps], counts)
        self.first_row = np.cumsum([0, *counts])  # of each step, and then the end
        self._located: tuple[Sequence[str], Ints] | None = None

        # The turns of phase 1 that are best responses: their indices, rounds and nodes.
        self.turns = [
            number
            for number, step in enumerate(steps)
            if step.phase == "1" and step.merged is None and not step.retreat
        ]
        self._moments = [(steps[n].round or 0, self.place[steps[n].node]) for n in self.turns]
        moves = [m for m, n in zip(self._moments, self.turns, strict=True) if counts[n]]
        self._move_round, self._mover = np.array(moves, dtype=np.int64).reshape(-1, 2).T

    def locate(self, demand: Demand) -> Ints:
        """Return each object's index in `demand`, or -1.

        Under the generator all nodes have the same list of names, so the last answer is kept.
        """
        if self._located is None or self._located[0] is not demand.names:
            self._located = demand.names, demand.locate(self._numbers)
        return self._located[1]

    def skipped(self, node: str, peers: Sequence[str]) -> dict[int, int]:
        """Return the rounds in which a node had no turn, but may have had a better move.

        These are the first round, and the next one open to it after a move by itself or by one of
        `peers`. Each round is mapped to the index of the step that follows the missing turn.
        """
        if not self.turns:
            return {}
        place = self.place[node]
        matters = np.isin(self._mover, [place, *(self.place[peer] for peer in peers)])
        next_chance = self._move_round[matters] + (self._mover[matters] >= place)
        last_round = self._moments[-1][0]
        found = {}
        for round_ in np.union1d([1], next_chance[next_chance <= last_round]).tolist():
            at = bisect_left(self._moments, (round_, place))
            if at == len(self.turns):
                found[round_] = self.turns[-1] + 1
            elif self._moments[at] != (round_, place):
                found[round_] = self.turns[at]
        return found


class Viewpoint:
    """One node's view while the history is replayed.

    Its arrays cover only the objects that can matter: those that anybody ever held, and enough of
    the best others to fill the cache. With a capacity in bytes any object can matter.
    """

    def __init__(self, history: History, entry: Entry, demand: Demand, supply: Supply) -> None:
        self._history = history
        self._row = 0
        choice = np.ones(len(demand), dtype=np.bool_)
        choice[demand.known((*entry.permanent, *entry.blacklist))] = False
        in_demand = history.locate(demand)
        matters = choice.copy()
        if not entry.in_bytes:
            never_held = choice.copy()
            never_held[in_demand[in_demand >= 0]] = False
            others = where(never_held)
            if len(others) > entry.capacity:
                ranked = np.argpartition(-supply.alone[others], entry.capacity)
                matters[others[ranked[entry.capacity :]]] = False
        self.objects = objects = where(matters)  # indices into `demand`
        # It is one longer than `demand`, for the index -1 of objects that `demand` lacks.
        slot_of = np.full(len(demand) + 1, _SPARE)
        slot_of[objects] = np.arange(len(objects))
        self._slot = slot_of[in_demand]
        self.alone = supply.alone[objects]
        self._prices = [price[objects] for _, price in supply.sources]

        self._counter = np.full(len(history.place), _SPARE)  # each node's row
        for number, (peers, _) in enumerate(supply.sources):
            self._counter[[history.place[peer] for peer in peers]] = number
        self._counter[history.place[entry.name]] = _OWN_ROW
        self._copies = np.zeros((len(supply.sources) + 2, len(objects) + 1), dtype=np.int32)

    def advance(self, step: int) -> None:
        """Apply the steps up to, but not including, the one with this index."""
        history = self._history
        rows = slice(self._row, history.first_row[step])
        cells = self._counter[history.node[rows]], self._slot[history.object[rows]]
        np.add.at(self._copies, cells, history.sign[rows])
        self._row = rows.stop

    def held(self) -> Bools:
        return self._copies[_OWN_ROW, :_SPARE] > 0

    def values(self) -> Floats:
        """Return what holding each object saves: the price of its cheapest source."""
        values = self.alone
        for price, copies in zip(self._prices, self._copies, strict=False):
            values = np.where(copies[:_SPARE] > 0, np.minimum(values, price), values)
        return values
