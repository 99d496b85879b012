"""What the formats with one request per line share: a row, and the loop that collects rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from equicache._inputs.traces.batch import Batch, Lines

FIELDS = (
    *("object", "client", "method", "status", "size", "host"),
    *("forwarded", "node", "request", "query", "count"),
)
Row = tuple[str | None, ...]  # the first so many of FIELDS; None means "not logged"
Parser = Callable[[str], Row]  # It raises ValueError for a line that it cannot read.
NOT_A_REQUEST: Row = ()


@dataclass(frozen=True)
class Format:
    """A log format's name, and its parser for one line."""

    name: str
    parse: Parser
    fields: str = ""  # if it has named fields: which name was taken for what, for the user
    fit: Callable[[Sequence[str]], Parser] | None = None  # a better parser, from sample requests


def read_lines(lines: Lines, parse: Parser) -> Iterator[Batch]:
    for block in lines:
        rows, numbers, broken, other = [], [], [], 0
        for number, raw in block:
            if not (line := raw.strip()):
                continue
            try:
                row = parse(line)
            except ValueError as error:
                if not line.startswith("#"):
                    broken.append((number, str(error)))
                continue
            if row and not line.startswith("#"):
                rows.append(row)
                numbers.append(number)
            elif not line.startswith("#"):
                other += 1
        yield Batch(columns_of(rows), numbers, broken, other)


def columns_of(rows: Sequence[Row]) -> dict[str, list[str]]:
    columns = {"object": [""] * len(rows)}
    for name, values in zip(FIELDS, zip(*rows, strict=True), strict=False):
        if any(values):
            columns[name] = [value or "" for value in values]
    return columns
