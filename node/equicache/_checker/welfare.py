"""The checker's own computation of the welfare F: Eq. (9) and (10) of Ioannidis et al.

A replication has a row per class and a column per object: the share of members that hold it.
"""

from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from equicache._model.arrays import Floats, Ints
from equicache._model.result import Changes
from equicache._model.rules import Utility
from equicache._model.setup import Setup


class WelfareModel:
    """Computes and bounds F for one scenario."""

    def __init__(self, setup: Setup, held: Iterable[str]) -> None:
        """`held` are objects that need a column even if nobody asks for them."""
        self._rules = setup.rules.psephos
        self._entries = setup.entries
        self._sizes = Counter(entry.kind for entry in setup.entries)
        self._classes = list({entry.kind: entry for entry in setup.entries}.values())
        self._row = {kind: row for row, kind in enumerate(self._sizes)}
        self._meetings = np.array(self._rules.rates)
        self._access = np.array([[entry.access_rate] for entry in self._classes])
        # The utility of a request that does not wait. Linear utility is minus the delay.
        self._hit_utility = np.array(
            [[0.0 if entry.utility.shape == "linear" else 1.0] for entry in self._classes]
        )
        totals: list[dict[str, float]] = [{} for _ in self._classes]
        for entry in setup.entries:
            demand = setup.demand(entry.name)
            total = totals[self._row[entry.kind]]
            rates = demand.rate if demand.weight is None else demand.rate * demand.weight
            for name, rate in zip(demand.names, rates.tolist(), strict=True):
                total[name] = total.get(name, 0.0) + rate / len(setup.entries)
        self._names = list(dict.fromkeys([*(name for t in totals for name in t), *held]))
        self._column = {name: column for column, name in enumerate(self._names)}
        self._demand = self.replication(dict(zip(self._sizes, totals, strict=True)))

    def replication(self, shares: Mapping[str, Mapping[str, float]]) -> Floats:
        x = np.zeros((len(self._row), len(self._names)))
        for kind, held in shares.items():
            x[self._row[kind], self._columns(held)] = list(held.values())
        return x

    def value(self, x: Floats) -> float:
        return float(self._terms(x, self._meetings @ x, self._demand).sum())

    def limits(self, mean: Floats) -> tuple[float, float]:
        """Bound F's average over any history with this mean: no peer ever helps, or all do.

        Either way F is linear, so its average is its value at the mean.
        """
        everyone = self._meetings @ np.ones_like(mean)
        low = self._terms(mean, np.zeros_like(mean), self._demand).sum()
        high = self._terms(mean, everyone, self._demand).sum()
        return float(low), float(high)

    def extremes(self) -> tuple[float, float]:
        """Bound F at any replication that fits."""
        x = np.zeros_like(self._demand)
        least = self.limits(x)[0]
        for row, entry in enumerate(self._classes):
            x[row, np.argsort(-self._demand[row])[: entry.capacity]] = 1
        return least, self.limits(x)[1]

    def follow(self, changes: Mapping[str, Changes]) -> tuple[dict[float, float], Floats]:
        """Return F from each moment of change on, and the mean replication of the second half."""
        duration = self._rules.duration
        copies, mean = np.zeros_like(self._demand), np.zeros_like(self._demand)
        sizes = np.array([[size] for size in self._sizes.values()])
        terms = self._terms(copies, copies, self._demand)
        history = {}
        steps = [(*step, entry.kind) for entry in self._entries for step in changes[entry.name]]
        for time, added, removed, kind in sorted(steps, key=lambda step: step[0]):
            columns = self._columns([*added, *removed])
            signs = np.array([1.0] * len(added) + [-1.0] * len(removed))
            copies[self._row[kind], columns] += signs
            remaining = min(1.0, 2 - 2 * time / duration)  # share of the second half still to come
            mean[self._row[kind], columns] += signs * remaining
            x = copies[:, columns] / sizes
            terms[columns] = self._terms(x, self._meetings @ x, self._demand[:, columns])
            history[time] = float(terms.sum())
        return history, mean / sizes

    def _columns(self, names: Iterable[str]) -> Ints:
        return np.array([self._column[name] for name in names], dtype=np.int64)

    def _terms(self, x: Floats, holders_met: Floats, demand: Floats) -> Floats:
        """Return each object's part of F. `holders_met` is the rate of meeting its holders."""
        rates = zip(self._classes, self._access + holders_met, strict=True)
        waited = np.array([self._mean_utility(entry.utility, rate) for entry, rate in rates])
        return np.asarray((demand * (x * self._hit_utility + (1 - x) * waited)).sum(axis=0))

    def _mean_utility(self, utility: Utility, rate: Floats) -> Floats:
        """Return the expected utility of a request that waits for an event of this rate."""
        slotted = self._rules.slotted
        rate = rate.clip(max=1.0) if slotted else rate
        if utility.shape == "linear":
            return -1 / rate
        if utility.shape == "deadline":
            time = utility.parameter
            return 1 - ((1 - rate) ** int(time) if slotted else np.exp(-rate * time))
        z = float(np.exp(-utility.parameter))
        return rate * z / (1 - (1 - rate) * z) if slotted else rate / (rate + utility.parameter)
