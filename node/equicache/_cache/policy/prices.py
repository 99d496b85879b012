"""What a request for an object costs this node, with all that its owner has said about it."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from equicache._model.arrays import Floats, fingerprints
from equicache._model.costs import access_costs
from equicache._model.demand import Demand
from equicache._model.rules import Costs, Entry

Amount = TypeVar("Amount", float, Floats | float)


class Terms(NamedTuple, Generic[Amount]):
    """What an object's value depends on, apart from traffic: for one object, or as arrays."""

    demand: Amount  # injected; it counts as so many requests that are never forgotten
    saving_vs_peer: Amount  # of one local hit
    saving_vs_origin: Amount


class Prices:
    """Looks up objects' terms. Those without injected demand have the group's costs."""

    def __init__(self, entry: Entry, costs: Costs) -> None:
        self.costs = costs
        self.permanent = self._pinned = frozenset(fingerprints(entry.permanent).tolist())
        self.blacklist = self._banned = frozenset(fingerprints(entry.blacklist).tolist())
        self._heirs: dict[int, int] = {}
        self._default = Terms(0.0, costs.remote - costs.local, costs.origin - costs.local)
        self.set_demand(Demand.empty())

    def set_demand(self, demand: Demand) -> None:
        """Take the injected demand, with its weights and its own costs."""
        local, remote, origin = access_costs(demand, self.costs)
        weight = np.ones(len(demand)) if demand.weight is None else demand.weight
        order = demand.keys.argsort()
        self._keys = demand.keys[order]
        table = np.stack([demand.rate, weight * (remote - local), weight * (origin - local)])
        self._table = table[:, order]

    def inherit(self, key: int, heir: int) -> None:
        """If the owner has pinned or banned an object, that holds for what it points to as well."""
        if key in self._pinned or key in self._banned:
            self._heirs[key] = heir  # in place of what it pointed to before
            heirs = self._heirs.items()
            self.permanent = self._pinned | {own for key, own in heirs if key in self._pinned}
            self.blacklist = self._banned | {own for key, own in heirs if key in self._banned}

    def of(self, key: int) -> Terms[float]:
        if not len(self._keys):
            return self._default
        return Terms(*(float(np.ravel(column)[0]) for column in self.of_all([key])))

    def of_all(self, keys: Sequence[int]) -> Terms[Floats | float]:
        if not len(self._keys):
            return Terms(*self._default)
        wanted = np.array(keys, dtype=np.uint64)
        at = self._keys.searchsorted(wanted).clip(max=len(self._keys) - 1)
        default = np.array(self._default)[:, None]
        return Terms(*np.where(self._keys[at] == wanted, self._table[:, at], default))

    def units(self, size: int) -> int:
        """Return how many times a request for so many bytes pays its cost."""
        return size if self.costs.per == "byte" else 1

    def with_permanent(self, values: Floats, keys: Sequence[int]) -> Floats:
        """Give permanent objects an infinite value, in place, so that they are never evicted."""
        if self.permanent:
            values[[key in self.permanent for key in keys]] = np.inf
        return values
