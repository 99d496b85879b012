"""The usual way to run caches on a graph: leave a copy everywhere, and evict by LRU."""

from collections.abc import Callable

from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER
from equicache._compare.caches import Lru
from equicache._compare.figures import Outcome
from equicache._compare.rivals import Standalone
from equicache._model.routing import Path, router
from equicache._model.setup import Requests, Setup

Stops = list[tuple[int, float]]  # the caches on a path, each with the cost of reaching it


class OnPath(Standalone):
    """A request stops at the first cache that has the object. Those before it keep a copy."""

    def __init__(self, setup: Setup, trace: Requests) -> None:
        super().__init__(Lru, setup.entries, trace)
        self._network = router(setup.rules.graph)
        self._node_at = {entry.name: node for node, entry in enumerate(setup.entries)}
        self._ways: dict[Path, tuple[Stops, float]] = {}
        self.paid = [0.0] * len(setup.entries)

    def start_counting(self) -> None:
        super().start_counting()
        self.paid = [0.0] * len(self.entries)

    def request(self, node: int, wanted: int) -> int:
        stops, to_server = self._way(node, wanted)
        for cache, distance in stops:
            if self._fetch_through(self.caches[cache], cache, wanted):
                self.paid[node] += distance
                return LOCAL if cache == node else PEER
        self.paid[node] += to_server
        return ORIGIN

    def _way(self, node: int, wanted: int) -> tuple[Stops, float]:
        path = self._network.path(self.entries[node].name, self.trace.names[wanted])
        if path not in self._ways:
            distances = self._network.distances(path)
            stops = [
                (self._node_at[vertex], distance)
                for vertex, distance in zip(path[:-1], distances, strict=False)
                if vertex in self._node_at
            ]
            self._ways[path] = stops, distances[-1]
        return self._ways[path]


def replay_on_path(
    setup: Setup, trace: Requests, warmup: int, progress: Callable[[int], None]
) -> dict[str, Outcome]:
    group = OnPath(setup, trace)
    tallies = group.replay(warmup, progress)
    return {
        entry.name: Outcome(tally.requests, paid)
        for entry, tally, paid in zip(setup.entries, tallies, group.paid, strict=True)
    }
