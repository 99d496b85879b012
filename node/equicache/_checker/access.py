"""What each request costs a node, given everyone's placements, worked out without the solvers."""

import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import chain, pairwise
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
    """What one node's requests cost. The arrays of costs have one value per object."""

    base: float  # what all its requests would cost as local hits
    miss_alone: Floats  # what it costs beyond that not to hold the object, without peers
    miss_in_group: Floats  # the same, given the peers' placements
    at_peers: Ints  # the objects that a peer supplies


class Supply(NamedTuple):
    """What it costs one node not to hold each object, before any placement is known."""

    alone: Floats  # if no peer has it
    sources: list[tuple[list[str], Floats]]  # some peers, and the cost if one of them has it


class CopyCounts:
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
                at = demand.locate(self._copies)
                copies = np.array(list(self._copies.values()))
                # Objects outside the demand are at -1. They sort first, and are cut off.
                order = np.argsort(at)[np.count_nonzero(at < 0) :]
                self._numbered[len(demand)] = at[order], copies[order]
        return self._numbered[len(demand)]


AccessCosts = Callable[[Setup, Observer, CopyCounts], Access]
SupplyOf = Callable[[Setup, str, Demand], Supply]


def weighted_rate(demand: Demand) -> Floats:
    return demand.rate if demand.weight is None else demand.rate * demand.weight


def among_peers(setup: Setup, observer: Observer, counts: CopyCounts) -> Access:
    """Price the replication game, in which any peer that holds an object supplies it."""
    _, demand, rate, held = observer
    rate, local, remote, origin = _prices(setup, demand, rate)
    miss_alone = rate * (origin - local)
    objects, copies = counts.held(demand)
    own_copies = held[objects]  # 1 or 0
    at_peers = objects[copies > own_copies]
    miss_in_group = miss_alone.copy()
    miss_in_group[at_peers] = rate[at_peers] * np.broadcast_to(remote - local, rate.shape)[at_peers]
    base = float(np.sum(rate * local)) if np.any(local) else 0.0
    return Access(base, miss_alone, miss_in_group, at_peers)


def _prices(
    setup: Setup, demand: Demand, rate: Floats
) -> tuple[Floats, float | Floats, float | Floats, float | Floats]:
    """Return the units that are asked for, and a unit's local, remote and origin cost."""
    group = setup.rules.costs
    prices: list[float | Floats] = [group.local, group.remote, group.origin]
    for source, own in enumerate(() if demand.costs is None else demand.costs):
        prices[source] = np.where(own >= 0, own, prices[source])  # NaN keeps the group's cost.
    local, remote, origin = prices
    if group.per == "byte":
        rate = rate * np.maximum(demand.sizes(), 0)
    return rate, local, remote, origin


def along_paths(setup: Setup, observer: Observer, counts: CopyCounts) -> Access:
    """Price the graph game, in which the first holder on a request's path supplies it."""
    node, demand, rate, _ = observer
    placements = counts.placements
    network = routes(setup.rules.graph)
    miss_alone, miss_in_group = np.zeros(len(demand)), np.zeros(len(demand))
    at_peers: Bools = np.zeros(len(demand), dtype=np.bool_)
    for path, objects in network.of(node, demand).items():
        travelling, distance = objects, 0.0
        for hop in range(1, len(path)):
            distance += network.cost[path[hop - 1], path[hop]]
            miss_in_group[travelling] = rate[travelling] * distance
            if hop < len(path) - 1 and placements.get(path[hop]):
                found = np.isin(travelling, demand.known(placements[path[hop]]))
                at_peers[travelling[found]] = True
                travelling = travelling[~found]
        miss_alone[objects] = rate[objects] * distance
    return Access(0.0, miss_alone, miss_in_group, at_peers.nonzero()[0])


def supply_among_peers(setup: Setup, node: str, demand: Demand) -> Supply:
    rate, local, remote, origin = _prices(setup, demand, weighted_rate(demand))
    peers = [entry.name for entry in setup.entries if entry.name != node]
    return Supply(rate * (origin - local), [(peers, rate * (remote - local))])


def supply_along_paths(setup: Setup, node: str, demand: Demand) -> Supply:
    network, rate = routes(setup.rules.graph), weighted_rate(demand)
    caches = {entry.name for entry in setup.entries}
    alone = np.zeros(len(demand))
    from_peer: dict[str, Floats] = {}  # infinite for an object whose path avoids that peer
    for path, objects in network.of(node, demand).items():
        distance = 0.0
        for asker, asked in pairwise(path):
            distance += network.cost[asker, asked]
            if asked in caches and asked != path[-1]:
                if asked not in from_peer:
                    from_peer[asked] = np.full(len(demand), np.inf)
                from_peer[asked][objects] = rate[objects] * distance
        alone[objects] = rate[objects] * distance
    return Supply(alone, [([peer], price) for peer, price in from_peer.items()])
