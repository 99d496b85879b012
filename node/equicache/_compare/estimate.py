"""From a sample's replay to estimates for the whole trace, and their margin.

A sample's totals are divided by its share. That alone would miss the true number of requests,
since the few hottest objects decide the count, and each of them is either in the sample or not.
But the true number is known. So the requests that are lacking, or too many, are taken to be served
as those for the sample's hottest objects were. This is a survey's regression estimator.
"""

import math
from collections.abc import Sequence

import numpy as np
from msgspec import structs

from equicache._cache.policy.ledger import ORIGIN
from equicache._compare.replay import Tally
from equicache._model.arrays import Floats, Ints, where
from equicache._model.rules import Entry
from equicache._model.sampling import Sample, in_sample
from equicache._model.setup import Requests, Setup

_Z = 1.96  # for 95% of a normal distribution
# A small cache does not behave quite like a large one. With room for n objects, the relative error
# from that is up to about this constant divided by n, on the public traces.
_SMALL_CACHE_ERROR = 8.0
_SURELY_FITS = 1 / 8  # Any strategy keeps a hot object that takes at most this share of a cache.


def scale_entries(entries: Sequence[Entry], trace: Requests) -> tuple[Entry, ...]:
    """Give each node the sample's share of its capacity, and of its permanent objects."""
    assert trace.sample is not None
    share, sampling = trace.sample.share, trace.sample.sampling
    scaled = []
    for entry in entries:
        taken = where(in_sample(sampling.ranks(entry.permanent), share))
        permanent = tuple(entry.permanent[i] for i in taken.tolist())
        needed = len(permanent)
        if entry.in_bytes:
            sizes = zip(trace.names, trace.size.clip(0).tolist(), strict=True)
            needed = sum(size for name, size in sizes if name in permanent) if permanent else 0
        capacity = max(round(entry.capacity * share), min(1, entry.capacity), needed)
        scaled.append(structs.replace(entry, capacity=capacity, permanent=permanent))
    return tuple(scaled)


