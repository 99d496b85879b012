"""Reference values for PSEPHOS: the welfare F, its gradient, its best known value, the fluid model.

`x` is the replication: for each class and object, the share of members that hold it.
"""

import math

import numpy as np

from equicache._games.psephos import utility
from equicache._model.arrays import Floats, Ints
from equicache._model.setup import Setup

_RANDOM_STARTS = 6
_MAX_ITERATIONS = 1000
_BISECTIONS = 60
FLUID_STEPS = 2000
_STEPS_PER_POINT = 20  # of the fluid model's curve


class Welfare:
    """The paper's model of one scenario, with a row for each class and a column per object."""

    def __init__(self, setup: Setup) -> None:
        self._rules = setup.rules.psephos
        self.objects, table = setup.rate_table(weighted=True)
        self.column = {name: i for i, name in enumerate(self.objects)}
        kinds = np.array([entry.kind for entry in setup.entries])
        self.classes = list({entry.kind: entry for entry in setup.entries}.values())
        self.sizes = np.array([np.count_nonzero(kinds == c.kind) for c in self.classes])
        self._share = (self.sizes / self.sizes.sum())[:, None]
        self._demand = np.array([table[kinds == c.kind].mean(axis=0) for c in self.classes])
        self._access = np.array([[c.access_rate] for c in self.classes])
        self._contacts = np.array(self._rules.rates)
        self._capacity = np.array([c.capacity for c in self.classes])
        self._instant = np.array([[utility.of_delay(c.utility, 0)] for c in self.classes])
        self._low, self._high = np.zeros_like(self._demand), np.ones_like(self._demand)
        for i, entry in enumerate(self.classes):
            self._low[i, [self.column[name] for name in entry.permanent]] = 1
            self._high[i, [self.column[n] for n in entry.blacklist if n in self.column]] = 0

    def by_object(self, x: Floats, objects: Ints | slice = slice(None)) -> Floats:
        """Return the terms of Eq. (10a) for `objects`, whose columns `x` holds."""
        waited, _ = self._waiting(x)
        terms = self._share * self._demand[:, objects] * (x * self._instant + (1 - x) * waited)
        return np.asarray(terms.sum(axis=0))

    def value(self, x: Floats) -> float:
        return float(self.by_object(x).sum())

    def gradient(self, x: Floats) -> Floats:
        """Lemma 2: what a copy saves its holder, and what it saves those who meet the holder."""
        waited, slope = self._waiting(x)
        weight = self._share * self._demand
        return np.asarray(
            weight * (self._instant - waited) + self._contacts.T @ (weight * (1 - x) * slope)
        )

    def best_known(self, *starts: Floats) -> tuple[float, Floats]:
        """Climb from several starts. F is not concave for several classes, despite Lemma 1."""
        random = np.random.RandomState(0)
        own = [self._top(self._demand), self._project(np.zeros_like(self._demand))]
        own += [
            self._top(self._demand * random.lognormal(0, 2, self._demand.shape))
            for _ in range(_RANDOM_STARTS)
        ]
        return max((self._climb(x) for x in (*own, *starts)), key=lambda found: found[0])

    def fluid(self, x: Floats) -> list[tuple[float, float]]:
        """Integrate Eq. (18) from `x` and zero votes. Each class reshuffles at alpha times mu."""
        rules = self._rules
        step = rules.duration / FLUID_STEPS
        reshuffled = -np.expm1(-rules.alpha * self._access * step)
        votes = np.zeros_like(x)
        course = [(0.0, self.value(x))]
        for number in range(1, FLUID_STEPS + 1):
            votes += -math.expm1(-rules.beta * step) * (self.gradient(x) / self._share - votes)
            x = x + reshuffled * (self._top(votes) - x)
            if number % _STEPS_PER_POINT == 0:
                course.append((number * step, self.value(x)))
        return course

    def _waiting(self, x: Floats) -> tuple[Floats, Floats]:
        rates = self._access + self._contacts @ x  # Eq. (9)
        pairs = [
            utility.expected(c.utility, rate, self._rules.slotted)
            for c, rate in zip(self.classes, rates, strict=True)
        ]
        return np.array([mean for mean, _ in pairs]), np.array([slope for _, slope in pairs])

    def _top(self, votes: Floats) -> Floats:
        """Return the replication in which each class holds the objects with the most votes."""
        score = np.where(self._low > 0, np.inf, np.where(self._high > 0, votes, -np.inf))
        x = np.zeros_like(votes)
        for row, scores, capacity in zip(x, score, self._capacity, strict=True):
            if capacity < len(row):
                row[np.argpartition(-scores, capacity)[:capacity]] = 1
            else:
                row[:] = 1
        return np.asarray(x * self._high)

    def _project(self, y: Floats) -> Floats:
        """Return the nearest replication that uses all the capacity it can, by bisection."""
        low = y.min(axis=1, keepdims=True, initial=0) - 1
        high = y.max(axis=1, keepdims=True, initial=0)
        for _ in range(_BISECTIONS):
            level = (low + high) / 2
            over = np.clip(y - level, self._low, self._high).sum(axis=1) > self._capacity
            low, high = np.where(over[:, None], level, low), np.where(over[:, None], high, level)
        return np.asarray(np.clip(y - high, self._low, self._high))

    def _climb(self, x: Floats) -> tuple[float, Floats]:
        """Projected gradient ascent with Barzilai-Borwein steps."""
        value, gradient = self.value(x), self.gradient(x)
        step = 1 / (np.abs(gradient).max(initial=0) or 1.0)
        longest = 1e6 * step
        for _ in range(_MAX_ITERATIONS):
            direction = self._project(x + step * gradient) - x
            promise = float((direction * gradient).sum())
            # Backtrack until the step gains enough of what the gradient promises (Armijo's rule).
            while (
                promise > 1e-12 * abs(value) and self.value(x + direction) < value + 1e-4 * promise
            ):
                direction, promise = direction / 2, promise / 2
            if promise <= 1e-12 * abs(value):
                break
            x = x + direction
            previous = gradient
            value, gradient = self.value(x), self.gradient(x)
            curvature = float((direction * (previous - gradient)).sum())
            step = (
                min(longest, float((direction**2).sum()) / curvature) if curvature > 0 else longest
            )
        return value, x
