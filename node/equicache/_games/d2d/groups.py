"""Caching among interest groups of devices (Guo, Duan and Zhang).

Arrays have one row per group and one column per file. `mu` is each group's mean number of
devices within range, `requests` its request distribution, `caching` its caching distribution.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import wrightomega

from equicache._model.arrays import Floats
from equicache._model.errors import InputError
from equicache._model.setup import Setup

RANDOM_STARTS = 4
_MAX_SWEEPS = 200
_PARETO_TOLERANCE = 1e-6  # A point of the boundary is good enough once a sweep gains less.


@dataclass(frozen=True)
class InterestGroups:
    """A scenario's groups, and the caching distributions for each kind of cooperation."""

    files: list[str]
    requests: Floats
    mu: Floats
    weights: Floats

    @classmethod
    def of(cls, setup: Setup) -> "InterestGroups":
        files, rates = setup.rate_table()
        for entry, row in zip(setup.entries, rates, strict=True):
            if not row.sum():
                raise InputError(f"{setup.label}: the group {entry.name!r} has no demand")
        density = np.array([entry.density for entry in setup.entries])
        shares = zip(setup.entries, density / density.sum(), strict=True)
        weights = np.array([share if e.weight is None else e.weight for e, share in shares])
        if not weights.sum():
            raise InputError(f"{setup.label}: at least one group needs a weight above 0")
        mu = np.maximum(math.pi * setup.rules.d2d.range**2 * density, 1e-12)
        return cls(files, rates / rates.sum(axis=1, keepdims=True), mu, weights / weights.sum())

    def utilities(self, caching: Floats, *, sharing: bool = True) -> Floats:
        """Theorem 2.1. Without `sharing`, a device finds files only within its own group."""
        nearby = self.mu @ caching if sharing else self.mu[:, None] * caching
        return np.asarray((self.requests * (1 - (1 - caching) * np.exp(-nearby))).sum(axis=1))

    def alone(self) -> Floats:
        """Corollary 4.1."""
        nothing = np.zeros(len(self.files))
        pairs = zip(self.requests, self.mu, strict=True)
        return np.array([_water_fill(own, nothing, nothing, mu) for own, mu in pairs])

    def selfish(self, but: Collection[int] = ()) -> Floats:
        """Theorem 4.1: each group assumes that the others cache as they request.

        The groups in `but` are unselfish, and really do (Section V-A).
        """
        nothing = np.zeros(len(self.files))
        caching = []
        for k, own in enumerate(self.requests):
            if k in but:
                caching.append(own)
            else:
                caching.append(
                    _water_fill(own, nothing, self._others(k, self.requests), self.mu[k])
                )
        return np.array(caching)

    def cooperative(self, weights: Floats, seed: int) -> Floats:
        """Algorithm I from the uniform, adaptive, selfish and random starts; the best wins."""
        groups, files = self.requests.shape
        starts = [self.requests, np.tile(self.requests[weights.argmax()], (groups, 1))]
        starts += [np.full((groups, files), 1 / files), self.selfish()]
        starts += list(
            np.random.RandomState(seed).dirichlet(np.ones(files), (RANDOM_STARTS, groups))
        )
        found = (self._descend(start.copy(), weights) for start in starts)
        return max(found, key=lambda caching: float(weights @ self.utilities(caching)))

    def pareto(self, points: int = 15) -> list[Floats]:
        """Return all groups' utilities as the first group's weight rises from 0 to 1.

        The others keep their proportions. Each descent starts where the last one ended, which is
        many times quicker than fresh starts. A local optimum that another point beats is left out.
        """
        rest = self.weights[1:] if self.weights[1:].sum() else self.mu[1:]
        caching = self.requests.copy()
        found = []
        for share in np.linspace(0, 1, points):
            weights = np.concatenate([[share], (1 - share) * rest / rest.sum()])
            caching = self._descend(caching, weights, _PARETO_TOLERANCE)
            found.append(self.utilities(caching))
        return [point for point in found if not any((other > point).all() for other in found)]

    def _others(self, k: int, caching: Floats) -> Floats:
        """Return, for each file, the mean number of holders in range outside group `k`."""
        return np.asarray(np.delete(self.mu, k) @ np.delete(caching, k, axis=0))

    def _descend(self, caching: Floats, weights: Floats, enough: float = 1e-11) -> Floats:
        """Optimise each group's row in turn, in place, until a sweep gains less than `enough`."""
        value = -math.inf
        for _ in range(_MAX_SWEEPS):
            for k, mu in enumerate(self.mu):
                missed = weights[:, None] * self.requests * (1 - caching)
                theirs = np.delete(missed, k, axis=0).sum(axis=0)
                own = weights[k] * self.requests[k]
                caching[k] = _water_fill(own, theirs, self._others(k, caching), mu)
            previous, value = value, float(weights @ self.utilities(caching))
            if value - previous < enough:
                break
        return caching


def _water_fill(own: Floats, theirs: Floats, elsewhere: Floats, mu: float) -> Floats:
    """Minimise the sum of exp(-mu c - elsewhere) * (own (1 - c) + theirs) over distributions c.

    This is Theorem 3.1, and Theorem 3.2 where `own` is 0. All of it stays in log space, where
    W(exp(z)) is the Wright omega function, so that no density overflows.
    """
    useful = own + mu * theirs > 0
    if not useful.any():
        return np.full(len(own), 1 / len(own))
    a, b, m = own[useful], mu * theirs[useful], elsewhere[useful]
    m = m - m.min()
    mixed = a > 1e-15 * b
    offset = (m + 1 + mu)[mixed] + b[mixed] / a[mixed] - np.log(a[mixed])

    def shares(level: float) -> Floats:
        slope = b.copy()
        slope[mixed] = a[mixed] * wrightomega(level + offset).real
        # Where a share is not clipped, the slope lies between its values at 1 and at 0.
        slope = np.clip(slope, a + b, a + b + mu * a)
        return np.asarray(np.clip((np.log(slope) - m - level) / mu, 0, 1))

    low = float((np.log(a + b) - m).max()) - mu * (1 + 1e-9) - 1
    high = float((np.log(a + b + mu * a) - m).max()) + 1
    level = brentq(lambda level: shares(level).sum() - 1, low, high, xtol=1e-14, maxiter=500)
    found = shares(level)
    if not found.any():  # With hardly any neighbours, the sum jumps from 0 past 1.
        found = shares(level - 1e-12 * max(1.0, abs(level)))
    caching = np.zeros(len(own))
    caching[useful] = found / found.sum()
    return caching
