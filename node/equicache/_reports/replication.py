"""The figures, table and page of the replication game. The graph game builds on them."""

from collections.abc import Mapping

from equicache._checker.audit import Finding
from equicache._checker.verify import audit
from equicache._model.result import Ledger, NodeResult, Result
from equicache._model.rules import Costs, Rules
from equicache._model.setup import Setup
from equicache._protocols.group.operator import Reports
from equicache._reports import pact, sections
from equicache._reports.assemble import outcome_of
from equicache._reports.summary import Grid, is_loss, less_or_more, number, saving
from equicache._reports.view import View
from equicache._wire.messages import Certificate


def add_run_figures(
    result: Result, reports: Reports, setup: Setup, findings: Mapping[str, Finding]
) -> None:
    """The figures of a run come from the audit, not from the nodes that it checks."""
    _add_rounds(result, reports)
    judge(result, findings, sized=any(entry.in_bytes for entry in setup.entries))
    if result.pact and result.settled:
        fallback = {name: node.placement_equilibrium or [] for name, node in result.nodes.items()}
        for name, found in (audit(setup, fallback) if result.pact.agreed else findings).items():
            result.nodes[name].cost_equilibrium = found.cost


def add_live_figures(result: Result, reports: Reports) -> None:
    """The figures of a live group are those that each node certifies for itself."""
    _add_rounds(result, reports)
    proofs = certificates(reports)
    judge(result, proofs, sized=any(proof.sized for proof in proofs.values()))


def certificates(reports: Reports) -> dict[str, Certificate]:
    return {name: proof for name, r in reports.items() if (proof := outcome_of(r).certificate)}


def _add_rounds(result: Result, reports: Reports) -> None:
    fullest = max(map(outcome_of, reports.values()), key=lambda outcome: len(outcome.order))
    result.order = list(fullest.order)
    result.moves = list(fullest.moves)
    result.rounds = len(fullest.moves)
    pact.add_accords(result, reports)


def judge(result: Result, figures: Mapping[str, Finding | Certificate], *, sized: bool) -> None:
    for name, own in figures.items():
        node = result.nodes[name]
        node.cost, node.cost_alone, node.regret = own.cost, own.cost_alone, own.regret
    complete = len(figures) == len(result.nodes)
    result.equilibrium = complete and not any(own.regret for own in figures.values())
    if sized:
        result.epsilon = max(
            own.regret / own.gain if own.gain else float(own.regret > 0) for own in figures.values()
        )


def _grid(result: Result) -> Grid:
    if result.pact and result.pact.agreed:
        return pact.grid(result)
    header = ["node", "objects", "cost alone", "cost in group", "saving", "regret"]
    rows = [
        [
            name,
            str(len(node.placement or ())),
            number(node.cost_alone),
            number(node.cost),
            f"{saving(node.cost, node.cost_alone):.1%}",
            number(node.regret),
        ]
        for name, node in result.nodes.items()
    ]
    return Grid("Nodes", header, rows)


def _verdict(result: Result) -> str:
    worse = [name for name, n in result.nodes.items() if is_loss(saving(n.cost, n.cost_alone))]
    fairness = (
        f"Worse off than alone: {', '.join(worse)}." if worse else "No node does worse than alone."
    )
    if result.pact and result.pact.agreed:
        return f"{pact.agreement(result)} {fairness}"
    if result.pact:
        fairness += f" {pact.failure(result)}"
    if not result.settled and result.ending is None:  # No game was played, as in `evaluate`.
        return f"No equilibrium: a node would gain by changing its placement. {fairness}"
    if not result.settled:
        why = (
            "the placements began to repeat"
            if result.ending == "cycle"
            else "the round limit was reached"
        )
        state = (
            "an equilibrium all the same"
            if result.equilibrium
            else "no equilibrium, though one may exist"
        )
        remedy = ' Try routing = "tree", which has no mixed request loop.' if result.loops else ""
        return f"Not settled: {why}. The last placement is {state}. {fairness}{remedy}"
    if result.equilibrium:
        return f"Nash equilibrium: no node gains by changing its placement. {fairness}"
    if result.epsilon is None:
        return f"No equilibrium: a node would gain by changing its placement. {fairness}"
    return (
        f"Settled, but not a proven equilibrium: by changing, no node can add more than "
        f"{100 * result.epsilon:.3g}% to its gain (a factor of {1 + result.epsilon:.7g}). "
        f"{fairness}"
    )


def _paid(result: Result) -> dict[str, Ledger | NodeResult]:
    """Return each node's costs: from its ledger if it serves traffic, or else from the game."""
    return {name: node.ledger or node for name, node in result.nodes.items()}


def _totals(result: Result) -> tuple[float, float]:
    """Return what the group pays, and what its nodes would pay alone."""
    paid = _paid(result).values()
    return sum(own.cost or 0 for own in paid), sum(own.cost_alone or 0 for own in paid)


def _headline(result: Result) -> str:
    cost, alone = _totals(result)
    count = len(result.nodes)
    who = f"the {count:,} nodes pay" if count > 1 else "the node pays"
    found = f"{who} {less_or_more(saving(cost, alone))} alone" if alone else "nothing to pay for"
    if not result.settled and result.ending is not None:
        return f"Not settled: for now, {found}"
    return f"Under the pact, {found}" if result.pact and result.pact.agreed else found.capitalize()


def _costs(costs: Costs) -> str:
    return (
        f"local {costs.local:g}, remote {costs.remote:g}, origin {costs.origin:g} per {costs.per}"
    )


def _settings(rules: Rules) -> str:
    k, turns = rules.tsls.k, rules.tsls.turns
    text = "turns in a given order" if isinstance(turns, tuple) else f"{turns} turns"
    if k is not None:
        text += f", k = {k}"
    if rules.tsls.pact:
        text += ", then the pact"
    return text


def _sections(result: Result, setup: Setup | None) -> list[str]:
    nodes = result.nodes
    cost, alone = _totals(result)
    savings = {name: saving(own.cost, own.cost_alone) for name, own in _paid(result).items()}
    agreed = result.pact is not None and result.pact.agreed
    totals = {"each alone": alone}
    if agreed:
        totals["equilibrium"] = sum(node.cost_equilibrium or 0 for node in nodes.values())
    ours = "negotiated" if result.ending else "as given"
    if agreed:
        ours = "pact"
    totals[ours] = cost
    worse = [name for name, total in totals.items() if is_loss(saving(total, alone))]
    return [
        sections.saving_bars("Each node's saving against caching alone", savings),
        sections.strategy_bars("Cost by strategy", totals, [ours], worse),
        *([pact.section(result)] if agreed else []),
        *([] if result.moves is None else [sections.rounds(result.moves)]),
        sections.holdings(nodes),
    ]


VIEW = View(
    grid=_grid,
    headline=_headline,
    verdict=_verdict,
    costs=_costs,
    settings=_settings,
    sections=_sections,
    add_run_figures=add_run_figures,
    add_live_figures=add_live_figures,
)
