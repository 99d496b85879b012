"""The claims of the replication game and the graph game, against the audit."""

from collections.abc import Iterator, Mapping

from equicache._checker.audit import Finding
from equicache._checker.claims import Objections, differs, illegal_placements, untrue
from equicache._model.result import NodeResult, Result
from equicache._model.rules import Entry
from equicache._model.setup import Setup

_SHOWN = 3  # objects named per side of a move


def check(
    setup: Setup, result: Result, findings: Mapping[str, Finding], *, must_be_stable: bool = True
) -> Objections:
    problems = list(illegal_placements(setup, result))
    admitted: list[str] = []
    for entry in setup.entries:
        name, found = entry.name, findings[entry.name]
        if found.saving:
            # With byte capacities or under a pact, a game may end short of an equilibrium. A better
            # move is then a problem only if the result claims an equilibrium.
            if (entry.in_bytes or not must_be_stable) and not result.equilibrium:
                admitted.append(_move(name, found))
            else:
                problems.append(_move(name, found))
        problems += (f"{name} {fault}" for fault in _untrue(entry, result.nodes[name], found))
        if result.equilibrium and found.regret and not found.saving:
            problems.append(
                f"{name} may save up to {found.regret:.6g}: the equilibrium is not proven"
            )
    sized = any(entry.in_bytes for entry in setup.entries)
    can_gain = any(found.regret for found in findings.values())
    if sized and any(node.regret != 0 for node in result.nodes.values()):
        can_gain = True  # A node's own bound on its regret may be looser than the audit's.
    if result.equilibrium is False and not can_gain:
        problems.append("the result denies an equilibrium, but no node can gain by changing")
    problems += _untrue_history(result, findings)
    recomputed = {"nodes.cost"}
    if result.equilibrium:
        recomputed.add("equilibrium")
    # These depend on best responses. With sizes those are knapsacks, which are not solved exactly.
    bounded = {"equilibrium", "nodes.cost_alone", "nodes.regret", "epsilon"}
    if not sized:
        recomputed |= bounded
    return Objections(problems, admitted, recomputed, bounded)


def _untrue_history(result: Result, findings: Mapping[str, Finding]) -> Iterator[str]:
    """Even without the steps, the order, rounds and epsilon must be consistent."""
    if result.order and sorted(result.order) != sorted(result.nodes):
        yield "the order does not list each node once"
    if result.moves is not None and result.rounds not in (None, len(result.moves)):
        yield f"there are moves for {len(result.moves)} rounds, not {result.rounds}"
    regrets = [
        (node.regret or findings[name].saving, findings[name].gain)
        for name, node in result.nodes.items()
    ]
    epsilon = max(regret / gain if gain else float(regret > 0) for regret, gain in regrets)
    yield from untrue("epsilon", result.epsilon, epsilon, 1e-8)


def _untrue(entry: Entry, claim: NodeResult, found: Finding) -> Iterator[str]:
    tolerance = 1e-8 * found.gain
    if entry.in_bytes and found.used > entry.capacity:
        yield f"holds {found.used} bytes, over its capacity of {entry.capacity}"
    if claim.cost is not None and differs(claim.cost, found.cost, tolerance):
        yield f"has the cost {found.cost:.6g}, not {claim.cost:.6g}"
    if claim.cost_alone is not None and differs(
        claim.cost_alone, found.cost_alone, tolerance + found.alone_slack
    ):
        yield f"would pay {found.cost_alone:.6g} alone, not {claim.cost_alone:.6g}"
    if claim.regret is not None and differs(claim.regret, found.saving, tolerance):
        if not entry.in_bytes or not found.saving <= claim.regret <= found.cost + tolerance:
            yield f"has a regret of {found.saving:.6g}, not {claim.regret:.6g}"
    if found.cost > found.cost_alone + tolerance and differs(found.cost, found.cost_alone):
        yield f"pays {found.cost:.6g}, which is worse than {found.cost_alone:.6g} alone"


def _move(name: str, found: Finding) -> str:
    def some(objects: list[str]) -> str:
        more = f" and {len(objects) - _SHOWN} more" if len(objects) > _SHOWN else ""
        return ", ".join(map(repr, objects[:_SHOWN])) + more

    instead = f" in place of {some(found.drop)}" if found.drop else ""
    return f"{name} would save {found.saving:.6g} by storing {some(found.add)}{instead}"
