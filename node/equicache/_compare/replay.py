"""Replays a trace through a group of caches, and counts what each node pays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from equicache._cache.policy.ledger import ORIGIN
from equicache._model.rules import Costs, Entry
from equicache._model.setup import Requests

_CHUNK = 16_384


@dataclass
class Tally:
    """One node's counts. The lists are by LOCAL, PEER and ORIGIN."""

    requests: list[int] = field(default_factory=lambda: [0, 0, 0])
    bytes: list[int] = field(default_factory=lambda: [0, 0, 0])
    moves: list[int] = field(default_factory=lambda: [0, 0, 0])
    moved_bytes: list[int] = field(default_factory=lambda: [0, 0, 0])
    served: int = 0  # to peers
    stored: list[str] | None = None  # at the end, under equicache

    def cost(self, costs: Costs) -> float:
        paid = (
            (self.bytes, self.moved_bytes) if costs.per == "byte" else (self.requests, self.moves)
        )
        prices = (costs.local, costs.remote, costs.origin)
        return sum(price * (n + m) for price, n, m in zip(prices, *paid, strict=True))


class Group:
    """A strategy. Nodes and objects are numbers, as in the trace."""

    def __init__(self, entries: Sequence[Entry], trace: Requests) -> None:
        self.entries, self.trace = entries, trace
        self.sizes: list[int] = trace.size.clip(0).tolist()
        self.tallies = [Tally() for _ in entries]
        named = {name for entry in entries for name in (*entry.permanent, *entry.blacklist)}
        index = {name: i for i, name in enumerate(trace.names) if name in named}
        self.permanent = [{index[name] for name in entry.permanent} for entry in entries]
        self.blacklist = [{index[n] for n in entry.blacklist if n in index} for entry in entries]

    def request(self, node: int, wanted: int) -> int:
        """Serve a request, and return its source."""
        raise NotImplementedError

    def replay(self, warmup: int, progress: Callable[[int], None] = lambda _: None) -> list[Tally]:
        """Return the counts for the requests after the first `warmup`."""
        self._play(0, warmup, progress)
        self.start_counting()
        if not warmup:  # Every strategy begins by fetching the permanent objects.
            for tally, permanent in zip(self.tallies, self.permanent, strict=True):
                tally.moves[ORIGIN] = len(permanent)
                tally.moved_bytes[ORIGIN] = sum(self.sizes[wanted] for wanted in permanent)
        self._play(warmup, len(self.trace.node), progress)
        return self.tallies

    def start_counting(self) -> None:
        self.tallies = [Tally() for _ in self.entries]

    def _play(self, first: int, last: int, progress: Callable[[int], None]) -> None:
        trace, request, tallies, sizes = self.trace, self.request, self.tallies, self.sizes
        for start in range(first, last, _CHUNK):
            progress(start)
            part = slice(start, min(start + _CHUNK, last))
            nodes, objects = trace.node[part].tolist(), trace.object[part].tolist()
            for node, wanted in zip(nodes, objects, strict=True):
                source, tally = request(node, wanted), tallies[node]
                tally.requests[source] += 1
                tally.bytes[source] += sizes[wanted]
