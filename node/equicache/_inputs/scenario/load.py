"""Scenarios: from a TOML file, a mapping, or traces with a number of nodes and a capacity."""

import dataclasses
import logging
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from equicache._inputs import numbers
from equicache._inputs.scenario.common import common_rules
from equicache._inputs.scenario.form import Capacity, Form
from equicache._inputs.scenario.nodes import node_entries
from equicache._inputs.scenario.overrides import Overrides
from equicache._inputs.scenario.section import Section
from equicache._inputs.scenario.supply import DemandAssigner, read_options
from equicache._inputs.scenario.unused import warn_of_unused
from equicache._inputs.source import Source
from equicache._inputs.traces.batch import ReadOptions
from equicache._inputs.traces.files import join_rotated
from equicache._inputs.traces.memory import MemorySource
from equicache._inputs.traces.reader import Reading, read_demand
from equicache._inputs.traces.replay import read_requests
from equicache._model.demand import Demand, Zipf, numbered
from equicache._model.errors import InputError
from equicache._model.playable import demand_problem
from equicache._model.rules import (
    MAX_NODES,
    Costs,
    Entry,
    Protocol,
    Rules,
    name_problem,
)
from equicache._model.setup import Setup

log = logging.getLogger("equicache")
_SUFFIXES = re.compile(
    r"(\.(gz|zst|bz2|xz|zip|log|csv|tsv|txt|jsonl?|tr|bin|oracleGeneral))+$", re.I
)


def load_setup(
    given: Sequence[Source] | Mapping[str, Any],
    forms: Mapping[Protocol, Form],
    nodes: int | None = None,
    capacity: int | str | None = None,
    options: ReadOptions | None = None,
    only: str | None = None,
    *,
    overrides: Overrides | None = None,
    demand: MemorySource | None = None,
) -> Setup:
    """Load a scenario. With `only`, return that node alone and read no other node's own trace.

    `demand` takes the place of the scenario's `[demand]`.
    """
    options, overrides = options or ReadOptions(), overrides or Overrides()
    try:
        parsed_capacity = None if capacity is None else numbers.capacity(capacity)
    except ValueError as error:
        raise InputError(f"--capacity {error}") from None

    def scenario(top: Section) -> Setup:
        rules = common_rules(top, forms)
        form = forms[rules.protocol]
        rules = overrides.apply(rules, form.sections)
        return _from_section(top, rules, form, nodes, parsed_capacity, options, only, demand)

    if demand is not None and not given:  # Rows without a scenario are like a file without one.
        if parsed_capacity is None:
            raise demand.error("without a scenario's [[nodes]], give the capacity")
        if nodes is None and demand.rates is not None:
            nodes = len(demand.rates)
        setup = _from_traces([demand], forms, overrides, nodes, parsed_capacity, options)
        return dataclasses.replace(setup, bare=setup.replay is not None)
    if isinstance(given, Mapping):
        return scenario(Section(given, Source(None, "scenario"), []))
    if len(given) == 1 and (only is not None or given[0].label.lower().endswith(".toml")):
        return scenario(Section.load(given[0]))
    if demand is not None:
        raise given[0].error("give either a trace or demand, not both; a scenario ends in .toml")
    if parsed_capacity is None:
        next(given[0].chunks(), None)  # If the file cannot be read, report that first.
        raise given[0].error("a trace needs --nodes N and --capacity C; a scenario ends in .toml")
    return _from_traces(given, forms, overrides, nodes, parsed_capacity, options)


def _from_traces(
    given: Sequence[Source],
    forms: Mapping[Protocol, Form],
    overrides: Overrides,
    nodes: int | None,
    capacity: Capacity,
    options: ReadOptions,
) -> Setup:
    rules = overrides.apply(Rules(), forms[Rules().protocol].sections)
    readings = read_traces(given, nodes, options.seeded(rules.seed), rules.costs, need_nodes=True)
    assigner = DemandAssigner(
        _default_entries(list(dict.fromkeys(n for r in readings for n in r.demands)), capacity)
    )
    for reading in readings:
        assigner.assign_group_file(reading, set(), strict=True)
    return dataclasses.replace(_finish(rules, assigner, given[0], options), bare=True)


def read_traces(
    sources: Sequence[Source],
    nodes: int | None,
    options: ReadOptions,
    costs: Costs | None = None,
    need_nodes: bool = False,
) -> list[Reading]:
    """Read one trace for `nodes` nodes, or several, each for the node that its file names."""
    sources = join_rotated(sources)
    if len(sources) == 1:
        reading = read_demand(sources[0], _numbered(1 if nodes is None else nodes), options, costs)
        if need_nodes and nodes is None and not reading.named:
            raise sources[0].error("the file names no nodes: say how many with --nodes N")
        readings = [reading]
    else:
        readings = [read_demand(s, [_file_node(s)], options, costs) for s in sources]
        unnamed = Counter(name for r in readings if not r.named for name in r.demands)
        for name, count in unnamed.items():
            if count > 1:
                raise InputError(f"two files would both be the node {name!r}: rename one")
    found = len({name for reading in readings for name in reading.demands})
    if nodes not in (None, found):
        log.warning(
            "%s: the input names %d nodes, so --nodes %d is ignored", sources[0].label, found, nodes
        )
    return readings


def _file_node(source: Source) -> str:
    name = _SUFFIXES.sub("", source.path.name) if source.path else ""
    if problem := name_problem(name):
        raise source.error(f"each of several files names a node, and the name {name!r} {problem}")
    return name


