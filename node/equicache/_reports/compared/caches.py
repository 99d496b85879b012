"""A comparison of caches: a few tables for the terminal, and all for the page."""

from equicache._model.result import Comparison, Figures, Strategy
from equicache._reports import sections
from equicache._reports.compared import intervals
from equicache._reports.compared.roles import OURS_REPLAYED, Strategies, best_alone, family
from equicache._reports.compared.tables import by_node
from equicache._reports.layout import table
from equicache._reports.summary import Grid, flagged, is_loss, less_or_more, number, saving
from equicache._reports.view import ComparedView

_MAX_USEFUL_MARGIN = 0.1  # With a wider one, a sample is called too small.


def _family(comparison: Comparison, *, replayed: bool) -> dict[str, Strategy]:
    return family(comparison.strategies, replayed=replayed)


def _brief_grids(comparison: Comparison) -> list[Grid]:
    fixed = _family(comparison, replayed=False)
    grids = []
    if comparison.best_rival:
        grids.append(_outcome(comparison.strategies, comparison.best_rival))
    if fixed:
        also = ", and on-path-lru" if "on-path-lru" in fixed else ""
        grids += _details(f"Fixed placements{also}", fixed)
    return grids


def _all_grids(comparison: Comparison) -> list[Grid]:
    grids = _brief_grids(comparison)
    if replayed := _family(comparison, replayed=True):
        return [*grids[:1], *_details("Replay", replayed), *grids[1:]]
    return grids


def _replay_facts(comparison: Comparison, rival: str) -> list[str]:
    strategies, lines = comparison.strategies, []
    ours, theirs = strategies["equicache"], strategies[rival]
    if theirs.cost:
        line = (
            f"equicache costs {ours.cost / theirs.cost:.2f} of {rival}, the best of the others"
            f"{'' if _too_small(comparison) else intervals.of_saving(comparison, 'equicache')}."
        )
        if comparison.warmup and (frozen := strategies.get("equilibrium-frozen")):
            share = frozen.cost / theirs.cost
            line += f" The equilibrium, frozen after the warm-up, costs {share:.2f} of it."
        lines.append(line)
    losers = [name for name, node in ours.nodes.items() if node.worse_than_best_alone]
    named = ", ".join(f"{name} (by {-_saving(strategies, name):.1%})" for name in losers)
    under = "Under equicache" if not comparison.margin else "In the sample, under equicache"
    lines.append(
        f"{under} these pay more than with their best cache alone: {named}."
        if losers
        else f"{under} no node pays more than with its best cache alone."
    )
    return [*lines, *_sample_facts(comparison, rival)]


def _sample_facts(comparison: Comparison, rival: str) -> list[str]:
    if comparison.sample is None or comparison.margin is None:
        return []
    if comparison.sample == 1:
        return ["The sample is the whole log, so the figures are exact, with a margin of 0."]
    lines = [
        f"These are estimates from a sample of {comparison.sample:g} of the objects. The group's "
        f"costs have a margin of {_margin(comparison)}, and one node's a wider one."
    ]
    low, high = comparison.strategies["equicache"].saving_interval or (0, 0)
    if _too_small(comparison):
        lines.append("The sample is too small to tell: give --sample a greater share.")
    elif low < 0 < high:
        lines.append(f"The sample is too small to tell whether equicache or {rival} is cheaper.")
    return lines


def _too_small(comparison: Comparison) -> bool:
    return (comparison.margin or 0) > _MAX_USEFUL_MARGIN


def _margin(comparison: Comparison) -> str:
    margin = comparison.margin or 0
    return f"{margin:.1%}" if margin < 1 else "more than 100%"


def _facts(comparison: Comparison) -> list[str]:
    rival = comparison.best_rival
    lines = _replay_facts(comparison, rival) if rival else []
    fixed = _family(comparison, replayed=False)
    if not rival and intervals.varies(comparison):
        lines.append(f"{_headline(comparison)}.")
    if "on-path-lru" in fixed:
        lines.append(
            "on-path-lru is replayed, and knows only the past. The fixed placements know all "
            "demand, and are priced on all of it."
        )
    for name, strategy in fixed.items():
        if strategy.mistreated and name != "on-path-lru":  # It lacks greedy-local's hindsight.
            lines.append(f"{name} leaves worse off than alone: {', '.join(strategy.mistreated)}.")
        if strategy.exact is False:
            lines.append(f"{name} is the best found in the time allowed, and may not be the best.")
    if "pact" in fixed:
        share = saving(fixed["pact"].cost, fixed["equilibrium"].cost)
        lines.append(f"The pact costs {share:.1%} less than the equilibrium.")
    if fixed and not any(own.mistreated for name, own in fixed.items() if name != "on-path-lru"):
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
    if strategies[ours].cost and not strategies[rival].cost:
        verdict = "more than"
    interval = intervals.of_saving(comparison, ours)
    if not comparison.best_rival:
        return f"The {ours} costs {verdict} caching alone{interval}"
    if _too_small(comparison):
        return f"The sample is too small to tell: its margin is {_margin(comparison)}"
    sampled = "In a sample, " if comparison.margin else ""
    return f"{sampled}equicache costs {verdict} the best of the others, {rival}{interval}"


def _mode(comparison: Comparison) -> str:
    modes = []
    if comparison.warmup is not None:
        modes.append(f"a replay whose first {comparison.warmup:.0%} is not counted")
    if "equilibrium-frozen" in comparison.strategies:
        modes[0] += (
            " (equicache is the serving nodes' policy, which learns as it goes, and "
            "equilibrium-frozen is the negotiated placement)"
        )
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
        limit = sum(alone.values()) / (strategies[ours].requests or 1)
        worse = [
            name
            for name, cost in costs.items()
            if not name.startswith("alone-") and is_loss(saving(cost, limit))
        ]
        also = ", and on-path-lru" if "on-path-lru" in strategies else ""
        title = f"Cost per request by strategy: {label}{also}"
        all_ours = [*OURS_REPLAYED, "pact", "equilibrium"]
        savings = {n: saving(own.cost, alone[n]) for n, own in strategies[ours].nodes.items()}
        found += [
            sections.strategy_bars(title, costs, all_ours, worse, intervals.spans(comparison)),
            sections.saving_bars(
                f"Each node's saving: {ours} against its best cache alone", savings
            ),
        ]
    preferred = ("pact", "equilibrium", "equicache")
    shown = next(comparison.strategies[n] for n in preferred if n in comparison.strategies)
    found += map(table, _all_grids(comparison))
    return found if comparison.margin else [*found, sections.holdings(shown.nodes)]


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