class Estimator:
    """Scales up the tallies of a sample whose first `first` requests were not counted.

    `setup` has the scaled capacities. Margins are relative, and meant to hold in 95% of samples.
    """

    def __init__(self, setup: Setup, trace: Requests, first: int, warmup: float) -> None:
        assert trace.sample is not None
        self._costs = setup.rules.costs
        self._share = trace.sample.share
        self._true_requests = trace.sample.requests_after(warmup)
        self._objects = trace.object[first:]
        self._sizes = trace.size.clip(0).astype(np.float64)
        self._rows = [where(trace.node[first:] == node) for node in range(len(setup.entries))]
        self._heat = _heat(self._objects)
        self._own_heat = [_heat(self._objects[rows]) for rows in self._rows]
        slots = min((self._slots(e) for e in setup.entries if e.capacity), default=math.inf)
        # No cache holds more objects than the sample has, and a few may all happen to cost alike.
        slots = min(slots, len(np.unique(self._objects)))
        self._small_cache_error = (1 - self._share) * _SMALL_CACHE_ERROR / slots
        self._unseen_cost = self._cost_of_unseen(setup.entries, trace.sample)

    def scale_up(self, tallies: Sequence[Tally]) -> list[Tally]:
        return [self._scale_up(node, tally) for node, tally in enumerate(tallies)]

    def margin(self, tallies: Sequence[Tally]) -> float:
        """Return the margin of the whole group's cost under one strategy."""
        prices = (self._costs.local, self._costs.remote, self._costs.origin)
        cost = sum(float(np.dot(tally.requests, prices)) for tally in self.scale_up(tallies))
        return math.hypot(self._margin(self._influence(tallies)), self._unseen_cost / (cost or 1))

    def ratio_margin(self, ours: Sequence[Tally], theirs: Sequence[Tally]) -> float:
        """Return the margin of one cost over another. What chance adds to both cancels out."""
        return self._margin(self._influence(ours) - self._influence(theirs))

    def _margin(self, influence: Floats) -> float:
        by_chance = _Z * math.sqrt((1 - self._share) * (influence @ influence))
        return math.hypot(by_chance, self._small_cache_error)

    def _scale_up(self, node: int, tally: Tally) -> Tally:
        objects, sources = self._objects[self._rows[node]], _sources(tally)
        total = float(self._true_requests[node])
        # Each request stands for 1 / share, and for a part of the lacking ones.
        lacking = total - len(objects) / self._share
        weights = 1 / self._share + self._own_heat[node] * lacking
        requests = np.bincount(sources, weights, minlength=3).clip(0).astype(np.float64)
        if not requests.any():  # The sample has none of this node's requests.
            requests[ORIGIN] = 1
        sent = np.bincount(sources, weights * self._sizes[objects], minlength=3).clip(0)
        return Tally(
            requests=(requests * (total / requests.sum())).tolist(),
            bytes=sent.tolist(),
            prefetches=[round(count / self._share) for count in tally.prefetches],
            prefetched_bytes=[round(size / self._share) for size in tally.prefetched_bytes],
            served=round(tally.served / self._share),
        )

    def _influence(self, tallies: Sequence[Tally]) -> Floats:
        """Return how much each object of the sample adds to the estimate, as a share of it."""
        costs, paid = self._costs, np.zeros(len(self._objects))
        prices = np.array([costs.local, costs.remote, costs.origin])
        for rows, tally in zip(self._rows, tallies, strict=True):
            paid[rows] = prices[_sources(tally)]
        if costs.per == "byte":
            paid *= self._sizes[self._objects]
        # Only what the number of an object's requests does not explain is uncertain.
        unexplained = np.bincount(self._objects, paid - paid @ self._heat)
        cost = sum(tally.cost(costs) for tally in self.scale_up(tallies))
        return unexplained / (self._share * cost or 1)

    def _cost_of_unseen(self, entries: Sequence[Entry], sample: Sample) -> float:
        """Return what hot objects that the sample lacks may cost, as if costs were per request.

        They show only in the count: more requests are lacking than chance explains. A hot object
        costs at most a peer's price, unless it is too large to keep, or is blacklisted.
        """
        counts = np.bincount(self._objects).astype(np.float64)
        total = float(self._true_requests.sum())
        by_chance = _Z * math.sqrt((1 - self._share) * (counts @ counts)) / self._share
        unseen = max(0.0, total - len(self._objects) / self._share - by_chance)
        unkept = total if any(entry.blacklist for entry in entries) else 0.0
        if capacities := [entry.capacity for entry in entries if entry.in_bytes and entry.capacity]:
            fits = _SURELY_FITS * min(capacities) / self._share
            unkept = max(unkept, total * sample.share_larger(fits))
        costs = self._costs
        from_origin = min(unseen, unkept) * (costs.origin - costs.remote)
        return unseen * (costs.remote - costs.local) + from_origin

    def _slots(self, entry: Entry) -> float:
        """Return how many of the objects that make up the cost fit in a scaled cache."""
        if not entry.in_bytes:
            return entry.capacity
        sizes = self._sizes[np.unique(self._objects)]
        sizes = sizes[sizes <= entry.capacity / self._share]  # The others fit in no cache.
        if not len(sizes):
            return math.inf
        weights = sizes if self._costs.per == "byte" and sizes.any() else None
        return entry.capacity / max(1.0, float(np.average(sizes, weights=weights)))


def _sources(tally: Tally) -> Ints:
    assert tally.sources is not None
    return np.frombuffer(tally.sources, dtype=np.uint8).astype(np.int64)


def _heat(objects: Ints) -> Floats:
    """Weigh each request by the square of its object's count. The weights add up to 1."""
    _, index, counts = np.unique(objects, return_inverse=True, return_counts=True)
    heat = counts[index].astype(np.float64) ** 2
    return heat / (heat.sum() or 1)
