"""The parts that several games' pages have."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from equicache._model.result import Figures, Interval, NodeResult
from equicache._reports import charts
from equicache._reports.layout import paragraphs, scrolled, section, table
from equicache._reports.summary import Grid, is_loss, number

MAX_ROWS = 500  # objects in the table of who holds what
MAX_COLUMNS = 32  # nodes in it; beyond that, each object lists its holders
_MAX_BARS = 10  # More rounds are drawn as a line.
_MAX_POINTS = 1000  # on that line
_SELF_EVIDENT = 3  # So few bars need no key, unless one is red.
_MEANINGS = {charts.OURS: "ours", charts.OTHER: "others", charts.WORSE: "worse than alone"}


def strategy_bars(
    title: str,
    values: Mapping[str, float],
    ours: Collection[str],
    worse: Collection[str],
    spans: Mapping[str, Interval | None] | None = None,
) -> str:
    """`worse` are the strategies under which the group does worse than alone."""
    colours = dict.fromkeys(values, charts.OTHER) | dict.fromkeys(ours, charts.OURS)
    colours |= dict.fromkeys(worse, charts.WORSE)
    rows = [
        charts.Bar(name, value, number(value), colours[name], (spans or {}).get(name))
        for name, value in sorted(values.items(), key=lambda pair: pair[1])
    ]
    used = {colour: text for colour, text in _MEANINGS.items() if colour in colours.values()}
    key = charts.key(used) if worse or len(rows) > _SELF_EVIDENT else ""
    if any(row.span for row in rows):
        key += paragraphs(["A black line is the 95% interval."], "aside")
    return section(title, charts.bars(title, rows) + key)


def saving_bars(title: str, savings: Mapping[str, float]) -> str:
    rows = [
        charts.Bar(name, share, f"{share:.1%}", charts.WORSE if is_loss(share) else charts.OURS)
        for name, share in savings.items()
    ]
    key = charts.key({charts.WORSE: "pays more"}) if any(map(is_loss, savings.values())) else ""
    return section(title, scrolled(charts.bars(title, rows), len(rows)) + key)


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
