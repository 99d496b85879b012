"""The claims of the replication game, with or without a pact."""

from collections.abc import Mapping

from equicache._checker import equilibrium
from equicache._checker.access import among_peers
from equicache._checker.audit import Finding, examine_all
from equicache._checker.claims import Objections, differs
from equicache._model.result import NodeResult, Result
from equicache._model.setup import Setup


def check(setup: Setup, result: Result, findings: Mapping[str, Finding]) -> Objections:
    pact = result.pact
    if pact is not None and not setup.rules.tsls.pact:
        return Objections(["the result has a pact, and the input has none: give --pact"], [])
    if pact is None and setup.rules.tsls.pact:
        return Objections(["the input asks for a pact, and the result has none"], [])
    agreed = pact is not None and pact.agreed
    found = equilibrium.check(setup, result, findings, must_be_stable=not agreed)
    problems = found.problems
    admitted = found.admitted
    recomputed = set(found.recomputed)
    if pact is not None and agreed and pact.attempts < 1:
        problems.append("the pact is said to be agreed without an attempt")
    if pact is not None and (agreed or result.settled):
        fallback = _against_the_fallback(setup, result, findings, agreed=agreed)
        problems += fallback.problems
        if agreed:
            admitted = fallback.admitted
        recomputed |= {"pact.agreed", "nodes.cost_equilibrium"}
    if isinstance(given := setup.rules.tsls.turns, tuple):
        recomputed.add("order")
        if result.order not in (None, list(given)):
            problems.append("the order is not the one that the rules give")
    return Objections(problems, admitted, recomputed, found.bounded)


def _against_the_fallback(
    setup: Setup, result: Result, findings: Mapping[str, Finding], *, agreed: bool
) -> Objections:
    """Check that the fallback is an equilibrium, and that no node pays more than there."""
    nodes = result.nodes
    if lacking := [name for name, node in nodes.items() if node.placement_equilibrium is None]:
        return Objections([f"{name} has no placement at the equilibrium" for name in lacking], [])
    placements = {name: node.placement_equilibrium or [] for name, node in nodes.items()}
    fallback = Result(
        version=result.version,
        protocol=result.protocol,
        settled=True,
        nodes={
            n: NodeResult(placement=placements[n], cost=nodes[n].cost_equilibrium) for n in nodes
        },
    )
    at_fallback = examine_all(setup, placements, among_peers)
    found = equilibrium.check(setup, fallback, at_fallback)
    problems = [f"at the equilibrium, {line}" for line in found.problems]
    admitted = [f"at the equilibrium, {line}" for line in found.admitted]
    for name, node in nodes.items():
        cost, limit = findings[name].cost, at_fallback[name].cost
        if not agreed and set(node.placement or ()) != set(placements[name]):
            problems.append(f"{name} has left the equilibrium without a pact")
        elif cost > limit and differs(cost, limit, 1e-8 * at_fallback[name].gain):
            problems.append(
                f"{name} pays {cost:.6g} under the pact, and {limit:.6g} at the equilibrium"
            )
    return Objections(problems, admitted)
