"""The table and page of the interest groups."""

from statistics import fmean

from equicache._model.result import Result
from equicache._model.setup import Setup
from equicache._reports import charts, sections
from equicache._reports.layout import section
from equicache._reports.summary import Grid, number
from equicache._reports.view import View


def _grid(result: Result) -> Grid:
    rows = [
        [
            name,
            str(sum(chance > 0 for chance in (node.distribution or {}).values())),
            number(node.utility),
            number(node.utility_simulated),
        ]
        for name, node in result.nodes.items()
    ]
    return Grid("Nodes", ["group", "files cached", "utility", "simulated"], rows)


def _sections(result: Result, setup: Setup | None) -> list[str]:
    caching = {name: node.distribution or {} for name, node in result.nodes.items()}
    boundary = [_pareto(result)] if result.pareto else []
    return [*boundary, sections.share_table("Chance that a device holds a file", caching)]


def _pareto(result: Result) -> str:
    first, *others = result.nodes
    here = {name: node.utility or 0.0 for name, node in result.nodes.items()}
    series = {
        name: [(point[first], fmean(point[other] for other in others)) for point in points]
        for name, points in (("full cooperation", result.pareto or []), ("this result", [here]))
    }
    rest = charts.short(others[0]) if len(others) == 1 else "the others, on average"
    axes = (f"utility of {charts.short(first)}", f"utility of {rest}")
    return section("The Pareto boundary", charts.lines("The Pareto boundary", series, axes))


VIEW = View(
    grid=_grid,
    headline=lambda result: f"{result.utility:.1%} of requests find their file within range",
    verdict=lambda result: f"Weighted utility: {number(result.utility)}.",
    costs=lambda _: "a request is lost unless a device within range holds its file",
    settings=lambda rules: f"cooperation {rules.d2d.cooperation}, range {rules.d2d.range:g}",
    sections=_sections,
)
