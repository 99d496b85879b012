"""The placements as a strip of frames: a row for each node, and a column for each object."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from itertools import groupby

import numpy as np

from equicache._model.arrays import Floats
from equicache._model.result import Step
from equicache._model.wording import counted
from equicache._reports import charts
from equicache._reports.layout import paragraphs
from equicache._reports.steps import words

MAX_SINGLE_MOVES = 23  # Up to this many moves of one phase get a frame each,
SHARED_FRAMES = 11  # and more share this many.
MAX_ROWS = 16
MAX_COLUMNS = 120  # Beyond that, a column stands for several objects.
_ROW_HEIGHT, _ROW_GAP = 14, 3
_AXIS_HEIGHT = 18
_BOLD = 1.15  # how much wider a bold name is
_LONGEST_CAPTION = 90  # Beyond that, it counts the objects and does not name them.
_EMPTY = "#f1f1f1"
_COLOURS = {"kept": "#9ec3e2", "inserted": "#14532d", "evicted": "#f0a030"}  # from the bottom up


def picture(steps: Sequence[Step]) -> str:
    start = [step for step in steps if step.phase == "0"]
    nodes = [step.node for step in start]
    notes = [
        "Each row is a node. The objects run from those that most nodes began with, "
        "to those that were inserted last."
    ]
    if len(nodes) > MAX_ROWS:
        nodes = [*nodes[: MAX_ROWS // 2], *nodes[-MAX_ROWS // 2 :]]
        notes.append(f"The first and last {MAX_ROWS // 2} of {len(start):,} nodes are shown.")
    held = {step.node: set(step.inserted or ()) for step in start if step.node in nodes}
    canvas = _Canvas([step for step in steps if step.node in held])
    if not canvas.objects:
        return paragraphs(["No node stored anything."])
    if len(canvas.objects) > MAX_COLUMNS:
        notes.append(
            f"{len(canvas.objects):,} objects share {MAX_COLUMNS} columns, "
            "so a bar's height is the share of its column."
        )
    frames = [canvas.frame("Phase 0: the initial placements.", held, held)]
    for caption, moves in _scenes(steps):
        before = {node: set(objects) for node, objects in held.items()}
        for step in moves:
            if step.node in held:
                held[step.node].difference_update(step.evicted or ())
                held[step.node].update(step.inserted or ())
        frames.append(canvas.frame(caption, before, held))
    key = charts.key({colour: name for name, colour in _COLOURS.items()})
    return (
        f'{paragraphs([" ".join(notes)], "aside")}{key}<div class="frames">{"".join(frames)}</div>'
    )


def _scenes(steps: Sequence[Step]) -> Iterator[tuple[str, list[Step]]]:
    """Yield each later frame's caption, and the moves that it shows."""
    all_moves = (step for step in steps if step.phase != "0" and words.changes(step))
    for (phase, merged), run in groupby(all_moves, lambda s: (s.phase, s.merged is not None)):
        title, moves = "Pact" if phase == "pact" else "Phase 1", list(run)
        if merged:
            yield "All the changes after that, taken together.", moves
            continue
        count = len(moves) if len(moves) <= MAX_SINGLE_MOVES else SHARED_FRAMES
        for number in range(count):
            shown = moves[len(moves) * number // count : len(moves) * (number + 1) // count]
            yield _caption(title, shown), shown


def _caption(title: str, moves: list[Step]) -> str:
    if len(moves) > 1:
        return f"{title}: {words.digest(moves, 'move')}"
    action = words.action(moves[0])
    if len(action) > _LONGEST_CAPTION:
        action = words.action(moves[0], lambda names: counted(len(names), "object"))
    return f"{title}, {words.span(moves)}: {action}."


class _Canvas:
    """The columns and margins that all frames share."""

    def __init__(self, steps: Sequence[Step]) -> None:
        copies, ranks = Counter[str](), Counter[str]()
        for step in steps:
            if step.phase == "0":
                copies.update(step.inserted or ())
                ranks.update({name: rank for rank, name in enumerate(step.inserted or ())})
        first = sorted(copies, key=lambda name: (-copies[name], ranks[name]))
        later = (name for step in steps for name in step.inserted or ())
        self.objects = list(dict.fromkeys([*first, *later]))
        self._count = min(len(self.objects), MAX_COLUMNS)
        self._column = {
            name: number * self._count // len(self.objects)
            for number, name in enumerate(self.objects)
        }
        self._per_column = np.bincount([*self._column.values()])
        self._left = 8 + _BOLD * charts.CHAR * max(len(charts.short(step.node)) for step in steps)
        self._width = (charts.WIDTH - self._left) / (self._count or 1)

    def frame(
        self, caption: str, before: Mapping[str, set[str]], after: Mapping[str, set[str]]
    ) -> str:
        parts = []
        for row, (node, now) in enumerate(after.items()):
            top, then = row * (_ROW_HEIGHT + _ROW_GAP), before[node]
            bold = ' font-weight="700"' if now != then else ""
            parts.append(charts.label(self._left - 6, top + 12, charts.short(node), "end", bold))
            sets = {"kept": now & then, "inserted": now - then, "evicted": then - now}
            parts += self._row(top, sets)
        bottom = len(after) * (_ROW_HEIGHT + _ROW_GAP)
        parts += self._axis(bottom + 12)
        drawing = charts.svg(caption, charts.WIDTH, bottom + _AXIS_HEIGHT, parts)
        return f"<figure>{drawing}<figcaption>{escape(caption)}</figcaption></figure>"

    def _row(self, top: float, sets: Mapping[str, set[str]]) -> list[str]:
        """Stack each column's shares of kept, inserted and evicted objects."""
        floor = np.zeros(self._count)
        parts = [self._bars(top, floor, floor + _ROW_HEIGHT, _EMPTY)]
        for kind, names in sets.items():
            if names:
                counts = np.bincount([self._column[name] for name in names], minlength=self._count)
                # Round up, so that a single object among thousands still shows.
                ceiling = floor + np.ceil(_ROW_HEIGHT * counts / self._per_column)
                ceiling = ceiling.clip(max=_ROW_HEIGHT + _ROW_GAP - 1)
                parts.append(self._bars(top, floor, ceiling, _COLOURS[kind], kind))
                floor = ceiling
        return parts

    def _bars(self, top: float, floor: Floats, ceiling: Floats, colour: str, kind: str = "") -> str:
        """Draw a bar in each column. Equal neighbours become one, to keep the page small."""
        outlines = []
        x = self._left
        for (low, high), run in groupby(zip(floor.tolist(), ceiling.tolist(), strict=True)):
            width = self._width * len(list(run))
            if high > low:
                y = top + _ROW_HEIGHT - high
                outlines.append(f"M{x:.1f} {y:.0f}h{width:.1f}v{high - low:.0f}H{x:.1f}z")
            x += width
        return f'<path class="{kind or "empty"}" d="{"".join(outlines)}" fill="{colour}"/>'

    def _axis(self, y: float) -> list[str]:
        """Name as many objects as fit, or else the first and the last."""
        names = self.objects
        room = charts.CHAR * (max(map(len, names)) + 1)
        if len(names) > MAX_COLUMNS or room > (charts.WIDTH - self._left) / 4:
            ends = ((self._left, names[0], "start"), (charts.WIDTH, names[-1], "end"))
            fits = int((charts.WIDTH - self._left) / charts.CHAR / 2) - 1
            return [charts.label(x, y, charts.short(name, fits), at) for x, name, at in ends]
        every = int(np.ceil(room / self._width))
        labels = []
        for number in range(0, len(names), every):
            x = self._left + (number + 0.5) * self._width
            if x + charts.CHAR * len(names[number]) / 2 <= charts.WIDTH:
                labels.append(charts.label(x, y, names[number], "middle"))
        return labels
