"""Recognises a trace's format: the one that explains the most of its first lines."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import TypeVar

from equicache._inputs.source import Source
from equicache._inputs.traces import logs, names, records
from equicache._inputs.traces.batch import Batch, Blocks, Lines, ReadOptions
from equicache._inputs.traces.delimited import DELIMITERS, find_layout, read_table, rows_explained
from equicache._inputs.traces.logs import NOT_A_REQUEST, Format, Row
from equicache._inputs.traces.wrappers import Unwrapper

SAMPLE_LINES, SAMPLE_CHARS = 1000, 2**20
_SEPARATORS = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}
_HAS_REQUEST = re.compile(r'"[A-Z]+ |^\{')

T = TypeVar("T")
Found = tuple[str, Iterator[Batch]]  # a description, and the rows


@dataclass(frozen=True)
class _Candidate:
    """A format, and how much of the sample it can read."""

    format: Format
    rows: dict[str, Row]  # the lines of the sample that are requests in this format
    count: int
    wrappers: Sequence[str] = ()


def from_blocks(source: Source, blocks: Blocks, options: ReadOptions) -> Found | None:
    """Return None for a file that is empty."""
    first: list[tuple[int, str]] = []
    for block in blocks:
        if first or block[1].strip():  # Leading blank blocks are skipped.
            first.append(block)
        if first and (block[0] - first[0][0] >= SAMPLE_LINES or len(first) * 2**16 >= SAMPLE_CHARS):
            break
    if not first:
        return None
    blocks, skipped = chain(first, blocks), first[0][0] - 1
    text = "".join(text for _, text in first)
    lines = [""] * min(skipped, 1000) + text[: len(text) - 1].split("\n")
    lines = lines[: next(at for at, line in enumerate(lines) if line.strip()) + SAMPLE_LINES]
    numbered: Lines = (enumerate(text.split("\n"), number) for number, text in blocks)
    if any(records.is_directive(line.strip()) for line in lines):
        w3c = _checked(source, lambda: records.W3c(options).format(map(str.strip, lines)))
        return f"{w3c.name}: {w3c.fields}", logs.read_lines(numbered, w3c.parse)
    sample = [line for line in map(str.strip, lines) if line and not line.startswith("#")]
    best = _best(source, sample, options)
    by_names = best is not None and bool(best.format.fields)
    numbers = options.columns and all(column.isdecimal() for column in options.columns.values())
    if not by_names and skipped <= 1000 and not (sample and sample[0].startswith("{")):
        layout = find_layout(source, lines, options, best.rows if best else ())
        if layout and (numbers or not best or rows_explained(layout, lines) >= 0.9 * best.count):
            kind = "a demand table" if "rate" in layout.columns else "a table"
            between = f" with {_SEPARATORS[layout.delimiter]}" if layout.width > 1 else ""
            return f"{kind}{between}: {names.describe(layout.names, layout.columns)}", read_table(
                blocks, layout
            )
    return _read(source, best or _last_resort(source, sample, options), numbered, options)


def from_lines(source: Source, lines: Lines, options: ReadOptions) -> Found | None:
    first: list[tuple[int, str]] = []
    for block in lines:
        first += block
        if len(first) >= SAMPLE_LINES or sum(len(line) for _, line in first) >= SAMPLE_CHARS:
            break
    if not first:
        return None
    sample = [line for _, line in first[:SAMPLE_LINES]]
    best = _best(source, sample, options) or _last_resort(source, sample, options)
    return _read(source, best, chain([first], lines), options)


def _best(source: Source, sample: list[str], options: ReadOptions) -> _Candidate | None:
    """Return the format that reads the most lines.

    In a tie, named fields win, so that a record's own fields beat the text of its message. Next
    comes a format inside a wrapper, or the wrapper would be read as fields of the line.
    """
    unwrap = Unwrapper()
    inner = [*filter(None, map(unwrap, sample))]
    found = (
        [replace(c, wrappers=[*unwrap.seen]) for c in _candidates(source, inner, options)]
        if unwrap.seen
        else []
    )
    bare = _candidates(source, sample, options)
    named = [c for c in bare if c.format.fields]
    return max((c for c in (*named, *found, *bare) if c.count), key=lambda c: c.count, default=None)


def _candidates(source: Source, sample: list[str], options: ReadOptions) -> list[_Candidate]:
    formats = list(logs.FORMATS)
    for name, read in (("JSON", records.json_record), ("key=value pairs", records.pairs_record)):
        own = records.Records(read, sample, options)
        with suppress(ValueError):  # `_read` or `_last_resort` will say what is missing.
            if len(own):
                formats.append(own.format(name))
    return [_try(format_, sample) for format_ in formats]


def _try(format_: Format, sample: list[str]) -> _Candidate:
    rows = {}
    for line in sample:
        with suppress(ValueError):
            if row := format_.parse(line):
                rows[line] = row
    return _Candidate(format_, rows, sum(map(rows.__contains__, sample)))


def _last_resort(source: Source, sample: list[str], options: ReadOptions) -> _Candidate:
    first, unwrap = sample[0] if sample else "#", Unwrapper()
    own = records.Records(records.json_record, map(unwrap, sample), options)
    tabular = 2 * len(own) > len(sample)
    if tabular:
        _checked(source, lambda: own.format("JSON"))
    elif any(not column.isdecimal() for column in options.columns.values()):
        _checked(source, lambda: names.assign([], {}, options, kind="table"))
    for delimiter in DELIMITERS:
        for count, lines in Counter(line.count(delimiter) for line in sample).most_common(1):
            tabular |= bool(count) and lines > 0.8 * len(sample)
    ids = _try(logs.IDS, sample)
    if not tabular and not options.columns and 2 * ids.count >= len(sample):
        return ids
    hint = ""
    if tabular:
        hint = "; if it is a table or JSON, say where the object is with --column object=COLUMN"
    shown = first if len(first) <= 300 else f"{first[:300]}..."
    raise source.error(f"unreadable: the layout is not known{hint}. Its first line is: {shown}")


def _read(source: Source, found: _Candidate, lines: Lines, options: ReadOptions) -> Found:
    format_, parse = found.format, found.format.parse
    if options.columns and not format_.fields:
        raise source.error(
            f"this is {format_.name}, without named columns: leave out --column, or number them"
        )
    rows = list(found.rows.values())
    if format_ is logs.COMMON:
        parse = _with_forwarded(rows)
        rows = [*map(parse, found.rows)]
    present = logs.columns_of(rows)
    fields = format_.fields or _by_position(list(present))
    inside = f" inside {' and '.join(found.wrappers)}" if found.wrappers else ""
    return f"{format_.name}{inside}: {fields}", logs.read_lines(
        lines, _unwrapping(parse) if inside else parse
    )


def _with_forwarded(rows: list[Row]) -> logs.Parser:
    """Return a parser for common logs that finds forwarded addresses, if the sample's are useful.

    `logs.common` returns the rest of the line as its seventh field, and that is what is searched.
    """
    forwarded = [logs.forwarded_in(row[6] or "") or "" for row in rows]
    if not (any(forwarded) and names.tells_more(forwarded, [row[1] or "" for row in rows])):
        return lambda line: logs.common(line)[:6]

    def parse(line: str) -> Row:
        row = logs.common(line)
        return (*row[:6], logs.forwarded_in(row[6] or "")) if row else NOT_A_REQUEST

    return parse


def _unwrapping(parse: logs.Parser) -> logs.Parser:
    unwrap = Unwrapper()

    def parse_inside(line: str) -> Row:
        inner = unwrap(line)
        try:
            return parse(inner) if inner else NOT_A_REQUEST
        except ValueError:
            if inner == line or _HAS_REQUEST.search(inner):
                raise
            return NOT_A_REQUEST  # Other programs write to the same place.

    return parse_inside


def _by_position(fields: list[str]) -> str:
    missing = [field for field in ("client", "method", "status", "size") if field not in fields]
    shown = (
        "the forwarded address as the client" if field == "forwarded" else field for field in fields
    )
    note = f"; missing: {', '.join(missing)}" if missing else ""
    return ", ".join(shown) + note


def _checked(source: Source, make: Callable[[], T]) -> T:
    try:
        return make()
    except ValueError as error:
        raise source.error(str(error)) from None
