"""What a serving node keeps. The proxy, the simulated network and `compare` all drive this class.

There are no rounds. At each miss the node prices the object and its cheapest holdings, and keeps
the dearer. A copy of something that a peer has is worth what it saves this node. Any other object
is also worth what it saves the peers, as long as the ledger shows that the group pays.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import compress
from math import inf

import numpy as np

from equicache._cache.policy.evictor import Shelf
from equicache._cache.policy.forecast import Forecast
from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER, Ledger
from equicache._cache.policy.prices import Prices
from equicache._cache.policy.shadow_cache import Alone
from equicache._cache.policy.snapshot import Holdings, Learnt
from equicache._model.arrays import Floats, fingerprint
from equicache._model.rules import Costs, Entry

COPY_DISCOUNT = 0.8  # A new copy must win clearly: it displaces what the group may have only once.
_PACE_WINDOW = 200  # own requests


class Policy:
    """Tell it of a request or a move first, and then ask for `victims` to store the object."""

    def __init__(
        self, entry: Entry, costs: Costs, at_peers: Callable[[list[int]], Sequence[bool]]
    ) -> None:
        """`at_peers` says, for each fingerprint, whether a peer can be relied on to supply it."""
        self.entry = entry
        self.prices, self.ledger = Prices(entry, costs), Ledger(costs)
        self.alone = Alone(entry, self.prices)
        self.stored: dict[str, int] = {}  # each object's size
        self.names: dict[int, str] = {}  # of the stored objects, by fingerprint
        self.shelf = Shelf(entry, costs, self._values)
        # All that the node hears of: its own requests, those from peers, and what peers store.
        self._heard = Forecast(self.shelf.slots)
        self._pace, self._heard_at = 1.0, 0  # how many of those come with each request of its own
        self._at_peers = at_peers
        # Only who copied an object gives it up cheaply. The first holder knows its history.
        self._copies: set[int] = set()
        self._extra: dict[int, None] = {}  # stored, though alone it would not be

    def served(
        self,
        name: str,
        size: int,
        source: int,
        now: float = 0.0,
        lifetime: float = inf,
        *,
        part: int | None = None,
        anyway: int | None = None,
    ) -> None:
        """Account for a client's request. Fetched alone, the object would last for `lifetime`.

        With `part`, so many bytes were fetched for the client, and storing takes a move.
        `anyway` is the source that it would have had alone too, whatever the cache held.
        """
        key, alone, ledger, heard = fingerprint(name), self.alone, self.ledger, self._heard
        alone.forecast.note(key)
        # While a peer has the object, others' requests for it may go there, unseen.
        heard.note(key, source != PEER and key not in self._copies)
        self._pace += (heard.clock - self._heard_at - self._pace) / _PACE_WINDOW
        self._heard_at = heard.clock
        self.shelf.line.pop(key, None)
        alone.shelf.line.pop(key, None)
        ledger.sources[source] += 1
        prices, source_alone, move = ledger.prices, LOCAL, 0.0
        if anyway == ORIGIN or alone.expires.get(key, -inf) <= now:
            source_alone = ORIGIN if anyway is None else anyway
            if self._fetch_alone(key, size, now + lifetime) and part is not None:
                move = prices[ORIGIN] * self.prices.units(size)
        elif alone.shelf.sizes[key] != size:
            self._fetch_alone(key, size, alone.expires[key])
        if source or source_alone or prices[LOCAL]:
            units = self.prices.units(size if part is None else part)
            ledger.charge(prices[source] * units, prices[source_alone] * units + move)

    def moved(
        self, name: str, size: int, source: int, now: float = 0.0, lifetime: float = inf
    ) -> None:
        """Account for a fetch that no client is waiting for."""
        key, ledger, units = fingerprint(name), self.ledger, self.prices.units(size)
        lacking = self.alone.expires.get(key, -inf) <= now
        needed = lacking and lifetime > 0 and self._fetch_alone(key, size, now + lifetime)
        ledger.moves[source] += 1
        ledger.charge(ledger.prices[source] * units, ledger.prices[ORIGIN] * units * needed)

    def served_peer(self, name: str) -> None:
        key = fingerprint(name)
        self._heard.note(key, key not in self._copies)
        self.shelf.line.pop(key, None)

    def peer_stored(self, key: int) -> None:
        """A peer has announced an object, so it was asked for it."""
        if key not in self.names:  # Or else the peer has just asked this node.
            self._heard.overhear(key)

    def invalidated(self, keys: Iterable[int] | None) -> None:
        """Alone the node would have lost these objects too; with None, all of them."""
        for gone in list(self.alone.expires) if keys is None else keys:
            self._evict_alone(gone)

    def wants(self, name: str, size: int) -> bool:
        """Say whether an object would be kept if it were fetched now, without a request."""
        key = fingerprint(name)
        alone = self.alone
        if self.ledger.balance <= 0 and (
            key in alone.expires or alone.victims(key, size) is not None
        ):
            return True
        return self.victims(name, size, from_peer=False) is not None

    def victims(self, name: str, size: int, *, from_peer: bool) -> list[str] | None:
        """Return what must go to store the object, or None if it is not worth that."""
        key, shelf = fingerprint(name), self.shelf
        if key in self.prices.blacklist or shelf.need(size) > shelf.capacity:
            return None
        if (excess := shelf.excess(key, size)) <= 0:
            return []
        victims = None
        if self.ledger.balance <= 0:  # the veto
            if key not in self.alone.expires:
                return None
            victims = shelf.first(self._extra, excess)
        if victims is None:  # Under a veto too, if variants have made objects larger than alone.
            victims, loss = shelf.cheapest(excess, key)
            if not victims or self._worth(key, size, copy=from_peer) < loss:
                return None
        return [self.names[victim] for victim in victims]

    def add(self, name: str, size: int, *, from_peer: bool) -> None:
        key = fingerprint(name)
        self.stored[name], self.names[key] = size, name
        self.shelf.add(key, size)
        if from_peer:
            self._copies.add(key)
        if key not in self.alone.expires:
            self._extra[key] = None

    def remove(self, name: str) -> None:
        if self.stored.pop(name, None) is not None:
            key = fingerprint(name)
            del self.names[key]
            self.shelf.remove(key)
            self._copies.discard(key)
            self._extra.pop(key, None)

    def crowded_out(self, overhead: int) -> list[str]:
        """Return a few objects to drop because the disk is too full, as it would be alone."""
        keys = self.shelf.cheapest_on_disk(overhead)
        self.invalidated(keys)
        return [self.names[key] for key in keys]

    # Restarts

    def learnt(self) -> Learnt:
        alone = self.alone
        instead = list(alone.expires.keys() - self.names.keys())
        return Learnt(
            own=alone.forecast.lessons(),
            heard=self._heard.lessons(),
            pace=self._pace,
            copies=np.fromiter(self._copies, np.uint64),
            extra=np.fromiter(self._extra, np.uint64),
            instead=np.array(instead, np.uint64),
            instead_sizes=np.fromiter(map(alone.shelf.sizes.get, instead), np.int64),
            instead_expires=np.fromiter(map(alone.expires.get, instead), np.float64),
        )

    def restore(self, holdings: Holdings, learnt: Learnt | None) -> list[str]:
        """Begin with the objects on the disk. Return those that may not stay, or do not fit."""
        names, keys, sizes, expires = holdings
        alone = self.alone
        self.stored.update(zip(names, sizes, strict=True))
        self.names.update(zip(keys, names, strict=True))
        self.shelf.fill(keys, sizes)
        alone.shelf.fill_like(self.shelf)
        alone.expires.update(zip(keys, expires, strict=True))
        self._measure_alone()
        if learnt is not None:
            alone.forecast.recall(learnt.own)
            self._heard.recall(learnt.heard)
            self._pace, self._heard_at = learnt.pace, self._heard.clock
        unwanted = self._give_up(self.prices.blacklist & self.names.keys())
        unwanted += self._give_up(self.shelf.overflow())
        if learnt is not None and keys:
            self._copies = self.names.keys() & learnt.copies.tolist()
            self.invalidated(learnt.extra.tolist())
            columns = (learnt.instead, learnt.instead_sizes, learnt.instead_expires)
            for key, size, until in zip(*(column.tolist() for column in columns), strict=True):
                if key not in self.names and alone.shelf.excess(key, size) <= 0:
                    alone.add(key, size, until)
        self._measure_alone()
        return unwanted

    def _give_up(self, keys: Collection[int]) -> list[str]:
        names = [self.names[key] for key in keys]
        self.invalidated(keys)
        for name in names:
            self.remove(name)
        return names

    # The cache without peers

    def _fetch_alone(self, key: int, size: int, expires: float) -> bool:
        """Offer an object to the cache without peers, and say whether that keeps it."""
        alone = self.alone
        victims = alone.victims(key, size)
        if victims is None:
            self._evict_alone(key)
            return False
        for victim in victims:
            self._evict_alone(victim)
        alone.add(key, size, expires)
        self._extra.pop(key, None)
        self._measure_alone()
        return True

    def _measure_alone(self) -> None:
        shelf = self.alone.shelf
        self.ledger.holding(shelf.bytes if self.prices.costs.per == "byte" else len(shelf.sizes))
        if shelf.in_bytes:
            self.alone.forecast.resize(shelf.slots)
            self._heard.resize(shelf.slots)

    def _evict_alone(self, key: int) -> None:
        self.alone.remove(key)
        if key in self.names:
            self._extra[key] = None

    # Values, in cost per request of the node's own. The two methods have one formula.

    def _worth(self, key: int, size: int, *, copy: bool) -> float:
        prices, forecast, later = self.prices, self.alone.forecast, self.shelf.horizon(size)
        if key in prices.permanent:
            return inf
        demand, near, far = prices.of(key)
        own = forecast.rate(key, later)
        wanted = own + (demand and demand / forecast.memory)
        if copy:
            return wanted * near * COPY_DISCOUNT * prices.units(size)
        others = self._heard.rate(key, later * self._pace) * self._pace - own
        spread = prices.costs.origin - prices.costs.remote
        return (wanted * far + others * spread) * prices.units(size)

    def _values(self, keys: list[int]) -> Floats:
        prices, forecast = self.prices, self.alone.forecast
        copies = self._confirm_copies(keys)
        demand, near, far = prices.of_all(keys)
        own = forecast.rates(keys)
        wanted = own + demand / forecast.memory
        others = self._heard.rates(keys) * self._pace - own
        values = wanted * far + others * (prices.costs.origin - prices.costs.remote)
        if copies:
            copied = np.fromiter(map(copies.__contains__, keys), np.bool_, len(keys))
            values = np.where(copied, wanted * near, values)
        return prices.with_permanent(values, keys)

    def _confirm_copies(self, keys: Iterable[int]) -> set[int]:
        """Return those of these objects that are copies of what a peer still has."""
        copies = list(self._copies.intersection(keys))
        confirmed = set(compress(copies, self._at_peers(copies))) if copies else set()
        for key in copies:
            if key not in confirmed:
                self._copies.remove(key)
                self._heard.resume_timing(key)
        return confirmed


def pick_holder(holders: list[str], key: int) -> str:
    """All nodes ask the same holder for an object, so that its other copies cool and go."""
    return sorted(holders)[key % len(holders)]
