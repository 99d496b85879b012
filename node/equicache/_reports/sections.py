"""The parts that several games' pages have."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from equicache._model.result import Figures, NodeResult
from equicache._reports import charts
from equicache._reports.layout import scrolled, section, table
from equicache._reports.summary import Grid, is_loss, number

MAX_ROWS = 500  # objects in the table of who holds what
MAX_COLUMNS = 32  # nodes in it; beyond that, each object lists its holders
_MAX_BARS = 10  # More rounds are drawn as a line.
_MAX_POINTS = 1000  # on that line


def strategy_bars(
    title: str, values: Mapping[str, float], ours: Collection[str], worse: Collection[str]
) -> str:
    """`worse` are the strategies under which the group does worse than alone."""
    colours = dict.fromkeys(values, charts.OTHER) | dict.fromkeys(ours, charts.OURS)
    colours |= dict.fromkeys(worse, charts.WORSE)
    rows = [charts.Bar(name, value, number(value), colours[name]) for name, value in values.items()]
    return section(title, charts.bars(title, rows))


def saving_bars(title: str, savings: Mapping[str, float]) -> str:
    rows = [
        charts.Bar(name, share, f"{share:.1%}", charts.WORSE if is_loss(share) else charts.OURS)
        for name, share in savings.items()
    ]
    return section(title, scrolled(charts.bars(title, rows), len(rows)))


def rounds(moves: Sequence[int]) -> str:
    title = "The course of the rounds"
    if not moves:
        return section(title, "<p>No node had a reason to move.</p>")
    if len(moves) <= _MAX_BARS:
        rows = [
            charts.Bar(f"round {n}", float(count), f"{count:,} inserted")
            for n, count in enumerate(moves, 1)
        ]
        return section(title, charts.bars(title, rows))
    every = 1 + len(moves) // _MAX_POINTS
    points = [(float(n), float(count)) for n, count in enumerate(moves, 1)][::every]
    return section(
        title, charts.lines(title, {"objects inserted": points}, ("round", "objects"), zero=True)
    )


def holdings(nodes: Mapping[str, NodeResult | Figures]) -> str:
    placements = {name: node.placement or [] for name, node in nodes.items()}
    copies = Counter(name for placement in placements.values() for name in placement)
    held = {node: set(placement) for node, placement in placements.items()}
    title = f"Who holds what: {len(copies):,} objects in {copies.total():,} places"
    if len(copies) > MAX_ROWS:
        title += f" (the first {MAX_ROWS} are shown)"
    rows = []
    for name, count in copies.most_common(MAX_ROWS):
        if len(held) <= MAX_COLUMNS:
            cells = ["●" if name in objects else "" for objects in held.values()]
        else:
            holders = [node for node, objects in held.items() if name in objects]
            more = ", …" if count > MAX_COLUMNS else ""
            cells = [", ".join(holders[:MAX_COLUMNS]) + more]
        rows.append([name, str(count), *cells])
    header = ["object", "copies", *(held if len(held) <= MAX_COLUMNS else ["holders"])]
    return table(Grid(title, header, rows))


def share_table(title: str, shares: Mapping[str, Mapping[str, float]]) -> str:
    totals: dict[str, float] = {}
    for held in shares.values():
        totals |= {name: totals.get(name, 0.0) + share for name, share in held.items() if share}
    names = sorted(totals, key=totals.__getitem__, reverse=True)[:MAX_ROWS]
    rows = [[name, *(f"{held.get(name, 0):.1%}" for held in shares.values())] for name in names]
    return table(Grid(title, ["object", *shares], rows))
