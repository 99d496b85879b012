"""Mixed request loops and the price of anarchy (Ma, Yeh and Huang, Sections IV to VI)."""

from itertools import islice, pairwise

import networkx as nx
import numpy as np

from equicache._model.demand import Demand
from equicache._model.routing import Path, router
from equicache._model.setup import Setup

MAX_LOOPS = 5


def mixed_request_loops(setup: Setup) -> list[list[str]]:
    """Return some cycles of three or more vertices along which requests travel (Definition 2)."""
    network = router(setup.rules.graph)
    used: nx.DiGraph[str] = nx.DiGraph()
    for entry in setup.entries:
        for path in network.paths(entry.name, setup.demand(entry.name)):
            used.add_edges_from(pairwise(path))
    # Such a cycle is a link plus a way back that is not just the reverse link.
    loops: dict[frozenset[str], list[str]] = {}
    for a, b in sorted(used.edges):
        try:
            back = nx.shortest_path(nx.restricted_view(used, [], [(b, a)]), b, a)
        except nx.NetworkXNoPath:
            continue
        loops.setdefault(frozenset(back), [a, *back[:-1]])
        if len(loops) == MAX_LOOPS:
            break
    return list(loops.values())


def anarchy_bounds(setup: Setup, beta: float) -> dict[str, float]:
    """Return the bounds whose stated conditions hold, in a graph without a mixed request loop.

    `beta` is the factor within which every node's placement is a best response.
    """
    demands = [setup.demand(entry.name) for entry in setup.entries]
    if any(e.permanent or e.blacklist for e in setup.entries) or not _homogeneous(demands):
        return {}
    network = router(setup.rules.graph)
    caches = {entry.name for entry in setup.entries}
    requested = [name for name, rate in zip(demands[0].names, demands[0].rate, strict=True) if rate]
    named = {name for name, _ in (*setup.rules.graph.servers, *setup.rules.graph.paths)}
    # Objects without a server or path of their own are all routed alike, so one stands for them.
    kinds = [
        *(n for n in requested if n in named),
        *islice((n for n in requested if n not in named), 1),
    ]
    paths = [{node: network.path(node, name) for node in caches} for name in kinds]
    overlapping = all(
        by_node[vertex] == path[i:]
        for by_node in paths
        for path in by_node.values()
        for i, vertex in enumerate(path)
        if vertex in caches
    )
    alpha = max((len(path) - 1 for by_node in paths for path in by_node.values()), default=0)
    if not overlapping or not alpha:
        return {}
    if not any(entry.in_bytes for entry in setup.entries):
        delta = max(_curvature(setup, by_node) for by_node in paths)
        return {"theorem_5": 1 / (1 + alpha), "theorem_6": 1 / (alpha + delta)}
    servers = {network.servers(name) for name in kinds}
    one_cloud = len(servers) == 1 and len(servers.pop()) == 1 and all(p == paths[0] for p in paths)
    return {"theorem_9": 1 / (1 + alpha * beta)} if one_cloud else {}


def _homogeneous(demands: list[Demand]) -> bool:
    """Definition 6, among the vertices that have a cache."""
    rates = [d.rate if d.weight is None else d.rate * d.weight for d in demands]
    first = demands[0]
    wanted = np.count_nonzero(rates[0])
    # `locate` gives -1 for an unknown object, which picks the appended rate of 0.
    return all(
        np.count_nonzero(rate) == wanted
        and np.allclose(np.append(rate, 0)[demand.locate(first.names)], rates[0], rtol=1e-9, atol=0)
        for demand, rate in zip(demands, rates, strict=True)
    )


def _curvature(setup: Setup, by_node: dict[str, Path]) -> float:
    """Eq. (14) for one object; over sets of objects the greatest is reached at a single one."""
    network = router(setup.rules.graph)
    worst = 0.0
    for node, path in by_node.items():
        distances = network.distances(path)
        alone = distances[-1] * sum(node in other for other in by_node.values())
        if alone:
            hop = next(i for i in range(1, len(path)) if path[i] in by_node or i == len(path) - 1)
            worst = max(worst, 1 - distances[hop] / alone)
    return worst
