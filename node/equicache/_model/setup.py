"""A loaded scenario."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from equicache._model.arrays import Floats, Ints
from equicache._model.demand import Demand, Zipf
from equicache._model.link_costs import CostBases
from equicache._model.rules import Entry, Rules
from equicache._model.sampling import Sample, Sampling


@dataclass(frozen=True)
class Requests:
    """A trace in order: for each request, an index into the entries and one into `names`."""

    node: Ints
    object: Ints
    names: list[str]
    size: Ints  # per name
    sample: Sample | None = None  # present if these are only a part of the trace


@dataclass(frozen=True)
class Setup:
    """The rules, each node's settings, and where each node's demand comes from."""

    rules: Rules
    entries: tuple[Entry, ...]
    sources: Mapping[str, Demand | Zipf] = field(default_factory=dict)
    label: str = "scenario"
    bare: bool = False  # made from traces or a table alone, without a scenario
    # Present where the demand came from traces. It reads them again: whole, or for a sample.
    replay: Callable[[Sampling | None], Requests] | None = None
    files: tuple[Path, ...] = ()  # the input files that the scenario names
    cost_bases: CostBases = field(default_factory=dict)  # where each link's cost comes from

    def demand(self, name: str) -> Demand:
        source = self.sources.get(name)
        if source is None:
            return Demand.empty()
        return source.generate() if isinstance(source, Zipf) else source

    def has_demand(self) -> bool:
        """Say whether any node requests anything to which it gives a weight above 0."""

        def wants(own: Demand | Zipf) -> bool:
            if isinstance(own, Zipf):
                return own.rate > 0
            return bool(np.any(own.rate if own.weight is None else own.rate * own.weight))

        return any(map(wants, self.sources.values()))

    def rate_table(self, *, weighted: bool = False) -> tuple[list[str], Floats]:
        """Return all objects, and the rates with shape (entries, objects)."""
        demands = [self.demand(entry.name) for entry in self.entries]
        index: dict[str, int] = {}
        columns: dict[int, list[int]] = {}  # by the identity of a list of names, which nodes share
        for demand in demands:
            if id(demand.names) not in columns:
                columns[id(demand.names)] = [index.setdefault(n, len(index)) for n in demand.names]
        for entry in self.entries:
            for name in entry.permanent:
                index.setdefault(name, len(index))
        table = np.zeros((len(demands), len(index)))
        for row, demand in zip(table, demands, strict=True):
            row[columns[id(demand.names)]] = demand.rate
            if weighted and demand.weight is not None:
                row[columns[id(demand.names)]] *= demand.weight
        return list(index), table
