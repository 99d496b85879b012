"""`--html`: one page with no script and nothing to fetch."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from equicache._model.result import Comparison, Figures, NodeResult, Result
from equicache._model.setup import Setup
from equicache._reports import charts, summary
from equicache._reports import comparison as compared
from equicache._reports.summary import Grid, number
from equicache._reports.view import View

MAX_ROWS = 500  # objects in the table of who holds what
MAX_COLUMNS = 32  # nodes in it; beyond that, each object lists its holders

_STYLE = """
:root { color-scheme: light; }
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 76rem; margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.4rem; margin-bottom: .3rem; } h2 { font-size: 1.05rem; margin: 0 0 .4rem; }
p { margin: .25rem 0; } .verdict { font-weight: 600; font-size: 1.05rem; }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(32rem, 100%), 1fr));
       gap: 1.5rem 2.5rem; margin-top: 1.3rem; }
section { min-width: 0; } section.wide { grid-column: 1 / -1; }
.scroll { overflow: auto; max-height: 32rem; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .5rem; text-align: right; border-bottom: 1px solid #e3e3e3;
         overflow-wrap: normal; }
th:first-child { text-align: left; overflow-wrap: anywhere; min-width: 6rem; }
tbody th { font-weight: 400; } thead th { position: sticky; top: 0; background: #fff; }
svg { width: 100%; max-width: 46rem; } svg text { font-size: 13px; } .rule { stroke: #e3e3e3; }
"""


def result_page(result: Result, setup: Setup | None, view: View) -> str:
    """`setup` is None for a live group, whose demand and topology stay with its nodes."""
    sections = [*map(_table, view.grids(result)), *view.sections(result, setup)]
    return _page(setup, [view.conclusion(result), *summary.facts(result)], sections)


def comparison_page(comparison: Comparison, setup: Setup) -> str:
    sections = []
    for ours, label in (("equicache", "replay"), ("equilibrium", "fixed placements")):
        strategies = compared.family(comparison, replayed=ours == "equicache")
        if not strategies:
            continue
        ours = "pact" if "pact" in strategies else ours
        costs = {name: strategy.cost_per_request for name, strategy in strategies.items()}
        sections.append(cost_bars(f"Cost per request by strategy: {label}", costs, ours))
        rows = []
        for name, figures in strategies[ours].nodes.items():
            alone = compared.best_alone(strategies, name) if ours == "equicache" else "greedy-local"
            share = summary.saving(figures.cost, strategies[alone].nodes[name].cost)
            rows.append((name, share, f"{share:.1%}"))
        title = f"Each node's saving: {ours} against its best cache alone"
        losers = [name for name, share, _ in rows if share < -1e-9]
        sections.append(section(title, charts.bars(title, rows, losers)))
    sections += (_table(grid, wide=len(grid.header) > 7) for grid in compared.all_grids(comparison))
    shown = next(filter(None, map(comparison.strategies.get, ("pact", "equilibrium", "equicache"))))
    sections.append(holdings(shown.nodes))
    return _page(setup, compared.facts(comparison), sections)


def _page(setup: Setup | None, lines: Sequence[str], sections: Iterable[str]) -> str:
    subject = setup.label.replace("\\", "/").rpartition("/")[2] if setup else "live group"
    title = escape(f"equicache: {subject}".encode(errors="replace").decode())
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">"
        f'<link rel="icon" href="data:,"><title>{title}</title><style>{_STYLE}</style></head>\n'
        f'<body><h1>{title}</h1><p class="verdict">{escape(lines[0])}</p>'
        + "".join(f"<p>{escape(line)}</p>" for line in lines[1:])
        + f"\n<main>{''.join(sections)}</main></body></html>\n"
    )


def section(title: str, content: str, wide: bool = False) -> str:
    kind = ' class="wide"' if wide else ""
    return f"<section{kind}><h2>{escape(title)}</h2>{content}</section>\n"


def _table(grid: Grid, wide: bool = False) -> str:
    head = "".join(f'<th scope="col">{escape(cell)}</th>' for cell in grid.header)
    rows = "".join(
        f'<tr><th scope="row">{escape(name)}</th>'
        f"{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"
        for name, *cells in grid.rows
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
    return section(grid.title, f'<div class="scroll" tabindex="0">{table}</div>', wide)


def cost_bars(title: str, costs: Mapping[str, float], ours: str) -> str:
    rows = [(name, cost, number(cost)) for name, cost in costs.items()]
    return section(title, charts.bars(title, rows, costs.keys() - {ours}))


def rounds(moves: Sequence[int]) -> str:
    title = "The course of the rounds"
    if not moves:
        return section(title, "<p>No node had a reason to move.</p>")
    if len(moves) <= 10:
        rows = [
            (f"round {n}", float(count), f"{count:,} inserted") for n, count in enumerate(moves, 1)
        ]
        return section(title, charts.bars(title, rows))
    points = [(float(n), float(count)) for n, count in enumerate(moves, 1)][
        :: 1 + len(moves) // 1000
    ]
    return section(
        title, charts.lines(title, {"objects inserted": points}, ("round", "objects"), zero=True)
    )


def holdings(nodes: Mapping[str, NodeResult | Figures]) -> str:
    placements = {name: node.placement or [] for name, node in nodes.items()}
    copies = Counter(name for placement in placements.values() for name in placement)
    held = {node: set(placement) for node, placement in placements.items()}
    title = f"Who holds what: {len(copies):,} objects in {copies.total():,} places"
    title += f" (the first {MAX_ROWS} are shown)" if len(copies) > MAX_ROWS else ""
    rows = []
    for name, count in copies.most_common(MAX_ROWS):
        if len(held) <= MAX_COLUMNS:
            cells = ["●" if name in objects else "" for objects in held.values()]
        else:
            holders = [node for node, objects in held.items() if name in objects]
            cells = [", ".join(holders[:MAX_COLUMNS]) + ", …" * (count > MAX_COLUMNS)]
        rows.append([name, str(count), *cells])
    header = ["object", "copies", *(held if len(held) <= MAX_COLUMNS else ["holders"])]
    return _table(Grid(title, header, rows), wide=True)


def share_table(title: str, shares: Mapping[str, Mapping[str, float]]) -> str:
    totals: dict[str, float] = {}
    for held in shares.values():
        totals |= {name: totals.get(name, 0.0) + share for name, share in held.items() if share}
    names = sorted(totals, key=totals.__getitem__, reverse=True)[:MAX_ROWS]
    rows = [[name, *(f"{held.get(name, 0):.1%}" for held in shares.values())] for name in names]
    return _table(Grid(title, ["object", *shares], rows))
