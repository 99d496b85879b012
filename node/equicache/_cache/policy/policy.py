"""What a serving node keeps. The proxy, the simulated network and `compare` all drive this class.

There are no rounds. On a miss, the node stores the object only if it is worth more than what it
would evict. A copy of something that a peer has is worth what it saves this node. Any other object
is also worth what it saves the peers, as long as the ledger shows that the group pays.

Objects are known by their fingerprints, here called keys.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import compress
from math import inf

import numpy as np

from equicache._cache.policy.evictor import SampledEvictor
from equicache._cache.policy.forecast import Forecast
from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER, Bill, Ledger
from equicache._cache.policy.prices import Prices
from equicache._cache.policy.shadow_cache import ShadowCache
from equicache._cache.policy.snapshot import Holdings, PolicySnapshot
from equicache._model.arrays import Floats
from equicache._model.rules import Costs, Entry

COPY_DISCOUNT = 0.8  # A new copy must win clearly: it displaces what the group may have only once.
_PACE_WINDOW = 200  # own requests, over which `_pace` is a mean


class Policy:
    """Decides what one node stores and evicts.

    For each request or prefetch: note it, and hand its bill to the `ledger`. Then ask for
    `victims`, and unless that gives None, `remove` them and `add` the object.
    """

    def __init__(
        self, entry: Entry, costs: Costs, at_peers: Callable[[list[int]], Sequence[bool]]
    ) -> None:
        """`at_peers` says, for each key, whether a peer can be relied on to supply it."""
        self.entry = entry
        self.prices, self.ledger = Prices(entry, costs), Ledger(costs)
        self.shadow = ShadowCache(entry, self.prices)
        self.stored: dict[str, int] = {}  # each object's size, by name
        self.names: dict[int, str] = {}  # of the stored objects, by key
        self.evictor = SampledEvictor(entry, costs, self._values)
        # The group's demand, as far as this node hears of it: its own requests, those from peers,
        # and what peers store.
        self._heard = Forecast(self.evictor.slots)
        self._pace = 1.0  # how many of those it hears of for each request of its own
        self._heard_at = 0  # the clock of `_heard` at its last own request
        self._at_peers = at_peers
        # Objects that came from a peer. Of two holders, only the one that copied values the object
        # as a mere copy, so the two do not both drop it.
        self._copies: set[int] = set()
        self._extra: dict[int, None] = {}  # stored, but not in the shadow cache; the oldest first

    # Demand

    def note_request(
        self,
        key: int,
        size: int,
        source: int,
        now: float = 0.0,
        lifetime: float = inf,
        *,
        part: int | None = None,
        source_alone: int | None = None,
    ) -> Bill:
        """Learn from a client's request, play it in the shadow cache, and return its bill.

        Fetched alone, the object would stay fresh for `lifetime`. With `part`, only so many bytes
        were fetched for the client, and storing the object takes a prefetch. `source_alone` is
        where the answer would have come from without peers, if that does not depend on the cache.
        """
        shadow, heard = self.shadow, self._heard
        shadow.forecast.note(key)
        # While a peer has the object, others' requests for it may go there, unseen.
        heard.note(key, source != PEER and key not in self._copies)
        self._pace += (heard.clock - self._heard_at - self._pace) / _PACE_WINDOW
        self._heard_at = heard.clock
        self.evictor.candidates.pop(key, None)
        shadow.evictor.candidates.pop(key, None)

        prices, prefetch_alone = self.ledger.prices, 0.0
        if source_alone == ORIGIN or shadow.expires.get(key, -inf) <= now:
            if source_alone is None:
                source_alone = ORIGIN
            kept = self._offer_to_shadow(key, size, now + lifetime)
            if kept and part is not None and source_alone == ORIGIN:
                prefetch_alone = prices[ORIGIN] * self.prices.units(size)
        else:
            source_alone = LOCAL
            if shadow.evictor.sizes[key] != size:
                self._offer_to_shadow(key, size, shadow.expires[key])
        units = self.prices.units(size if part is None else part)
        return Bill(source, units, prices[source_alone] * units + prefetch_alone)

    def note_prefetch(
        self, key: int, size: int, source: int, now: float = 0.0, lifetime: float = inf
    ) -> Bill:
        """Play a fetch that no client waits for in the shadow cache, and return its bill."""
        units, cost_alone = self.prices.units(size), 0.0
        lacking = self.shadow.expires.get(key, -inf) <= now
        if lacking and lifetime > 0 and self._offer_to_shadow(key, size, now + lifetime):
            cost_alone = self.ledger.prices[ORIGIN] * units
        return Bill(source, units, cost_alone, prefetch=True)

    def served_peer(self, key: int) -> None:
        """A peer has asked this node for an object, on behalf of a client."""
        self._heard.note(key, key not in self._copies)
        self.evictor.candidates.pop(key, None)

    def peer_stored(self, key: int) -> None:
        """A peer has announced an object, which shows that a client asked for it there."""
        if key not in self.names:  # Otherwise the peer got it here, and `served_peer` counted it.
            self._heard.note_at_peer(key)

    def invalidated(self, keys: Iterable[int] | None) -> None:
        """Alone the node would have lost these objects too; with None, all of them."""
        for gone in list(self.shadow.expires) if keys is None else keys:
            self._evict_from_shadow(gone)

    # Admission and eviction

    def wants(self, key: int, size: int) -> bool:
        """Say whether an object would be kept if it were fetched now, without a request."""
        if self.ledger.vetoes():
            if key in self.shadow.expires or self.shadow.victims(key, size) is not None:
                return True
        return self.victims(key, size, from_peer=False) is not None

    def victims(self, key: int, size: int, *, from_peer: bool) -> list[int] | None:
        """Return what must go to store the object, or None if it is not worth that."""
        evictor = self.evictor
        if key in self.prices.blacklist or evictor.need(size) > evictor.capacity:
            return None
        if (excess := evictor.excess(key, size)) <= 0:
            return []
        if self.ledger.vetoes():
            if key not in self.shadow.expires:
                return None
            # These are too few only if variants have made objects larger than in the shadow cache.
            if (victims := evictor.first(self._extra, excess)) is not None:
                return victims
        victims, loss = evictor.cheapest(excess, key)
        if not victims or self._worth(key, size, copy=from_peer) < loss:
            return None
        return victims

    def add(self, key: int, name: str, size: int, *, from_peer: bool) -> None:
        self.stored[name], self.names[key] = size, name
        self.evictor.add(key, size)
        if from_peer:
            self._copies.add(key)
        if key not in self.shadow.expires:
            self._extra[key] = None

    def remove(self, key: int) -> None:
        if (name := self.names.pop(key, None)) is not None:
            del self.stored[name]
            self.evictor.remove(key)
            self._copies.discard(key)
            self._extra.pop(key, None)

    def crowded_out(self, overhead: int) -> list[int]:
        """Return a few objects to drop because the disk is too full, as it would be alone."""
        keys = self.evictor.cheapest_on_disk(overhead)
        self.invalidated(keys)
        return keys

    # Restarts

    def snapshot(self) -> PolicySnapshot:
        shadow = self.shadow
        shadow_only = list(shadow.expires.keys() - self.names.keys())
        return PolicySnapshot(
            own=shadow.forecast.snapshot(),
            heard=self._heard.snapshot(),
            pace=self._pace,
            copies=np.fromiter(self._copies, np.uint64),
            extra=np.fromiter(self._extra, np.uint64),
            shadow_only=np.array(shadow_only, np.uint64),
            shadow_only_sizes=np.fromiter(map(shadow.evictor.sizes.get, shadow_only), np.int64),
            shadow_only_expires=np.fromiter(map(shadow.expires.get, shadow_only), np.float64),
        )

    def restore(self, holdings: Holdings, snapshot: PolicySnapshot | None) -> list[int]:
        """Begin with the objects on the disk. Return those that may not stay, or do not fit."""
        names, keys, sizes, expires = holdings
        shadow = self.shadow
        self.stored.update(zip(names, sizes, strict=True))
        self.names.update(zip(keys, names, strict=True))
        self.evictor.fill(keys, sizes)
        shadow.evictor.fill_like(self.evictor)
        shadow.expires.update(zip(keys, expires, strict=True))
        self._measure_shadow()
        if snapshot is not None:
            shadow.forecast.restore(snapshot.own)
            self._heard.restore(snapshot.heard)
            self._pace, self._heard_at = snapshot.pace, self._heard.clock
        unwanted = self._give_up(self.prices.blacklist & self.names.keys())
        unwanted += self._give_up(self.evictor.overflow())
        if snapshot is not None and keys:
            self._copies = self.names.keys() & snapshot.copies.tolist()
            self.invalidated(snapshot.extra.tolist())
            columns = (
                snapshot.shadow_only,
                snapshot.shadow_only_sizes,
                snapshot.shadow_only_expires,
            )
            for key, size, until in zip(*(column.tolist() for column in columns), strict=True):
                if key not in self.names and shadow.evictor.excess(key, size) <= 0:
                    shadow.add(key, size, until)
        self._measure_shadow()
        return unwanted

    def _give_up(self, keys: Collection[int]) -> list[int]:
        self.invalidated(keys)
        for key in keys:
            self.remove(key)
        return list(keys)

    # The shadow cache

    def _offer_to_shadow(self, key: int, size: int, expires: float) -> bool:
        """Say whether the shadow cache keeps the object."""
        victims = self.shadow.victims(key, size)
        if victims is None:
            self._evict_from_shadow(key)
            return False
        for victim in victims:
            self._evict_from_shadow(victim)
        self.shadow.add(key, size, expires)
        self._extra.pop(key, None)
        self._measure_shadow()
        return True

    def _measure_shadow(self) -> None:
        """A refill, and how many objects fit, both follow from what the shadow cache holds."""
        evictor = self.shadow.evictor
        per_byte = self.prices.costs.per == "byte"
        self.ledger.set_refill(evictor.bytes if per_byte else len(evictor.sizes))
        if evictor.in_bytes:
            slots = evictor.slots
            self.shadow.forecast.resize(slots)
            self._heard.resize(slots)

    def _evict_from_shadow(self, key: int) -> None:
        self.shadow.remove(key)
        if key in self.names:
            self._extra[key] = None

    # Values, in cost saved for each request of the node's own. The two methods have one formula:
    # `_worth` for one new object, and `_values` for many stored ones.

    def _worth(self, key: int, size: int, *, copy: bool) -> float:
        prices, forecast, later = self.prices, self.shadow.forecast, self.evictor.horizon(size)
        if key in prices.permanent:
            return inf
        injected, saving_vs_peer, saving_vs_origin = prices.of(key)
        own = forecast.rate(key, later)
        wanted = own + injected / forecast.memory
        if copy:
            return wanted * saving_vs_peer * COPY_DISCOUNT * prices.units(size)
        others = self._heard.rate(key, later * self._pace) * self._pace - own
        saving_for_others = prices.costs.origin - prices.costs.remote
        return (wanted * saving_vs_origin + others * saving_for_others) * prices.units(size)

    def _values(self, keys: list[int]) -> Floats:
        prices, forecast = self.prices, self.shadow.forecast
        copies = self._confirm_copies(keys)
        injected, saving_vs_peer, saving_vs_origin = prices.of_all(keys)
        own = forecast.rates(keys)
        wanted = own + injected / forecast.memory
        others = self._heard.rates(keys) * self._pace - own
        saving_for_others = prices.costs.origin - prices.costs.remote
        values = wanted * saving_vs_origin + others * saving_for_others
        if copies:
            copied = np.fromiter(map(copies.__contains__, keys), np.bool_, len(keys))
            values = np.where(copied, wanted * saving_vs_peer, values)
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
