"""A sweep over capacities, as curves and tables."""

import math
from collections.abc import Callable, Sequence

from equicache._model.result import Comparison, Strategy, SweepPoint
from equicache._reports import charts
from equicache._reports.layout import section, table
from equicache._reports.summary import Grid, number
from equicache._reports.view import ComparedView

_ORIGIN_SHARE = "Share of requests that reach the origin"


def grids(comparison: Comparison, view: ComparedView) -> list[Grid]:
    if not (points := comparison.sweep):
        return []

    def grid(title: str, cell: Callable[[Strategy], str]) -> Grid:
        rows = [[n, *(cell(p.strategies[n]) for p in points)] for n in comparison.strategies]
        return Grid(f"{title}, by capacity", ["strategy", *_capacities(points)], rows)

    costs = grid(view.measure, lambda own: number(own.cost_per_request))
    if comparison.margin:
        margins = ["(margin)", *(f"{point.margin or 0:.1%}" for point in points)]
        costs = Grid(costs.title, costs.header, [*costs.rows, margins])
    return [costs, grid(_ORIGIN_SHARE, lambda own: f"{own.origin_share:.1%}")]


def sections(comparison: Comparison, view: ComparedView) -> list[str]:
    if not (points := comparison.sweep):
        return []
    names = view.curves(comparison)
    return [
        _curves(view.measure, view.measure.lower(), points, names, lambda s: s.cost_per_request),
        _curves(_ORIGIN_SHARE, "per cent", points, names, lambda s: 100 * s.origin_share),
        *map(table, grids(comparison, view)),
    ]


def _curves(
    title: str,
    unit: str,
    points: Sequence[SweepPoint],
    names: Sequence[str],
    value: Callable[[Strategy], float],
) -> str:
    series = {n: [(math.log2(p.scale), value(p.strategies[n])) for p in points] for n in names}
    scales = {math.log2(point.scale): f"{point.scale:g}" for point in points}
    axes = ("capacity, as a multiple of the given one", unit)
    return section(title, charts.lines(title, series, axes, zero=True, x_ticks=scales))


def _capacities(points: Sequence[SweepPoint]) -> list[str]:
    """Name the points by their capacity if all nodes have the same, and else by their scale."""
    groups = (next(iter(point.strategies.values())).nodes for point in points)
    capacities = [{own.capacity for own in nodes.values()} for nodes in groups]
    if any(len(found) > 1 for found in capacities):
        return [f"{point.scale:g} times" for point in points]
    return [f"{found.pop():,}" for found in capacities]
