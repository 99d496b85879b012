"""The headers of a client's request, as the origin and the peers get them."""

import re
from collections.abc import Collection

from multidict import CIMultiDict

from equicache._serving.http import fields, ranges
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head

RANGES = ("range", "if-range")
CONDITIONS = ("if-none-match", "if-modified-since")
CREDENTIALS = ("authorization", "cookie")
ADDRESSES = ("x-forwarded-for", "forwarded", "x-real-ip")
# Some servers take their path from these, which would lead out of the origin's prefix.
_PATH_OVERRIDES = ("x-original-url", "x-rewrite-url")
# Package servers also take credentials in headers of their own, such as Private-Token.
_API_KEY = re.compile(r"token|secret|password|jwt|key$|-api$|^x-auth", re.IGNORECASE)
_WEIGHT = re.compile(r";\s*q=([01](?:\.[0-9]{0,3})?)")
# The headers that surely say nothing about who asks.
_ANONYMOUS = frozenset({
    *RANGES, *CONDITIONS, "if-match", "if-unmodified-since", "cache-control", "pragma",
    "accept", "accept-encoding", "accept-language", "user-agent", "via",
    "want-repr-digest", "x-amz-checksum-mode",
})  # fmt: skip


def forwarded(headers: Headers, client: str | None, *, has_prefix: bool) -> CIMultiDict[str]:
    """Return what the origin is sent. Variants are stored and matched on this alone.

    `has_prefix` says whether the origin's URL has a path, inside which requests must stay.
    """
    dropped = ("host", "expect", *_PATH_OVERRIDES) if has_prefix else ("host", "expect")
    sent = CIMultiDict(fields.end_to_end(headers, dropping=dropped))
    if client:
        sent["X-Forwarded-For"] = ", ".join([*sent.getall("X-Forwarded-For", ()), client])
    return sent


def normalise(headers: CIMultiDict[str]) -> None:
    """Send Accept-Encoding in its normal form, under which the answer will also be stored."""
    if (codings := fields.selecting(headers, "accept-encoding")) is not None:
        headers["Accept-Encoding"] = codings


def narrow_accept(headers: CIMultiDict[str], known: Collection[str]) -> None:
    """Reduce Accept to the known types that it names, in the client's order of preference.

    Clients differ in the weights that they give, and Docker even shuffles its list each time.
    """
    weights = {}
    for member in fields.members(headers, "Accept"):
        media_type, weight = member.partition(";")[0].strip(), _WEIGHT.search(member)
        if media_type in known and (value := float(weight[1]) if weight else 1.0) > 0:
            weights[media_type] = value
    levels = sorted(set(weights.values()), reverse=True)
    members = []
    for rank, level in enumerate(levels):
        weight_text = f";q={1 - rank / 10:g}" if rank else ""
        members += [name + weight_text for name in known if weights.get(name) == level]
    if members:
        headers["Accept"] = ", ".join(members)


def without(headers: Headers, *names: str) -> CIMultiDict[str]:
    """Return a copy that lacks the named headers."""
    copy = CIMultiDict(headers)
    for name in names:
        copy.popall(name, None)
    return copy


def for_everyone(headers: Headers) -> CIMultiDict[str]:
    """Return a request for the whole object, with nothing that belongs to one client's session."""
    return without(headers, *RANGES, *CONDITIONS, "if-match", *CREDENTIALS)


def for_part(
    headers: Headers, validator: str | None, start: int, end: int | None
) -> CIMultiDict[str]:
    """Return a request for these bytes of one version, in place of the client's own conditions."""
    request = without(headers, *RANGES, *CONDITIONS, "if-match")
    request["Range"] = ranges.range_header(start, end)
    if validator is not None:
        request["If-Range"] = validator
    return request


def anonymous(headers: Headers) -> CIMultiDict[str]:
    """Return a request that anybody could have sent."""
    return CIMultiDict(pair for pair in headers.items() if pair[0].lower() in _ANONYMOUS)


def api_keys(headers: Headers) -> list[str]:
    """Return the names of the headers that seem to carry credentials, beyond the standard ones."""
    return [name for name in headers if _API_KEY.search(name)]


def has_credentials(headers: Headers) -> bool:
    return any(name in headers for name in CREDENTIALS) or bool(api_keys(headers))


def conditional(headers: Headers, stored: Head) -> CIMultiDict[str]:
    """Return a request that validates our stored response, in place of the client's own copy."""
    request = unconditional(headers)
    for validator, condition in (("etag", "If-None-Match"), ("last-modified", "If-Modified-Since")):
        if value := stored.get(validator):
            request[condition] = value
    return request


def is_conditional(headers: Headers) -> bool:
    """Whether the answer depends on a copy that the client has."""
    return any(name in headers for name in (*CONDITIONS, "if-range"))


def unconditional(headers: Headers) -> CIMultiDict[str]:
    return without(headers, *CONDITIONS)


def wants_all(headers: Headers) -> bool:
    return headers.get("Range", "bytes=0-") == "bytes=0-"


def is_reload(headers: Headers) -> bool:
    return "no-cache" in fields.directives(headers)


def demands_validation(headers: Headers) -> bool:
    """Whether the client takes only what the origin has confirmed for this very request."""
    wanted = fields.directives(headers)
    return "no-cache" in wanted or ("max-age" in wanted and fields.seconds(wanted["max-age"]) == 0)
