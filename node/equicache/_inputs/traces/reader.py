"""The one streaming reader behind every command."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from equicache._inputs.source import Source
from equicache._inputs.traces.batch import ReadOptions
from equicache._inputs.traces.demand_table import UNNAMED, read_demand_table
from equicache._inputs.traces.files import read_batches
from equicache._inputs.traces.memory import MemorySource
from equicache._inputs.traces.requests import RequestReader
from equicache._model.arrays import Floats, Ints, no_ints
from equicache._model.demand import Demand
from equicache._model.rules import MAX_NODES, Costs
from equicache._model.setup import Requests

MAX_REPLAY = 50_000_000  # requests; a replay keeps them in memory
_FOLD_ROWS = 2**18


@dataclass(frozen=True)
class Reading:
    """The demand that one file gives, by node."""

    source: Source
    demands: dict[str, Demand]
    named: Mapping[str, int]  # the nodes that the file itself names, each with its first line
    is_trace: bool

    def own(self, name: str) -> str:
        """Return whose rows are meant when this whole file is given to the node `name`."""
        if name in self.demands or len(self.demands) == 1:
            return name if name in self.demands else next(iter(self.demands))
        raise self.source.error(f"the file names several nodes, and none of them is {name!r}")


def read_demand(
    source: Source, spread: Sequence[str], options: ReadOptions, costs: Costs | None = None
) -> Reading:
    """Read a trace or a demand table, in memory that depends on the objects and not the rows."""
    if isinstance(source, MemorySource) and source.rates is not None:
        return Reading(source, source.by_node(spread), {}, is_trace=False)
    batches = read_batches(source, options)
    first = next(batches)
    batches = chain([first], batches)
    if "rate" in first.columns:
        demands, named = read_demand_table(source, batches, costs)
        return Reading(
            source, demands if named else dict.fromkeys(spread, demands[UNNAMED]), named, False
        )

    reader = RequestReader(source, spread, options.with_host)
    pairs, counts = no_ints(), np.empty(0)
    waiting: list[tuple[Ints, Floats | None]] = []
    unfolded = 0
    for batch in batches:
        nodes, objects, times = reader.read(batch)
        waiting.append((objects * MAX_NODES + nodes, times))
        if (unfolded := unfolded + len(objects)) > max(_FOLD_ROWS, len(pairs)):
            pairs, counts = _fold(pairs, counts, waiting)
            unfolded = 0
    reader.finish()
    pairs, counts = _fold(pairs, counts, waiting)
    objects, nodes = np.divmod(pairs, MAX_NODES)
    order = np.argsort(nodes, kind="stable")
    parts = np.split(order, nodes[order].searchsorted(np.arange(1, len(reader.nodes))))
    names, sized = np.array(reader.names, dtype=object), reader.size.max() >= 0
    demands = {
        node: Demand(
            names[objects[part]].tolist(),
            counts[part],
            reader.size[objects[part]] if sized else None,
        )
        for node, part in zip(reader.nodes, parts, strict=True)
    }
    return Reading(source, demands, reader.named, not reader.summed)


def _fold(
    pairs: Ints, counts: Floats, waiting: list[tuple[Ints, Floats | None]]
) -> tuple[Ints, Floats]:
    """Add the waiting rows to the counts of the sorted (object, node) pairs, and clear them."""
    rows = np.concatenate([no_ints(), *(part for part, _ in waiting)])
    if all(times is None for _, times in waiting):
        new, repeats = np.unique(rows, return_counts=True)
        added = repeats.astype(np.float64)
    else:
        new, index = np.unique(rows, return_inverse=True)
        weights = [np.ones(len(part)) if times is None else times for part, times in waiting]
        added = np.bincount(index, np.concatenate(weights)).astype(np.float64)
    waiting.clear()
    at = pairs.searchsorted(new)
    known = pairs.take(at, mode="clip") == new if len(pairs) else np.zeros(len(new), dtype=np.bool_)
    counts[at[known]] += added[known]
    fresh = ~known
    return np.insert(pairs, at[fresh], new[fresh]), np.insert(counts, at[fresh], added[fresh])


@dataclass(frozen=True)
class Feed:
    """A trace, and the entries (by index) that make the requests of each of its nodes."""

    source: Source
    spread: Sequence[str]
    recipients: Mapping[str, Sequence[int]]


def read_requests(feeds: Sequence[Feed], options: ReadOptions) -> Requests:
    """Read traces in file order. Several are interleaved so that they start and end together."""
    index: dict[str, int] = {}
    columns: list[tuple[Ints, Ints]] = []
    positions, total = [], 0
    sizes: list[tuple[Ints, Ints]] = []
    for feed in feeds:
        reader = RequestReader(feed.source, feed.spread, options.with_host)
        parts = []
        for batch in read_batches(feed.source, options, quietly=True):
            parts.append(reader.read(batch)[:2])
            if total + reader.counted > MAX_REPLAY:
                raise feed.source.error(f"a replay takes at most {MAX_REPLAY:,} requests")
        total += reader.counted
        nodes, objects = map(np.concatenate, zip(*parts, strict=True))
        renumbered = np.array([index.setdefault(name, len(index)) for name in reader.names])
        sizes.append((renumbered, reader.size))
        for number, node in enumerate(reader.nodes):
            rows = (nodes == number).nonzero()[0]
            for recipient in feed.recipients.get(node, ()):
                columns.append((np.full(len(rows), recipient), renumbered[objects[rows]]))
                positions.append((rows + 0.5) / len(nodes))
    size = np.full(len(index), -1)
    for objects, values in sizes:
        np.maximum.at(size, objects, values)
    order = np.argsort(np.concatenate(positions), kind="stable")
    nodes, objects = (np.concatenate(column)[order] for column in zip(*columns, strict=True))
    return Requests(nodes, objects, list(index), size)
