"""The headers of a client's request, as the origin and the peers get them."""

from multidict import CIMultiDict

from equicache._serving.http import fields
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head

RANGES = ("range", "if-range")
CONDITIONS = ("if-none-match", "if-modified-since")
CREDENTIALS = ("authorization", "cookie")
ADDRESSES = ("x-forwarded-for", "forwarded", "x-real-ip")
# Some servers take their path from these, which would lead out of the origin's prefix.
_OTHER_PATHS = ("x-original-url", "x-rewrite-url")


def forwarded(headers: Headers, client: str | None, *, confined: bool) -> CIMultiDict[str]:
    """Return what the origin is sent. Variants are stored and matched on this alone."""
    dropped = ("host", "expect", *(_OTHER_PATHS if confined else ()))
    sent = CIMultiDict(
        pair for pair in fields.end_to_end(headers) if pair[0].lower() not in dropped
    )
    if client:
        sent["X-Forwarded-For"] = ", ".join([*sent.getall("X-Forwarded-For", ()), client])
    return sent


def normalise(headers: CIMultiDict[str]) -> None:
    """The origin must answer the very spelling under which its answer is stored."""
    if (codings := fields.selecting(headers, "accept-encoding")) is not None:
        headers["Accept-Encoding"] = codings


def without(headers: Headers, *names: str) -> CIMultiDict[str]:
    return CIMultiDict(pair for pair in headers.items() if pair[0].lower() not in names)


def for_everyone(headers: Headers) -> CIMultiDict[str]:
    """Return a request for the whole object, with nothing that belongs to one client's session."""
    return without(headers, *RANGES, *CONDITIONS, *CREDENTIALS)


def conditional(headers: Headers, stored: Head) -> CIMultiDict[str]:
    """Return a request that asks whether our response still holds, and not the client's."""
    asking = without(headers, *CONDITIONS)
    for validator, condition in (("etag", "If-None-Match"), ("last-modified", "If-Modified-Since")):
        if value := stored.get(validator):
            asking[condition] = value
    return asking


def wants_all(headers: Headers) -> bool:
    return headers.get("Range", "bytes=0-") == "bytes=0-"


def insists(headers: Headers) -> bool:
    """Whether the client takes only what the origin has confirmed for it."""
    wanted = fields.directives(headers)
    return "no-cache" in wanted or ("max-age" in wanted and not fields.seconds(wanted["max-age"]))
