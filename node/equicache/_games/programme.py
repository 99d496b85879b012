"""The group's gain as a linear programme, for the replication game and the graph game alike.

Each term of the gain is earned if any cache of some set holds an object, so it is
weight * min(1, sum of x). With fractional x this is L(phi) of Ma, Yeh and Huang, Eq. (24).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from equicache._games.stakes import Stakes, StakesOf
from equicache._model.arrays import Floats, Ints, no_ints, where
from equicache._model.setup import Setup

MAX_CELLS = 500_000  # nodes times objects
TIME_LIMIT_S = 20.0
# The solver's relative gap, with sizes or with a floor on each node's gain. The problem is then no
# longer a flow problem, and proving the last digit takes too long.
GAP = 1e-6


@dataclass(frozen=True)
class Optimum:
    """The best placements that the solver found."""

    placements: dict[str, list[str]]
    exact: bool  # False if the time ran out first


class _Solution(NamedTuple):
    """The solver's answer."""

    variables: Floats
    gain: float
    exact: bool  # False if the time ran out first


def fits(setup: Setup) -> bool:
    """Say whether a scenario is small enough to solve. The first test avoids building its table."""
    if len(setup.entries) * len(setup.demand(setup.entries[0].name)) > MAX_CELLS:
        return False
    return setup.rate_table()[1].size <= MAX_CELLS


class Programme:
    """Finds the group's best placement, or a bound on its gain.

    With n nodes and m objects, variable i * m + j is x: whether node i holds object j. After those
    comes one variable for each term, which is at most 1 and at most the sum of the term's x.
    """

    def __init__(self, setup: Setup, stakes_of: StakesOf) -> None:
        self._entries = entries = setup.entries
        self._names, _ = setup.rate_table()
        self._index = {name: i for i, name in enumerate(self._names)}
        self._sized = any(entry.in_bytes for entry in entries)
        n, m = len(entries), len(self._names)
        position = {entry.name: i for i, entry in enumerate(entries)}
        size = np.zeros(m)
        sets: dict[tuple[int, ...], int] = {}  # each set of caches, and its number
        # Who gains, the term (as its set's number * m + its object), and how much.
        terms: list[tuple[Ints, Ints, Floats]] = [(no_ints(), no_ints(), np.empty(0))]
        for i, entry in enumerate(entries):
            demand = setup.demand(entry.name)
            column = self._columns(demand.names)
            size[column] = np.maximum(size[column], demand.sizes())
            plain = replace(entry, permanent=(), blacklist=())
            stakes = stakes_of(setup.rules, plain, demand, [p for p in position if p != entry.name])
            for peers, objects, weight in _terms(stakes):
                caches = tuple(sorted([i, *(position[peer] for peer in peers)]))
                number = sets.setdefault(caches, len(sets))
                earns = weight > 0
                keys = number * m + column[objects[earns]]
                terms.append((np.full(len(keys), i), keys, weight[earns]))
        owner, key, weight = (np.concatenate(part) for part in zip(*terms, strict=True))
        distinct, term = np.unique(key, return_inverse=True)
        width = n * m + len(distinct)
        self._gains = sparse.csr_array((weight, (owner, n * m + term)), shape=(n, width))

        rows, columns = [no_ints()], [no_ints()]
        for caches, number in sets.items():
            own = np.arange(*distinct.searchsorted([number * m, (number + 1) * m]))
            rows += [own] * len(caches)
            columns += [cache * m + distinct[own] % m for cache in caches]
        row, column = np.concatenate(rows), np.concatenate(columns)
        self._cover = sparse.csr_array(
            (np.ones(len(row)), (row, column)), shape=(len(distinct), n * m)
        )
        self._low, self._high = np.zeros(width), np.ones(width)
        # A cache may hold only objects for which it is in some term.
        self._high[: n * m] = np.bincount(column, minlength=n * m) > 0
        for i, entry in enumerate(entries):
            self._high[i * m + self._columns(entry.blacklist)] = 0
            fixed = i * m + self._columns(entry.permanent)
            self._low[fixed] = self._high[fixed] = 1
        need = np.concatenate([size if entry.in_bytes else np.ones(m) for entry in entries])
        usage = sparse.csr_array(
            (need, (np.arange(n).repeat(m), np.arange(n * m))), shape=(n, width)
        )
        minima = sparse.hstack([-self._cover, sparse.eye_array(len(distinct))], format="csr")
        self._constraints = [
            LinearConstraint(usage, ub=[entry.capacity for entry in entries]),
            LinearConstraint(minima, ub=0),
        ]
        self._scale = 1000 / (float(weight.max(initial=0)) or 1.0)  # for the solver's tolerances

    def bound(self) -> float | None:
        """Return a gain that no placement exceeds, or None if the time ran out."""
        if not self._gains.nnz:
            return 0.0
        solution = self._solve([], integral=False)
        return None if solution is None or not solution.exact else solution.gain

    def optimum(self, no_worse_than: Mapping[str, Sequence[str]] | None = None) -> Optimum | None:
        """Return the best placement; if asked, the best in which no node loses against another."""
        n, m = len(self._entries), len(self._names)
        if not self._gains.nnz:
            return Optimum({entry.name: list(entry.permanent) for entry in self._entries}, True)
        floors = [] if no_worse_than is None else [self._floors(self._gains_of(no_worse_than))]
        solution = self._solve(floors, integral=True)
        if solution is None:
            return None
        held = solution.variables[: n * m].reshape(n, m) > 0.5
        placements = {
            e.name: [self._names[o] for o in where(held[i])] for i, e in enumerate(self._entries)
        }
        return Optimum(placements, solution.exact)

    def _gains_of(self, placements: Mapping[str, Sequence[str]]) -> Floats:
        x = np.zeros(self._cover.shape[1])
        for i, entry in enumerate(self._entries):
            x[i * len(self._names) + self._columns(placements[entry.name])] = 1
        return np.asarray(
            self._gains @ np.concatenate([x, np.asarray(self._cover @ x).clip(max=1)])
        )

    def _floors(self, gains: Floats) -> LinearConstraint:
        return LinearConstraint(self._gains * self._scale, lb=gains * self._scale * (1 - 1e-12))

    def _solve(self, more: list[LinearConstraint], integral: bool) -> _Solution | None:
        binary = np.arange(len(self._low)) < self._cover.shape[1]
        found = milp(
            -self._scale * self._gains.sum(axis=0),
            constraints=[*self._constraints, *more],
            integrality=(binary & integral).astype(np.int64),
            bounds=Bounds(self._low, self._high),
            options={
                "time_limit": TIME_LIMIT_S,
                "mip_rel_gap": GAP if more or self._sized else 0.0,
            },
        )
        if found.x is None or found.fun is None:
            return None
        return _Solution(found.x, -found.fun / self._scale, exact=found.status == 0)

    def _columns(self, names: Sequence[str]) -> Ints:
        return np.array([self._index[n] for n in names if n in self._index], dtype=np.int64)


def _terms(stakes: Stakes) -> Iterator[tuple[Sequence[str], Ints, Floats]]:
    """Yield (peers, objects, weight): the weight is saved if this node or those peers hold it."""
    for number, route in enumerate(stakes.routes):
        any_holder = stakes.route is None
        wanted = stakes.alone > 0
        objects = where(wanted if any_holder else wanted & (stakes.route == number))
        nearer = np.zeros(len(objects))
        for hop in range(min(1, len(route)) if any_holder else len(route)):
            value = stakes.shared(objects, np.full(len(objects), hop))
            yield route[:hop], objects, value - nearer
            nearer = value
        yield route, objects, stakes.alone[objects] - nearer
