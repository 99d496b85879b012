"""The rules of a shared cache (RFC 9111) and of ranges and conditions (RFC 9110). No I/O."""

import re
from collections.abc import Iterable
from datetime import UTC
from email.utils import formatdate, parsedate_to_datetime

from msgspec import Struct
from multidict import CIMultiDict, MultiMapping

Headers = MultiMapping[str]

MAX_HEURISTIC_S = 86_400
STORABLE = frozenset({200, 203, 300, 301, 308, 404, 410})
_HOP_BY_HOP = frozenset({
    *("connection", "keep-alive", "proxy-authenticate", "proxy-authorization", "proxy-connection"),
    *("proxy-authentication-info", "te", "trailer", "transfer-encoding", "upgrade"),
})  # fmt: skip
_DIRECTIVE = re.compile(r'([\w-]+)\s*(?:=\s*(?:"([^"]*)"|([^\s,]*)))?')
_TAG = re.compile(r'(?:W/)?("[^"]*"|[^\s,]+)')
_RANGE = re.compile(r"bytes=\s*([0-9]{0,18})-([0-9]{0,18})\s*", re.IGNORECASE)
_CONTENT_RANGE = re.compile(r"bytes ([0-9]{1,18})-[0-9]+/([0-9]{1,18})")


class Head(Struct, frozen=True):
    status: int
    headers: list[tuple[str, str]]  # end to end, without Content-Length and Age
    length: int | None
    born: float  # the time at which its age was 0
    lifetime: float
    vary: list[tuple[str, str | None]]  # the request's values of the headers that select it
    shareable: bool  # whether a full response with these headers may go to other clients

    def get(self, name: str) -> str | None:
        return next((value for key, value in self.headers if key.lower() == name), None)

    @property
    def expires(self) -> float:
        return self.born + self.lifetime

    def matches(self, request: Headers) -> bool:
        return all(_combined(request, name) == value for name, value in self.vary)

    def satisfies(self, request: Headers, now: float) -> bool:
        """Whether it may answer this request without validation. Nothing stale ever may."""
        if now >= self.expires:
            return False
        wanted = directives(request)
        if "no-cache" in wanted or (not wanted and "no-cache" in request.get("Pragma", "")):
            return False
        young = "max-age" not in wanted or now - self.born < _seconds(wanted["max-age"])
        return young and now + _seconds(wanted.get("min-fresh")) < self.expires

    def unchanged_for(self, request: Headers) -> bool:
        """Whether the client's own copy is current, so that 304 will do."""
        if self.status not in (200, 203):
            return False
        if tags := _combined(request, "If-None-Match"):
            return tags == "*" or bool(
                {*_TAG.findall(tags)} & {*_TAG.findall(self.get("etag") or "")}
            )
        since = _date(request.get("If-Modified-Since"))
        modified = since and _date(self.get("last-modified") or self.get("date"))
        return bool(since and modified and modified <= since)

    def span(self, request: Headers) -> tuple[int, int] | None:
        """Return the one range to send as (start, end); empty if unsatisfiable; None for all."""
        match = _RANGE.fullmatch(request.get("Range", ""))
        if self.status != 200 or self.length is None or not match or not any(match.groups()):
            return None
        condition = request.get("If-Range")
        current = (None, self.get("etag"), self.get("last-modified"))
        if condition not in current or (condition or "").startswith("W/"):
            return None
        if not match[1]:
            return max(0, self.length - int(match[2])), self.length
        if match[2] and int(match[2]) < int(match[1]):
            return None
        end = min(self.length, int(match[2]) + 1) if match[2] else self.length
        return min(int(match[1]), end), end

    def fragment(self) -> tuple[int, int] | None:
        """For a 206, return where it starts and how long the whole is."""
        match = _CONTENT_RANGE.fullmatch(self.get("content-range") or "")
        return (int(match[1]), int(match[2])) if match and self.status == 206 else None


def read_head(status: int, response: Headers, request: Headers, sent: float, now: float) -> Head:
    headers = [
        (k, v) for k, v in end_to_end(response) if k.lower() not in ("content-length", "age")
    ]
    if "Date" not in response:
        headers.append(("Date", formatdate(now, usegmt=True)))
    told, date = directives(response), _date(response.get("Date")) or now
    explicit = told.get("s-maxage", told.get("max-age"))
    lifetime = 0.0
    if "s-maxage" in told or "max-age" in told:
        lifetime = _seconds(explicit)
    elif "Expires" in response:
        lifetime = (_date(response["Expires"]) or date) - date
    elif modified := _date(response.get("Last-Modified")):
        lifetime = min(MAX_HEURISTIC_S, (date - modified) / 10)
    lifetime = 0.0 if "no-cache" in told else max(0.0, lifetime)
    # Date is cut to whole seconds, so it says only that the age is at least this much.
    age = max(
        0.0, now - date - 1, _seconds(response.get("Age", "").split(",")[0].strip()) + now - sent
    )

    names = sorted({*re.split(r"\s*,\s*", (_combined(response, "Vary") or "").lower())} - {""})
    length = response.get("Content-Length", "")
    chunked = "chunked" in response.get("Transfer-Encoding", "").lower()
    shareable = (
        (status in STORABLE or status == 206)
        and not told.keys() & {"no-store", "private"}
        and "*" not in names
        and "Set-Cookie" not in response
        and (lifetime > 0 or "ETag" in response or "Last-Modified" in response)
        and (chunked or length.isdecimal())  # Otherwise a body that broke off would look whole.
    )
    vary = [(name, _combined(request, name)) for name in names]
    size = int(length) if length.isdecimal() and not chunked else None
    return Head(status, headers, size, now - age, lifetime, vary, shareable)


def revalidated(old: Head, response: Headers, request: Headers, sent: float, now: float) -> Head:
    """Update a stored response from a 304."""
    merged = CIMultiDict(
        pair for pair in old.headers if pair[0] not in response and pair[0].lower() != "date"
    )
    merged.extend(pair for pair in response.items() if pair[0].lower() != "transfer-encoding")
    merged["Content-Length"] = str(old.length)
    return read_head(old.status, merged, request, sent, now)


def end_to_end(headers: Headers) -> Iterable[tuple[str, str]]:
    named = {name.strip().lower() for name in (_combined(headers, "Connection") or "").split(",")}
    for name, value in headers.items():
        lower = name.lower()
        if lower not in _HOP_BY_HOP and lower not in named and not lower.startswith("equicache-"):
            yield str(name), _text(value)


def directives(headers: Headers) -> dict[str, str]:
    found = _DIRECTIVE.findall(_combined(headers, "Cache-Control") or "")
    return {name.lower(): quoted or plain for name, quoted, plain in reversed(found)}


def _combined(headers: Headers, name: str) -> str | None:
    if name not in headers:
        return None
    return _text(re.sub(r"\s*,\s*", ",", ",".join(headers.getall(name)).strip()))


def _text(value: str) -> str:
    """The HTTP library reads bytes that are not UTF-8, but cannot write them."""
    if value.isascii():
        return value
    raw = value.encode(errors="surrogateescape")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _seconds(text: str | None) -> int:
    return min(int(text[:12]), 2**31) if text and text.isascii() and text.isdecimal() else 0


def _date(text: str | None) -> float | None:
    try:
        moment = parsedate_to_datetime(text or "")
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None
