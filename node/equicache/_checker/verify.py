"""`verify`: are a result's claims true of its input?"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from msgspec.structs import asdict

from equicache._checker import d2d, graph, pact, psephos
from equicache._checker.access import (
    AccessCosts,
    Placements,
    SupplyOf,
    along_paths,
    among_peers,
    supply_along_paths,
    supply_among_peers,
)
from equicache._checker.audit import Finding, examine_all
from equicache._checker.claims import Objections
from equicache._checker.steps import replay
from equicache._model.demand import Demand
from equicache._model.result import Result, Verdict
from equicache._model.rules import Protocol
from equicache._model.setup import Setup


class _Check(NamedTuple):
    """How one game's results are checked."""

    claims: Callable[[Setup, Result, Mapping[str, Finding]], Objections]
    access: AccessCosts | None = None  # given where the game has best responses to audit
    supply: SupplyOf | None = None  # likewise, to replay its turns


# The checker's own table: it must not see the catalogue, which leads to the solvers.
_CHECKS: dict[Protocol, _Check] = {
    "tsls": _Check(pact.check, among_peers, supply_among_peers),
    "graph": _Check(graph.check, along_paths, supply_along_paths),
    "psephos": _Check(psephos.check),
    "d2d": _Check(d2d.check),
}

# These fields are the input of the check, so they are never listed as bounded or unchecked.
_NOT_FIGURES = {
    "version",
    "protocol",
    "settled",
    "ending",
    "nodes",
    "nodes.pid",
    "nodes.placement",
    "nodes.placement_equilibrium",
    "nodes.changes",
    "nodes.distribution",
}


def audit(
    setup: Setup, placements: Placements, demands: Mapping[str, Demand] | None = None
) -> dict[str, Finding]:
    """Return each node's cost and best response, or nothing for a game that has none."""
    access = _CHECKS[setup.rules.protocol].access
    return examine_all(setup, placements, access, demands) if access else {}


def verify_result(
    setup: Setup, result: Result, findings: Mapping[str, Finding] | None = None
) -> tuple[Verdict, list[str]]:
    """Return the verdict, and the profitable moves that the result itself admits to."""
    if mismatches := list(_mismatches(setup, result)):
        return Verdict(holds=False, problems=mismatches), []
    placements = {name: node.placement or [] for name, node in result.nodes.items()}
    check = _CHECKS[setup.rules.protocol]
    problems, admitted, recomputed, bounded = check.claims(
        setup, result, findings or audit(setup, placements)
    )
    if result.steps is not None:
        replayed = replay.check(setup, result, check.supply)
        problems += [problem for problem in replayed.problems if problem not in problems]
        recomputed = {*recomputed, *replayed.recomputed}
        bounded = {*bounded, *replayed.bounded}
    if not result.settled:
        problems.insert(0, "the game did not settle")
    elif result.ending not in (None, "settled"):
        problems.insert(0, f"the game is said to have settled, but its ending is {result.ending!r}")
    figures = _figures(result)
    if admitted:
        # A node with a better move may have overlooked it, or the game may have been cut short.
        # The placements do not show which, so `settled` cannot be confirmed.
        figures.add("settled")
    rest = sorted(figures.difference(recomputed))
    verdict = Verdict(
        holds=not problems,
        problems=problems,
        bounded=[name for name in rest if name in bounded],
        unchecked=[name for name in rest if name not in bounded],
    )
    return verdict, admitted


def _figures(result: Result) -> set[str]:
    names = {name for name, value in asdict(result).items() if value is not None}
    for node in result.nodes.values():
        names |= {f"nodes.{name}" for name, value in asdict(node).items() if value is not None}
    if result.pact:
        names = names - {"pact"} | {"pact.agreed", "pact.attempts"}
    if result.steps:
        names.add("steps.bytes")
    return names - _NOT_FIGURES


def _mismatches(setup: Setup, result: Result) -> Iterator[str]:
    if result.protocol != setup.rules.protocol:
        yield f"the result is of {result.protocol}, and the input of {setup.rules.protocol}"
    names = {entry.name for entry in setup.entries}
    yield from (f"the result lacks node {name!r}" for name in sorted(names - result.nodes.keys()))
    yield from (f"the input has no node {name!r}" for name in sorted(result.nodes.keys() - names))
