"""One member's decisions in the pact: a placement that is better than the equilibrium for all.

A member values an object as in the game, times a weight of its own. If nobody else holds the
object, it adds what the others would lose without it, which it knows from one masked sum.

Plain best responses to those values leave each object with whoever happened to have it. So an
attempt begins with a cap on what being the only holder is worth, and raises it round by round. The
copies that are worth least go first, and each object ends up with a member that wants it much.
"""

from math import exp, sqrt

import numpy as np

from equicache._games import response
from equicache._games.stakes import Stakes
from equicache._model.arrays import Bools, Floats, Ints, Keys, where

# The cap in each round, as a share of the worth of the last object that fits in the group's caches.
CAPS = (0.0, 0.05, 0.1, 0.17, 0.25, 0.35, 0.45, 0.6, 0.8, 1.0, 1.3, 2.0)
FREE_ROUNDS = 8  # without a cap, at most
_EASING_ROUNDS = 5  # In the first of those a weight may also fall. Later it only rises, to settle.
_PLACES_COVERED = 3  # A member contributes this many of its best objects for each of `places`.
# After the nth refusal, what the group held at the equilibrium gains n times this share of that
# last object's worth. So the attempts move back towards a placement that all have accepted.
_CAUTION = 0.05
_MAX_RAISE = 8.0  # the factor by which a weight may rise in one turn
_SMALL_RAISE = 1.1  # the factor by which it rises if even that would not be enough
_BISECTIONS = 6  # in the search for the least weight that is enough
_TIE_BREAK = 1e-6  # the share of the uncapped worth that is added to a cap, to break its ties
_ROUNDING = 1e-12


