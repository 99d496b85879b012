"""What the values of each field look like. A guess about a column must fit its sample."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise

from equicache._inputs import numbers
from equicache._inputs.traces.addresses import is_address

Values = Sequence[str]
# HTTP's and WebDAV's methods, and the operations of key-value caches.
_METHOD = (
    "GET|HEAD|POST|PUT|DELETE|CONNECT|OPTIONS|TRACE|PATCH|PURGE|PROPFIND|PROPPATCH|REPORT|MKCOL|"
    "COPY|MOVE|LOCK|UNLOCK|GETS|SET|ADD|REPLACE|CAS|APPEND|PREPEND|INCR|DECR|DEL|TOUCH"
)
_is_method = re.compile(rf"(?:{_METHOD})(?:_[A-Z]+)?", re.IGNORECASE).fullmatch
_is_request_line = re.compile(
    rf'"?[A-Z]+ \S+ HTTP/[\d.]+"?|(?:{_METHOD}) (?:/|https?:)\S*'
).fullmatch
_starts_as_request = re.compile(r'"?[A-Z]+ \S|/|http').match
# The seconds of a time of day, or those since 1970.
_SECONDS = re.compile(r"\d\d:\d\d:(\d\d(?:\.\d+)?)(?![\d:])|^(\d{9,19}(?:\.\d+)?)$")


def _is_number(value: str) -> bool:
    try:
        numbers.amount(value.removeprefix("-"), semicolons=True)
    except ValueError:
        return bool(re.fullmatch(r"[\d.,]+", value))  # ambiguous, such as 1,234
    return True


def _is_status(value: str) -> bool:
    try:  # Its reason may follow, as in "200 OK".
        return 100 <= numbers.amount(value.partition(" ")[0], whole=True) < 600
    except ValueError:
        return False


_TESTS: dict[str, Callable[[str], object]] = {
    "request": _starts_as_request,  # Some shippers put only the target there.
    "method": _is_method,
    "status": _is_status,
    "size": _is_number,
    "count": _is_number,
    "client": is_address,
    "object": lambda value: value.startswith(("/", "http")),
    "query": lambda value: "=" in value,
}
_MOSTLY = 0.8  # of the steps; a busy server logs its requests slightly out of order
_FEWEST_STEPS = 3
_LITTLE = 1.2  # the factor between the greatest and the least of numbers that hardly differ


def given(values: Values) -> list[str]:
    """Return the values that are not blank."""
    return [value for value in map(str.strip, values) if value not in ("", "-")]


def _mostly(test: Callable[[str], object], values: Values) -> bool:
    present = given(values)
    return 2 * sum(1 for value in present if test(value)) >= len(present)


def may_be(field: str, values: Values) -> bool:
    """Say whether nothing in these values speaks against a column's name."""
    if field == "method":  # A server may know methods that we do not.
        return _mostly(str.isalpha, values) if any(map(_is_method, values)) else not given(values)
    if field == "status":  # A request without a response may have the status 0.
        return _mostly(_is_status, [value for value in values if value.strip("0 ")])
    return field not in ("request", "size", "count") or _mostly(_TESTS[field], values)


def look_like(field: str, values: Values) -> bool:
    """Say whether these values are evidence for a field, and not just compatible with it."""
    present = given(values)
    is_filled = 2 * len(present) >= len(values) or field == "query"
    return bool(present) and is_filled and _mostly(_TESTS[field], present)


def are_methods(values: Values) -> bool:
    """Words such as "add" and "delete" alone may be anything."""
    return look_like("method", values) and any(v.strip().upper() in ("GET", "POST") for v in values)


def are_request_lines(values: Values, *, with_version: bool = False) -> bool:
    def test(value: str) -> bool:
        return bool(_is_request_line(value)) and (not with_version or " HTTP/" in value)

    return bool(given(values)) and _mostly(test, values)


def have_queries(values: Values) -> bool:
    return any("?" in value for value in values)


def extend(wholes: Values, paths: Values) -> bool:
    """Say whether these are the same targets, row by row, but with their queries."""
    pairs = [(whole, path) for whole, path in zip(wholes, paths, strict=False) if "?" in whole]
    # With a blank before it, the target is only part of a text, such as a log line.
    heads = ((whole.partition("?")[0], path) for whole, path in pairs)
    same = sum(
        1
        for head, path in heads
        if path and head.endswith(path) and " " not in head.removesuffix(path)
    )
    return bool(pairs) and same >= _MOSTLY * len(pairs)


def are_moments(times: Values) -> bool:
    """Say whether these times are finer than the minutes or hours that a report would sum up."""
    found = filter(None, map(_SECONDS.search, given(times)))
    return any(float(seconds[1] or seconds[2]) % 60 for seconds in found)


def are_per_request(values: Values) -> bool:
    """Say whether these are ids, times or measurements, which no report is grouped by."""
    distinct = len(set(values))
    if 2 * distinct <= len(values):
        return False
    return distinct == len(values) or _mostly(_is_number, values) or are_moments(values)


def _whole(counts: Values) -> list[int]:
    return [int(value) for value in given(counts) if value.isdecimal() and len(value) < 20]


def only_rise_or_fall(counts: Values) -> bool:
    """A running total falls in an export that has the newest row first."""
    steps = [after - before for before, after in pairwise(_whole(counts))]
    most = max(sum(step > 0 for step in steps), sum(step < 0 for step in steps))
    return len(steps) > 1 and most >= _MOSTLY * len(steps)


def creep(counts: Values, *, may_fall: bool) -> bool:
    """Say whether a number moves as only a running total does: by 1, or by little for its size.

    The counts of a sorted report also only rise or fall, but mostly by much.
    """
    whole = _whole(counts)
    steps = [after - before for before, after in pairwise(whole)]
    if len(steps) < _FEWEST_STEPS or not only_rise_or_fall(counts):
        return False
    if whole[-1] < whole[0] and not may_fall:
        return False
    return steps.count(1) >= _MOSTLY * len(steps) or max(whole) < _LITTLE * min(whole)