def _numbered(count: int) -> list[str]:
    if not isinstance(count, Integral) or not 1 <= count <= MAX_NODES:
        raise InputError(f"--nodes must be from 1 to {MAX_NODES}, not {count!r}")
    return [f"node-{number}" for number in range(1, count + 1)]


def _default_entries(names: Sequence[str], capacity: Capacity) -> list[Entry]:
    for name in names:
        if problem := name_problem(name):
            raise InputError(f"the node name {name!r} {problem}")
    return [Entry(name, name, *capacity) for name in names]


def _from_section(
    top: Section,
    rules: Rules,
    form: Form,
    nodes: int | None,
    capacity: Capacity | None,
    options: ReadOptions,
    only: str | None,
    in_memory: MemorySource | None,
) -> Setup:
    section = top.table("demand")
    section.allow(
        "file", "with_host", "columns", "log_format", "encoding", "zipf", "objects", "noise"
    )
    options = read_options(section, options).seeded(rules.seed)
    generated = in_memory is None and any(key in section for key in ("zipf", "objects", "noise"))
    if generated and "file" in section:
        raise section.error("file", "give either a file or the generator, not both")

    tables = top.tables("nodes")
    entries = _listed_entries(tables, form, capacity)
    rates = {table.name("name"): table.number("rate", 1.0) for table in tables}
    rules = form.read(top, rules, entries)
    entries = form.members(rules, entries)
    if nodes is None and not entries and form.takes_any_node:
        if in_memory and in_memory.rates is not None:
            nodes = len(in_memory.rates)  # A matrix has a row for each node.
    if nodes is not None and nodes != len(entries) and (entries or not form.takes_any_node):
        raise top.error(None, "--nodes is for a trace; this scenario has its own nodes")
    listed = {entry.name for entry in entries}
    if capacity is not None and rules.graph.vertices and not (only and entries):
        unlisted = [vertex for vertex in rules.graph.vertices if vertex not in listed]
        try:
            entries += _default_entries(unlisted, capacity)
        except InputError as error:
            raise top.error("graph", str(error)) from None
    elif capacity is not None and nodes is not None and not entries:
        entries = _default_entries(_numbered(nodes), capacity)

    reading = None
    if in_memory or "file" in section:
        spread = [entry.name for entry in entries] or [only or "node-1"]
        reading = read_demand(in_memory or section.file("file"), spread, options, rules.costs)
        if not entries and capacity is not None and form.takes_any_node:
            entries = _default_entries(list(reading.named), capacity)
    known = len(entries)
    if only is not None and all(entry.name != only for entry in entries):
        if capacity is None:
            raise top.error(None, f"the scenario does not list node {only!r}: give it --capacity")
        entries += _default_entries([only], capacity)
    if not entries:
        raise top.error(None, "there are no nodes: add [[nodes]], or give --nodes and --capacity")
    if rules.graph.vertices:
        for entry in entries:
            if entry.name not in rules.graph.vertices:
                cause = f"node {entry.name!r} is no vertex of the graph"
                raise top.error("nodes", cause, near=entry.kind)
    if only is None:
        form.check_group(top, rules, entries)

    # A node that the scenario does not list gets no generated demand.
    assigner = DemandAssigner(entries[:known])
    if generated:
        assigner.generate(section, rules.seed, rates, together=only is None)
    assigner.entries = entries
    own = {table.name("name"): table for table in tables if "demand" in table}
    if reading is not None:
        with_own_file = {entry.name for entry in entries if entry.kind in own}
        assigner.assign_group_file(reading, with_own_file, strict=only is None)
    for kind, table in own.items():
        if only is None or any(e.name == only and e.kind == kind for e in entries):
            assigner.assign_own_file(table.file("demand"), kind, options, rules.costs)
    warn_of_unused(top, rules.protocol, form, assigner.sources, generated=generated)
    setup = _finish(rules, assigner, top.source, options, only)
    return dataclasses.replace(setup, files=tuple(top.files), cost_bases=top.cost_bases)


def _listed_entries(tables: list[Section], form: Form, capacity: Capacity | None) -> list[Entry]:
    entries: list[Entry] = []
    taken: set[str] = set()
    for table in tables:
        new = node_entries(table, form, capacity)
        names = {name for entry in new for name in (entry.name, entry.kind)}
        if duplicates := names & taken:
            raise table.error("name", f"duplicate node {min(duplicates)!r}")
        taken |= names
        entries += new
        if len(entries) > MAX_NODES:
            raise table.error("name", f"more than {MAX_NODES} nodes, which is the limit")
    return entries


def _finish(
    rules: Rules,
    assigner: DemandAssigner,
    source: Source,
    options: ReadOptions,
    only: str | None = None,
) -> Setup:
    assigner.agree_on_sizes(everywhere=rules.costs.per == "byte")
    entries = tuple(entry for entry in assigner.entries if only in (None, entry.name))
    for entry in entries:
        demand = assigner.sources.get(entry.name, Demand.empty())
        if isinstance(demand, Zipf):  # Which objects it requests is known without generating it.
            demand = Demand(numbered(demand.objects), np.broadcast_to(demand.rate, demand.objects))
        if problem := demand_problem(rules, entry, demand):
            raise source.error(f"node {entry.name!r}: {problem}")
        if entry.in_bytes and len(demand) and only is None:
            for name in assigner.in_sample(entry.permanent):
                if demand.sizes()[demand.locate([name])[0]] < 0:
                    raise source.error(
                        f"node {entry.name!r}: permanent object {name!r} has no size"
                    )
    replay = None
    if assigner.replayable and assigner.feeds:
        replay = partial(read_requests, assigner.feeds, len(assigner.entries), options)
    return Setup(rules, entries, assigner.sources, source.label, replay=replay)
