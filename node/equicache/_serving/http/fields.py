"""Reads single header fields, as RFC 9110, 9111 and 9213 define them."""

import re
import time
from collections.abc import Collection
from datetime import UTC, datetime
from functools import lru_cache

import http_sf
from multidict import MultiMapping

Headers = MultiMapping[str]
Directives = dict[str, str]  # by name; the value is empty for a directive that has none

MAX_SECONDS = 2**31
_HOP_BY_HOP = frozenset({
    *("connection", "keep-alive", "proxy-authenticate", "proxy-authorization", "proxy-connection"),
    *("proxy-authentication-info", "te", "trailer", "transfer-encoding", "upgrade"),
})  # fmt: skip
_DIRECTIVE = re.compile(r'([^\s,;="]+)\s*(?:=\s*(?:"((?:[^"\\]|\\.)*+)"|([^\s,]*)))?')
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_TIMED = ("max-age", "s-maxage", "stale-while-revalidate", "stale-if-error")
_TAG = re.compile(r'(?:W/)?("[^"]*"|[^\s,]+)')
_CODING = re.compile(r"([\w*+.-]+)(?:;q=(0(?:\.\d{0,3})?|1(?:\.0{0,3})?))?", re.ASCII)
_CODING_RANKS = {"zstd": 0, "br": 1, "gzip": 2, "deflate": 3}  # the best first, and others after
_LONGEST_CODINGS = 200  # A longer Accept-Encoding is not parsed, so that the cache below is small.

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY, _MONTH = "(?:mon|tue|wed|thu|fri|sat|sun)", f"(?P<month>{'|'.join(_MONTHS)})"
_LONG_DAY = "(?:mon|tues|wednes|thurs|fri|satur|sun)day"
_TIME = r"(?P<hour>\d\d):(?P<minute>\d\d):(?P<second>[0-5]\d|60)"
_DATES = [
    re.compile(form, re.ASCII | re.IGNORECASE)
    for form in (
        rf"{_DAY}, (?P<day>\d\d) {_MONTH} (?P<year>\d{{4}}) {_TIME} gmt",
        rf"{_LONG_DAY}, (?P<day>\d\d)-{_MONTH}-(?P<year>\d\d) {_TIME} gmt",
        rf"{_DAY} {_MONTH} (?P<day>[ \d]\d) {_TIME} (?P<year>\d{{4}})",
    )
]


def end_to_end(headers: Headers, dropping: Collection[str] = ()) -> list[tuple[str, str]]:
    """Return the fields that a proxy passes on, but for those in `dropping` (in lower case).

    The fields of the peer protocol are for one hop too.
    """
    for_this_hop = members(headers, "Connection")
    kept = []
    for name, value in headers.items():
        lower = name.lower()
        if lower in _HOP_BY_HOP or lower in for_this_hop or lower.startswith("equicache-"):
            continue
        if lower not in dropping:
            kept.append((str(name), _text(value)))
    return kept


def members(headers: Headers, name: str) -> set[str]:
    """Return the members of a list of names, in lower case."""
    if name not in headers:
        return set()
    return {part.strip() for part in ",".join(headers.getall(name)).lower().split(",")} - {""}


def directives(headers: Headers) -> Directives:
    """Read Cache-Control. Of two directives with one name, the first counts."""
    if "Cache-Control" not in headers:
        return {}
    found = _DIRECTIVE.findall(",".join(headers.getall("Cache-Control")))
    return {name.lower(): quoted or plain for name, quoted, plain in reversed(found)}


def targeted_directives(headers: Headers) -> Directives | None:
    """Read CDN-Cache-Control. None if it is absent, empty or invalid, and so to be ignored."""
    if not (text := ", ".join(headers.getall("CDN-Cache-Control", ()))):
        return None
    try:
        parsed = http_sf.parse(text.encode("ascii"), tltype="dictionary")
    except ValueError:
        return None
    assert isinstance(parsed, dict)
    values = {name: item[0] for name, item in parsed.items() if isinstance(item, tuple)}
    if not values or any(type(values.get(name, 0)) is not int for name in _TIMED):
        return None
    present = {name: value for name, value in values.items() if value is not False}
    return {name: str(value) if name in _TIMED else "" for name, value in present.items()}


def seconds(text: str | None) -> int:
    """Read delta-seconds; 0 if they are invalid."""
    if not (text and text.isascii() and text.isdecimal()):
        return 0
    digits = text.lstrip("0")[:12]  # Twelve already exceed the limit, and `int` refuses very many.
    return min(int(digits or 0), MAX_SECONDS)


def date(text: str | None) -> float | None:
    """Read an HTTP date in one of its three forms, and in no other."""
    if not text:
        return None
    for form in _DATES:
        if match := form.fullmatch(text.strip()):
            break
    else:
        return None
    year, month = int(match["year"]), 1 + _MONTHS.index(match["month"].lower())
    if len(match["year"]) == 2:  # It is the latest such year that is at most 50 years ahead.
        latest = time.gmtime().tm_year + 50
        year = latest - (latest - year) % 100
    try:
        day, hour, minute = map(int, match.group("day", "hour", "minute"))
        start = datetime(year, month, day, hour, minute, tzinfo=UTC)
    except ValueError:
        return None
    return start.timestamp() + int(match["second"])


def tags(text: str | None) -> set[str]:
    """Return the entity tags in a list, for a weak comparison."""
    return set(_TAG.findall(text or ""))


def strong_tags(text: str) -> set[str]:
    """Return the entity tags in a list that are not weak."""
    return {match[1] for match in _TAG.finditer(text) if not match[0].startswith("W/")}


def selecting(headers: Headers, name: str) -> str | None:
    """Return a request's value of a field that `Vary` names in lower case, in its normal form."""
    return normal_form(name, ",".join(headers.getall(name))) if name in headers else None


def normal_form(name: str, value: str) -> str:
    """Spellings that mean the same (RFC 9111, 4.1) have the same normal form."""
    if name == "accept-encoding" and len(value) < _LONGEST_CODINGS:
        return _normal_codings(value)
    if name == "accept-language":
        return _text("".join(value.lower().split()))
    return _text(",".join(part.strip() for part in value.split(",")))


@lru_cache(maxsize=256)
def _normal_codings(value: str) -> str:
    weights: dict[str, float] = {}
    for part in filter(None, "".join(value.lower().split()).split(",")):
        if not (match := _CODING.fullmatch(part)) or match[1] in weights:
            return _text(value)
        weights[match[1]] = float(match[2] or 1)
    # Some origins take the first coding that they know, so the best one must come first.
    unknown = len(_CODING_RANKS)
    order = sorted(
        weights, key=lambda name: (-weights[name], _CODING_RANKS.get(name, unknown), name)
    )
    return ", ".join(
        name if weights[name] == 1 else f"{name};q={weights[name]:g}" for name in order
    )


def _text(value: str) -> str:
    """aiohttp reads control characters and non-UTF-8, but refuses to write them."""
    if not value.isprintable():
        value = _CONTROL.sub(" ", value)
    if value.isascii():
        return value
    raw = value.encode(errors="surrogateescape")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")
