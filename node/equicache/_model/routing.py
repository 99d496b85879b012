"""Which way each request travels. `_checker/routes.py` must break ties in the same way."""

from collections import defaultdict
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING

import numpy as np

from equicache._model.arrays import Ints, where
from equicache._model.demand import Demand
from equicache._model.errors import InputError
from equicache._model.rules import ANY_OBJECT, GraphRules
from equicache._model.unreachable import explain_unreachable

if TYPE_CHECKING:
    import networkx as nx

Path = tuple[str, ...]


class Router:
    """Finds the path that a node's requests for an object take to its server."""

    def __init__(self, rules: GraphRules) -> None:
        self._rules = rules
        self._cost = {(a, b): cost for a, b, cost in rules.links}
        servers = defaultdict(list)
        for name, vertex in rules.servers:
            servers[name].append(vertex)
        self._servers = {name: tuple(sorted(vertices)) for name, vertices in servers.items()}
        given = () if rules.routing == "tree" else rules.paths
        self._given = {(via[0], name): via for name, via in given}
        self._named = sorted({*self._servers, *(name for name, _ in given)} - {ANY_OBJECT})
        self._trees: dict[tuple[str, ...], dict[str, list[str]]] = {}

    def preload(self) -> None:
        """Find all shortest paths now, so that forked processes share the work."""
        for servers in self._servers.values():
            self._tree(servers)

    def servers(self, name: str) -> tuple[str, ...]:
        found = self._servers.get(name) or self._servers.get(ANY_OBJECT)
        if not found:
            raise InputError(f'object {name!r} has no server: name one in servers, or use "*"')
        return found

    def path(self, node: str, name: str) -> Path:
        """Return the vertices from `node` to the first server of the object."""
        servers = self.servers(name)
        via = self._given.get((node, name))
        if not via and name not in self._servers:
            via = self._given.get((node, ANY_OBJECT))
        if via:
            return via[: 1 + min(i for i, vertex in enumerate(via) if vertex in servers)]
        tree = self._tree(servers)
        if node not in tree:
            why = explain_unreachable(
                self._reversed().reverse(),
                tree,
                servers,
                name if name in self._servers else ANY_OBJECT,
                on_tree=self._rules.routing == "tree",
            )
            named = " or ".join(map(repr, servers))
            raise InputError(f"it cannot reach server {named} of object {name!r}, as {why}")
        return tuple(reversed(tree[node]))

    def paths(self, node: str, demand: Demand) -> dict[Path, Ints]:
        """Group the objects that `node` requests by their path."""
        groups: dict[Path, list[Ints]] = defaultdict(list)
        left = demand.rate > 0
        for name, i in zip(self._named, demand.locate(self._named).tolist(), strict=True):
            if i >= 0 and left[i]:
                left[i] = False
                groups[self.path(node, name)].append(np.array([i]))
        rest = where(left)
        if len(rest):
            groups[self.path(node, demand.names[rest[0]])].append(rest)
        return {path: np.concatenate(parts) for path, parts in groups.items()}

    def distances(self, path: Path) -> list[float]:
        """Return the cost of fetching from each vertex of `path`; the first is 0."""
        return list(accumulate((self._cost[link] for link in pairwise(path)), initial=0.0))

    def _tree(self, servers: tuple[str, ...]) -> dict[str, list[str]]:
        import networkx as nx  # Only graph games pay for this import.

        if servers not in self._trees:
            self._trees[servers] = nx.multi_source_dijkstra_path(self._reversed(), servers)
        return self._trees[servers]

    def _reversed(self) -> "nx.DiGraph[str]":
        """Return the usable links turned round, so that a search can start at the servers."""
        import networkx as nx

        links = sorted(self._cost)
        if self._rules.routing == "tree":
            # A missing return link costs more than any pair, so the tree prefers two-way links.
            one_way = 2 * sum(self._cost.values()) + 1
            support: nx.Graph[str] = nx.Graph()
            for a, b in links:
                support.add_edge(a, b, weight=self._cost[a, b] + self._cost.get((b, a), one_way))
            tree = nx.minimum_spanning_tree(support)
            links = [link for link in links if tree.has_edge(*link)]
        graph: nx.DiGraph[str] = nx.DiGraph()
        graph.add_nodes_from(sorted(self._rules.vertices))
        graph.add_weighted_edges_from((b, a, self._cost[a, b]) for a, b in links)
        return graph


router = lru_cache(maxsize=2)(Router)
