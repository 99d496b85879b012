"""The check of a result's `steps`: their order, their legality, and each move's worth."""

from collections import defaultdict

from equicache._checker.access import SupplyOf
from equicache._checker.claims import Objections
from equicache._checker.steps import sequence
from equicache._checker.steps.history import History
from equicache._checker.steps.moves import Referee
from equicache._checker.steps.order import true_order, untrue_announcements
from equicache._model.result import Result
from equicache._model.setup import Setup


def check(setup: Setup, result: Result, supply_of: SupplyOf | None) -> Objections:
    """Without `supply_of` the game has no turns, and the steps need only give the placements."""
    steps = result.steps or []
    if strangers := {step.node for step in steps} - result.nodes.keys():
        return Objections([f"a step is of {min(strangers)!r}, which is no node"], [])
    order = [entry.name for entry in setup.entries]
    problems: list[str] = []
    if supply_of:
        rates = {name: float(setup.demand(name).rate.sum()) for name in order}
        order = true_order(setup, rates)
        problems += untrue_announcements(setup, result, order, rates)
    if not problems and (fault := sequence.first_fault(setup, result, order)):
        problems.append(fault)
    if not supply_of:
        return Objections([*problems, *sequence.untrue_starts(result)], [], bounded={"steps"})
    if not problems:
        problems += _bad_moves(setup, History(steps, order), supply_of)
    if any(step.merged is not None for step in steps):
        return Objections(problems, [], recomputed={"order"}, bounded={"steps"})
    problems = problems or [*sequence.untrue_counts(result)]
    recomputed = {"order", "moves", "rounds", "pact.attempts"}
    sized = any(entry.in_bytes for entry in setup.entries)
    if not sized and all(step.phase != "pact" for step in steps):
        recomputed.add("steps")
    return Objections(problems, [], recomputed, bounded={"steps", "steps.bytes"})


def _bad_moves(setup: Setup, history: History, supply_of: SupplyOf) -> list[str]:
    """Return each node's first fault, in the order of the steps."""
    own_steps = defaultdict(list)
    for number, step in enumerate(history.steps):
        if step.phase != "DT":
            own_steps[step.node].append(number)
    found = []
    for entry in setup.entries:
        demand = setup.demand(entry.name)
        supply = supply_of(setup, entry.name, demand)
        referee = Referee(setup.rules, entry, demand, supply, history)
        if fault := next(referee.faults(own_steps[entry.name]), None):
            found.append(fault)
    return [text for _, text in sorted(found)]
