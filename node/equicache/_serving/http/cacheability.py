"""Whether a shared cache may store a response, and for how long (RFC 9111 and 9213)."""

from email.utils import formatdate
from http import HTTPStatus
from typing import NamedTuple

from msgspec.structs import replace
from multidict import CIMultiDict

from equicache._serving.http import fields
from equicache._serving.http.digests import CONTENT_DIGESTS
from equicache._serving.http.fields import Directives, Headers, seconds
from equicache._serving.http.head import Head
from equicache._serving.http.not_stored import NotStored
from equicache._serving.http.rules import NO_RULE, Rule

# These statuses are never stored, whatever their headers say. RFC 6585 forbids the first four.
# The others answer one request's conditions, and say nothing about the object.
NEVER_STORED = frozenset({428, 429, 431, 511, 412, 416, 417})
# These may be stored without a stated lifetime. A 206 or a 304 is not stored itself, but shows
# whether the 200 behind it could be.
STORED_BY_DEFAULT = frozenset({200, 203, 204, 206, 300, 301, 304, 308, 404, 405, 410, 414, 501})
# Such a response is fresh for this share of the time since it was modified, up to a limit.
HEURISTIC_DIVISOR = 10
MAX_HEURISTIC_S = 86_400
MAX_ERROR_S = 60  # for an error that states no lifetime: what is missing may soon be published

ABOUT_A_200 = (200, 206, 304)  # the statuses to which a rule's lifetime applies
USUAL_REASONS = {status.value: status.phrase for status in HTTPStatus}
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
    status: int,
    response: Headers,
    request: Headers,
    at: Arrival,
    default_ttl: float | None,
    rule: Rule = NO_RULE,
    *,
    from_peer: bool = False,
) -> Head:
    """Work out a response's length, age, lifetime and variant, and whether it may be shared."""
    headers = fields.end_to_end(response, dropping=("content-length",))
    if "Date" not in response:
        headers.append(("Date", formatdate(at.wall, usegmt=True)))
    date = fields.date(response.get("Date")) or at.wall
    # Date is cut to whole seconds, so the response may be up to a second younger than it says.
    stated_age = seconds(response.get("Age", "").split(",")[0].strip())
    age = max(0.0, at.wall - date - 1, stated_age + at.delay)

    # A valid CDN-Cache-Control takes the place of both Cache-Control and Expires.
    directives, expires = fields.targeted_directives(response), []
    if directives is None:
        directives, expires = fields.directives(response), response.getall("Expires", [])
    lifetime = stated_lifetime(directives, expires, date)
    if lifetime is None and (status in STORED_BY_DEFAULT or "public" in directives):
        lifetime = _heuristic_lifetime(response, date) if default_ttl is None else default_ttl
        if status >= 400:
            lifetime = min(lifetime, MAX_ERROR_S)
    if lifetime is not None and (lifetime < 0 or "no-cache" in directives):
        lifetime = 0.0
    if status in ABOUT_A_200 and rule.lifetime is not None:
        # It counts from the fetch. A peer's Age says how long ago that was.
        lifetime, age = rule.lifetime, stated_age + at.delay if from_peer else 0.0

    vary_names = sorted(fields.members(response, "Vary"))
    uncacheable = _forbidden(status, directives) or _unusable(
        status, response, directives, lifetime, vary_names, rule
    )
    return Head(
        status=status,
        headers=headers,
        length=0 if status == 204 else _stated_length(response),
        born=at.now - age,
        lifetime=lifetime or 0.0,
        vary=[(name, fields.selecting(request, name)) for name in vary_names],
        shareable=uncacheable is None,
        uncacheable=uncacheable,
    )


def revalidated(old: Head, response: Headers) -> CIMultiDict[str]:
    """Return a stored response's headers as a 304, or the answer to a HEAD, updates them."""
    updates = CIMultiDict(fields.end_to_end(response, dropping=_DESCRIBE_THE_BODY))
    merged = CIMultiDict(
        (name, value)
        for name, value in old.headers
        if name not in updates and name.lower() not in ("age", "date")
    )
    merged.extend(updates)
    if old.length is None:  # It is still arriving.
        merged["Transfer-Encoding"] = "chunked"
    else:
        merged["Content-Length"] = str(old.length)
    return merged


def as_whole(head: Head) -> Head:
    """A 206 that covers the whole object is as good as a 200 (RFC 9110, 15.3.7.3)."""
    if not head.shareable or not head.length or head.fragment() != (0, head.length):
        return head
    headers = [pair for pair in head.headers if pair[0].lower() != "content-range"]
    return replace(head, status=200, headers=headers, reason=None)


def _forbidden(status: int, directives: Directives) -> NotStored | None:
    """Return why the status or a directive forbids storing, if one does."""
    if status in NEVER_STORED or not 200 <= status <= 599:
        return NotStored.STATUS
    if "private" in directives:
        return NotStored.PRIVATE
    if "must-understand" in directives:  # It overrides no-store for a status that we know.
        return None if status in USUAL_REASONS else NotStored.STATUS
    return NotStored.NO_STORE if "no-store" in directives else None


def _unusable(
    status: int,
    response: Headers,
    directives: Directives,
    lifetime: float | None,
    vary_names: list[str],
    rule: Rule,
) -> NotStored | None:
    """Return why a response that may be stored could not safely answer another request."""
    if "Set-Cookie" in response:
        return NotStored.SET_COOKIE
    if "*" in vary_names:
        return NotStored.VARY_STAR
    if lifetime is None:
        return NotStored.NO_LIFETIME
    if lifetime == 0 and not (rule.stale_if_error or _useful_when_stale(response, directives)):
        return NotStored.NO_LIFETIME
    if _stated_length(response) is None and not _is_chunked(response) and status not in (204, 304):
        return NotStored.NO_LENGTH
    return None


def _useful_when_stale(response: Headers, directives: Directives) -> bool:
    if "ETag" in response or "Last-Modified" in response:
        return True
    allowances = ("stale-while-revalidate", "stale-if-error")
    return any(seconds(directives.get(name)) > 0 for name in allowances)


def stated_lifetime(directives: Directives, expires: list[str], date: float) -> float | None:
    for name in ("s-maxage", "max-age"):
        if name in directives:
            return seconds(directives[name])
    if not expires:
        return None
    # An Expires that is not exactly one valid date is in the past.
    until = fields.date(expires[0]) if len(expires) == 1 else None
    return until - date if until else 0


def _heuristic_lifetime(response: Headers, date: float) -> float:
    modified = fields.date(response.get("Last-Modified")) or date
    return min(MAX_HEURISTIC_S, (date - modified) / HEURISTIC_DIVISOR)


def _stated_length(response: Headers) -> int | None:
    length = response.get("Content-Length", "")
    valid = length.isascii() and length.isdecimal() and not _is_chunked(response)
    return int(length) if valid else None


def _is_chunked(response: Headers) -> bool:
    return "chunked" in response.get("Transfer-Encoding", "").lower()
