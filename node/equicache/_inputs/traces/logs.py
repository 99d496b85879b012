"""Formats with one request per line, and the loop that reads them."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from equicache._inputs.traces.addresses import ADDRESS
from equicache._inputs.traces.batch import Batch, Lines, split_request

FIELDS = (
    "object",
    "client",
    "method",
    "status",
    "size",
    "host",
    "forwarded",
    "node",
    "request",
    "query",
    "count",
)
Row = tuple[str | None, ...]  # the first so many of FIELDS; None means "not logged"
Parser = Callable[[str], Row]  # It raises ValueError for a line that it cannot read.
NOT_A_REQUEST: Row = ()

_COMMON = re.compile(r'(\S+) \S+ \S+ \[[^]]*\] "([A-Z]+ .*?)" (\d{3}) (\d+|-)(?:\s|$)')
_REQUEST = re.compile(r'(?<=\s)"(?=[A-Z]+ )')
_OUTCOME = re.compile(r'"\s+"?(\d{3})"?\s+"?(\d+|-)"?(?:\s|$)')
_BRACKETS = re.compile(r"(?<!\S)\[([^][]*)\]")
_CLOCK = re.compile(r"\d\d:\d\d:\d\d(?![\da-f:])|^[\d.]{9,}$")
_LIST = rf"{ADDRESS}(?:, ?{ADDRESS}){{0,20}}"
_FORWARDED = re.compile(rf'(?:(?<!\S)|(?i:forwarded.for|xff)[=:])(?:"({_LIST})"|({_LIST})$)')
_SQUID = re.compile(r"\d+(?:\.\d+)? +-?\d+ +(\S+) +\w+/(\d{3}) +(\d+|-) +(\S+) +(\S+)")
_TIME_ID_SIZE = re.compile(r"\d+(?:\.\d+)?\s+(\S+)\s+(\d+)(?:\s+-?\d+)*")
_WITH_PORT = r"\[?(?P<client>[^\s\[\]]+)\]?:\d+"
_QUOTED = r'"(?P<request>(?:[^"\\]|\\.)*+)"'
_STATUS, _SIZE = r"(?P<status>\d{1,3}|-1?)", r"\+?(?P<size>\d+|-)"


@dataclass(frozen=True)
class Format:
    """A log format's name, and its parser for one line."""

    name: str
    parse: Parser
    fields: str = ""  # if it has named fields: which name was taken for what, for the user


def common(line: str) -> Row:
    """The common and combined formats, also with more in front of the request or behind it."""
    host = None
    if match := _COMMON.match(line):
        client, request, status, size = match.groups()
    else:
        opening = _REQUEST.search(line)
        start = opening.start() if opening else line.find('"')
        stamps = list(_BRACKETS.finditer(line, 0, max(0, start)))
        if not stamps or not (match := _OUTCOME.search(line, start + 1)):
            raise ValueError("not a common log line")
        stamp = next((found for found in stamps if _CLOCK.search(found[1])), stamps[-1])
        host, client = _host_and_client(line[: stamp.start()])
        request, (status, size) = line[start + 1 : match.start()], match.groups()
    method, target = split_request(request)
    if not target:
        return NOT_A_REQUEST
    return target, client, method, status, size, host, line[match.end() :]


def forwarded_in(rest: str) -> str | None:
    """Return the last address, or list of them, among the fields after a request's size."""
    found: list[tuple[str, str]] = _FORWARDED.findall(rest[-400:])
    if not found:
        return None
    quoted, unquoted = found[-1]
    return quoted or unquoted


def _host_and_client(front: str) -> tuple[str | None, str]:
    """Return the virtual host and the client from `[HOST] CLIENT[, PROXY...] IDENT USER`."""
    words = re.sub(r",\s+", ",", front).split()
    if not words:
        raise ValueError("not a common log line")
    at = len(words) - 3
    if len(words) > 3 and "-" in words[1 : at + 1]:  # The user's name has spaces in it.
        at = words.index("-", 1) - 1
    host = re.sub(":(80|443)$", "", words[at - 1]) if at > 0 else None
    return host, words[max(0, at)]


def _by_pattern(name: str, pattern: str) -> Format:
    compiled = re.compile(pattern)

    def parse(line: str) -> Row:
        if not (match := compiled.match(line)):
            raise ValueError(f"not a line of {name}")
        method, target = split_request(match["request"])
        status = "-" if match["status"].startswith("-") else match["status"]
        return (target, match["client"], method, status, match["size"]) if target else NOT_A_REQUEST

    return Format(name, parse)


def squid(line: str) -> Row:
    if not (match := _SQUID.match(line)):
        raise ValueError("not a Squid log line")
    client, status, size, method, target = match.groups()
    return target, client, method, status, size


def time_id_size(line: str) -> Row:
    if line.lower().split() == ["time", "id", "size"]:
        return NOT_A_REQUEST
    if not (match := _TIME_ID_SIZE.fullmatch(line)):
        raise ValueError("not of the form `time id size`")
    return match[1], None, None, None, match[2]


def one_id(line: str) -> Row:
    if len(line.split()) != 1 or not line.isprintable():
        raise ValueError("not a single id")
    return (line,)


COMMON = Format("a common or combined log", common)
IDS = Format("a list of ids", one_id)
# The stricter ones come first: S3's and Envoy's lines would pass for common ones without a size.
FORMATS = (
    _by_pattern(
        "an S3 access log",
        rf"\S+ \S+ \[[^]]*\] (?P<client>\S+) \S+ \S+ [A-Z0-9_]+\.\S+ \S+ "
        rf"{_QUOTED} {_STATUS} \S+ {_SIZE} ",
    ),
    _by_pattern(
        "an AWS load balancer's log",
        rf"(?:\S+ ){{1,3}}?{_WITH_PORT} \S+ (?:[-\d.]+ ){{3}}{_STATUS} \S+ \d+ {_SIZE} {_QUOTED}",
    ),
    _by_pattern(
        "an HAProxy log",
        rf"(?:\S+: )?{_WITH_PORT} \[[^]]*\] \S+ \S+ [-+\d/]+ {_STATUS} {_SIZE} "
        rf'[^"{{]*+(?:{{[^}}]*+}} )*+{_QUOTED}',
    ),
    _by_pattern(
        "an Envoy log",
        rf'\[[^]]*\] {_QUOTED} {_STATUS} [A-Z,-]+ (?:[^"]*? )??'
        rf'\d+ {_SIZE} \d+ (?:\d+|-) "(?P<client>[^"]*)"',
    ),
    COMMON,
    Format("a Squid log", squid),
    Format("`time id size`", time_id_size),
)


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
