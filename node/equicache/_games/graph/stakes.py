"""What an object is worth when its requests travel along a path of caches."""

from collections.abc import Sequence

import numpy as np

from equicache._games.stakes import Stakes, build_stakes
from equicache._model.arrays import Floats, Ints
from equicache._model.demand import Demand
from equicache._model.routing import router
from equicache._model.rules import Entry, Rules


def graph_stakes(rules: Rules, entry: Entry, demand: Demand, peers: Sequence[str]) -> Stakes:
    """Eq. (17) of Ma, Yeh and Huang: the rate times the cost up to the first holder."""
    rate = demand.rate if demand.weight is None else demand.rate * demand.weight
    network = router(rules.graph)
    live = set(peers)
    paths = network.paths(entry.name, demand)
    routes = []
    alone = np.zeros(len(demand))
    route = np.zeros(len(demand), dtype=np.int64)
    distance = np.zeros((len(paths) + 1, max(map(len, paths), default=1)))
    for number, (path, objects) in enumerate(paths.items()):
        costs = network.distances(path)
        caches = [i for i in range(1, len(path) - 1) if path[i] in live]
        routes.append([path[i] for i in caches])
        distance[number, : len(caches)] = [costs[i] for i in caches]
        route[objects] = number
        alone[objects] = rate[objects] * costs[-1]

    def shared(objects: Ints, hop: Ints) -> Floats:
        return np.asarray(rate[objects] * distance[route[objects], hop])

    return build_stakes(
        entry, demand, floor=0.0, alone=alone, routes=routes, route=route, shared=shared
    )
