"""The one streaming reader behind every command."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from equicache._inputs.source import Source
from equicache._inputs.traces.batch import ReadOptions
from equicache._inputs.traces.catalogue import AllObjects
from equicache._inputs.traces.demand_table import UNNAMED, read_demand_table
from equicache._inputs.traces.files import read_batches
from equicache._inputs.traces.memory import MemorySource
from equicache._inputs.traces.replay import take_sample
from equicache._inputs.traces.requests import RequestReader
from equicache._inputs.traces.sampler import Rows, Sampler
from equicache._model.arrays import Floats, Ints, no_ints
from equicache._model.demand import UNKNOWN_SIZE, Demand
from equicache._model.rules import MAX_NODES, Costs

_FOLD_ROWS = 2**18


@dataclass(frozen=True)
class Reading:
    """The demand that one file gives, by node."""

    source: Source
    demands: dict[str, Demand]
    named: Mapping[str, int]  # the nodes that the file itself names, each with its first line
    is_trace: bool
    sample: Rows | None = None  # the requests behind the demand, if only a sample was read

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

    if options.sampling is not None:
        sampler = Sampler(options.sampling)
        reader = RequestReader(source, spread, options.with_host, sampler)
        take_sample(reader, sampler, batches)
        reader.finish()
        rows = sampler.rows(reader.nodes)
        pairs, counts = _fold(no_ints(), np.empty(0), [(rows.object * MAX_NODES + rows.node, None)])
        demands = _by_node(pairs, counts, rows.nodes, rows.names, rows.sizes)
        return Reading(source, demands, reader.named, not reader.summed, rows)

    catalogue = AllObjects()
    reader = RequestReader(source, spread, options.with_host, catalogue)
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
    demands = _by_node(pairs, counts, reader.nodes, catalogue.names, catalogue.sizes)
    return Reading(source, demands, reader.named, not reader.summed)


def _by_node(
    pairs: Ints, counts: Floats, nodes: Sequence[str], names: list[str], sizes: Ints
) -> dict[str, Demand]:
    objects, node = np.divmod(pairs, MAX_NODES)
    order = np.argsort(node, kind="stable")
    parts = np.split(order, node[order].searchsorted(np.arange(1, len(nodes))))
    named, sized = np.array(names, dtype=object), sizes.max(initial=UNKNOWN_SIZE) >= 0
    return {
        name: Demand(
            named[objects[part]].tolist(), counts[part], sizes[objects[part]] if sized else None
        )
        for name, part in zip(nodes, parts, strict=True)
    }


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
