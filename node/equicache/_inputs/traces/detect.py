"""Recognises a trace's format: the one that explains the most of its first lines."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import TypeVar

from equicache._inputs.source import Source
from equicache._inputs.traces import guess, logs, records
from equicache._inputs.traces.batch import Blocks, Found, Lines, ReadOptions, Remedy
from equicache._inputs.traces.delimited import (
    DELIMITERS,
    Layout,
    find_layout,
    read_table,
    rows_explained,
)
from equicache._inputs.traces.log_format import LogFormat
from equicache._inputs.traces.rows import NOT_A_REQUEST, Format, Parser, Row, columns_of, read_lines
from equicache._inputs.traces.wrappers import STRUCTURED, Unwrapper

SAMPLE_LINES, SAMPLE_CHARS = 1000, 2**20
_SEPARATORS = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}
_RECORDS = {"JSON": records.json_record, "key=value pairs": records.pairs_record}
_HAS_REQUEST = re.compile(r'"[A-Z]+ ')

T = TypeVar("T")


@dataclass(frozen=True)
class _Candidate:
    """A format, and how much of the sample it can read."""

    format: Format
    requests: list[str]  # the lines of the sample that are requests in this format
    wrappers: Sequence[str] = ()
    wanted: Callable[[str], bool] | None = None  # as for an Unwrapper

    @property
    def count(self) -> int:
        return len(self.requests)

    @property
    def tells_outcomes(self) -> bool:
        """Whether its rows have more than a target: a method or a status."""
        fields = columns_of([*map(self.format.parse, self.requests[:1])])
        return not fields.keys().isdisjoint(("method", "status", "request"))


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
    sample = [line for line in map(str.strip, lines) if line and not line.startswith("#")]
    if options.log_format is not None:
        start = next((n for n, line in enumerate(lines, 1) if [line.strip()] == sample[:1]), None)
        return _read(source, _stated(source, sample, start, options), numbered, options)
    if any(records.is_directive(line.strip()) for line in lines):
        w3c = _checked(source, lambda: records.W3c(options).format([*map(str.strip, lines)]))
        return Found(f"{w3c.name}: {w3c.fields}", read_lines(numbered, w3c.parse), Remedy.COLUMN)
    best = _guessed(sample, options)
    by_names = best is not None and bool(best.format.fields) and "a table" not in best.wrappers
    if not by_names and skipped <= 1000 and not (sample and sample[0].startswith("{")):
        layout = find_layout(source, lines, options, set(best.requests if best else ()))
        if layout and _is_a_table(layout, lines, best, options):
            kind = "a demand table" if "rate" in layout.columns else "a table"
            between = f" with {_SEPARATORS[layout.delimiter]}" if layout.width > 1 else ""
            fields = guess.describe(layout.names, layout.columns)
            return Found(f"{kind}{between}: {fields}", read_table(blocks, layout), Remedy.COLUMN)
    return _read(source, best or _last_resort(source, sample, options), numbered, options)


def _is_a_table(
    layout: Layout, lines: Sequence[str], rival: _Candidate | None, options: ReadOptions
) -> bool:
    if not rival or (options.columns and all(map(str.isdecimal, options.columns.values()))):
        return True
    if "a table" in rival.wrappers and not options.columns:
        return guess.outweigh_log_lines(layout.names, layout.columns) or not rival.tells_outcomes
    return rows_explained(layout, lines) >= 0.9 * rival.count


def are_log_lines(cells: Sequence[str]) -> bool:
    """Say whether a column has requests of its own, with a method or a status."""
    best = _guessed([*cells], ReadOptions())
    return best is not None and best.tells_outcomes


def from_lines(source: Source, lines: Lines, options: ReadOptions) -> Found | None:
    first: list[tuple[int, str]] = []
    for block in lines:
        first += block
        if len(first) >= SAMPLE_LINES or sum(len(line) for _, line in first) >= SAMPLE_CHARS:
            break
    if not first:
        return None
    sample = [line for _, line in first[:SAMPLE_LINES]]
    if options.log_format is not None:
        best: _Candidate | None = _stated(source, sample, first[0][0], options)
    else:
        best = _guessed(sample, options)
    return _read(
        source, best or _last_resort(source, sample, options), chain([first], lines), options
    )


def _best(
    sample: list[str],
    formats: Callable[[list[str]], list[Format]],
    wanted: Callable[[str], bool] | None = None,
) -> _Candidate | None:
    """Return the format that reads the most lines, with or without their wrappers.

    In a tie the one inside the wrappers wins, or they would be read as fields of the line.
    """
    unwrap = Unwrapper(wanted)
    peeled = [(line, unwrap(line)) for line in sample]
    found = [_try(format_, sample) for format_ in formats(sample)]
    if unwrap.seen:
        structured = not unwrap.seen.keys().isdisjoint(STRUCTURED)
        inner = [own for line, own in peeled if own and not (structured and own == line)]
        wrapped = [
            replace(_try(own, inner), wrappers=[*unwrap.seen], wanted=wanted)
            for own in formats(inner)
        ]
        if structured and any(own.tells_outcomes for own in wrapped):
            # An envelope's own `path` is in every record, also in those that hold no request.
            found = [own for own in found if own.tells_outcomes]
        found = [*wrapped, *found]
    return max((own for own in found if own.count), key=lambda own: own.count, default=None)


def _guessed(sample: list[str], options: ReadOptions) -> _Candidate | None:
    def named(lines: list[str]) -> list[Format]:
        found = []
        for name, read in _RECORDS.items():
            own = records.Records(read, lines, options)
            with suppress(ValueError):  # `_read` or `_last_resort` will say what is missing.
                if len(own):
                    found.append(own.format(name))
        return found

    # The columns that the user has named count, even if another holds a whole log line.
    chosen = _best(sample, named) if options.columns else None
    # Named fields come first, so that in a tie a record's own beat the text of its message.
    return chosen or _best(sample, lambda lines: [*named(lines), *logs.FORMATS])


def _try(format_: Format, sample: list[str]) -> _Candidate:
    requests = []
    for line in sample:
        with suppress(ValueError):
            if format_.parse(line):
                requests.append(line)
    return _Candidate(format_, requests)


def _stated(
    source: Source, sample: list[str], start: int | None, options: ReadOptions
) -> _Candidate:
    """Return the format of `--log-format`. `start` is the number of the sample's first line."""
    layout = _checked(source, lambda: LogFormat(options.log_format or ""))

    def formats(lines: list[str]) -> list[Format]:
        return [_checked(source, lambda: records.stated_format(layout, lines, options))]

    def addresses(wanted: Callable[[str], bool]) -> int:
        return sum(map(layout.finds_an_address, map(Unwrapper(wanted), sample)))

    # A line may match with its wrapper still on, as a variable can take in several words. Its
    # client is then no address, so the wrappers come off until it is one.
    swallows = addresses(layout.finds_an_address) > 2 * addresses(layout.matches)
    if best := _best(sample, formats, layout.finds_an_address if swallows else layout.matches):
        return best
    first = sample[0] if sample else "#"
    raise source.error(
        f"the log format matches neither this line nor the next {max(0, len(sample) - 1):,}: "
        f"{layout.mismatch(first)}. The line is: {_shortened(first)}",
        start,
    )


