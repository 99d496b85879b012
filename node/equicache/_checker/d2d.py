"""The claims of a result for interest groups."""

import math
from collections.abc import Iterator, Mapping
from itertools import permutations

from equicache._checker.audit import Finding
from equicache._checker.claims import Objections, differs, outside, untrue
from equicache._model.result import Result
from equicache._model.rules import Entry
from equicache._model.setup import Setup

Caching = Mapping[str, Mapping[str, float]]


def check(setup: Setup, result: Result, findings: Mapping[str, Finding]) -> Objections:
    caching = {name: node.distribution or {} for name, node in result.nodes.items()}
    problems = [
        f"{name}'s distribution is not a probability distribution"
        for name, own in caching.items()
        if differs(sum(own.values()), 1) or min(own.values()) < 0
    ]
    if not problems:
        problems = [*_untrue_utilities(setup, result, caching), *_untrue_boundary(result)]
    return Objections(
        problems,
        admitted=[],
        recomputed={"utility", "nodes.utility"},
        bounded={"pareto", "nodes.utility_simulated"},
    )


def _untrue_utilities(setup: Setup, result: Result, caching: Caching) -> Iterator[str]:
    density = sum(entry.density for entry in setup.entries)
    total = weights = 0.0
    for entry in setup.entries:
        name = entry.name
        claim = result.nodes[name]
        demand = setup.demand(name)
        shares = demand.rate / (demand.rate.sum() or 1.0)
        requests = dict(zip(demand.names, shares.tolist(), strict=True))
        if entry.unselfish and setup.rules.d2d.cooperation == "partial":
            if any(differs(caching[name].get(f, 0), r, 1e-12) for f, r in requests.items()):
                yield f"{name} is unselfish, but does not cache as it requests"
        found = _utility(setup, entry, requests, caching)
        if differs(claimed := claim.utility or 0.0, found):
            yield f"{name} has the utility {found:.6g}, not {claimed:.6g}"
        yield from outside(f"{name}'s simulated utility", claim.utility_simulated, 0, 1)
        weight = entry.density / density if entry.weight is None else entry.weight
        total += weight * found
        weights += weight
    yield from untrue("the weighted utility", result.utility, total / (weights or 1.0))


def _utility(setup: Setup, entry: Entry, requests: Mapping[str, float], caching: Caching) -> float:
    """Return the share of a group's requests that find their file: Theorem 2.1 of Guo et al."""
    rules = setup.rules.d2d
    found = 0.0
    helpers = [entry] if rules.cooperation == "none" else setup.entries
    for file, share in requests.items():
        holders = sum(h.density * caching[h.name].get(file, 0.0) for h in helpers)
        none_nearby = math.exp(-math.pi * rules.range**2 * holders)
        found += share * (1 - (1 - caching[entry.name].get(file, 0.0)) * none_nearby)
    return found


def _untrue_boundary(result: Result) -> Iterator[str]:
    """The result lacks the distributions behind these points, so only their shape is checked."""
    points = result.pareto or []
    if any(point.keys() != result.nodes.keys() for point in points):
        yield "a point of the Pareto boundary is not for these groups"
        return
    for name, utility in (pair for point in points for pair in point.items()):
        yield from outside(f"{name}'s utility on the Pareto boundary", utility, 0, 1)
    if any(all(a[name] > b[name] + 1e-9 for name in a) for a, b in permutations(points, 2)):
        yield "one point of the Pareto boundary is worse than another for every group"
