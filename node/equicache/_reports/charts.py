"""Small SVG charts, laid out for a phone and enlarged elsewhere. Every label passes `escape`."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

Points = Sequence[tuple[float, float]]
OURS, OTHER = "#2166ac", "#9a9a9a"
WORSE = "#c62828"  # only ever for "worse than alone"
WIDTH = 380
CHAR = 7.8  # a generous width of one character
_LINES = (  # each series' colour and dash pattern
    (OURS, "none"),
    ("#444", "6 3"),
    ("#1b7837", "2 3"),
    ("#7b3294", "9 3 2 3"),
    ("#00838f", "12 4"),
)
_LONGEST_NAME = 18
_ROW_HEIGHT = 19  # of a bar chart
_MAX_DOTS = 30  # A line with more points is drawn without dots.


class Bar(NamedTuple):
    """One row of a bar chart."""

    name: str
    value: float
    caption: str
    colour: str = OURS
    span: tuple[float, float] | None = None  # an interval, which is drawn over the bar


def svg(title: str, width: float, height: float, parts: Sequence[str], style: str = "") -> str:
    return (
        f'<svg role="img" aria-label="{escape(title)}" viewBox="0 0 {width:.0f} {height:.0f}"'
        f"{style}>{''.join(parts)}</svg>"
    )


def label(x: float, y: float, text: str, anchor: str = "start", more: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{more}>{escape(text)}</text>'


def short(name: str, longest: int = _LONGEST_NAME) -> str:
    """Cut in the middle: names in a group tend to differ at their ends."""
    half = longest // 2
    return name if len(name) <= longest else f"{name[: half - 1]}…{name[-half:]}"


def bars(title: str, rows: Sequence[Bar]) -> str:
    """Draw horizontal bars. A negative value extends to the left of the zero line."""
    left = 10 + CHAR * max(len(short(row.name)) for row in rows)
    right = 10 + CHAR * max(len(row.caption) for row in rows)
    reaches = [value for row in rows for value in (0, row.value, *(row.span or ()))]
    low, high = min(reaches), max(reaches)
    scale = max(40, WIDTH - left - right) / (high - low or 1)
    zero = left - low * scale
    parts = []
    for i, (name, value, caption, colour, span) in enumerate(rows):
        y = _ROW_HEIGHT * i + 2
        start, end = sorted((zero, zero + value * scale))
        parts += [
            label(left - 6, y + 11, short(name), "end"),
            f'<rect x="{start:.1f}" y="{y}" width="{max(end - start, 1):.1f}" height="14" '
            f'fill="{colour}"/>',
        ]
        if span is not None:
            first, last = (zero + bound * scale for bound in span)
            whisker = f"M{first:.1f} {y + 3}v8m0 -4H{last:.1f}m0 -4v8"
            parts.append(f'<path class="whisker" d="{whisker}" fill="none" stroke="#000"/>')
            end = max(end, last)
        parts.append(label(end + 5, y + 11, caption))
    return svg(title, WIDTH, _ROW_HEIGHT * len(rows) + 2, parts)


def key(meanings: Mapping[str, str]) -> str:
    """Say what each colour means."""
    swatch = "display: inline-block; width: 1.4em; height: .9em; margin-right: .3em; background"
    items = (
        f'<span><i style="{swatch}: {colour}"></i>{escape(meaning)}</span>'
        for colour, meaning in meanings.items()
    )
    return f'<p class="legend">{"".join(items)}</p>'


def ticks(low: float, high: float) -> dict[float, str]:
    """Return multiples of 1, 2 or 5 times a power of ten that cover the range, with their text."""
    if high - low <= 1e-5 * max(abs(low), abs(high)) or high - low < 1e-300:
        # The range is too narrow to divide, so widen it. An axis that starts at 0 still does.
        margin = abs(high) / 10 if abs(high) > 1e-290 else 1
        if low != 0:
            low -= margin
        high += margin
    power = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(power * m for m in (1, 2, 5, 10) if power * m * (5 + 1e-9) >= high - low)
    steps = range(math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9) + 1)
    return {n * step: f"{n * step:,.7g}" for n in steps}


def lines(
    title: str,
    series: Mapping[str, Points],
    axes: tuple[str, str],
    *,
    zero: bool = False,
    x_ticks: Mapping[float, str] | None = None,
) -> str:
    points = np.array([point for line in series.values() for point in line], dtype=np.float64)
    low, high = points.min(axis=0).tolist(), points.max(axis=0).tolist()
    x_labels = x_ticks or ticks(low[0], high[0])
    y_labels = ticks(0 if zero else low[1], high[1])
    left = 10 + CHAR * max(map(len, y_labels.values()))
    right = WIDTH - 6 - CHAR * len(x_labels[max(x_labels)]) / 2
    top, bottom = 28, 200

    def x_of(value: float) -> float:
        return float(np.interp(value, (min(x_labels), max(x_labels)), (left, right)))

    def y_of(value: float) -> float:
        return float(np.interp(value, (min(y_labels), max(y_labels)), (bottom, top)))

    parts = [label((left + right) / 2, bottom + 37, axes[0], "middle"), label(0, 13, axes[1])]
    for value, text in y_labels.items():
        parts.append(f'<path d="M{left:.1f} {y_of(value):.1f}H{right:.1f}" class="rule"/>')
        parts.append(label(left - 6, y_of(value) + 4, text, "end"))
    crowded = CHAR * max(map(len, x_labels.values())) * len(x_labels) > right - left
    step = 2 if crowded else 1
    for value, text in list(x_labels.items())[::step]:
        parts.append(f'<path d="M{x_of(value):.1f} {top}V{bottom}" class="rule"/>')
        parts.append(label(x_of(value), bottom + 18, text, "middle"))
    legend = []
    for i, (name, line) in enumerate(series.items()):
        colour, dashes = _LINES[i % len(_LINES)]
        pen = f'fill="none" stroke="{colour}" stroke-width="1.6" stroke-dasharray="{dashes}"'
        spots = [(x_of(x), y_of(y)) for x, y in line]
        path = " ".join(f"{x:.1f},{y:.1f}" for x, y in spots)
        parts.append(f'<polyline points="{path}" {pen}/>')
        radius = 4.5 if len(line) == 1 else 2.2
        if len(line) <= _MAX_DOTS:
            for x, y in spots:
                parts.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius}" fill="{colour}"/>')
        dot = f'<circle cx="11" cy="11" r="5" fill="{colour}"/>'
        mark = dot if len(line) == 1 else f'<path d="M0 11H22" {pen}/>'
        legend.append(f'<span><svg aria-hidden="true">{mark}</svg>{escape(name)}</span>')
    return f'{svg(title, WIDTH, bottom + 44, parts)}<p class="legend">{"".join(legend)}</p>'
