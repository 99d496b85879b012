"""What each request costs a node, given everyone's placements: the checker's own account."""

import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from equicache._checker.routes import routes
from equicache._model.arrays import Bools, Floats, Ints
from equicache._model.demand import Demand, Numbered
from equicache._model.setup import Setup

Placements = Mapping[str, Sequence[str]]


class Observer(NamedTuple):
    """The node whose costs are wanted. Arrays have one value per object of its demand."""

    name: str
    demand: Demand
    rate: Floats  # weighted
    held: Bools


class Access(NamedTuple):
    base: float  # what all its requests would cost as local hits
    far: Floats  # what an object's requests cost beyond that, alone
    miss: Floats  # and in this group
    helped: Ints  # the objects that a peer supplies


class Census:
    """How many copies of each object the group holds."""

    def __init__(self, placements: Placements) -> None:
        self.placements = placements
        self._copies = Counter(chain.from_iterable(map(set, placements.values())))
        self._lock = threading.Lock()
        self._numbered: dict[int, tuple[Ints, Ints]] = {}

    def held(self, demand: Demand) -> tuple[Ints, Ints]:
        """Return the objects of `demand` that have a copy, and the number of copies."""
        if not isinstance(demand.names, Numbered):
            copies = np.array([self._copies.get(name, 0) for name in demand.names], dtype=np.int64)
            return copies.nonzero()[0], copies[copies > 0]
        with self._lock:
            if len(demand) not in self._numbered:
                at, copies = demand.locate(self._copies), np.array(list(self._copies.values()))
                order = np.argsort(at)[np.count_nonzero(at < 0) :]
                self._numbered[len(demand)] = at[order], copies[order]
        return self._numbered[len(demand)]


AccessCosts = Callable[[Setup, Observer, Census], Access]


def among_peers(setup: Setup, observer: Observer, census: Census) -> Access:
    _, demand, rate, held = observer
    group = setup.rules.costs
    prices: list[float | Floats] = [group.local, group.remote, group.origin]
    for source, own in enumerate(() if demand.costs is None else demand.costs):
        prices[source] = np.where(own >= 0, own, prices[source])  # NaN is the group's.
    local, remote, origin = prices
    if group.per == "byte":
        rate = rate * np.maximum(demand.sizes(), 0)
    far = rate * (origin - local)
    objects, copies = census.held(demand)
    helped = objects[copies > held[objects]]
    miss = far.copy()
    miss[helped] = rate[helped] * np.broadcast_to(remote - local, rate.shape)[helped]
    return Access(float(np.sum(rate * local)) if np.any(local) else 0.0, far, miss, helped)


def along_paths(setup: Setup, observer: Observer, census: Census) -> Access:
    node, demand, rate, _ = observer
    placements = census.placements
    network = routes(setup.rules.graph)
    far, miss = np.zeros(len(demand)), np.zeros(len(demand))
    helped: Bools = np.zeros(len(demand), dtype=np.bool_)
    for path, objects in network.of(node, demand).items():
        travelling, distance = objects, 0.0
        for hop in range(1, len(path)):
            distance += network.cost[path[hop - 1], path[hop]]
            miss[travelling] = rate[travelling] * distance
            if hop < len(path) - 1 and placements.get(path[hop]):
                found = np.isin(travelling, demand.known(placements[path[hop]]))
                helped[travelling[found]] = True
                travelling = travelling[~found]
        far[objects] = rate[objects] * distance
    return Access(0.0, far, miss, helped.nonzero()[0])
