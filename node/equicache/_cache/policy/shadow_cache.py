"""The cache that this node would be with no peers: names only, and blind to the group.

It tells the ledger what a request would have cost, and the policy what to keep under a veto.
"""

from math import inf

from equicache._cache.policy.evictor import Shelf
from equicache._cache.policy.forecast import Forecast
from equicache._cache.policy.prices import Prices
from equicache._model.arrays import Floats
from equicache._model.rules import Entry


class Alone:
    def __init__(self, entry: Entry, prices: Prices) -> None:
        self.shelf = Shelf(entry, prices.costs, self._values)
        self.forecast = Forecast(self.shelf.slots)  # of the node's own requests
        self.expires: dict[int, float] = {}  # of each object on the shelf
        self._prices = prices

    def victims(self, key: int, size: int) -> list[int] | None:
        """Return what must go to hold the object, or None if it is not worth that."""
        shelf, prices, forecast = self.shelf, self._prices, self.forecast
        if key in prices.blacklist or shelf.need(size) > shelf.capacity:
            return None
        if (excess := shelf.excess(key, size)) <= 0:
            return []
        victims, loss = shelf.cheapest(excess, key)
        demand, _, far = prices.of(key)
        rate = forecast.rate(key, shelf.horizon(size)) + (demand and demand / forecast.memory)
        worth = inf if key in prices.permanent else rate * far * prices.units(size)
        return victims if victims and worth >= loss else None

    def add(self, key: int, size: int, expires: float) -> None:
        self.shelf.add(key, size)
        self.expires[key] = expires

    def remove(self, key: int) -> None:
        self.shelf.remove(key)
        self.expires.pop(key, None)

    def _values(self, keys: list[int]) -> Floats:
        demand, _, far = self._prices.of_all(keys)
        rates = self.forecast.rates(keys) + demand / self.forecast.memory
        return self._prices.with_permanent(rates * far, keys)
