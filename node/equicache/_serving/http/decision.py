"""What to do with a request, and with the response that a fetch brings.

These functions only decide. `server/proxy.py` acts on the first kind of decision, and
`fill/fetcher.py` on the second.
"""

from enum import Enum, auto

from msgspec import Struct

from equicache._serving.http import fields, requests
from equicache._serving.http.cache_status import Forward
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.not_stored import NotStored
from equicache._serving.http.rules import NO_RULE, Rule

# A request with one of these always goes to the origin: only it can check credentials, and a cache
# does not evaluate that condition (RFC 9111, 4.3.2).
ORIGIN_ONLY_HEADERS = ("authorization", "if-unmodified-since")
# An upstream gives these for what is private, to a request without credentials. 404 hides that the
# object exists, and 429 may be a limit for anonymous clients.
REFUSALS = (401, 403, 404, 429)
_ELSEWHERE = (NotStored.UNLISTED_HOST, NotStored.LOGIN)


# Requests


class Hit(Struct, frozen=True):
    """Answer from this entry."""

    entry: CacheEntry


class ServeStale(Struct, frozen=True):
    """Answer from this stale entry, and validate it in the background."""

    entry: CacheEntry


class Join(Struct, frozen=True):
    """Wait for a fetch that is already under way."""

    reason: Forward


class Validate(Struct, frozen=True):
    """Start a fetch that can end with the origin confirming the stored entry."""

    reason: Forward


class FetchAnew(Struct, frozen=True):
    """Start a fetch that must bring a body."""

    reason: Forward


class Bypass(Struct, frozen=True):
    """Pass the request to the origin, and its answer to this client alone."""

    reason: Forward


class NotCached(Struct, frozen=True):
    """Answer 504: the client said `only-if-cached`."""


Decision = Hit | ServeStale | Join | Validate | FetchAnew | Bypass | NotCached


def decide_before_lookup(
    method: str, request: Headers, *, has_body: bool
) -> Bypass | NotCached | None:
    """Decide for a request that no cache may answer. Return None for any other."""
    if method not in ("GET", "HEAD"):
        return Bypass(Forward.METHOD)
    directives = fields.directives(request)
    if has_body or "no-store" in directives or any(name in request for name in ORIGIN_ONLY_HEADERS):
        return NotCached() if "only-if-cached" in directives else Bypass(Forward.BYPASS)
    return None


def why_bypassed(method: str, request: Headers) -> NotStored:
    """Name the reason for a Bypass that was decided before the lookup."""
    if method not in ("GET", "HEAD"):
        return NotStored.METHOD
    return NotStored.CREDENTIALS if requests.has_credentials(request) else NotStored.REQUEST


def decide_request(
    method: str,
    request: Headers,
    entry: CacheEntry | None,
    now: float,
    *,
    has_variants: bool,
    can_join: bool,
) -> Decision:
    """Decide for a GET or a HEAD.

    `entry` is the stored variant that matches the request. `has_variants` says whether the object
    is stored at all, and `can_join` whether a fetch under way may bring the answer.
    """
    if entry is not None and not entry.soft_purged:
        if not entry.is_fresh(now) and entry.head.may_serve_while_revalidating(request, now):
            return ServeStale(entry)
        if entry.head.satisfies(request, now):
            return Hit(entry)
    if "only-if-cached" in fields.directives(request):
        return NotCached()

    if entry is None:
        reason = Forward.VARY_MISS if has_variants else Forward.URI_MISS
    else:
        reason = Forward.REQUEST if entry.is_fresh(now) else Forward.STALE
    if method == "HEAD":
        return Bypass(reason)
    if can_join:
        return Join(reason)
    return Validate(reason) if can_validate(entry) else FetchAnew(reason)


def can_validate(entry: CacheEntry | None) -> bool:
    """Whether a fetch, for a client or in the background, asks if the stored entry still holds."""
    return entry is not None and entry.head.has_validator


def stands_in_for_error(
    entry: CacheEntry, origin_status: int | None, request: Headers, now: float, rule: Rule = NO_RULE
) -> bool:
    """Whether to serve an entry in place of the origin's answer. None stands for no answer."""
    if entry.soft_purged or not entry.head.meets(request):
        return False
    if rule_allows_stale(rule, entry.head, origin_status, now):
        return True
    return entry.head.may_replace_error(origin_status, request, now)


def rule_allows_stale(rule: Rule, head: Head, origin_status: int | None, now: float) -> bool:
    """A rule overrides both sides' directives: apt and pip send max-age=0 for every index."""
    if not rule.stale_if_error or now >= head.expires + rule.stale_if_error:
        return False
    return is_outage(origin_status)


def is_outage(origin_status: int | None) -> bool:
    return origin_status is None or origin_status == 429 or origin_status >= 500


def is_refusal(head: Head) -> bool:
    """Whether credentials might get another answer. A redirect may lead to a login elsewhere."""
    return head.status in REFUSALS or head.uncacheable in _ELSEWHERE


# Responses. `has_cookie` says whether the origin saw a client's cookie.


class Use(Enum):
    """Who gets a response."""

    STORE = auto()  # the store, and every client that waits for it
    SHARE = auto()  # every client that waits for it
    RELAY = auto()  # only the client whose request was sent


class Handling(Struct, frozen=True):
    """What to do with a response, and if it is not stored, why."""

    use: Use
    reason: NotStored | None = None


NOT_ADMITTED = Handling(Use.SHARE, NotStored.NOT_ADMITTED)


def decide_response(
    head: Head, *, has_cookie: bool, has_good_copy: bool, invalidated: bool
) -> Handling:
    """Decide by the rules of HTTP. The policy may still turn a STORE into NOT_ADMITTED.

    `has_good_copy` says whether the store has a variant of the object that is not an error.
    """
    if head.is_error and has_good_copy:
        return Handling(Use.RELAY, NotStored.ERROR)
    if not head.shareable:
        return Handling(Use.RELAY, head.uncacheable)
    if not head.is_whole:
        return Handling(Use.RELAY, NotStored.PARTIAL)
    if has_cookie:
        return Handling(Use.RELAY, NotStored.COOKIE)
    if invalidated:
        return Handling(Use.SHARE, NotStored.INVALIDATED)
    return Handling(Use.STORE)


def is_public(head: Head, *, has_cookie: bool) -> bool:
    """Whether a response shows that the object is one that every client may be given."""
    return head.shareable and not (has_cookie and "cookie" in head.vary_names)


def supersedes(head: Head, *, has_cookie: bool, on_peers_word: bool, invalidated: bool) -> bool:
    """Whether a response says how the object is at the origin now, so that older ones give way."""
    if on_peers_word or invalidated or head.is_error or head.status == 304:
        return False
    return not has_cookie or head.is_gone or is_public(head, has_cookie=has_cookie)


def needs_plain_fetch(head: Head, now: float, *, has_cookie: bool, validated: bool) -> bool:
    """Whether a response shows a public object, but cannot itself be stored or shared.

    That is so for a part of the object, and for the answer to a cookie. A second fetch, for the
    whole and without the cookie, can then get it. `validated` says that the store has the body.
    """
    if not is_public(head, has_cookie=has_cookie) or (head.is_whole and not has_cookie):
        return False
    # If each use needs a validation, one more for the store would gain nothing.
    return not validated or now < head.expires
