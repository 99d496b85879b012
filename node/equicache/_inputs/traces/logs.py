"""The log formats that are known by the places of their fields."""

import re

from equicache._inputs.traces.batch import split_request
from equicache._inputs.traces.common_log import COMMON
from equicache._inputs.traces.rows import NOT_A_REQUEST, Format, Row

_SQUID = re.compile(r"\d+(?:\.\d+)? +-?\d+ +(\S+) +\w+/(\d{3}) +(\d+|-1?) +(\S+) +(\S+)")
_TIME_ID_SIZE = re.compile(r"\d+(?:\.\d+)?\s+(\S+)\s+(\d+|-1)(?:\s+-?\d+)*")
_WITH_PORT = r"\[?(?P<client>[^\s\[\]]+)\]?:\d+"
_QUOTED = r'"(?P<request>(?:[^"\\]|\\.)*+)"'
_STATUS, _SIZE = r"(?P<status>\d{1,3}|-1?)", r"\+?(?P<size>\d+|-1?)"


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
