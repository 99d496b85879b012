"""Replays a trace through a group of caches, and counts what each node pays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from equicache._cache.policy.ledger import ORIGIN
from equicache._model.rules import Costs, Entry
from equicache._model.setup import Requests

_CHUNK = 16_384  # requests between two reports of progress


@dataclass
class Tally:
    """One node's counts. The lists are by LOCAL, PEER and ORIGIN, and floats only if estimated."""

    requests: list[float] = field(default_factory=lambda: [0, 0, 0])
    bytes: list[float] = field(default_factory=lambda: [0, 0, 0])
    prefetches: list[int] = field(default_factory=lambda: [0, 0, 0])
    prefetched_bytes: list[int] = field(default_factory=lambda: [0, 0, 0])
    served: int = 0  # to peers
    stored: list[str] | None = None  # at the end, under equicache
    sources: bytearray | None = None  # of each request in turn; kept only for a sample

    def count(self, source: int, size: int) -> None:
        self.requests[source] += 1
        self.bytes[source] += size
        if self.sources is not None:
            self.sources.append(source)

    def cost(self, costs: Costs) -> float:
        if costs.per == "byte":
            requested, prefetched = self.bytes, self.prefetched_bytes
        else:
            requested, prefetched = self.requests, self.prefetches
        prices = (costs.local, costs.remote, costs.origin)
        by_source = zip(prices, requested, prefetched, strict=True)
        return sum(price * (n + m) for price, n, m in by_source)


class Group:
    """The base of a strategy: caches that serve a trace. Nodes and objects are numbers."""

    def __init__(self, entries: Sequence[Entry], trace: Requests) -> None:
        self.entries = entries
        self.trace = trace
        self.sizes: list[int] = trace.size.clip(0).tolist()
        self.tallies = self.new_tallies()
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
                tally.prefetches[ORIGIN] = len(permanent)
                tally.prefetched_bytes[ORIGIN] = sum(self.sizes[wanted] for wanted in permanent)
        self._play(warmup, len(self.trace.node), progress)
        return self.tallies

    def start_counting(self) -> None:
        self.tallies = self.new_tallies()

    def new_tallies(self) -> list[Tally]:
        return [Tally(sources=bytearray() if self.trace.sample else None) for _ in self.entries]

    def _play(self, first: int, last: int, progress: Callable[[int], None]) -> None:
        trace, request, tallies, sizes = self.trace, self.request, self.tallies, self.sizes
        for start in range(first, last, _CHUNK):
            progress(start)
            part = slice(start, min(start + _CHUNK, last))
            nodes, objects = trace.node[part].tolist(), trace.object[part].tolist()
            for node, wanted in zip(nodes, objects, strict=True):
                tallies[node].count(request(node, wanted), sizes[wanted])
