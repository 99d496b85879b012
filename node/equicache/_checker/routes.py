"""The checker's own routes through a graph. docs/scenarios.md has the rules, ties included."""

import heapq
from collections import defaultdict
from functools import lru_cache
from itertools import count

import numpy as np

from equicache._model.arrays import Ints
from equicache._model.demand import Demand
from equicache._model.rules import ANY_OBJECT, GraphRules

Route = tuple[str, ...]
Link = tuple[str, str]


class Routes:
    """Finds each request's route, independently of the solvers' `Router`."""

    def __init__(self, rules: GraphRules) -> None:
        self.cost = {(asker, asked): cost for asker, asked, cost in rules.links}
        self._servers: dict[str, set[str]] = defaultdict(set)
        for name, vertex in rules.servers:
            self._servers[name].add(vertex)
        on_tree = rules.routing == "tree"
        self._fixed = {} if on_tree else {(via[0], name): via for name, via in rules.paths}
        self._special = sorted({*self._servers, *(name for _, name in self._fixed)} - {ANY_OBJECT})
        self._askers: dict[str, list[str]] = defaultdict(list)
        for asker, asked in sorted(self._tree_links() if on_tree else self.cost):
            self._askers[asked].append(asker)
        self._next_hops = lru_cache(maxsize=None)(self._search)

    def of(self, node: str, demand: Demand) -> dict[Route, Ints]:
        """Return each route that the node's requests take, with the objects that take it."""
        # Objects with their own server or path are routed one by one. All others share one route.
        asked = demand.rate > 0
        special = [i for i in demand.known(self._special).tolist() if asked[i]]
        asked[special] = False
        found: dict[Route, list[int]] = defaultdict(list)
        for i in special:
            found[self._route(node, demand.names[i])].append(i)
        routes = {route: np.array(objects, dtype=np.int64) for route, objects in found.items()}
        if asked.any():
            usual = self._route(node, ANY_OBJECT)
            asked[found[usual]] = True
            routes[usual] = asked.nonzero()[0]
        return routes

    def _route(self, node: str, name: str) -> Route:
        served_as = name if name in self._servers else ANY_OBJECT
        servers = self._servers[served_as]
        fixed = self._fixed.get((node, name)) or self._fixed.get((node, served_as))
        route = [node]
        while route[-1] not in servers:
            route.append(
                fixed[len(route)] if fixed else self._next_hops(frozenset(servers))[route[-1]]
            )
        return tuple(route)

    def _search(self, servers: frozenset[str]) -> dict[str, str]:
        """Dijkstra, outwards from the servers. Of equally short routes, the first found wins."""
        found = count()
        frontier = [(0.0, next(found), server, server) for server in sorted(servers)]
        next_hop: dict[str, str] = {}
        while frontier:
            distance, _, vertex, towards = heapq.heappop(frontier)
            if vertex not in next_hop:
                next_hop[vertex] = towards
                for asker in self._askers.get(vertex, ()):
                    further = distance + self.cost[asker, vertex]
                    heapq.heappush(frontier, (further, next(found), asker, vertex))
        return next_hop

    def _tree_links(self) -> list[Link]:
        """Kruskal, by the cost there and back. A one-way link costs more than any two-way link."""
        links = sorted(self.cost)
        no_way_back = 2 * sum(self.cost.values()) + 1
        seen = dict.fromkeys(vertex for link in links for vertex in link)
        rank = {vertex: number for number, vertex in enumerate(seen)}

        def price(link: Link) -> tuple[float, int]:
            a, b = link
            return self.cost[a, b] + self.cost.get((b, a), no_way_back), min(rank[a], rank[b])

        part = {vertex: {vertex} for vertex in rank}
        chosen: set[Link] = set()
        for a, b in sorted(links, key=price):
            if part[a] is not part[b]:
                chosen |= {(a, b), (b, a)}
                small, large = sorted((part[a], part[b]), key=len)
                large |= small
                part |= dict.fromkeys(small, large)
        return [link for link in links if link in chosen]


routes = lru_cache(maxsize=1)(Routes)
