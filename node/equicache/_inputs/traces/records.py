"""Logs that name their fields: in each line, in a W3C directive, or in a `--log-format`."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import msgspec

from equicache._inputs.traces import guess, names, values
from equicache._inputs.traces.batch import ReadOptions
from equicache._inputs.traces.log_format import LogFormat
from equicache._inputs.traces.rows import FIELDS, NOT_A_REQUEST, Format, Row

Record = dict[str, str]
MAX_DEPTH = 8  # of the nested names that are looked at
_MAX_SHAPES = 1024
_MAX_SAMPLED_NAMES = 512  # The values of rarer names are not looked at.
_STATUS = FIELDS.index("status")
_PAIR = re.compile(r'(?<!\S)([\w.-]{1,80})=(?:"((?:[^"\\]|\\.)*+)"?|(\S*))')
_W3C_CELL = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S+)')


def json_record(line: str) -> Record:
    try:
        nested: dict[str, Any] = msgspec.json.decode(line, type=dict)
    except (msgspec.DecodeError, RecursionError):
        raise ValueError("not a JSON object") from None
    if str(nested.get("logger")).startswith("http.log.error"):
        return {}  # Caddy logs such a request a second time.
    return flattened(nested)


def flattened(nested: dict[str, Any], prefix: str = "", depth: int = MAX_DEPTH) -> Record:
    record = {}
    for key, value in nested.items():
        if type(value) is str:
            record[prefix + key] = value
        elif isinstance(value, dict):
            record |= flattened(value, f"{prefix}{key}.", depth - 1) if depth else {}
        elif isinstance(value, list):  # of a header's lines, say
            if value and isinstance(value[0], str | int):
                record[prefix + key] = str(value[0])
        elif value is not None:
            record[prefix + key] = str(value)
    return record


def pairs_record(line: str) -> Record:
    """`key=value` pairs, or LTSV's `key:value` between tabs."""
    cells = [cell.partition(":") for cell in line.split("\t")]
    if len(cells) > 1 and all(
        colon and key.replace("-", "_").isidentifier() for key, colon, _ in cells
    ):
        return {key: value for key, _, value in cells}
    if not _PAIR.match(line) or len(found := _PAIR.findall(line)) < 2:
        raise ValueError("not key=value pairs")
    return {key: quoted or plain for key, quoted, plain in found}


class Records:
    """Parses lines of named fields.

    Records need not be alike, so each set of names gets its own plan: the name for each field.
    """

    def __init__(
        self, read: Callable[[str], Record], lines: Iterable[str], options: ReadOptions
    ) -> None:
        self._read, self._options = read, options
        self._chosen = {names.bare(column) for column in options.columns.values()}
        self._matters: dict[str, bool] = {}
        self._plans: dict[tuple[str, ...], Sequence[str | None]] = {}
        self._records = []
        for line in lines:
            with suppress(ValueError):
                self._records.append(read(line))
        counts = Counter(name for record in self._records for name in record)
        self._names = list(counts)
        self._envelope = names.envelope_of(self._names)
        # Other messages of the server may use the same names for other things.
        targets = {name for name in counts if self._field_of(name) in ("object", "request")}
        requests = [r for r in self._records if not targets.isdisjoint(r)] or self._records
        self._sample = {
            name: [record.get(name, "") for record in requests]
            for name, _ in counts.most_common(_MAX_SAMPLED_NAMES)
        }
        self._has_status = any(plan and plan[_STATUS] for plan in map(self._plan, self._records))

    def __len__(self) -> int:
        return len(self._records)

    def format(self, name: str) -> Format:
        """Raises ValueError if a column that was asked for is in none of the first records."""
        self._assign(self._names, self._sample, self._options)
        plans = Counter(tuple(plan) for plan in map(self._plan, self._records) if plan)
        taken = {
            field: self._names.index(key)
            for plan, _ in reversed(plans.most_common())
            for field, key in zip(FIELDS, plan, strict=True)
            if key is not None
        }
        return Format(name, self._parse, guess.describe(self._names, taken))

    def _parse(self, line: str) -> Row:
        record = self._read(line)
        plan = self._plan(record)
        # Where requests have a status, a record without one is some other message of the server.
        if not plan or (self._has_status and not plan[_STATUS]):
            return NOT_A_REQUEST
        return tuple(map(record.get, plan))  # type: ignore[arg-type]

    def _plan(self, record: Record) -> Sequence[str | None]:
        """Return the record's name for each of FIELDS, or nothing if it names no object."""
        shape = tuple(filter(self._wanted, record))
        if (plan := self._plans.get(shape)) is None:
            if len(self._plans) >= _MAX_SHAPES:
                self._plans.clear()
            present = {*map(names.bare, shape)}
            chosen = {f: c for f, c in self._options.columns.items() if names.bare(c) in present}
            options = replace(self._options, columns=chosen)
            sample = {name: [record[name]] for name in shape} | self._sample
            taken = self._assign(shape, sample, options)
            named = (
                taken.keys() & {"object", "request"}
                and "object" not in self._options.columns.keys() - chosen.keys()
            )
            plan = self._plans[shape] = (
                [shape[taken[f]] if f in taken else None for f in FIELDS] if named else ()
            )
        return plan

    def _wanted(self, name: str) -> bool:
        if (matters := self._matters.get(name)) is None:
            if len(self._matters) >= 16 * _MAX_SHAPES:
                self._matters.clear()
            sample = self._sample.get(name, ())
            matters = self._matters[name] = (
                guess.field_for(name.removeprefix(self._envelope), sample) is not None
                or values.have_queries(sample)
                or values.look_like("client", sample)
                or names.bare(name) in self._chosen
            )
        return matters

    def _field_of(self, name: str) -> str | None:
        return names.field_of(name.removeprefix(self._envelope))

    def _assign(
        self, header: Sequence[str], sample: guess.Sample, options: ReadOptions
    ) -> dict[str, int]:
        return guess.assign(header, sample, options, kind="json", envelope=self._envelope)


