"""A page's frame, sections and tables. There is no script, and nothing to fetch."""

import re
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from html import escape
from itertools import pairwise

from equicache._reports.charts import WORSE
from equicache._reports.summary import FLAG, Grid

# Widths are in the CSS unit ch, the width of a digit.
_HALF_PAGE_CH = 56  # A wider table takes the page's full width.
_PAGE_CH = 120  # what fits a window of 1,150 pixels. A wider table is split by its columns.
_NAME_CH = 16  # Longer names wrap.
_WORD_CH = 32  # Longer words may break, so that any one column fits the page.
_LONG_ROWS = 24  # A table with more rows scrolls in a box.
_LONG_WORD = re.compile(rf"\S{{{_WORD_CH}}}(?=\S)")
_LINE_BREAK = re.compile(r"\s|(?<=\w-)(?=[a-zA-Z])")  # Browsers also wrap after a word's hyphen.

_STYLE = f"""
:root {{ color-scheme: light; }}
body {{ font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 72rem; margin: 1.2rem auto; padding: 0 .75rem; overflow-wrap: anywhere; }}
h1 {{ font-size: 1.45rem; line-height: 1.25; margin: .1rem 0 .5rem; }}
h2 {{ font-size: 1rem; margin: 0 0 .4rem; }} p {{ margin: .25rem 0; }}
.verdict {{ font-weight: 600; }} .aside {{ color: #555; font-size: .9rem; }}
.caution {{ background: #fff4d6; padding: .4rem .6rem; }} .worse {{ color: {WORSE}; }}
main {{ display: grid; grid-template-columns: repeat(auto-fit, minmax(min(32rem, 100%), 1fr));
  grid-auto-flow: dense; gap: 1.5rem 2.5rem; margin: 1.3rem 0; }}
section {{ min-width: 0; }} section.wide {{ grid-column: 1 / -1; }}
pre {{ margin: .25rem 0; padding: .4rem .6rem; background: #f4f4f4; white-space: pre-wrap; }}
.scroll {{ overflow: auto; }} .long {{ max-height: 36rem; }}
.table {{ container-type: inline-size; font-size: 12px; }} .part {{ margin-top: 1rem; }}
table {{ border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }}
th, td {{ padding: .15rem .5ch; text-align: right; border-bottom: 1px solid #e3e3e3; }}
thead th, td {{ overflow-wrap: normal; }}
th:first-child {{ text-align: left; min-width: var(--names); }}
tbody th {{ font-weight: 400; }} thead th {{ position: sticky; top: 0; background: #fff; }}
svg {{ display: block; width: 100%; max-width: 34rem; font-size: 13px; }}
.frames {{ display: grid; grid-template-columns: repeat(auto-fill, minmax(min(20rem, 100%), 1fr));
  gap: 1rem 2rem; margin-top: .6rem; }}
figure {{ margin: 0; }} figcaption {{ font-size: .9rem; }} .frames svg {{ font-size: 13px; }}
ul {{ margin: .25rem 0; padding-left: 1.2rem; }}
.rule {{ stroke: #e3e3e3; }}
.halo {{ paint-order: stroke; stroke: #fff; stroke-width: 5px; stroke-linejoin: round; }}
.legend span {{ display: inline-block; margin-right: 1rem; }}
.legend svg {{ display: inline; width: 26px; height: 22px; vertical-align: middle; }}
@media (min-width: 32rem) {{ svg {{ font-size: 10.5px; }} .table {{ font-size: 14px; }} }}
"""
# In a window that is too narrow for a table, each row becomes a card, so that no column is cut off.
# A card has the row's name above a grid of cells, each with its column's title.
# `stylesheet` repeats these rules for each table width on the page, with that width in place of N.
_CARDS = """
@container (max-width: Nch) {
.needs-N thead, .needs-N td:empty { display: none; } .needs-N, .needs-N tbody { display: block; }
.needs-N tr { display: grid; grid-template-columns: repeat(auto-fill, minmax(20ch, 1fr));
  column-gap: 2ch; padding: .3rem 0; border-bottom: 1px solid #e3e3e3; }
.needs-N th, .needs-N td.long-text { grid-column: 1 / -1; } .needs-N th { font-weight: 600; }
.needs-N th, .needs-N td { border: 0; padding: 0; }
.needs-N td { display: flex; justify-content: space-between; gap: 1ch; }
.needs-N td::before { content: attr(data-column); flex: 1 1 6ch; color: #555; text-align: left;
  min-width: 8ch; overflow-wrap: anywhere; } }
"""


def stylesheet(main: str) -> str:
    """Return the CSS for a page with these sections."""
    widths = sorted(set(re.findall(r'<table class="needs-(\d+)"', main)))
    return _STYLE + "".join(_CARDS.replace("N", width) for width in widths)


