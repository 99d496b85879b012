"""Small SVG charts. Every label passes through `escape`."""

from collections.abc import Collection, Mapping, Sequence
from html import escape

import numpy as np

from equicache._reports.summary import number

Points = Sequence[tuple[float, float]]
COLOURS = ("#2166ac", "#d6604d", "#5a5a5a", "#1b7837")
_WIDTH = 640


def _svg(title: str, height: float, parts: list[str]) -> str:
    return (
        f'<svg role="img" aria-label="{escape(title)}" viewBox="0 0 {_WIDTH} {height:.0f}">'
        f"{''.join(parts)}</svg>"
    )


def _label(x: float, y: float, text: str, anchor: str = "start") -> str:
    short = text if len(text) <= 28 else text[:27] + "…"
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(short)}</text>'


def bars(title: str, rows: Sequence[tuple[str, float, str]], stress: Collection[str] = ()) -> str:
    """Draw (name, value, caption) rows; those in `stress` get the second colour."""
    left = 14 + 7.2 * min(28, max(len(name) for name, _, _ in rows))
    right = 12 + 8 * max(len(caption) for _, _, caption in rows)
    scale = (_WIDTH - left - right) / (max(abs(value) for _, value, _ in rows) or 1)
    parts = []
    for i, (name, value, caption) in enumerate(rows):
        y, length = 24 * i + 4, abs(value) * scale
        parts += [
            _label(left - 8, y + 13, name, "end"),
            f'<rect x="{left:.1f}" y="{y}" width="{length:.1f}" height="17" '
            f'fill="{COLOURS[name in stress]}"/>',
            _label(left + length + 6, y + 13, caption),
        ]
    return _svg(title, 24 * len(rows) + 6, parts)


def lines(
    title: str, series: Mapping[str, Points], axes: tuple[str, str], zero: bool = False
) -> str:
    points = np.array([point for line in series.values() for point in line], dtype=np.float64)
    low, high = points.min(axis=0), points.max(axis=0)
    low[1] = 0 if zero else low[1]
    span = np.where(high > low, high - low, 1.0)
    corner, size = np.array([70.0, 250.0]), np.array([540.0, -205.0])
    parts = [_label(340, 288, axes[0], "middle"), _label(4, 30, axes[1])]
    for share in np.linspace(0, 1, 5):
        (x, y), value = corner + share * size, low + share * span
        parts.append(f'<path d="M70 {y:.1f}H610" class="rule"/>')
        parts.append(_label(64, y + 4, number(float(f"{value[1]:.4g}")), "end"))
        parts.append(_label(x, 268, f"{value[0]:.4g}", "middle"))
    for i, (name, line) in enumerate(series.items()):
        spots, colour = corner + (np.array(line) - low) / span * size, COLOURS[i % len(COLOURS)]
        path = " ".join(f"{x:.1f},{y:.1f}" for x, y in spots)
        parts.append(f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>')
        if len(line) <= 30:
            parts += (
                f'<circle cx="{x:.1f}" cy="{y:.1f}" r="4" fill="{colour}"/>' for x, y in spots
            )
        parts.append(f'<rect x="{150 + 160 * i}" y="5" width="12" height="12" fill="{colour}"/>')
        parts.append(_label(167 + 160 * i, 15, name))
    return _svg(title, 296, parts)


def network(
    links: Sequence[tuple[str, str, float]],
    caches: Collection[str],
    servers: Collection[str],
    loops: Sequence[Sequence[str]],
) -> str:
    import networkx as nx

    graph = nx.Graph([(a, b) for a, b, _ in links])
    layout = (
        nx.kamada_kawai_layout(graph) if nx.is_connected(graph) else nx.spring_layout(graph, seed=0)
    )
    at = {name: np.array([320, 220]) + np.array([260, 190]) * spot for name, spot in layout.items()}
    looped = {
        frozenset(pair) for loop in loops for pair in zip(loop, [*loop[1:], loop[0]], strict=True)
    }
    both = {(a, b) for a, b, _ in links}
    parts = [
        '<marker id="arrow" viewBox="0 0 8 8" refX="15" refY="4" markerWidth="6" markerHeight="6" '
        'orient="auto"><path d="M0 0L8 4L0 8z" fill="#888"/></marker>'
    ]
    for a, b, cost in links:
        colour = COLOURS[1] if frozenset((a, b)) in looped else "#aaa"
        arrow = "" if (b, a) in both else ' marker-end="url(#arrow)"'
        parts.append(
            f'<path d="M{at[a][0]:.1f} {at[a][1]:.1f}L{at[b][0]:.1f} {at[b][1]:.1f}" '
            f'stroke="{colour}" stroke-width="1.5"{arrow}>'
            f"<title>{escape(f'{a} asks {b}: {cost:.6g}')}</title></path>"
        )
    for name, (x, y) in at.items():
        fill = COLOURS[0] if name in caches else "#ccc"
        ring = f' stroke="{COLOURS[3]}" stroke-width="4"' if name in servers else ""
        parts += [
            f'<circle cx="{x:.1f}" cy="{y:.1f}" r="7" fill="{fill}"{ring}/>',
            _label(x, y - 12, name, "middle"),
        ]
    return _svg("The graph", 440, parts)
