"""CSV and its relatives."""

import csv
import re
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass

from equicache._inputs.source import Source
from equicache._inputs.traces import guess, names, values
from equicache._inputs.traces.batch import Batch, Blocks, ReadOptions

DELIMITERS = ",\t;|"
MAX_TITLE_LINES = 30
_MAX_RECORD_LINES = 20
_DATA = re.compile(r"/|https?://|[\d.:-]+$")
_JSON_MEMBER = re.compile(r'\{\s*"[^"]++"\s*:')


@dataclass(frozen=True)
class Layout:
    """A table's delimiter and header, and the column of each field."""

    delimiter: str
    width: int
    columns: Mapping[str, int]
    header: str | None  # its text, so that a repeat of it can be passed over
    first_line: int  # of the data
    names: Sequence[str]


def header_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip().lstrip("#").strip().lower())


def split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def find_layout(
    source: Source, lines: Sequence[str], options: ReadOptions, requests: Container[str]
) -> Layout | None:
    """Find the header among the first lines, or go by the columns that the options number.

    The lines in `requests` are known to be something else.
    """
    named = {names.bare(column) for column in options.columns.values() if not column.isdecimal()}
    for number, line in enumerate(lines[:MAX_TITLE_LINES], 1):
        delimiter = max(DELIMITERS, key=line.count)
        cells = [cell.strip().lstrip("#").strip() for cell in split(line, delimiter)]
        envelope = names.envelope_of(cells)
        fields = {names.field_of(c.removeprefix(envelope)) for c in cells if names.bare(c) != "id"}
        if named:
            is_header = not named.isdisjoint(map(names.bare, cells))
        elif options.columns:
            is_header = any(fields) and not any(map(_is_data, cells))
        else:
            by_id = "id" in map(names.bare, cells) and None not in fields
            # A row of data may have the word "request" too.
            has_request = "request" in fields and len(cells) > 1 and not any(map(_is_data, cells))
            has_target = "object" in fields or has_request
            may_have_one = any(fields) and (
                "object" in map(names.suggested_by, cells)
                or _has_request_lines(lines[number:], delimiter)
            )
            is_header = by_id or has_target or may_have_one
        if not is_header or line.strip() in requests or any(c.startswith("/") for c in cells[:1]):
            continue
        if _JSON_MEMBER.search(line):
            continue  # Between its commas, `"path": "/"` would pass for a column's name.
        if len(cells) == 1 and any(t and " " not in t for t in lines[: number - 1]):
            continue  # an id that happens to be spelt like a header
        return _layout(source, lines, number, delimiter, cells, options)
    if not options.columns or named:
        return None
    number, line = next((n, line) for n, line in enumerate(lines, 1) if line.strip())
    delimiter = max(DELIMITERS + " ", key=lambda d: (d != " " and d in line, line.count(d)))
    cells, rows = split(line, delimiter), [split(row, delimiter) for row in lines[number:]]
    columns = zip(*(row for row in rows if len(row) == len(cells)), strict=True)
    # Words above a column of numbers or paths are a header, though not one that we know.
    if not any(map(_is_data, cells)) and any(all(map(_is_data, column)) for column in columns):
        return _layout(source, lines, number, delimiter, cells, options)
    return _layout(source, lines, number - 1, delimiter, [""] * len(cells), options)


def rows_explained(layout: Layout, lines: Sequence[str]) -> int:
    rows = (split(line, layout.delimiter) for line in lines[layout.first_line - 1 :])
    needed = max(layout.columns.values()) + 1
    return 1 + sum(len(row) >= needed and not any(row[layout.width :]) for row in rows)


def _has_request_lines(lines: Sequence[str], delimiter: str) -> bool:
    cells = split(lines[0], delimiter) if lines else []
    return any(values.are_request_lines([cell], with_version=True) for cell in cells)


def _is_data(cell: str) -> bool:
    return _DATA.match(cell.strip()) is not None


