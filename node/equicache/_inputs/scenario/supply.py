"""Gives each node of a scenario its demand: from the group's file, its own, or the generator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from equicache._inputs.scenario.section import Section
from equicache._inputs.source import Source
from equicache._inputs.traces.batch import DEMAND_FIELDS, TRACE_FIELDS, ReadOptions
from equicache._inputs.traces.log_format import LogFormat
from equicache._inputs.traces.reader import Reading, read_demand
from equicache._inputs.traces.replay import Feed
from equicache._model.demand import MAX_OBJECTS, Demand, Zipf
from equicache._model.rules import Costs, Entry
from equicache._model.sampling import in_sample

MAX_GENERATED = 10**9  # rates


def read_options(section: Section, given: ReadOptions) -> ReadOptions:
    """Return the scenario's options for reading. Those from the command line take precedence."""
    table = section.table("columns")
    table.allow(*TRACE_FIELDS, *DEMAND_FIELDS)
    log_format = section.text("log_format") if "log_format" in section else None
    if log_format is not None:
        try:
            LogFormat(log_format)
        except ValueError as error:
            raise section.error("log_format", str(error)) from None
    return replace(
        given.over({key: str(value) for key, value in table.values.items()}),
        with_host=given.with_host or section.flag("with_host"),
        encoding=given.encoding or (section.text("encoding") if "encoding" in section else None),
        log_format=given.log_format or log_format,
    )


@dataclass
class DemandAssigner:
    """Collects each node's demand while a scenario is loaded, and the traces behind it."""

    entries: Sequence[Entry]
    sources: dict[str, Demand | Zipf] = field(default_factory=dict)
    feeds: list[Feed] = field(default_factory=list)
    replayable: bool = True

    def generate(
        self, section: Section, seed: int, rates: Mapping[str, float], *, together: bool
    ) -> None:
        """Give every node Zipf demand.

        `rates` are by `[[nodes]]` table. `together` says that one machine will hold all nodes'
        demand, so that its total size is limited.
        """
        exponent = section.number("zipf", None, most=100)
        objects = section.integer("objects", None, positive=True, most=MAX_OBJECTS)
        if together and objects * len(self.entries) > MAX_GENERATED:
            asked = f"{len(self.entries):,} nodes with {objects:,} each"
            raise section.error("objects", f"{asked} pass the limit of {MAX_GENERATED:,} in all")
        noise = section.number("noise", 0.0, most=20)
        for index, entry in enumerate(self.entries):
            rate = rates.get(entry.kind, 1.0)
            self.sources[entry.name] = Zipf(exponent, objects, noise, seed, index, rate)
        self.replayable = False

    def assign_group_file(self, reading: Reading, skip: set[str], *, strict: bool) -> None:
        """Hand out the group's file. Rows for a `[[nodes]]` table apply to each node of it."""
        indices: dict[str, list[int]] = {}
        for index, entry in enumerate(self.entries):
            for name in {entry.name, entry.kind}:
                indices.setdefault(name, []).append(index)
        recipients = {}
        for name, demand in reading.demands.items():
            if name not in indices and strict:
                cause = f"unknown node {name!r}: the scenario does not list it"
                raise reading.source.error(cause, reading.named.get(name))
            recipients[name] = [
                i for i in indices.get(name, ()) if self.entries[i].name not in skip
            ]
            for node in (self.entries[index].name for index in recipients[name]):
                earlier = self.sources.get(node)
                self.sources[node] = earlier.plus(demand) if isinstance(earlier, Demand) else demand
        self._add_feed(reading, list(reading.demands), recipients)

    def assign_own_file(
        self, source: Source, kind: str, options: ReadOptions, costs: Costs
    ) -> None:
        reading = read_demand(source, [kind], options, costs)
        name = reading.own(kind)
        recipients = [index for index, entry in enumerate(self.entries) if entry.kind == kind]
        for index in recipients:
            self.sources[self.entries[index].name] = reading.demands[name]
        self._add_feed(reading, [kind], {name: recipients})

    def agree_on_sizes(self, *, everywhere: bool) -> None:
        """Give every object its largest size anywhere, and each permanent object a row for it.

        Only nodes with a capacity in bytes need that, unless sizes matter `everywhere`.
        """
        sized = [entry for entry in self.entries if everywhere or entry.in_bytes]
        if not sized:
            return
        demands = {name: d for name, d in self.sources.items() if isinstance(d, Demand)}
        largest: dict[str, int] = {}
        for demand in demands.values():
            for name, size in zip(demand.names, demand.sizes().tolist(), strict=True):
                largest[name] = max(size, largest.get(name, -1))
        for entry in sized:
            if not isinstance(self.sources.get(entry.name), Zipf) and largest:
                fixed = Demand(list(entry.permanent), np.zeros(len(entry.permanent)))
                demand = demands.get(entry.name, Demand.empty()).plus(fixed)
                sizes = np.array([largest.get(name, -1) for name in demand.names], dtype=np.int64)
                self.sources[entry.name] = replace(demand, size=sizes)

    def in_sample(self, names: Sequence[str]) -> Sequence[str]:
        """Return those of the objects whose rows were kept: all, unless a sample was read."""
        for feed in self.feeds:
            if (rows := feed.sample) and rows.sampling:
                names = [*compress(names, in_sample(rows.sampling.ranks(names), rows.share))]
        return names

    def _add_feed(
        self, reading: Reading, spread: list[str], recipients: Mapping[str, list[int]]
    ) -> None:
        self.feeds.append(Feed(reading.source, spread, recipients, reading.sample))
        self.replayable &= reading.is_trace
