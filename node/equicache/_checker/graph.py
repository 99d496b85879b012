"""What the graph game claims beyond an equilibrium: its gain, the bounds on that, and its loops."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

from equicache._checker import equilibrium
from equicache._checker.audit import Finding
from equicache._checker.claims import Objections, outside, untrue
from equicache._checker.routes import Link, routes
from equicache._model.result import Result
from equicache._model.setup import Setup


def check(setup: Setup, result: Result, findings: Mapping[str, Finding]) -> Objections:
    found = equilibrium.check(setup, result, findings)
    return Objections(
        [*found.problems, *_untrue_gains(result, findings), *_untrue_loops(setup, result)],
        found.admitted,
        recomputed={*found.recomputed, "gain", "loops"},
        bounded={*found.bounded, "gain_bound", "gain_ratio", "anarchy_bound", "anarchy_bounds"},
    )


def _untrue_gains(result: Result, findings: Mapping[str, Finding]) -> Iterator[str]:
    gain = sum(found.gain for found in findings.values())
    yield from untrue("the gain", result.gain, gain)
    everything = gain + sum(found.cost for found in findings.values())  # if all were local hits
    yield from outside("the bound on the gain", result.gain_bound, gain, everything)
    ratio = min(1.0, gain / result.gain_bound) if result.gain_bound else 1.0
    yield from untrue("the gain's share of its bound", result.gain_ratio, ratio)
    bounds = result.anarchy_bounds or {}
    for name, share in bounds.items():
        yield from outside(f"the bound of {name}", share, 0, ratio)
    yield from untrue("the best bound", result.anarchy_bound, max(bounds.values(), default=0))


def _untrue_loops(setup: Setup, result: Result) -> Iterator[str]:
    if result.loops is None:
        return
    network = routes(setup.rules.graph)
    used = {
        link
        for entry in setup.entries
        for route in network.of(entry.name, setup.demand(entry.name))
        for link in pairwise(route)
    }
    for loop in result.loops:
        is_cycle = len(loop) >= 3 and len(set(loop)) == len(loop)
        if not is_cycle or not used.issuperset(pairwise([*loop, loop[0]])):
            yield f"{loop} is no mixed request loop"
    if not result.loops and _has_loop(used):
        yield "there is a mixed request loop, and the result lists none"


def _has_loop(links: set[Link]) -> bool:
    """Say whether the links form a cycle of three or more.

    A strongly connected component has no such cycle only if it is a tree of two-way links.
    """
    import networkx as nx

    graph = nx.DiGraph(list(links))
    for part in nx.strongly_connected_components(graph):
        inner = graph.subgraph(part).edges
        if len(inner) != 2 * (len(part) - 1) or any((b, a) not in links for a, b in inner):
            return True
    return False
