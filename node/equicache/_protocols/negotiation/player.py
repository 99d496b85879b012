"""One node's decisions in one epoch.

A decision is a generator. It yields the slots whose hints it relies on; the caller confirms them
with the peers and resumes it. So a false positive can cost a question, but never change a move.
"""

import math
from collections.abc import Collection, Generator
from typing import TypeVar

import numpy as np

from equicache._games import response
from equicache._games.response import TOLERANCE
from equicache._games.stakes import Ranking, Stakes, alone_placement
from equicache._model.arrays import Bools, Floats, Ints, Keys, no_ints, where
from equicache._protocols.negotiation.holdings import Holdings
from equicache._wire.messages import Certificate

T = TypeVar("T")
Decision = Generator[Ints, None, T]
Change = tuple[Ints, Ints]  # the slots evicted and the slots inserted

_LOOK_AHEAD = 32_768  # slots at a time, so that peers' questions are answered in between


class Player:
    """Computes one node's best responses.

    It considers the objects in order of their value alone, and only as far down as a decision
    needs. Those considered so far are its window, and each has a slot in `holdings`.
    """

    holdings: Holdings

    def __init__(self, stakes: Stakes, committed: Collection[str], *, greedy: bool) -> None:
        """Start from `committed`. With nothing held, `greedy` starts from the best alone."""
        self.stakes = stakes
        start = stakes.demand.known(committed)
        start = start[stakes.unless_blacklisted(start, stakes.alone[start]) > 0]
        need = np.ones(len(start)) if stakes.size is None else stakes.size[start]
        start = start[need.cumsum() <= stakes.capacity]
        self.fresh = not len(start)  # whether it has nothing to start from
        self._ranking = Ranking(stakes, None if self.fresh else start)
        if self.fresh and greedy:
            start = alone_placement(stakes, self._ranking)
        self.start = start
        self._count = len(start)
        self._objects: Ints = no_ints()  # the object in each slot
        self._held: Bools = np.empty(0, dtype=np.bool_)
        self._value: Floats = np.empty(0)
        self._queue: response.SwapQueue | None = None
        self._unqueued: list[Ints] = []  # slots that have changed since the queue last saw them
        self._retreated = False

    def placement(self) -> Ints:
        return self._objects[self._held] if len(self._objects) else self.start

    @property
    def can_add(self) -> bool:
        """Whether one more object would fit and be worth holding."""
        if self.stakes.size is not None or self._count >= self.stakes.capacity:
            return False
        return self._best_unseen() > 0 or bool(np.any((self._value > 0) & ~self._held))

    def respond(self, expected: int, limit: int | None, add: int | None) -> Decision[Change]:
        """Make a best response, with at most `limit` insertions and `add` more objects in all.

        `expected` guesses how many candidates are held elsewhere; it only affects the speed.
        """
        stakes = self.stakes
        self._revalue(self.holdings.catch_up())
        capacity = stakes.capacity if add is None else min(stakes.capacity, self._count + add)
        if stakes.size is not None:
            yield from self._learn_all()
            size = stakes.size[self._objects]
            chosen = response.best_sized(
                self._value, size, self._held, self._alone(), stakes.capacity, limit
            )
            return self._change_to(chosen)
        self._widen(max(self._count, 2 * capacity + expected))
        if limit is not None:
            return (yield from self._swap(capacity, limit))
        return self._change_to((yield from self._best(capacity)))

    def objects(self, slots: Ints) -> Ints:
        """Return the objects in these slots, in the order of their value alone."""
        return self._objects[np.sort(slots)]

    def saving(self, out: Ints, new: Ints) -> float:
        """Return what the change that it has just made saves."""
        return math.fsum(self._value[new]) - math.fsum(self._value[out])

    def look_ahead(self, expected: int) -> bool:
        """Do a little of the searching that `respond` will need, and say if there is more."""
        goal = min(2 * self.stakes.capacity + expected, self._ranking.total)
        if goal - len(self._objects) < _LOOK_AHEAD // 2:
            return False
        self._ranking.top(goal)
        self._widen(max(self._count, min(goal, len(self._objects) + _LOOK_AHEAD)))
        return True

    def likely_hints(self, inserted: int, coming: int) -> dict[str, Keys]:
        """Return, by peer, the hints that the next response may rely on.

        Peers have `inserted` objects so far, and may take up to `coming` more before our turn.
        A wrong guess costs a question in the turn itself, and changes no move.
        """
        stakes, total = self.stakes, self._ranking.total
        count = max(len(self._objects), 2 * stakes.capacity + inserted + coming)
        while True:
            objects = self._ranking.top(total if stakes.size is not None else count)
            route = None if stakes.route is None else stakes.route[objects]
            hints, unheld = self.holdings.hints(stakes.demand.keys[objects], route)
            # Nothing further down can beat these, even if the peers take the best of them.
            if len(objects) == total or unheld >= stakes.capacity + coming:
                return hints
            count += max(2 * (stakes.capacity + coming - unheld), count // 4)

    def retreat(self) -> Decision[Change]:
        """Return for good to the placement chosen alone, if the present one costs more."""
        self._revalue(self.holdings.catch_up())
        if not self._retreated:
            yield from self._learn_all()
            cost, cost_alone = self._costs()
            if cost > cost_alone * (1 + TOLERANCE):
                self._retreated = True
                return self._change_to(self._alone())
        return no_ints(), no_ints()

    def certify(self) -> Decision[Certificate]:
        stakes = self.stakes
        self._revalue(self.holdings.catch_up())
        yield from self._learn_all()
        cost, cost_alone = self._costs()
        gain = max(0.0, stakes.worth - cost)
        size = None if stakes.size is None else stakes.size[self._objects]
        regret = response.regret(self._value, size, self._held, stakes.capacity)
        scale = max(gain, float(self._value[self._held].sum()))
        regret = regret if regret > TOLERANCE * scale else 0.0
        floor = stakes.floor
        return Certificate(floor + cost, floor + cost_alone, regret, gain, size is not None)

    def _best(self, capacity: int) -> Decision[Bools]:
        if capacity == 0:
            return np.zeros_like(self._held)
        # Hints can only understate a value, so a window that is wide enough now stays so.
        while (unseen := self._best_unseen()) > 0:
            lacking = capacity - np.count_nonzero(
                response.scores(self._value, self._held) >= unseen
            )
            if lacking <= 0:
                break
            self._widen(len(self._objects) + max(3 * int(lacking), len(self._objects) // 4))
        while True:
            chosen = response.best_units(self._value, self._held, capacity)
            score = response.scores(self._value[chosen], self._held[chosen])
            least = score.min() if len(score) == capacity else 0.0
            # Confirm each hint about a held object, or about one that would make the cut if the
            # hint were false. That includes chosen ones, which another denial may yet push out.
            unconfirmed = where(~self.holdings.sure)
            best_case = self._ranking.priority[self._objects[unconfirmed]]
            unconfirmed = unconfirmed[
                self._held[unconfirmed] | ((best_case >= least) & (best_case > 0))
            ]
            if not len(unconfirmed):
                return chosen
            yield unconfirmed
            self._revalue(unconfirmed)

    def _swap(self, capacity: int, limit: int) -> Decision[Change]:
        if self._queue is None:
            self._queue = response.SwapQueue()
            self._unqueued = [np.arange(len(self._objects))]
        while True:
            slots = np.concatenate([no_ints(), *self._unqueued])
            yield from self._confirm(slots)
            self._unqueued.clear()
            self._queue.update(slots, self._value, self._held)
            free = capacity - self._count
            found = self._queue.swaps(self._value, self._held, free, limit, self._best_unseen())
            if found is not None:
                break
            self._widen(len(self._objects) * 3 // 2 + 1)
        new, out = (np.array(part, dtype=np.int64) for part in found)
        self._held[out] = False
        self._held[new] = True
        self._count += len(new) - len(out)
        self._unqueued += [out, new]
        return out, new

    def _change_to(self, chosen: Bools) -> Change:
        out, new = where(self._held & ~chosen), where(chosen & ~self._held)
        self._held = chosen
        self._count += len(new) - len(out)
        return out, new

    def _learn_all(self) -> Decision[None]:
        self._widen(self._ranking.total)
        yield from self._confirm(np.arange(len(self._objects)))

    def _confirm(self, slots: Ints) -> Decision[None]:
        while len(slots := slots[~self.holdings.sure[slots]]):
            slots = np.unique(slots)
            yield slots
            self._revalue(slots)

    def _best_unseen(self) -> float:
        """Return the most that an object without a slot can be worth."""
        following = self._ranking.top(len(self._objects) + 1)[len(self._objects) :]
        return float(self._ranking.priority[following[0]]) if len(following) else 0.0

    def _widen(self, count: int) -> None:
        """Extend the window to the `count` best objects."""
        new = self._ranking.top(count)[len(self._objects) :]
        if not len(new):
            return
        stakes = self.stakes
        held = np.zeros(len(new), np.bool_) if len(self._objects) else np.isin(new, self.start)
        self._held = np.concatenate([self._held, held])
        self._objects = np.concatenate([self._objects, new])
        self._value = np.concatenate([self._value, np.zeros(len(new))])
        route = None if stakes.route is None else stakes.route[new]
        self._revalue(self.holdings.extend(stakes.demand.keys[new], route))

    def _revalue(self, slots: Ints) -> None:
        objects = self._objects[slots]
        value = self.stakes.value(objects, self.holdings.hop[slots])
        self._value[slots] = self.stakes.unless_blacklisted(objects, value)
        if self._queue is not None:
            self._unqueued.append(slots)

    def _alone(self) -> Bools:
        return np.isin(self._objects, alone_placement(self.stakes))

    def _costs(self) -> tuple[float, float]:
        """Return the cost above the floor, now and alone. Every object needs a sure slot."""
        missed = self.stakes.value(self._objects, self.holdings.hop)[~self._held]
        alone = self.stakes.alone[self._objects][~self._alone()]
        return float(missed.sum()), float(alone.sum())
