"""The picture of a graph, with its link costs."""

import math
from collections.abc import Collection, Mapping, Sequence
from html import escape

import numpy as np

from equicache._model.arrays import Floats
from equicache._model.rules import GraphRules
from equicache._model.setup import Setup
from equicache._reports import charts
from equicache._reports.layout import scrolled, section, table
from equicache._reports.link_costs import MADE_UP
from equicache._reports.sections import MAX_ROWS
from equicache._reports.summary import Grid

MAX_VERTICES = 400  # in the picture
_FITS_A_PHONE = 12  # vertices; with more, the picture grows and scrolls
_SERVER, _LOOP = "#1b7837", "#7b3294"
_MARK = "~"  # before a cost that is made up
_LEGEND = (
    "<p>Blue: a cache. Green ring: a server. Purple: a mixed request loop. A number is a link's "
    "cost; where the two ways differ, each stands near the vertex that asks.</p>"
)


def sections(setup: Setup, caches: Collection[str], loops: Sequence[Sequence[str]]) -> list[str]:
    graph = setup.rules.graph
    made_up = {ends for ends, basis in setup.cost_bases.items() if basis in MADE_UP}
    shown = {
        (a, b): (_MARK if (a, b) in made_up else "") + _amount(cost) for a, b, cost in graph.links
    }
    rows = [
        [f"{a} → {b}", there, shown.get((b, a), "-")]
        for (a, b), there in shown.items()
        if a < b or (b, a) not in shown
    ]
    title, legend = "Link costs", _LEGEND
    if made_up:
        title += f" ({_MARK} is made up)"
        legend += f"<p>A cost with {_MARK} is made up.</p>"
    if len(rows) > MAX_ROWS:
        title += f" (the first {MAX_ROWS} of {len(rows):,})"
    found = [table(Grid(title, ["who asks whom", "cost", "the other way"], rows[:MAX_ROWS]))]
    if len(graph.vertices) <= MAX_VERTICES:
        wide = len(graph.vertices) > _FITS_A_PHONE
        picture = _picture(graph, shown, caches, loops)
        found.insert(0, section("The graph", picture + legend, wide=wide))
    return found


def _amount(cost: float) -> str:
    return f"{cost:,.0f}" if 1000 <= cost < 1e9 else f"{cost:.4g}"


def _positions(graph: GraphRules, width: float, height: float) -> dict[str, Floats]:
    import networkx as nx

    net: nx.Graph[str] = nx.Graph([(a, b) for a, b, _ in graph.links])
    net.add_nodes_from(graph.vertices)
    layout = nx.kamada_kawai_layout(net) if nx.is_connected(net) else nx.spring_layout(net, seed=0)
    spots = np.array(list(layout.values()))
    margin = np.array([4 + charts.CHAR * max(len(charts.short(name)) for name in net) / 2, 26])
    shares = (spots - spots.min(axis=0)) / np.ptp(spots, axis=0).clip(min=0.1)
    return dict(zip(layout, margin + shares * ((width, height) - 2 * margin), strict=True))


def _picture(
    graph: GraphRules,
    shown: Mapping[tuple[str, str], str],
    caches: Collection[str],
    loops: Sequence[Sequence[str]],
) -> str:
    """`shown` has the label of each way of a link."""
    count = len(graph.vertices)
    style = ""
    width = charts.WIDTH if count <= _FITS_A_PHONE else 175 * math.sqrt(count)
    height = min(width, 140 + 22 * count)
    if count > _FITS_A_PHONE:
        style = f' style="width: {width:.0f}px; max-width: none; font-size: 12px"'
    at = _positions(graph, width, height)
    cost = {(a, b): cost for a, b, cost in graph.links}
    looped = {
        frozenset(pair) for loop in loops for pair in zip(loop, [*loop[1:], loop[0]], strict=True)
    }
    parts = [
        '<marker id="arrow" viewBox="0 0 8 8" refX="14" refY="4" markerWidth="6" markerHeight="6" '
        'orient="auto"><path d="M0 0L8 4L0 8z" fill="#888"/></marker>'
    ]
    labels = []  # drawn last, so that no line covers them
    for (a, b), there in cost.items():
        colour = _LOOP if frozenset((a, b)) in looped else "#aaa"
        arrow = "" if (b, a) in cost else ' marker-end="url(#arrow)"'
        parts.append(
            f'<path d="M{at[a][0]:.1f} {at[a][1]:.1f}L{at[b][0]:.1f} {at[b][1]:.1f}" '
            f'stroke="{colour}" stroke-width="1.5"{arrow}>'
            f"<title>{escape(f'{a} asks {b}: {there:.6g}')}</title></path>"
        )
        if a < b or cost.get((b, a)) != there:
            # A link with one cost is labelled in the middle, and one with two near each asker.
            along = 0.5 if cost.get((b, a), there) == there else 0.3
            x, y = at[a] + (at[b] - at[a]) * along
            labels.append(
                charts.label(x, y + 4, shown[a, b], "middle", ' class="halo" fill="#555"')
            )
    servers = {vertex for _, vertex in graph.servers}
    for name, (x, y) in at.items():
        fill = charts.OURS if name in caches else "#ccc"
        ring = f' stroke="{_SERVER}" stroke-width="3"' if name in servers else ""
        parts.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="6" fill="{fill}"{ring}/>')
        labels.append(charts.label(x, y - 10, charts.short(name), "middle", ' class="halo"'))
    picture = charts.svg("The graph", width, height, parts + labels, style)
    return scrolled(picture, rows=0)
