"""Phase DT: what each node announced, and the order of turns that the rules then give."""

import math
from collections.abc import Iterator, Mapping, Sequence

from equicache._checker.claims import untrue
from equicache._checker.routes import routes
from equicache._model.result import Result, Step
from equicache._model.setup import Setup

_TIE = 1e-9  # Merits within this share of each other are equal.


def true_order(setup: Setup, rates: Mapping[str, float]) -> list[str]:
    if setup.rules.protocol == "graph":
        return _by_reach(setup)
    rule = setup.rules.tsls.turns
    if isinstance(rule, tuple):
        return list(rule)
    merits = []
    for entry in setup.entries:
        capacity = 1 if rule == "rate" else entry.capacity
        rate = 1 if rule == "capacity" else rates[entry.name]
        merits.append((capacity * rate, entry.name))
    ties: list[list[tuple[float, str]]] = []
    for merit, name in sorted(merits):
        if not ties or not math.isclose(merit, ties[-1][0][0], rel_tol=_TIE):
            ties.append([])
        ties[-1].append((merit, name))
    return [name for tie in ties for name in sorted(name for _, name in tie)]


def _by_reach(setup: Setup) -> list[str]:
    """Sort by how many caches a node depends on: those on its paths, those on theirs, and so on."""
    import networkx as nx

    network = routes(setup.rules.graph)
    depends: nx.DiGraph[str] = nx.DiGraph()
    depends.add_nodes_from(entry.name for entry in setup.entries)
    for entry in setup.entries:
        for route in network.of(entry.name, setup.demand(entry.name)):
            depends.add_edges_from([(entry.name, peer) for peer in route[1:-1] if peer in depends])
    return sorted(depends, key=lambda name: (len(nx.descendants(depends, name)), name))


def untrue_announcements(
    setup: Setup, result: Result, order: Sequence[str], rates: Mapping[str, float]
) -> Iterator[str]:
    if result.order not in (None, list(order)):
        yield "the order is not the one that the rules give"
    said: dict[str, list[Step]] = {name: [] for name in order}
    for step in result.steps or ():
        if step.phase == "DT":
            said[step.node].append(step)
    capacities = {entry.name: entry.capacity for entry in setup.entries}
    for turn, (name, steps) in enumerate(said.items(), 1):
        if len(steps) != 1:
            yield f"{name} has {len(steps)} steps in phase DT, not 1"
            continue
        if steps[0].turn != turn:
            yield f"{name}'s place in the order is {turn}, not {steps[0].turn}"
        if steps[0].capacity != capacities[name]:
            yield f"{name}'s capacity is {capacities[name]}, not {steps[0].capacity}"
        yield from untrue(f"{name}'s total rate", steps[0].rate or 0.0, rates[name])