def _shortened(line: str) -> str:
    return line if len(line) <= 300 else f"{line[:300]}..."


def _last_resort(source: Source, sample: list[str], options: ReadOptions) -> _Candidate:
    first, unwrap = sample[0] if sample else "#", Unwrapper()
    own = records.Records(records.json_record, map(unwrap, sample), options)
    tabular = 2 * len(own) > len(sample)
    if tabular:
        _checked(source, lambda: own.format("JSON"))
    elif any(not column.isdecimal() for column in options.columns.values()):
        _checked(source, lambda: guess.assign([], {}, options, kind="table"))
    for delimiter in DELIMITERS:
        for count, lines in Counter(line.count(delimiter) for line in sample).most_common(1):
            tabular |= bool(count) and lines > 0.8 * len(sample)
    ids = _try(logs.IDS, sample)
    if not tabular and not options.columns and 2 * ids.count >= len(sample):
        return ids
    hint = "state it with --log-format, as your server's configuration has it"
    if tabular:
        column = "say where the object is with --column object=COLUMN"
        hint = f"if it is a table or JSON, {column}; or else {hint}"
    raise source.error(
        f"unreadable: the layout is not known; {hint}. Its first line is: {_shortened(first)}"
    )


def _read(source: Source, found: _Candidate, lines: Lines, options: ReadOptions) -> Found:
    format_ = found.format
    if options.columns and not format_.fields:
        raise source.error(
            f"this is {format_.name}, without named columns: leave out --column, number them, "
            "or state the layout with --log-format"
        )
    parse = format_.fit(found.requests) if format_.fit else format_.parse
    fields = format_.fields
    if not fields:
        present = columns_of([*filter(None, map(parse, found.requests))])
        fields = _by_position([field for field in present if field not in options.ignored])
    inside = f" inside {' and '.join(found.wrappers)}" if found.wrappers else ""
    if inside:
        parse = _unwrapping(parse, found)
    remedy = Remedy.COLUMN if format_.fields else Remedy.FORMAT
    if options.log_format is not None:
        remedy = Remedy.VARIABLE
    return Found(f"{format_.name}{inside}: {fields}", read_lines(lines, parse), remedy)


def _unwrapping(parse: Parser, found: _Candidate) -> Parser:
    """Other programs write to the same place. Their lines are left out, and are no errors."""
    unwrap = Unwrapper(found.wanted)
    structured = any(name in STRUCTURED for name in found.wrappers)

    def parse_inside(line: str) -> Row:
        inner = unwrap(line)
        try:
            return parse(inner) if inner else NOT_A_REQUEST
        except ValueError:
            is_broken_record = inner.startswith("{") and not inner.endswith("}")
            if (inner == line and not structured) or is_broken_record or _HAS_REQUEST.search(inner):
                raise
            return NOT_A_REQUEST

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
