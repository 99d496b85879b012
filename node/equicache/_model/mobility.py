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

# Events at the same time sort in this order. So in slotted time, a request that misses cannot be
# served by a contact or an access of its own slot, and waits for at least one slot.
CONTACT, ACCESS, REQUEST = range(3)
_CONTACTS_PER_SLICE = 16_384
_OWN_EVENTS_PER_SLICE = 256

# The time, the kind, and two numbers. For a CONTACT these are its id and the peer's index, for an
# ACCESS 1 if the user reshuffles its cache, and for a REQUEST the object. An unused one is 0.
Event = tuple[float, int, int, int]


class World:
    """Generates each user's contacts, accesses and requests from the rules and the seed."""

    def __init__(self, rules: PsephosRules, seed: int) -> None:
        self._rules = rules
        self._seed = seed
        self.members = [name for members in rules.classes for name in members]
        self._sizes = [len(members) for members in rules.classes]
        total = sum(n * sum(row) for n, row in zip(self._sizes, rules.rates, strict=True)) / 2
        self._span = rules.duration
        if rules.trace is None:
            self._span = self._slice_span(_CONTACTS_PER_SLICE, total)
        self._slice = lru_cache(maxsize=16)(self._draw)

    def contacts(self, name: str) -> Iterator[Event]:
        if name not in self.members:
            return
        me = self.members.index(name)
        for number in range(math.ceil(self._rules.duration / self._span)):
            starts, times, indices, peers = self._slice(number)
            own = slice(starts[me], starts[me + 1])
            rows = zip(times[own].tolist(), indices[own].tolist(), peers[own].tolist(), strict=True)
            yield from ((time, CONTACT, index, peer) for time, index, peer in rows)

    def own(self, entry: Entry, rate: Floats) -> Iterator[Event]:
        """Yield one user's accesses and requests in order."""
        rules = self._rules
        random = np.random.RandomState([self._seed, *divmod(fingerprint(entry.name), 2**32)])
        cumulative = rate.cumsum()
        total = float(rate.sum())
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
        """Return the length of a slice in which about `events` events occur at this rate."""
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
                others = self._sizes[j] - 1 if i == j else self._sizes[j]
                if others and rules.rates[i][j]:
                    pairs = self._sizes[i] * others / (2 if i == j else 1)
                    rate = pairs * self._intensity(rules.rates[i][j] / others)
                    times = self._times(random, rate, number, self._span)
                    a = random.randint(self._sizes[i], size=len(times))
                    b = random.randint(others, size=len(times))
                    if i == j:  # `b` was drawn from the other members, so it skips `a`.
                        b = np.where(b >= a, b + 1, b)
                    a, b = first[i] + a, first[j] + b
                    parts.append(np.column_stack([times, np.minimum(a, b), np.maximum(a, b)]))
            rows = np.concatenate(parts)
        rows = np.unique(rows, axis=0)
        a, b = rows[:, 1].astype(np.int64), rows[:, 2].astype(np.int64)
        member, peer = np.concatenate([a, b]), np.concatenate([b, a])
        position = np.tile(np.arange(len(rows)), 2)
        order = np.lexsort((position, member))
        starts = member[order].searchsorted(np.arange(len(self.members) + 1))
        position = position[order]
        contact_ids = (number << 32) + position  # the same for both sides, and unique in the run
        return starts, rows[position, 0], contact_ids, peer[order]


world = lru_cache(maxsize=2)(World)
