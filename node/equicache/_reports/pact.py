"""The pact in a result: its figures, its table and its sentences."""

from equicache._model.result import Pact, Result
from equicache._protocols.group.operator import Reports
from equicache._reports import sections
from equicache._reports.assemble import outcome_of
from equicache._reports.summary import Grid, is_loss, number, saving


def add_accords(result: Result, reports: Reports) -> None:
    """Add whether the pact was agreed, and each node's fallback, from the nodes' reports."""
    accords = {name: own for name, report in reports.items() if (own := outcome_of(report).accord)}
    if accords:
        agreed = len(accords) == len(reports) and all(own.agreed for own in accords.values())
        result.pact = Pact(agreed=agreed, attempts=max(own.attempts for own in accords.values()))
    for name, own in accords.items():
        node = result.nodes[name]
        node.placement_equilibrium, node.cost_equilibrium = own.placement, own.cost


def grid(result: Result) -> Grid:
    header = ["node", "objects", "cost alone", "at the equilibrium", "under the pact", "pact saves"]
    gains = _gains(result)
    rows = [
        [
            name,
            str(len(node.placement or ())),
            *map(number, (node.cost_alone, node.cost_equilibrium, node.cost)),
            f"{gains[name]:.1%}",
        ]
        for name, node in result.nodes.items()
    ]
    return Grid("Nodes", header, rows)


def section(result: Result) -> str:
    title = "What the pact saves each node against the equilibrium"
    return sections.saving_bars(title, _gains(result))


def agreement(result: Result) -> str:
    nodes = result.nodes.values()
    share = saving(sum(n.cost or 0 for n in nodes), sum(n.cost_equilibrium or 0 for n in nodes))
    losers = [name for name, gain in _gains(result).items() if is_loss(gain)]
    each = f"but these pay more: {', '.join(losers)}" if losers else "and no node pays more"
    return f"Pact agreed: the group pays {share:.1%} less than at the equilibrium, {each}."


def failure(result: Result) -> str:
    if not result.settled:
        return "Without an equilibrium to fall back on, there is no pact."
    if result.pact and result.pact.attempts:
        return f"No pact: some node refused each of {result.pact.attempts} attempts."
    return "No pact: there is nothing to gain."


def _gains(result: Result) -> dict[str, float]:
    return {name: saving(n.cost, n.cost_equilibrium) for name, n in result.nodes.items()}
