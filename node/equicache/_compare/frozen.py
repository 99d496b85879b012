"""The papers' placement on requests that it has not seen: negotiated once, and then left alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from msgspec import structs

from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER
from equicache._compare.replay import Group, Tally
from equicache._model.demand import Demand
from equicache._model.rules import Entry, SummaryRules
from equicache._model.setup import Requests, Setup
from equicache._protocols.group.operator import Reports
from equicache._reports.assemble import placements_of


class Frozen(Group):
    """Each node holds a fixed set of objects, and serves its peers from it."""

    def __init__(self, entries: Sequence[Entry], trace: Requests, held: list[set[int]]) -> None:
        super().__init__(entries, trace)
        self._held = held
        self._holder = {wanted: node for node, own in enumerate(held) for wanted in own}

    def request(self, node: int, wanted: int) -> int:
        if wanted in self._held[node]:
            return LOCAL
        if wanted not in self._holder:
            return ORIGIN
        self.tallies[self._holder[wanted]].served += 1
        return PEER


def replay_frozen(
    setup: Setup, trace: Requests, warmup: int, simulate: Callable[[Setup], Reports]
) -> list[Tally]:
    """Negotiate the equilibrium for the first `warmup` requests, and count the others."""
    # No codec changes a placement, and lists need no confirmation.
    rules = structs.replace(
        setup.rules,
        tsls=structs.replace(setup.rules.tsls, pact=False),
        summary=SummaryRules("exact"),
    )
    number = {name: wanted for wanted, name in enumerate(trace.names)}
    demands = {}
    for node, entry in enumerate(setup.entries):
        wanted, counts = np.unique(
            trace.object[:warmup][trace.node[:warmup] == node], return_counts=True
        )
        asked = Demand([trace.names[i] for i in wanted.tolist()], counts.astype(np.float64))
        demand = asked.plus(Demand(list(entry.permanent), np.zeros(len(entry.permanent))))
        demands[entry.name] = replace(demand, size=trace.size[[number[n] for n in demand.names]])
    placements = placements_of(simulate(Setup(rules, setup.entries, demands, setup.label)))
    held = [{number[name] for name in placements[entry.name]} for entry in setup.entries]
    tallies = Frozen(setup.entries, trace, held).replay(warmup)
    for tally, entry in zip(tallies, setup.entries, strict=True):
        tally.stored = sorted(placements[entry.name])
    return tallies
