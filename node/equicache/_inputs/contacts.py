"""Contact traces: a `time,a,b` table, SocioPatterns' lists, and the ONE simulator's events."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from equicache._inputs import numbers
from equicache._inputs.source import Source
from equicache._inputs.traces.delimited import DELIMITERS, MAX_TITLE_LINES, header_name, split

Contact = tuple[float, str, str]  # when it began, and the two ids in order
_BADGE_PERIOD_S = 20  # SocioPatterns repeats a row this often while a contact lasts.
_COMMENT = re.compile(r'[ "]*(%|#(?!N/A\b|[A-Z/0]+[!?]))')  # but not a spreadsheet's #DIV/0!
_TIME = re.compile(r"[-+]?[.,]?\d[\d.,' \u00a0\u202f\u2019]*([eE][-+]?\d+)?")
_MESSAGE_EVENTS = ("C", "S", "DE", "A", "DR", "R")  # the ONE's other lines
_FORMATS = (
    'a contact trace needs the columns time, a and b, or rows like "TIME A B [CLASS_A CLASS_B]" '
    '(SocioPatterns) or "TIME CONN A B up" (the ONE)'
)


@dataclass
class ContactTrace:
    """The contacts in one file, and what it says about the members."""

    source: Source
    contacts: list[Contact] = field(default_factory=list)
    first_lines: dict[str, int] = field(default_factory=dict)  # of each id
    classes: dict[str, str] = field(default_factory=dict)  # of each id, where the trace has them

    def pair(self, a: str, b: str, line: int) -> tuple[str, str]:
        """Note two ids that meet, and return them in order."""
        if not a or not b:
            raise self.source.error("a contact needs a time and two members", line)
        if a == b:
            raise self.source.error(f"{a!r} cannot meet itself", line)
        for name in (a, b):
            self.first_lines.setdefault(name, line)
        return min(a, b), max(a, b)


@dataclass(frozen=True)
class _Row:
    """One line of a SocioPatterns or ONE file."""

    line: int
    time: float
    cells: Sequence[str]  # those after the time


def read_contacts(source: Source) -> ContactTrace:
    """Read any of the formats. For SocioPatterns and the ONE, the first contact is at time 0."""
    lines = source.text().split("\n")
    trace = ContactTrace(source)
    if any(map(str.strip, lines)) and not _read_table(trace, lines):
        rows = list(_published_rows(source, lines))
        read = _read_events if any(row.cells[0] == "CONN" for row in rows) else _read_badges
        read(trace, sorted(rows, key=lambda row: row.time))
        first = min(trace.contacts, default=(0.0,))[0]
        trace.contacts = [(time - first, a, b) for time, a, b in trace.contacts]
    if not trace.contacts:
        raise source.error("the contact trace is empty")
    return trace


def _read_table(trace: ContactTrace, lines: Sequence[str]) -> bool:
    """Read a `time,a,b` table into `trace`. Return False if the file has no such header."""
    for header in lines[:MAX_TITLE_LINES]:
        delimiter = max(DELIMITERS, key=header.count)
        cells = [header_name(cell) for cell in split(header, delimiter)]
        if {"time", "a", "b"} <= set(cells):
            break
    else:
        return False
    columns = [cells.index(name) for name in ("time", "a", "b")]
    start = lines.index(header) + 1
    for number, line in enumerate(lines[start:], start + 1):
        if not line.strip(delimiter + ' "') or _COMMENT.match(line):
            continue
        cells = split(line, delimiter)
        if len(cells) <= max(columns):
            raise trace.source.error("a contact needs a time and two members", number)
        when, a, b = (cells[column].strip() for column in columns)
        time = _time(trace.source, when, delimiter, number)
        trace.contacts.append((time, *trace.pair(a, b, number)))
    return True


def _published_rows(source: Source, lines: Sequence[str]) -> Iterator[_Row]:
    """Yield the rows after any title or header. Cells are split at blanks or a CSV delimiter."""
    delimiter = None
    for number, line in enumerate(lines, 1):
        if not line.strip(DELIMITERS + ' "') or _COMMENT.match(line):
            continue
        delimiter = delimiter or next((d for d in "\t;|, " if _is_row(_cells(line, d))), None)
        if delimiter is None:
            if number < MAX_TITLE_LINES:
                continue
            break
        cells = _cells(line, delimiter)
        if len(cells) < 3:
            cells = line.split()  # Some files mix tabs and spaces.
        if len(cells) < 3:
            raise source.error("a contact needs a time and two members", number)
        yield _Row(number, _time(source, cells[0], delimiter, number), cells[1:])
    if delimiter is None:
        raise source.error(_FORMATS, line=1)


def _cells(line: str, delimiter: str) -> list[str]:
    cells = line.split() if delimiter == " " else [c.strip() for c in split(line, delimiter)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_row(cells: Sequence[str]) -> bool:
    """Tell a row from a title.

    A row with a damaged time still counts, so that it gets an error and is not silently skipped.
    """
    if len(cells) < 3:
        return False
    has_time = _TIME.fullmatch(cells[0]) is not None
    has_ids = cells[1].isdigit() and cells[2].isdigit()
    if cells[1] in ("CONN", *_MESSAGE_EVENTS):
        return has_time or cells[-1] in ("up", "down")
    if len(cells) in (3, 5):  # SocioPatterns' widths, without and with classes
        return has_time or has_ids
    return has_time and has_ids


def _time(source: Source, text: str, delimiter: str, line: int) -> float:
    try:
        return numbers.amount(text, semicolons=delimiter == ";")
    except ValueError as error:
        raise source.error(f"the time {error}", line) from None


def _read_badges(trace: ContactTrace, rows: Sequence[_Row]) -> None:
    """Read SocioPatterns' rows. Consecutive sightings of a pair are one contact."""
    last_seen: dict[tuple[str, str], float] = {}
    for row in rows:
        if len(row.cells) not in (2, 4) or not all(row.cells):
            raise trace.source.error(
                'a row must be "TIME A B" or "TIME A B CLASS_A CLASS_B"', row.line
            )
        a, b, *classes = row.cells
        pair = trace.pair(a, b, row.line)
        for name, kind in zip((a, b), classes, strict=False):
            if (known := trace.classes.setdefault(name, kind)) != kind:
                raise trace.source.error(f"{name!r} is of class {known!r} and {kind!r}", row.line)
        if pair not in last_seen or row.time - last_seen[pair] > _BADGE_PERIOD_S:
            trace.contacts.append((row.time, *pair))
        last_seen[pair] = row.time


def _read_events(trace: ContactTrace, rows: Sequence[_Row]) -> None:
    """Read the ONE's events. Simultaneous links over several interfaces are one contact."""
    linked: dict[tuple[str, str], set[str]] = {}
    for row in rows:
        event, *cells = row.cells
        if event in _MESSAGE_EVENTS:
            continue
        if event != "CONN" or len(cells) not in (3, 4) or cells[2].lower() not in ("up", "down"):
            raise trace.source.error('a row must be "TIME CONN A B up" or "... down"', row.line)
        pair = trace.pair(cells[0], cells[1], row.line)
        interface = "".join(cells[3:])
        interfaces = linked.setdefault(pair, set())
        if cells[2].lower() == "down":
            interfaces.discard(interface)
            continue
        if not interfaces:
            trace.contacts.append((row.time, *pair))
        interfaces.add(interface)