class Bargainer:
    """Chooses one member's contribution to the sum, its moves and its vote.

    Arrays have a value for each object that this member wants, in the order of fingerprints.
    """

    def __init__(self, stakes: Stakes, held: Keys, elsewhere: list[Keys]) -> None:
        """`held` and `elsewhere` are the equilibrium: this member's objects, and each other's."""
        wanted = where(stakes.alone > 0)
        self.objects = objects = wanted[stakes.demand.keys[wanted].argsort()]
        self.keys = stakes.demand.keys[objects]
        self._stakes = stakes
        self._saving_vs_origin = stakes.alone[objects]
        self._saving_vs_peer = stakes.shared(objects, np.zeros_like(objects))
        self._allowed = stakes.unless_blacklisted(objects, np.ones(len(objects)))
        self._size = None if stakes.size is None else stakes.size[objects]
        self._copies = np.zeros(len(objects), dtype=np.int32)  # at other members
        for keys in elsewhere:
            self.moved(keys[:0], keys)
        self.held = np.zeros(len(objects), dtype=np.bool_)
        self.held[self._find(held)] = True
        self.places = len(held) + sum(map(len, elsewhere))  # copies in the whole group
        self.fallback = self.cost()  # at the equilibrium; it accepts nothing worse
        self._covered = self.held | (self._copies > 0)  # by anyone, at the equilibrium
        self._fair_share = sqrt(len(held) / (self.places or 1) / (1 + len(elsewhere)))
        self._unit = 1.0  # the cost that is 1 in the sum
        self._weight = self._least_weight = 1.0
        self._refusals = 0
        self._others = np.zeros(len(objects))  # what the others would lose without a copy
        self._price = 0.0  # the worth of the last object that fits, per unit of capacity

    def contribution(self, group_cost: float) -> tuple[Keys, Floats]:
        """Return what this member would lose if the group had no copy, for its best objects.

        The sum is taken only once, so it must be fair the first time. Unscaled costs would favour
        the busy members, and a quiet one would refuse. So a member whose share of the group's cost
        is below its fair share scales its losses up, as if it paid that much. The fair share is
        the geometric mean of its share of the copies and its share of the members.
        """
        if not self.fallback:  # It has nothing to gain.
            return self.keys[:0], self._saving_vs_origin[:0]
        self._unit = max(group_cost, self.fallback)
        if self._fair_share:
            self._unit = min(self._unit, self.fallback / self._fair_share)
        # Cap each loss at the fallback. A greater one is refused all the same, and would only
        # cost the sum precision.
        loss = (self._saving_vs_origin - self._saving_vs_peer).clip(0, self.fallback)
        best = where(
            response.best_units(loss, np.zeros_like(self.held), _PLACES_COVERED * self.places)
        )
        return self.keys[best], loss[best] / self._unit

    def learn(self, others: Floats) -> None:
        """Take in the sum of the other members' contributions."""
        self._others = others * self._unit
        worth = (self._saving_vs_origin - self._saving_vs_peer + self._others) / self._need()
        if rank := min(self.places + 1, len(worth)):
            self._price = float(np.partition(worth, -rank)[-rank])

    def moved(self, out: Keys, new: Keys) -> None:
        self._copies[self._find(out)] -= 1
        self._copies[self._find(new)] += 1

    def take_turn(self, round_: int) -> tuple[Keys, Keys]:
        """Return the objects that it drops and adds in this round of an attempt."""
        if not self.fallback:
            return self.keys[:0], self.keys[:0]
        if round_ < len(CAPS):
            chosen = self._respond(self._weight, CAPS[round_])
        else:
            easing = round_ < len(CAPS) + _EASING_ROUNDS
            chosen = self._respond_within_fallback(self._least_weight if easing else self._weight)
        before = self.held
        self.held = chosen
        return self.keys[before & ~chosen], self.keys[chosen & ~before]

    def cost(self, held: Bools | None = None) -> float:
        """Return its cost above what is unavoidable."""
        return float(self._own_values()[~(self.held if held is None else held)].sum())

    def accepts(self, held: Bools | None = None) -> bool:
        return self.cost(held) <= self.fallback * (1 + _ROUNDING)

    def refused(self) -> None:
        """Some member has said no. Prepare for the next attempt."""
        self._refusals += 1
        wanted = self._covered & (self._others > 0)
        self._others += _CAUTION * self._refusals * self._price * self._need() * wanted
        if self.fallback and not self.accepts():
            # Raise the weight by about 10% for a small loss, and by up to 80% for a large one.
            loss = self.cost() / self.fallback - 1
            self._weight = self._least_weight = self._weight * exp(min(0.6, 0.1 + 5 * loss))

    def regret(self) -> float:
        """Return what its best change would save; with sizes, an upper bound on that."""
        values = self._own_values() * self._allowed
        return response.regret(values, self._size, self.held, self._stakes.capacity)

    def _respond_within_fallback(self, low: float) -> Bools:
        """Respond with about the least weight from `low` at which it does not lose."""
        high = low * _MAX_RAISE
        self._weight = low
        chosen = self._respond(low)
        if self.accepts(chosen):
            return chosen
        self._weight = high
        chosen = self._respond(high)
        if not self.accepts(chosen):
            # No move of its own avoids the loss, so a high weight would only hurt the others.
            self._weight = _SMALL_RAISE * low
            return self._respond(self._weight)
        for _ in range(_BISECTIONS):
            middle = sqrt(low * self._weight)
            trial = self._respond(middle)
            if self.accepts(trial):
                self._weight = middle
                chosen = trial
            else:
                low = middle
        return chosen

    def _respond(self, weight: float, cap: float | None = None) -> Bools:
        # What it adds to an object's value to be the only holder.
        sole = weight * (self._saving_vs_origin - self._saving_vs_peer) + self._others
        if cap is not None:
            sole = np.minimum(sole, cap * self._price * self._need() + _TIE_BREAK * sole)
        only_holder = self._copies <= 0
        value = (weight * self._saving_vs_peer + sole * only_holder) * self._allowed
        if self._size is None:
            return response.best_units(value, self.held, self._stakes.capacity)
        return response.best_sized(value, self._size, self.held, self.held, self._stakes.capacity)

    def _own_values(self) -> Floats:
        return np.where(self._copies > 0, self._saving_vs_peer, self._saving_vs_origin)

    def _need(self) -> Ints | int:
        """Return the capacity that each object takes."""
        return 1 if self._size is None else self._size.clip(1)

    def _find(self, keys: Keys) -> Ints:
        """Return the indices of those of these objects that it wants."""
        if not len(self.keys):
            return np.empty(0, dtype=np.int64)
        at = self.keys.searchsorted(keys).clip(max=len(self.keys) - 1)
        found: Ints = at[self.keys[at] == keys]
        return found
