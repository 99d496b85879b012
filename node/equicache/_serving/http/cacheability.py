"""Whether a shared cache may store a response, and for how long (RFC 9111 and 9213). No I/O."""

from email.utils import formatdate
from http import HTTPStatus
from typing import NamedTuple

from msgspec.structs import replace
from multidict import CIMultiDict

from equicache._serving.http import fields
from equicache._serving.http.fields import Directives, Headers, seconds
from equicache._serving.http.head import Head

MAX_HEURISTIC_S = 86_400
USUAL_REASONS = {status.value: status.phrase for status in HTTPStatus}
# These may be stored without a stated lifetime. A 304 counts, as a sign of the 200 behind it.
_HEURISTIC = frozenset({200, 203, 204, 206, 300, 301, 304, 308, 404, 405, 410, 414, 501})
# RFC 6585 forbids storing four. The others answer one request's conditions, not the target.
_NEVER = frozenset({428, 429, 431, 511, 412, 416, 417})
# In a message without content, these are digests of nothing (RFC 9530, B.2).
CONTENT_DIGESTS = ("content-digest", "content-md5")
_DESCRIBE_THE_BODY = (
    "content-encoding",
    "content-length",
    "content-range",
    "transfer-encoding",
    *CONTENT_DIGESTS,
)


class Arrival(NamedTuple):
    """When a response came, by the node's clock and by the wall clock, and how long it took."""

    now: float
    wall: float
    delay: float


def read_head(
    status: int, response: Headers, request: Headers, at: Arrival, default_ttl: float | None
) -> Head:
    headers = [pair for pair in fields.end_to_end(response) if pair[0].lower() != "content-length"]
    if "Date" not in response:
        headers.append(("Date", formatdate(at.wall, usegmt=True)))
    targeted = fields.targeted_directives(response)
    told = fields.directives(response) if targeted is None else targeted
    date = fields.date(response.get("Date")) or at.wall
    lifetime = _stated_lifetime(
        told, response.getall("Expires", []) if targeted is None else [], date
    )
    if lifetime is None and (status in _HEURISTIC or "public" in told):
        modified = fields.date(response.get("Last-Modified")) or date
        lifetime = (
            min(MAX_HEURISTIC_S, (date - modified) / 10) if default_ttl is None else default_ttl
        )
    allowed = lifetime is not None and _allowed(status, told)
    lifetime = 0.0 if "no-cache" in told else max(0.0, lifetime or 0.0)
    # Date is cut to whole seconds, so it says only that the age is at least this much.
    stated_age = seconds(response.get("Age", "").split(",")[0].strip())
    age = max(0.0, at.wall - date - 1, stated_age + at.delay)

    names = sorted(fields.members(response, "Vary"))
    length = response.get("Content-Length", "")
    chunked = "chunked" in response.get("Transfer-Encoding", "").lower()
    size = int(length) if length.isascii() and length.isdecimal() and not chunked else None
    useful = (
        lifetime > 0
        or "ETag" in response
        or "Last-Modified" in response
        or any(seconds(told.get(name)) for name in ("stale-while-revalidate", "stale-if-error"))
    )
    shareable = (
        allowed
        and useful
        and "*" not in names
        and "Set-Cookie" not in response
        # Otherwise a body that broke off would look whole.
        and (chunked or size is not None or status in (204, 304))
    )
    vary = [(name, fields.selecting(request, name)) for name in names]
    return Head(
        status, headers, 0 if status == 204 else size, at.now - age, lifetime, vary, shareable
    )


def revalidated(
    old: Head, response: Headers, request: Headers, at: Arrival, default_ttl: float | None
) -> Head:
    """Update a stored response from a 304, or from the answer to a HEAD."""
    news = CIMultiDict(
        pair for pair in fields.end_to_end(response) if pair[0].lower() not in _DESCRIBE_THE_BODY
    )
    merged = CIMultiDict(
        pair
        for pair in old.headers
        if pair[0] not in news and pair[0].lower() not in ("age", "date")
    )
    merged.extend(news)
    merged["Content-Length"] = str(old.length)
    return replace(read_head(old.status, merged, request, at, default_ttl), reason=old.reason)


def as_whole(head: Head) -> Head:
    """A 206 that covers the whole object is as good as a 200 (RFC 9110, 15.3.7.3)."""
    if not head.shareable or not head.length or head.fragment() != (0, head.length):
        return head
    headers = [pair for pair in head.headers if pair[0].lower() != "content-range"]
    return replace(head, status=200, headers=headers, reason=None)


def _stated_lifetime(told: Directives, expires: list[str], date: float) -> float | None:
    for name in ("s-maxage", "max-age"):
        if name in told:
            return seconds(told[name])
    if not expires:
        return None
    return (fields.date(expires[0]) or date) - date if len(expires) == 1 else 0


def _allowed(status: int, told: Directives) -> bool:
    if status in _NEVER or not 200 <= status <= 599 or "private" in told:
        return False
    return status in USUAL_REASONS if "must-understand" in told else "no-store" not in told
