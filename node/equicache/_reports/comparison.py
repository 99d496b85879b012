"""A comparison as tables and sentences: a few for the terminal, and all for the page."""

from collections.abc import Mapping

from equicache._model.result import Comparison, Figures, Strategy
from equicache._reports.summary import Grid, number, saving

Strategies = Mapping[str, Strategy]


def family(comparison: Comparison, *, replayed: bool) -> dict[str, Strategy]:
    return {n: s for n, s in comparison.strategies.items() if (s.moved is not None) == replayed}


def best_alone(strategies: Strategies, node: str) -> str:
    alone = (name for name in strategies if name.startswith("alone-"))
    return min(alone, key=lambda name: strategies[name].nodes[node].cost)


def brief_grids(comparison: Comparison) -> list[Grid]:
    fixed = family(comparison, replayed=False)
    grids = (
        [_outcome(comparison.strategies, comparison.best_rival)] if comparison.best_rival else []
    )
    return grids + (_details("Fixed placements", fixed) if fixed else [])


def all_grids(comparison: Comparison) -> list[Grid]:
    grids, replayed = brief_grids(comparison), family(comparison, replayed=True)
    return grids[:1] + _details("Replay", replayed) + grids[1:] if replayed else grids


def facts(comparison: Comparison) -> list[str]:
    lines, strategies, rival = [], comparison.strategies, comparison.best_rival
    if rival is not None:
        ours, theirs = strategies["equicache"], strategies[rival]
        if theirs.cost:
            share = ours.cost / theirs.cost
            lines.append(f"equicache costs {share:.2f} of {rival}, the best of the others.")
        losers = [name for name, node in ours.nodes.items() if node.worse_than_best_alone]
        excess = {name: -_saving(strategies, name) for name in losers}
        named = ", ".join(f"{name} (by {share:.1%})" for name, share in excess.items())
        lines.append(
            f"Under equicache these pay more than with their best cache alone: {named}."
            if losers
            else "Under equicache no node pays more than with its best cache alone."
        )
    fixed = family(comparison, replayed=False)
    for name, strategy in fixed.items():
        if strategy.mistreated:
            lines.append(f"{name} leaves worse off than alone: {', '.join(strategy.mistreated)}.")
        if strategy.exact is False:
            lines.append(f"{name} is the best found in the time allowed, and may not be the best.")
    if "pact" in fixed:
        share = saving(fixed["pact"].cost, fixed["equilibrium"].cost)
        lines.append(f"The pact costs {share:.1%} less than the equilibrium.")
    if fixed and not any(strategy.mistreated for strategy in fixed.values()):
        lines.append("No fixed placement leaves a node worse off than alone.")
    return lines


def _saving(strategies: Strategies, node: str) -> float:
    alone = strategies[best_alone(strategies, node)].nodes[node]
    return saving(strategies["equicache"].nodes[node].cost, alone.cost)


def _outcome(strategies: Strategies, rival: str) -> Grid:
    ours, theirs = strategies["equicache"], strategies[rival]
    rows, total = [], 0.0
    for node in ours.nodes:
        name = best_alone(strategies, node)
        alone = strategies[name].nodes[node]
        total += alone.cost
        costs = (
            _cost(figures, figures.worse_than_best_alone)
            for figures in (alone, theirs.nodes[node], ours.nodes[node])
        )
        rows.append([node, name.removeprefix("alone-"), *costs, f"{_saving(strategies, node):.1%}"])
    whole = (total / (ours.requests or 1), theirs.cost_per_request, ours.cost_per_request)
    rows.append(["(all)", "", *map(_amount, whole), f"{saving(ours.cost, total):.1%}"])
    header = ["node", "best policy alone", "alone", rival, "equicache", "saving"]
    return Grid("Replay: cost per request (! is worse than the best alone)", header, rows)


def _details(title: str, strategies: Strategies) -> list[Grid]:
    first = next(iter(strategies.values()))
    header = ["strategy", "cost/request", "local", "peer", "origin"]
    header += ["origin's bytes"] * (first.origin_byte_share is not None)
    header += ["moved", "to peers"] * (first.moved is not None)
    costs = [
        [node, *(_cost(s.nodes[node], s.nodes[node].worse_than_alone) for s in strategies.values())]
        for node in first.nodes
    ]
    each = [
        [node, name, *_cells(strategy.nodes[node])]
        for node in first.nodes
        for name, strategy in strategies.items()
    ]
    return [
        Grid(f"{title}: the whole group", header, [[n, *_cells(s)] for n, s in strategies.items()]),
        Grid(
            f"{title}: each node's cost per request (! is worse than {next(iter(strategies))})",
            ["node", *strategies],
            costs,
        ),
        Grid(f"{title}: each node in detail", ["node", *header], each),
    ]


def _amount(cost: float) -> str:
    return f"{cost:.4f}" if cost < 1000 else number(cost)


def _cost(figures: Figures, flagged: bool | None) -> str:
    return f"{'! ' if flagged else ''}{_amount(figures.cost_per_request)}"


def _cells(figures: Figures) -> list[str]:
    shares = (
        figures.local_share,
        figures.peer_share,
        figures.origin_share,
        figures.origin_byte_share,
    )
    load = [] if figures.moved is None else [number(figures.moved), number(figures.served_to_peers)]
    shown = (f"{share:.1%}" for share in shares if share is not None)
    return [_cost(figures, figures.worse_than_alone), *shown, *load]
