"""A comparison for interest groups, by the share of requests that find their file."""

from equicache._model.result import Comparison
from equicache._reports import sections
from equicache._reports.compared import intervals
from equicache._reports.compared.tables import by_node
from equicache._reports.layout import table
from equicache._reports.summary import Grid, number
from equicache._reports.view import ComparedView


def _utilities(comparison: Comparison) -> dict[str, float]:
    return {name: strategy.utility or 0.0 for name, strategy in comparison.strategies.items()}


def _headline(comparison: Comparison) -> str:
    found = _utilities(comparison)
    return (
        f"With full cooperation {found['full']:.1%} of requests find their file, "
        f"and with none {found['none']:.1%}{intervals.of_saving(comparison, 'full')}"
    )


def _facts(comparison: Comparison) -> list[str]:
    lines = [
        f"{name.capitalize()} cooperation leaves worse off than none: {', '.join(own.mistreated)}."
        for name, own in comparison.strategies.items()
        if own.mistreated
    ]
    return lines or ["No group does worse with cooperation than with none."]


def _grids(comparison: Comparison) -> list[Grid]:
    strategies = comparison.strategies
    rows = by_node(strategies, lambda own: number(own.utility))
    rows.append(["(weighted)", *(number(own.utility) for own in strategies.values())])
    return [Grid("Utility by cooperation (! is worse than none)", ["group", *strategies], rows)]


def _sections(comparison: Comparison) -> list[str]:
    found = _utilities(comparison)
    worse = [name for name, utility in found.items() if utility < found["none"] - 1e-9]
    bars = sections.strategy_bars("Weighted utility by strategy", found, ["full"], worse)
    return [bars, *map(table, _grids(comparison))]


COOPERATION = ComparedView(
    mode=lambda _: "solved centrally",
    headline=_headline,
    facts=_facts,
    grids=_grids,
    sections=_sections,
    measure="Share of requests that miss",
)
