"""A page's frame, sections and tables. There is no script, and nothing to fetch."""

import re
from collections.abc import Iterable, Sequence
from html import escape

from equicache._reports.charts import WORSE
from equicache._reports.summary import FLAG, Grid

# Widths are in the CSS unit ch, the width of a digit.
_HALF_PAGE_CH = 56  # A wider table takes the page's full width.
_NAME_CH = 16  # Longer names wrap.
_LONG_ROWS = 24  # A table with more rows scrolls in a box.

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
.table {{ container-type: inline-size; font-size: 12px; }}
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
# Where a table is too wide for its place, each row becomes a card, so that no column is cut off.
# `stylesheet` repeats these rules for each table width on the page, with that width in place of N.
_CARDS = """
@container (max-width: Nch) {
.needs-N thead, .needs-N td:empty { display: none; } .needs-N, .needs-N tbody { display: block; }
.needs-N tr { display: flex; flex-wrap: wrap; padding: .25rem 0; border-bottom: 1px solid #e3e3e3; }
.needs-N th { width: 100%; font-weight: 600; }
.needs-N th, .needs-N td { border: 0; padding-block: 0; }
.needs-N td { text-align: left; overflow-wrap: anywhere; }
.needs-N td::before { content: attr(data-column) ": "; color: #555; } }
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
    titles = [*map(escape, grid.header)]
    widths = _widths(grid)
    width = round(sum(widths)) + len(widths)  # with the cells' padding
    head = "".join(f'<th scope="col">{title}</th>' for title in titles)
    rows = "".join(
        f'<tr><th scope="row">{escape(name)}</th>{"".join(map(_cell, titles[1:], cells))}</tr>'
        for name, *cells in grid.rows
    )
    content = (
        f'<table class="needs-{width}" style="--names: {widths[0]}ch">'
        f"<thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
    )
    content = scrolled(f'<div class="table">{content}</div>', len(grid.rows))
    return section(grid.title, content, wide=width > _HALF_PAGE_CH)


def scrolled(content: str, rows: int) -> str:
    if rows <= _LONG_ROWS:
        return f'<div class="scroll" tabindex="0">{content}</div>'
    hint = paragraphs([f"{rows:,} rows; scroll for the rest."], "aside")
    return f'<div class="scroll long" tabindex="0">{content}</div>{hint}'


def _cell(column: str, text: str) -> str:
    if not text:
        return "<td></td>"
    flagged = ' class="worse"' if text.startswith(FLAG) else ""
    return f'<td data-column="{column}"{flagged}>{escape(text)}</td>'


def _widths(grid: Grid) -> list[float]:
    """Estimate, in widths of a digit, what each column needs if its header wraps."""

    def longest(texts: Sequence[str]) -> int:
        return max((len(word) for text in texts for word in text.split()), default=1)

    columns = [*zip(*grid.rows, strict=True)] or [()] * len(grid.header)
    cells = [max(map(len, column), default=0) for column in columns]
    cells = [
        size if size <= _NAME_CH else longest(c) for size, c in zip(cells, columns, strict=True)
    ]
    cells[0] = min(cells[0], _NAME_CH)
    bold = [1.1 * longest([title]) for title in grid.header]
    return [round(max(pair), 1) for pair in zip(cells, bold, strict=True)]
