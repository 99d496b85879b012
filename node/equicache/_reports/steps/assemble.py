"""Joins the nodes' transcripts into the result's `steps`."""

from collections.abc import Iterable, Iterator, Mapping

from equicache._model.result import STEP_PHASES, NodeResult, Result, Step, StepPhase
from equicache._protocols.group.operator import Reports
from equicache._wire.messages import ExplainedReport

Moment = tuple[int, int]  # a phase's place in STEP_PHASES, and a round


def add_steps(result: Result, reports: Reports) -> None:
    transcripts = {
        name: report.transcript
        for name, report in reports.items()
        if isinstance(report, ExplainedReport) and report.transcript
    }
    place = {name: number for number, name in enumerate(result.order or result.nodes, 1)}
    # A turn makes sense only after all earlier ones, so the first node to reach its limit ends
    # the list for all.
    cuts = [_moment(*own.cut) for own in transcripts.values() if own.cut]
    cut = min(cuts, default=(len(STEP_PHASES), 0))
    steps: list[Step] = []
    for name, own in transcripts.items():
        result.nodes[name].voting = own.voting
        told = [step for step in own.steps if _moment(step.phase, step.round) < cut]
        steps += [*told, *_remainder(name, result.nodes[name], told, own.totals, cut)]
    for step in steps:
        if step.phase == "DT":
            step.turn = place[step.node]
    result.steps = sorted(steps, key=lambda s: (_moment(s.phase, s.round), place[s.node]))


def _moment(phase: str, round_: int | None) -> Moment:
    return STEP_PHASES.index(phase), round_ or 0


def _remainder(
    name: str,
    node: NodeResult,
    told: list[Step],
    totals: Mapping[str, tuple[int, int]],
    cut: Moment,
) -> Iterator[Step]:
    """Yield the steps that lead from those told to the node's placement, one for each phase.

    Such a step stands for the turns beyond the limit, for a PSEPHOS user's reshuffles, or for the
    return to the equilibrium after a pact that was refused.
    """
    final = node.placement or []
    equilibrium = final if node.placement_equilibrium is None else node.placement_equilibrium
    goals: dict[StepPhase, list[str]] = {"1": equilibrium, "pact": final}
    held: dict[str, None] = {}
    _apply(held, (step for step in told if step.phase == "0"))
    for phase, goal in goals.items():
        own = [step for step in told if step.phase == phase]
        _apply(held, own)
        turns, size = totals.get(phase, (0, 0))
        wanted = set(goal)
        step = Step(
            phase=phase,
            node=name,
            round=cut[1] if cut[0] == STEP_PHASES.index(phase) else 1 + _last_round(own),
            evicted=[item for item in held if item not in wanted],
            inserted=[item for item in goal if item not in held],
            bytes=size - sum(step.bytes or 0 for step in own),
        )
        if turns > len(own) or step.bytes:
            step.merged = turns - len(own)
        elif step.evicted or step.inserted:
            step.retreat = True
        else:
            continue
        _apply(held, [step])
        yield step


def _last_round(steps: list[Step]) -> int:
    return (steps[-1].round or 0) if steps else 0


def _apply(held: dict[str, None], steps: Iterable[Step]) -> None:
    """Change a placement, which is a dict so that it keeps its order."""
    for step in steps:
        for name in step.evicted or ():
            del held[name]
        held.update(dict.fromkeys(step.inserted or ()))