def _layout(
    source: Source,
    lines: Sequence[str],
    number: int,
    delimiter: str,
    cells: list[str],
    options: ReadOptions,
) -> Layout:
    """The data follow line `number`, which is the header unless `cells` are empty."""
    rows = [row for line in lines[number:] if len(row := split(line, delimiter)) == len(cells)]
    own = cells if any(cells) else [f"column {at}" for at in range(1, len(cells) + 1)]
    sample = {name: [row[at] for row in rows] for at, name in enumerate(own) if name}
    try:
        columns = guess.assign(own, sample, options, kind="table", envelope=names.envelope_of(own))
        if not columns.keys() & {"object", "request"}:
            raise ValueError("no column holds the object: name it with --column object=NAME")
    except ValueError as error:
        raise source.error(str(error), number if any(cells) else number + 1) from None
    header = lines[number - 1] if any(cells) else None
    return Layout(delimiter, len(cells), columns, header, number + 1, cells)


def read_table(blocks: Blocks, layout: Layout) -> Iterator[Batch]:
    for first, text in blocks:
        if first < layout.first_line:
            *title, text = text.split("\n", layout.first_line - first)
            first += len(title)
        batch = _regular(first, text, layout) or _line_by_line(first, text, layout)
        batch.semicolons = layout.delimiter == ";"
        yield batch


def _regular(first: int, text: str, layout: Layout) -> Batch | None:
    """Split a block whose every line is one full row, without a Python step per row."""
    delimiter, width, count = layout.delimiter, layout.width, text.count("\n")
    blank = delimiter * (width - 1) + "\n"
    if text.startswith(blank) or "\n" + blank in text or (layout.header or "\0") + "\n" in text:
        return None
    cells = _cells(text, delimiter)
    step = width + 1
    if len(cells) != count * step + 1 or cells[width::step].count("\n") != count:
        return None
    columns = {field: cells[index:-1:step] for field, index in layout.columns.items()}
    return Batch(columns, range(first, first + count))


def _cells(text: str, delimiter: str) -> list[str]:
    """Return all cells of a block, with a line end as one more cell after each row."""
    if '"' not in text:
        return text.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)
    # After a split at the quotes, the odd pieces are quoted text. In the even ones, \0 replaces
    # each delimiter, and \1 marks where a quoted piece was. If each \1 lies between two \0, every
    # quoted piece is a whole cell, and one split at \0 gives all cells.
    pieces = text.split('"')
    outside = "\0" + "\1".join(pieces[::2]).replace(delimiter, "\0").replace("\n", "\0\n\0")
    whole_cells = outside.count("\0\1") == outside.count("\1\0") == (len(pieces) - 1) / 2
    if whole_cells and "\0" not in text and "\1" not in text:
        pieces[::2] = outside[1:].split("\1")
        return "".join(pieces).split("\0")
    record = text.replace("\n", f'{delimiter}"\n"{delimiter}')
    try:
        return next(csv.reader([record], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return []


def _line_by_line(first: int, text: str, layout: Layout) -> Batch:
    lines, at = text.split("\n")[:-1], 0
    rows, numbers, broken = [], [], []
    needed = max(layout.columns.values()) + 1
    while at < len(lines):
        line, number = lines[at], first + at
        at += 1
        if not line.strip(layout.delimiter + ' \t"') or line == layout.header:
            continue
        following = (text + "\n" for text in lines[at - 1 : at + _MAX_RECORD_LINES])
        reader = csv.reader(
            following, delimiter=layout.delimiter, skipinitialspace=True, strict=True
        )
        try:
            cells = next(reader)
        except csv.Error:
            cells = split(line, layout.delimiter) if line.count('"') % 2 == 0 else []
        else:
            if reader.line_num > 1 and len(cells) != layout.width:
                cells = []  # An open quote must not swallow the rows after it.
            else:
                at += reader.line_num - 1
        if len(cells) >= needed and not any(map(str.strip, cells[layout.width :])):
            rows.append(cells)
            numbers.append(number)
        elif not line.startswith("#"):
            cause = f"{len(cells)} fields where {layout.width} are expected"
            broken.append((number, cause if cells else "a quote is not closed"))
    columns = {field: [row[index] for row in rows] for field, index in layout.columns.items()}
    return Batch(columns, numbers, broken)
