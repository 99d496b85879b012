"""Takes log lines out of what syslog, containers, log shippers and exports put around them."""

import json
import re
from collections.abc import Callable, Collection
from contextlib import suppress

import msgspec

from equicache._inputs.source import MAX_LINE_CHARS, Source
from equicache._inputs.traces.batch import Blocks, Lines
from equicache._inputs.traces.delimited import DELIMITERS, split
from equicache._inputs.traces.names import describe_a_request, field_of, outweigh_a_log_line
from equicache._inputs.traces.records import Record, flattened, pairs_record

_STAMP = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[\d.,]*(?:Z|[+-]\d\d:?\d\d)?"
_PREFIXES = {
    "Kubernetes": rf"{_STAMP} std(?:out|err) (?:F|(P))(?: |$)|\[pod/[^]\s]+\] ",
    "syslog": (
        rf"<\d+>1 (?:\S+ ){{5}}(?:-|(?:\[[^]]*\])+) "
        rf"|(?:<\d+>)?(?:[A-Z][a-z]{{2}} [ \d]?\d \d\d:\d\d:\d\d[\d.]*|{_STAMP}) "
        r"(?:\S+ )?[^\s:\"]+: "
    ),
    "Compose": r"[\w.@-]+ +\| ",
    "a table": r'(?:[^\t{]*+\t)++(?=\{")',
    "a timestamp": rf"{_STAMP}\s+",
}
_PATTERNS = {name: re.compile(pattern) for name, pattern in _PREFIXES.items()}
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
# What shows that a value is a log line, the surest first.
_SIGNS: tuple[Callable[[str], object], ...] = (
    re.compile(r'"[A-Z]+ \S+ HTTP/').search,
    re.compile(r"[\d.]+ +-?\d+ \S+ \w+/\d{3} ").match,  # Squid's result and status
    re.compile(r'"[A-Z]+ (?:/|http)').search,
    re.compile(r'\{\s*"|(?<!\S)(?:path|uri|url|request)=\S++ +\w+=').search,  # a record of its own
)
STRUCTURED = ("JSON", "key=value pairs", "a table")  # the envelopes that have fields of their own
_MAX_LAYERS = 4
_DOCKER_SPLIT_CHARS = 2**14  # Docker splits longer lines.
_BETWEEN = re.compile(r"[\s,\[\]]*")


class Unwrapper:
    """Strips the wrappers from each line in turn.

    If a wrapper has split a long line, the earlier pieces give "", and the last the whole line.
    """

    def __init__(self, wanted: Callable[[str], bool] | None = None) -> None:
        """`wanted` knows the lines inside, if the user has stated their layout."""
        self._wanted = wanted
        self.seen: dict[str, None] = {}  # the wrappers, outermost first
        self._pending = ""

    def __call__(self, line: str) -> str:
        line = _COLOUR.sub("", line) if "\x1b" in line else line
        for _ in range(_MAX_LAYERS):
            if self._wanted and self._wanted(line):
                break
            name, inner, cut = _peel(line, self._wanted)
            if name is None:
                break
            self.seen[name] = None
            if cut and len(self._pending) < MAX_LINE_CHARS:
                self._pending += inner
                return ""
            line, self._pending = (self._pending + inner).strip(), ""
        return line


def _peel(line: str, wanted: Callable[[str], bool] | None) -> tuple[str | None, str, bool]:
    """Return the outer wrapper's name, what is inside, and whether more of that will follow."""
    if line.startswith("{"):
        try:
            record = msgspec.json.decode(line, type=dict)
        except (msgspec.DecodeError, RecursionError):
            return None, line, False
        if isinstance(body := record.get("log"), str) and "stream" in record:
            return "Docker", body, len(body) >= _DOCKER_SPLIT_CHARS and body[-1] != "\n"
        inner = _inside(flattened(record), wanted)
        return ("JSON", inner, False) if inner else (None, line, False)
    # A table doubles the quotes of a line that it holds, and key=value pairs escape them.
    if '""' in line or wanted:
        for delimiter in DELIMITERS:
            cells = [cell for cell in split(line, delimiter) if cell != line]
            inner = _log_line(cells, wanted)
            if inner and inner.replace('"', '""') in line:
                return "a table", inner, False
    if '\\"' in line:
        with suppress(ValueError):
            if inner := _inside(
                {k: v.replace('\\"', '"') for k, v in pairs_record(line).items()}, wanted
            ):
                return "key=value pairs", inner, False
    for name, pattern in _PATTERNS.items():
        if match := pattern.match(line):
            return name, line[match.end() :], bool(match.lastindex)
    return None, line, False


def _inside(record: Record, wanted: Callable[[str], bool] | None) -> str | None:
    """Return the log line in a record, whatever its key, unless the record is itself a request."""
    inner = _log_line(record.values(), wanted)
    if inner is None or wanted:
        return inner
    # A `path` that a logged request does not have is that of the log file.
    is_logged = _SIGNS[0](inner)
    own = [
        n for n, v in record.items() if not (is_logged and n.lower() == "path" and v not in inner)
    ]
    if is_logged and not outweigh_a_log_line({*map(field_of, own)}):
        return inner
    return None if describe_a_request(own) else inner


def _log_line(values: Collection[str], wanted: Callable[[str], bool] | None = None) -> str | None:
    for test in (wanted, *_SIGNS) if wanted else _SIGNS:
        for value in filter(test, values):
            return value
    return None


def is_log_line(value: str) -> bool:
    return _log_line([value]) is not None


def json_elements(source: Source, pieces: Blocks) -> Lines:
    """Yield each object of a JSON array, or of a run of indented ones, as one line."""
    decode, text, number = json.JSONDecoder(parse_int=str).raw_decode, "", 1
    for _, piece in pieces:
        text, at, lines = text + piece, 0, []
        while True:
            start = _BETWEEN.match(text, at).end()  # type: ignore[union-attr]
            number, at = number + text.count("\n", at, start), start
            try:
                at = decode(text, start)[1] if text.startswith("{", start) else start
            except (ValueError, RecursionError):
                break
            if at == start:
                break
            lines.append((number, text[start:at].replace("\n", " ")))
            number += text.count("\n", start, at)
        text = text[at:]
        if len(text) > MAX_LINE_CHARS or text[:1] not in ("", "{"):
            raise source.error(
                f"not a JSON object of at most {MAX_LINE_CHARS:,} characters", number
            )
        yield lines
    if text:
        raise source.error("the JSON is cut short, or is not valid", number)