def document(subject: str, headline: str, top: Iterable[str], sections: Iterable[str]) -> str:
    title = escape(f"equicache: {subject}".encode(errors="replace").decode())
    main = "".join(sections)
    style = stylesheet(main)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">"
        f'<link rel="icon" href="data:,"><title>{title}</title><style>{style}</style></head>\n'
        f'<body><p class="aside">{title}</p><h1>{escape(headline)}</h1>{"".join(top)}'
        f"\n<main>{main}</main></body></html>\n"
    )


def paragraphs(lines: Iterable[str], kind: str = "") -> str:
    opening = f'<p class="{kind}">' if kind else "<p>"
    return "".join(f"{opening}{escape(line)}</p>" for line in lines)


def section(title: str, content: str, *, wide: bool = False) -> str:
    kind = ' class="wide"' if wide else ""
    return f"<section{kind}><h2>{escape(title)}</h2>{content}</section>\n"


def table(grid: Grid) -> str:
    """Return a section with the table, in several parts if it is too wide for the page."""
    widths = _widths(grid)
    first, *others = (_part(grid, columns, widths) for columns in _split(widths))
    content = first + "".join(f'<div class="part">{part}</div>' for part in others)
    return section(grid.title, content, wide=_total(widths) > _HALF_PAGE_CH)


def _split(widths: Sequence[float]) -> list[list[int]]:
    """Return the columns of each part of a table. Each part repeats the first column."""

    def filled(limit: int) -> list[list[int]]:
        parts = [[0]]
        for column in range(1, len(widths)):
            if len(parts[-1]) > 1 and _total([widths[i] for i in (*parts[-1], column)]) > limit:
                parts.append([0])
            parts[-1].append(column)
        return parts

    # The narrowest limit that needs no more parts than the page does makes them about equal.
    fewest = len(filled(_PAGE_CH))
    limit = bisect_left(range(_PAGE_CH), True, key=lambda limit: len(filled(limit)) <= fewest)
    return filled(limit)


def _part(grid: Grid, columns: Sequence[int], widths: Sequence[float]) -> str:
    head = "".join(f'<th scope="col">{_breakable(grid.header[i])}</th>' for i in columns)
    rows = "".join(
        f'<tr><th scope="row">{escape(row[0])}</th>'
        f"{''.join(_cell(grid.header[i], row[i]) for i in columns[1:])}</tr>"
        for row in grid.rows
    )
    content = (
        f'<table class="needs-{_total([widths[i] for i in columns])}" '
        f'style="--names: {widths[0]}ch">'
        f"<thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
    )
    return scrolled(f'<div class="table">{content}</div>', len(grid.rows))


def scrolled(content: str, rows: int) -> str:
    if rows <= _LONG_ROWS:
        return f'<div class="scroll" tabindex="0">{content}</div>'
    hint = paragraphs([f"{rows:,} rows; scroll for the rest."], "aside")
    return f'<div class="scroll long" tabindex="0">{content}</div>{hint}'


def _cell(column: str, text: str) -> str:
    if not text:
        return "<td></td>"
    kinds = {"worse": text.startswith(FLAG), "long-text": len(text) > _NAME_CH}
    names = " ".join(kind for kind, applies in kinds.items() if applies)
    classes = f' class="{names}"' if names else ""
    return f'<td data-column="{escape(column)}"{classes}>{_breakable(text)}</td>'


def _breakable(text: str) -> str:
    """Escape the text, and let a line break within each word that is too long for a column."""
    cuts = [0, *(match.end() for match in _LONG_WORD.finditer(text)), len(text)]
    return "<wbr>".join(escape(text[start:end]) for start, end in pairwise(cuts))


def _total(widths: Sequence[float]) -> int:
    """Return the width of a table with these columns, and with its cells' padding."""
    return round(sum(widths)) + len(widths)


def _widths(grid: Grid) -> list[float]:
    """Estimate, in widths of a digit, what each column needs if its header wraps."""

    def longest(texts: Sequence[str]) -> int:
        words = (word for text in texts for word in _LINE_BREAK.split(text))
        return min(max(map(len, words), default=1), _WORD_CH)

    columns = [*zip(*grid.rows, strict=True)] or [()] * len(grid.header)
    cells = [max(map(len, column), default=0) for column in columns]
    cells = [
        size if size <= _NAME_CH else longest(c) for size, c in zip(cells, columns, strict=True)
    ]
    cells[0] = min(cells[0], _NAME_CH)
    bold = [1.1 * longest([title]) for title in grid.header]
    return [round(max(pair), 1) for pair in zip(cells, bold, strict=True)]
