"""The cache that this node would be with no peers: names only, and blind to the group.

It tells the ledger what a request would have cost, and the policy what to keep under a veto.
"""

from math import inf

from equicache._cache.policy.evictor import SampledEvictor
from equicache._cache.policy.forecast import Forecast
from equicache._cache.policy.prices import Prices
from equicache._model.arrays import Floats
from equicache._model.rules import Entry


class ShadowCache:
    """Runs the policy on the node's own requests alone, and stores no bodies."""

    def __init__(self, entry: Entry, prices: Prices) -> None:
        self.evictor = SampledEvictor(entry, prices.costs, self._values)
        self.forecast = Forecast(self.evictor.slots)  # of the node's own requests
        self.expires: dict[int, float] = {}  # of each object that it holds
        self._prices = prices

    def victims(self, key: int, size: int) -> list[int] | None:
        """Return what must go to hold the object, or None if it is not worth that."""
        evictor, prices, forecast = self.evictor, self._prices, self.forecast
        if key in prices.blacklist or evictor.need(size) > evictor.capacity:
            return None
        if (excess := evictor.excess(key, size)) <= 0:
            return []
        victims, loss = evictor.cheapest(excess, key)
        injected, _, saving_vs_origin = prices.of(key)
        rate = forecast.rate(key, evictor.horizon(size))
        if injected:
            rate += injected / forecast.memory
        worth = inf if key in prices.permanent else rate * saving_vs_origin * prices.units(size)
        return victims if victims and worth >= loss else None

    def add(self, key: int, size: int, expires: float) -> None:
        self.evictor.add(key, size)
        self.expires[key] = expires

    def remove(self, key: int) -> None:
        self.evictor.remove(key)
        self.expires.pop(key, None)

    def _values(self, keys: list[int]) -> Floats:
        injected, _, saving_vs_origin = self._prices.of_all(keys)
        rates = self.forecast.rates(keys) + injected / self.forecast.memory
        return self._prices.with_permanent(rates * saving_vs_origin, keys)