class W3c:
    """The W3C extended format of IIS and CloudFront. Its fields may change within a file."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._names: list[str] = []
        self._places: list[int | None] | None = None
        self._sample: guess.Sample = {}

    def format(self, lines: Sequence[str]) -> Format:
        """Raises ValueError if the first directive does not suit the options."""
        directive = next(line for line in lines if is_directive(line))
        own = directive[8:].split()
        rows = (_w3c_cells(line, len(own)) for line in lines if not line.startswith("#"))
        self._sample = _by_name(own, [row for row in rows if len(row) == len(own)])
        return Format("a W3C log", self._parse, guess.describe(own, self._assign(own)))

    def _assign(self, own: list[str]) -> dict[str, int]:
        taken = guess.assign(own, self._sample, self._options, kind="log")
        if not taken.keys() & {"object", "request"}:
            raise ValueError("#Fields names no target: give --column object=FIELD")
        return taken

    def _parse(self, line: str) -> Row:
        if line.startswith("#"):
            if is_directive(line):
                self._names, self._places = line[8:].split(), None
                self._places = [*map(self._assign(self._names).get, FIELDS)]
            return NOT_A_REQUEST
        cells = _w3c_cells(line, len(self._names))
        if len(cells) != len(self._names):
            raise ValueError(f"{len(cells)} fields where #Fields names {len(self._names)}")
        if self._places is None:
            raise ValueError("#Fields lacks a column that is needed")
        return tuple(None if at is None else cells[at] for at in self._places)


def is_directive(line: str) -> bool:
    return line[:8].lower() == "#fields:"


def _w3c_cells(line: str, expected: int) -> list[str]:
    if '"' in line:
        quoted = [a.replace('""', '"') or b for a, b in _W3C_CELL.findall(line)]
        if len(quoted) == expected:
            return quoted
    return line.split("\t") if "\t" in line else line.split()


def _by_name(header: Sequence[str], rows: Sequence[Sequence[str]]) -> guess.Sample:
    return dict(zip(header, zip(*rows, strict=True), strict=False))


def stated_format(layout: LogFormat, lines: Iterable[str], options: ReadOptions) -> Format:
    """Return the format of `--log-format`. Raises ValueError if no variable is the target."""
    rows = []
    for line in lines:
        with suppress(ValueError):
            rows.append(layout.cells(line))
    # Of a variable that is logged twice the last counts, as it must in `%s %>s`.
    header = [
        f"{n} (again)" if n in layout.names[at:] else n for at, n in enumerate(layout.names, 1)
    ]
    numbers = {written: str(at) for at, written in reversed([*enumerate(layout.written, 1)])}
    options = replace(options, columns={f: numbers.get(c, c) for f, c in options.columns.items()})
    taken = guess.assign(header, _by_name(header, rows), options, kind="stated")
    if not taken.keys() & {"object", "request"}:
        raise ValueError(
            "the log format has no target: it needs $request, $request_uri or $uri, or else %r or "
            "%U. --column object=NAME takes another variable"
        )
    places = [taken.get(field) for field in FIELDS]

    def parse(line: str) -> Row:
        cells = layout.cells(line)
        return tuple([None if at is None else cells[at] for at in places])

    return Format("the given log format", parse, guess.describe(header, taken))
