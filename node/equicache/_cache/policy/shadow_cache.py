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
    def __init__(self, entry: Entry, prices: Prices) -> None:
        self.evictor = SampledEvictor(entry, prices.costs, self._values)
        self.forecast = Forecast(self.evictor.slots)  # of the node's own requests
        self.expires: dict[int, float] = {}  # of each object on the shelf
        self._prices = prices

    def victims(self, key: int, size: int) -> list[int] | None:
        """Return what must go to hold the object, or None if it is not worth that."""
        evictor, prices, forecast = self.evictor, self._prices, self.forecast
        if key in prices.blacklist or evictor.need(size) > evictor.capacity:
            return None
        if (excess := evictor.excess(key, size)) <= 0:
            return []
        victims, loss = evictor.cheapest(excess, key)
        demand, _, far = prices.of(key)
        rate = forecast.rate(key, evictor.horizon(size)) + (demand and demand / forecast.memory)
        worth = inf if key in prices.permanent else rate * far * prices.units(size)
        return victims if victims and worth >= loss else None

    def add(self, key: int, size: int, expires: float) -> None:
        self.evictor.add(key, size)
        self.expires[key] = expires

    def remove(self, key: int) -> None:
        self.evictor.remove(key)
        self.expires.pop(key, None)

    def _values(self, keys: list[int]) -> Floats:
        demand, _, far = self._prices.of_all(keys)
        rates = self.forecast.rates(keys) + demand / self.forecast.memory
        return self._prices.with_permanent(rates * far, keys)
