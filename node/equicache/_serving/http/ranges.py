"""Reads the Range header (RFC 9110, 14)."""

import re
from typing import NamedTuple

MAX_RANGES = 64  # in one request. For more, the whole is sent.
Span = tuple[int, int]  # the offset of the first byte, and the one after the last
_RANGE = re.compile(r"([0-9]{0,18})-([0-9]{0,18})")


class Range(NamedTuple):
    """One range as it is written. Without `first`, `last` is a count of bytes from the end."""

    first: int | None
    last: int | None

    def within(self, length: int) -> Span:
        """Return its bytes in an object of this length. There are none if it is unsatisfiable."""
        if self.first is None:
            return max(0, length - (self.last or 0)), length
        end = length if self.last is None else min(length, self.last + 1)
        return min(self.first, end), end


def parse(text: str) -> list[Range] | None:
    """Return None for a header that is to be ignored: invalid, in another unit, or too long."""
    unit, _, rest = text.partition("=")
    members = [member for part in rest.split(",") if (member := part.strip())]
    if unit.lower() != "bytes" or not 0 < len(members) <= MAX_RANGES:
        return None
    ranges = []
    for member in members:
        if member == "-" or not (match := _RANGE.fullmatch(member)):
            return None
        first, last = (int(number) if number else None for number in match.groups())
        if first is not None and last is not None and last < first:
            return None
        ranges.append(Range(first, last))
    return ranges


def spans_in(text: str, length: int) -> list[Span] | None:
    """Return what to send of an object, in the order asked: nothing for a 416, or None for all."""
    if (ranges := parse(text)) is None:
        return None
    spans = [(start, end) for start, end in (r.within(length) for r in ranges) if start < end]
    # Overlapping ranges could make a small request cost many times the object.
    return spans if size_of(spans) <= length else None


def size_of(spans: list[Span]) -> int:
    return sum(end - start for start, end in spans)


def range_header(start: int, end: int | None) -> str:
    return f"bytes={start}-{'' if end is None else end - 1}"


def content_range(span: Span, length: int | None) -> str:
    return f"bytes {span[0]}-{span[1] - 1}/{length}"
