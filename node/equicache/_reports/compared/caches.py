"""A comparison of caches: a few tables for the terminal, and all for the page."""

from collections.abc import Mapping

from equicache._model.result import Comparison, Figures, Strategy
from equicache._reports import sections
from equicache._reports.compared.tables import by_node
from equicache._reports.layout import table
from equicache._reports.summary import Grid, flagged, is_loss, less_or_more, number, saving
from equicache._reports.view import ComparedView

Strategies = Mapping[str, Strategy]


def _family(comparison: Comparison, *, replayed: bool) -> dict[str, Strategy]:
    """Return either the replayed strategies or the fixed placements. Only replays have `moved`."""
    return {n: s for n, s in comparison.strategies.items() if (s.moved is not None) == replayed}


def best_alone(strategies: Strategies, node: str) -> str:
    alone = (name for name in strategies if name.startswith("alone-"))
    return min(alone, key=lambda name: strategies[name].nodes[node].cost)


def _brief_grids(comparison: Comparison) -> list[Grid]:
    fixed = _family(comparison, replayed=False)
    grids = []
    if comparison.best_rival:
        grids.append(_outcome(comparison.strategies, comparison.best_rival))
    if fixed:
        grids += _details("Fixed placements", fixed)
    return grids


def _all_grids(comparison: Comparison) -> list[Grid]:
    grids = _brief_grids(comparison)
    if replayed := _family(comparison, replayed=True):
        return [*grids[:1], *_details("Replay", replayed), *grids[1:]]
    return grids


def _facts(comparison: Comparison) -> list[str]:
    lines = []
    strategies = comparison.strategies
    rival = comparison.best_rival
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
    fixed = _family(comparison, replayed=False)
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
    rows = []
    total = 0.0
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
    if first.origin_byte_share is not None:
        header.append("origin's bytes")
    if first.moved is not None:
        header += ["moved", "to peers"]
    costs = by_node(strategies, lambda own: _amount(own.cost_per_request))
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


def _cost(figures: Figures, worse: bool | None) -> str:
    return flagged(_amount(figures.cost_per_request), worse)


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


def _ours(strategies: Strategies) -> str:
    return next(name for name in ("equicache", "pact", "equilibrium") if name in strategies)


def _alone(strategies: Strategies) -> dict[str, float]:
    """Return each node's least cost without the others, within one family of strategies."""
    if "greedy-local" in strategies:
        return {node: own.cost for node, own in strategies["greedy-local"].nodes.items()}
    nodes = strategies["equicache"].nodes
    return {node: strategies[best_alone(strategies, node)].nodes[node].cost for node in nodes}


def _headline(comparison: Comparison) -> str:
    strategies = comparison.strategies
    ours = _ours(strategies)
    rival = comparison.best_rival or "greedy-local"
    verdict = less_or_more(saving(strategies[ours].cost, strategies[rival].cost))
    if comparison.best_rival:
        return f"equicache costs {verdict} the best of the others, {rival}"
    return f"The {ours} costs {verdict} caching alone"


def _mode(comparison: Comparison) -> str:
    modes = []
    if comparison.warmup is not None:
        modes.append(f"a replay whose first {comparison.warmup:.0%} is not counted")
    if _family(comparison, replayed=False):
        modes.append("fixed placements, chosen with all demand known")
    return ", and ".join(modes)


def _sections(comparison: Comparison) -> list[str]:
    found = []
    for replayed, label in ((True, "replay"), (False, "fixed placements")):
        if not (strategies := _family(comparison, replayed=replayed)):
            continue
        ours = _ours(strategies)
        alone = _alone(strategies)
        costs = {name: strategy.cost_per_request for name, strategy in strategies.items()}
        worse = [
            name
            for name, strategy in strategies.items()
            if not name.startswith("alone-") and is_loss(saving(strategy.cost, sum(alone.values())))
        ]
        savings = {n: saving(own.cost, alone[n]) for n, own in strategies[ours].nodes.items()}
        found += [
            sections.strategy_bars(f"Cost per request by strategy: {label}", costs, [ours], worse),
            sections.saving_bars(
                f"Each node's saving: {ours} against its best cache alone", savings
            ),
        ]
    preferred = ("pact", "equilibrium", "equicache")
    shown = next(comparison.strategies[n] for n in preferred if n in comparison.strategies)
    return [*found, *map(table, _all_grids(comparison)), sections.holdings(shown.nodes)]


def _curves(comparison: Comparison) -> list[str]:
    """Choose a sweep's curves: ours, the best rival, and each kind's best over all capacities."""
    if comparison.best_rival is None:
        ours = _ours(comparison.strategies)
        return [ours, *(name for name in comparison.strategies if name != ours)]

    def total(name: str) -> float:
        return sum(point.strategies[name].cost for point in comparison.sweep or ())

    kinds = (("alone-",), ("sibling-", "digest-"), ("hash-",))
    best = (min((n for n in comparison.strategies if n.startswith(k)), key=total) for k in kinds)
    return list(dict.fromkeys(["equicache", comparison.best_rival, *best]))


CACHES = ComparedView(
    mode=_mode,
    headline=_headline,
    facts=_facts,
    grids=_brief_grids,
    sections=_sections,
    curves=_curves,
)
