"""What `--seeds` adds to any game's comparison: the 95% intervals, paired by seed."""

from collections import defaultdict

from equicache._model.result import Comparison, Interval
from equicache._reports import charts
from equicache._reports.compared.roles import reference
from equicache._reports.layout import paragraphs, section, table
from equicache._reports.summary import Grid, number, saving
from equicache._reports.view import ComparedView


def varies(comparison: Comparison) -> bool:
    """Say whether several seeds gave different figures."""
    intervals = (own.interval for own in comparison.strategies.values() if own.interval)
    return any(high - low > 1e-9 * abs(high) for low, high in intervals)


def of_saving(comparison: Comparison, name: str) -> str:
    """Return what follows a sentence on a strategy's saving: its interval, if it has one."""
    interval = comparison.strategies[name].saving_interval
    if interval is None or not (varies(comparison) or comparison.margin):
        return ""
    low, high = interval
    doubt = ", which may be no difference" if low < 0 < high else ""
    return f" (95% interval of the saving: {_shares(interval)}{doubt})"


def spans(comparison: Comparison) -> dict[str, Interval | None]:
    """Return the intervals of the costs per request, if they are worth drawing."""
    strategies = comparison.strategies if varies(comparison) else {}
    return {name: own.interval for name, own in strategies.items()}


def facts(comparison: Comparison) -> list[str]:
    if comparison.seeds is None:
        return []
    if not varies(comparison):
        return ["The seed changes nothing here, so each interval is a single point."]
    lines = [
        f"The figures are means over {comparison.seeds:,} seeds. A saving's interval is paired: "
        "it compares the strategies seed by seed."
    ]
    if comparison.margin:
        lines.append("Only the margin and equicache's saving include the error of small caches.")
    return lines


def grids(comparison: Comparison, view: ComparedView) -> list[Grid]:
    found = []
    for other, names in _by_reference(comparison).items():
        rows = []
        for name in names:
            own = comparison.strategies[name]
            low, high = own.interval or (None, None)
            share = _saving(comparison, name, other)
            paired = _shares(own.saving_interval) if own.saving_interval else "-"
            cost = [number(own.cost_per_request), f"{number(low)} to {number(high)}"]
            rows.append([name, *cost, *(["", ""] if name == other else [f"{share:.1%}", paired])])
        header = ["strategy", view.measure.lower(), "95% interval", "saving", "paired interval"]
        title = f"Over {comparison.seeds:,} seeds (the saving is against {other})"
        found.append(Grid(title, header, rows))
    return found


def sections(comparison: Comparison, view: ComparedView) -> list[str]:
    found = []
    for other, names in _by_reference(comparison).items():
        savings = {name: _saving(comparison, name, other) for name in names if name != other}
        rows = [
            charts.Bar(
                name, share, f"{share:.1%}", span=comparison.strategies[name].saving_interval
            )
            for name, share in sorted(savings.items(), key=lambda pair: -pair[1])
        ]
        title = f"Saving against {other}"
        key = paragraphs(["A black line is the 95% interval, paired by seed."], "aside")
        found.append(section(title, charts.bars(title, rows) + key))
    return [*found, *map(table, grids(comparison, view))]


def _by_reference(comparison: Comparison) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name in comparison.strategies if varies(comparison) else ():
        groups[reference(comparison, name)].append(name)
    return groups


def _saving(comparison: Comparison, name: str, other: str) -> float:
    strategies = comparison.strategies
    return saving(strategies[name].cost_per_request, strategies[other].cost_per_request)


def _shares(interval: Interval) -> str:
    return f"{interval[0]:.1%} to {interval[1]:.1%}"
