"""What a route changes in the request that is sent, and in how the response is read."""

from collections.abc import Sequence

from msgspec.structs import replace
from multidict import CIMultiDict

from equicache._cache.peers.verification import Digest
from equicache._serving.http import fields, requests
from equicache._serving.http.cacheability import ABOUT_A_200, Arrival, read_head
from equicache._serving.http.digests import stated_digest
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.not_stored import NotStored
from equicache._serving.routing.pointers import is_pointer, linked_digest
from equicache._serving.routing.route import Route, is_digest_name

REDIRECTS = (301, 302, 303, 307, 308)


def shape_request(route: Route, headers: CIMultiDict[str]) -> None:
    """Edit a GET or a HEAD, so that all clients of an object ask for it alike."""
    if route.upstream.is_origin:
        return
    if route.is_file:
        headers["Accept"] = "*/*"
    if route.is_page:
        requests.narrow_accept(headers, route.upstream.kind.page_types)
    if route.is_rewritten:  # The node decodes it, and applies the client's conditions itself.
        headers["Accept-Encoding"] = "gzip"
        for name in (*requests.RANGES, *requests.CONDITIONS):
            headers.popall(name, None)
    elif route.is_file or route.is_page or route.digest:
        headers["Accept-Encoding"] = "identity"
    if route.rule.immutable:
        only_if_cached = "only-if-cached" in fields.directives(headers)
        headers.popall("Cache-Control", None)
        headers.popall("Pragma", None)
        if only_if_cached:
            headers["Cache-Control"] = "only-if-cached"


def prefetch_request(route: Route) -> CIMultiDict[str]:
    """Return the headers with which the kind's usual client would ask."""
    headers: CIMultiDict[str] = CIMultiDict()
    if route.is_page and (types := route.upstream.kind.page_types):
        headers["Accept"] = ", ".join(f"{name};q={weight}" for name, weight in types.items())
    shape_request(route, headers)
    return headers


def read_response(
    route: Route,
    status: int,
    response: Headers,
    request: Headers,
    at: Arrival,
    default_ttl: float | None,
    *,
    from_peer: bool = False,
) -> Head:
    """Like `read_head`, with the route's rule and its kind applied."""
    if not route.upstream.is_origin:
        response = _shaped(route, response)
    head = read_head(status, response, request, at, default_ttl, route.rule, from_peer=from_peer)
    if head.uncacheable is NotStored.SET_COOKIE and route.rule.ignore_set_cookie:
        without = requests.without(response, "Set-Cookie")
        plain = read_response(route, status, without, request, at, default_ttl, from_peer=from_peer)
        # A response that cannot be stored anyway keeps its cookie, for the one client that gets it.
        return plain if plain.shareable else replace(head, uncacheable=plain.uncacheable)
    if head.uncacheable is NotStored.NO_LENGTH and is_digest_name(route.key.name):
        head = replace(head, shareable=True, uncacheable=None)  # The digest shows if it is whole.
    if reason := _unusable(route, head):
        return replace(head, shareable=False, uncacheable=reason)
    if route.digest and is_digest_name(route.key.name):
        return replace(head, source_url=route.label)
    return head


def digest_to_verify(route: Route, head: Head) -> Digest | None:
    """Return any digest of the body as it is sent. One in the name counts before a header's."""
    named = None if head.is_encoded else expected_digest(route, head)
    return named or stated_digest(CIMultiDict(head.headers))


def expected_digest(route: Route, head: Head) -> Digest | None:
    """Return the digest that the whole, unencoded body must have, if the route tells of one."""
    if route.digest is not None or not route.is_file or is_pointer(head):
        return route.digest
    return linked_digest(route, head)


def is_login_page(route: Route, head: Head, *, private_redirect: bool) -> bool:
    """Some servers do not refuse a request without credentials, but redirect it to a form."""
    if head.status != 200 or not (head.get("content-type") or "").lower().startswith("text/html"):
        return False
    if route.is_page:  # It may well be HTML, so only the redirect can tell.
        return private_redirect
    is_html = route.label.partition("?")[0].lower().endswith((".html", ".htm", "/"))
    return not is_html and (route.is_file or bool(route.rule.immutable))


def with_lifetime(response: Headers, seconds: int) -> CIMultiDict[str]:
    """Return the headers with a shorter lifetime. Peers and clients read it from them too."""
    directives = fields.directives(response)
    flags = [name for name, value in directives.items() if not value and name != "immutable"]
    headers = requests.without(response, "Expires", "CDN-Cache-Control")
    headers["Cache-Control"] = ", ".join([f"max-age={seconds}", *flags])
    return headers


def _shaped(route: Route, response: Headers) -> CIMultiDict[str]:
    headers = requests.without(response, *route.upstream.kind.hidden_headers)
    varies: Sequence[str] = headers.getall("Vary", ())
    if is_digest_name(route.key.name) or (route.is_file and route.rule.anonymous):
        # It has only one form, which must be stored only once.
        headers.popall("Vary", None)
    elif route.is_page and "accept" not in fields.members(headers, "Vary"):
        headers["Vary"] = ", ".join([*varies, "Accept"])
    return headers


def _unusable(route: Route, head: Head) -> NotStored | None:
    if not route.upstream.is_origin and head.status in REDIRECTS:
        return NotStored.UNLISTED_HOST if head.get("location") else NotStored.STATUS
    if head.uncacheable is NotStored.NO_LIFETIME and head.status >= 400:
        return NotStored.STATUS  # No rule could give it a lifetime.
    if not head.shareable:
        return None
    # Other mirrors have the same name for it, and one's 404 says nothing of the others.
    if route.rule.immutable and head.status not in ABOUT_A_200:
        return NotStored.STATUS
    if expected_digest(route, head) and head.is_encoded and head.status < 300:
        return NotStored.ENCODED
    return None
