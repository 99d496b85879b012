"""What the values of each field look like. A guess about a column must fit its sample."""

import re
from collections.abc import Callable, Sequence
from itertools import pairwise
from statistics import median

from equicache._inputs.traces.addresses import is_address

Values = Sequence[str]
# HTTP's and WebDAV's methods, and the operations of key-value caches.
_METHOD = (
    "GET|HEAD|POST|PUT|DELETE|CONNECT|OPTIONS|TRACE|PATCH|PURGE|PROPFIND|PROPPATCH|REPORT|MKCOL|"
    "COPY|MOVE|LOCK|UNLOCK|GETS|SET|ADD|REPLACE|CAS|APPEND|PREPEND|INCR|DECR|DEL|TOUCH"
)
_is_method = re.compile(rf"(?:{_METHOD})(?:_[A-Z]+)?", re.IGNORECASE).fullmatch
_is_number = re.compile(r"[\d., ']+|-1").fullmatch
_is_status = re.compile(r"[1-5]\d\d(\.0)?").fullmatch
_is_request_line = re.compile(rf"[A-Z]+ \S+ HTTP/[\d.]+|(?:{_METHOD}) (?:/|https?:)\S*").fullmatch
_starts_as_request = re.compile(r"[A-Z]+ \S|/|http").match
_CLOCK = re.compile(r"\d\d:\d\d|^\d{9}")  # a time of day, or seconds since 1970
_SECONDS = re.compile(r"\d\d:\d\d:(\d\d(?:\.\d+)?)(?![\d:])|^(\d{9,19}(?:\.\d+)?)$")
_TESTS: dict[str, Callable[[str], object]] = {
    "request": _starts_as_request,  # Some shippers put only the target there.
    "method": _is_method,
    "status": _is_status,
    "size": _is_number,
    "count": _is_number,
    "client": is_address,
}
_MOSTLY_RISING = 0.8  # of the steps; a busy server logs its requests slightly out of order
_FEWEST_STEPS = 3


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
    return field not in _TESTS or field == "client" or _mostly(_TESTS[field], values)


def look_like(field: str, values: Values) -> bool:
    """Say whether these values are evidence for a field, and not just compatible with it."""
    present = given(values)
    return 2 * len(present) >= max(1, len(values)) and _mostly(_TESTS[field], present)


def are_methods(values: Values) -> bool:
    """Words such as "add" and "delete" alone may be anything."""
    return look_like("method", values) and any(v.strip().upper() in ("GET", "POST") for v in values)


def are_request_lines(values: Values, *, with_version: bool = False) -> bool:
    def test(value: str) -> bool:
        return bool(_is_request_line(value)) and (not with_version or " HTTP/" in value)

    return bool(given(values)) and _mostly(test, values)


def have_clock(times: Values) -> bool:
    """Say whether these are times of day, and not only dates."""
    return any(map(_CLOCK.search, times))


def are_moments(times: Values) -> bool:
    """Say whether these times are finer than the minutes or hours that a report would sum up."""
    found = filter(None, map(_SECONDS.search, given(times)))
    return any(float(seconds[1] or seconds[2]) % 60 for seconds in found)


def only_rise(counts: Values, objects: Values) -> bool:
    """Say whether a number is a running total.

    A report that is sorted by its counts rises too, but lists each object once, and skips numbers.
    """
    numbers = [int(value) for value in given(counts) if value.isdecimal() and len(value) < 20]
    steps = [after - before for before, after in pairwise(numbers)]
    if not steps or sum(step > 0 for step in steps) < _MOSTLY_RISING * len(steps):
        return False
    repeats = len(set(objects)) < len(objects)
    return (repeats and len(steps) > 1) or (median(steps) == 1 and len(steps) >= _FEWEST_STEPS)
