"""The world around PSEPHOS users: who meets whom, requests what and reaches the infrastructure.

Everything is drawn from the group's seed in slices of model time, so each node can work out its
own part, and both sides of a contact agree on it without a coordinator. Like generated demand it
is part of the input, which is why the checker may use it.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from equicache._model.arrays import Floats, Ints, fingerprint
from equicache._model.rules import Entry, PsephosRules

# In one slot, services come before requests, so a request that must wait waits a slot at least.
CONTACT, ACCESS, REQUEST = range(3)
_CONTACTS_PER_SLICE = 16_384
_OWN_EVENTS_PER_SLICE = 256

Happening = tuple[float, int, int, int]  # time, kind, then (index, peer), (reshuffle,) or (object,)


class World:
    def __init__(self, rules: PsephosRules, seed: int) -> None:
        self._rules, self._seed = rules, seed
        self.members = [name for members in rules.classes for name in members]
        self._sizes = [len(members) for members in rules.classes]
        total = sum(n * sum(row) for n, row in zip(self._sizes, rules.rates, strict=True)) / 2
        self._span = rules.duration
        if rules.trace is None:
            self._span = self._slice_span(_CONTACTS_PER_SLICE, total)
        self._slice = lru_cache(maxsize=16)(self._draw)

    def contacts(self, name: str) -> Iterator[Happening]:
        if name not in self.members:
            return
        me = self.members.index(name)
        for number in range(math.ceil(self._rules.duration / self._span)):
            starts, times, indices, peers = self._slice(number)
            own = slice(starts[me], starts[me + 1])
            rows = zip(times[own].tolist(), indices[own].tolist(), peers[own].tolist(), strict=True)
            yield from ((time, CONTACT, index, peer) for time, index, peer in rows)

    def own(self, entry: Entry, rate: Floats) -> Iterator[Happening]:
        """Yield one user's accesses and requests in order."""
        rules = self._rules
        random = np.random.RandomState([self._seed, *divmod(fingerprint(entry.name), 2**32)])
        cumulative, total = rate.cumsum(), float(rate.sum())
        span = self._slice_span(_OWN_EVENTS_PER_SLICE, total + entry.access_rate)
        for number in range(math.ceil(rules.duration / span)):
            times = np.unique(self._times(random, self._intensity(entry.access_rate), number, span))
            shuffles = random.random_sample(len(times)) < rules.alpha
            found = [(t, ACCESS, int(s), 0) for t, s in zip(times.tolist(), shuffles, strict=True)]
            times = self._times(random, total, number, span)
            objects = cumulative[:-1].searchsorted(
                random.random_sample(len(times)) * total, "right"
            )
            found += [
                (t, REQUEST, w, 0) for t, w in zip(times.tolist(), objects.tolist(), strict=True)
            ]
            yield from sorted(found)

    def _slice_span(self, events: int, rate: float) -> float:
        span = min(self._rules.duration, events / rate if rate else math.inf)
        return math.ceil(span) if self._rules.slotted else span

    def _intensity(self, rate: float) -> float:
        """Return the Poisson rate at which a slot sees an event with the probability `rate`."""
        return -math.log1p(-min(rate, 1 - 1e-9)) if self._rules.slotted else rate

    def _times(
        self, random: np.random.RandomState, rate: float, number: int, span: float
    ) -> Floats:
        start = number * span
        length = min(span, self._rules.duration - start)
        times = start + length * random.random_sample(random.poisson(rate * length))
        return np.floor(times) + 1 if self._rules.slotted else times

    def _draw(self, number: int) -> tuple[Ints, Floats, Ints, Ints]:
        """Return a slice's contacts, sorted by member and time, and where each member's begin."""
        rules = self._rules
        if rules.trace is not None:
            rows = np.array([row for row in rules.trace if row[0] <= rules.duration]).reshape(-1, 3)
        else:
            random = np.random.RandomState([self._seed, number])
            first = np.cumsum([0, *self._sizes])
            parts = [np.empty((0, 3))]
            for i, j in combinations_with_replacement(range(len(self._sizes)), 2):
                others = self._sizes[j] - (i == j)
                if others and rules.rates[i][j]:
                    pairs = self._sizes[i] * others / (2 if i == j else 1)
                    rate = pairs * self._intensity(rules.rates[i][j] / others)
                    times = self._times(random, rate, number, self._span)
                    a = random.randint(self._sizes[i], size=len(times))
                    b = random.randint(others, size=len(times))
                    a, b = first[i] + a, first[j] + b + ((b >= a) if i == j else 0)
                    parts.append(np.column_stack([times, np.minimum(a, b), np.maximum(a, b)]))
            rows = np.concatenate(parts)
        rows = np.unique(rows, axis=0)
        a, b = rows[:, 1].astype(np.int64), rows[:, 2].astype(np.int64)
        member, peer = np.concatenate([a, b]), np.concatenate([b, a])
        position = np.tile(np.arange(len(rows)), 2)
        order = np.lexsort((position, member))
        starts = member[order].searchsorted(np.arange(len(self.members) + 1))
        position = position[order]
        return starts, rows[position, 0], (number << 32) + position, peer[order]


world = lru_cache(maxsize=2)(World)
