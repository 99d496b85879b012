"""Follows an upstream's redirects, to listed hosts only.

A redirect often leads to a signed link that lasts minutes, whatever lifetime it states. So it is
neither stored nor handed on: the response at its end stands for the URL that was asked for.
"""

import time
from collections.abc import Callable

import aiohttp
from msgspec import Struct
from multidict import CIMultiDict

from equicache._serving.http import fields, requests
from equicache._serving.http.cacheability import stated_lifetime
from equicache._serving.http.fields import Headers
from equicache._serving.http.origin import Origin
from equicache._serving.routing import urls
from equicache._serving.routing.messages import REDIRECTS
from equicache._serving.routing.upstream import Place, Upstream
from equicache._serving.upstream.transport import Transport

MAX_REDIRECTS = 5
# A redirect such as `latest` may soon lead elsewhere. If it states no lifetime, it counts for this.
REDIRECT_LIFETIME_S = 300
_HEAD_REFUSED = (403, 405, 501)

OnUnlisted = Callable[[Upstream, str, str], None]  # with what has led to a URL, and that URL
# Given a redirect's headers, it may return the headers and body of a 200 that ends the way there.
StandIn = Callable[[Headers], tuple[Headers, bytes] | None]


class Reply(Struct, frozen=True):
    """The response that answers a request. Go by these fields, and only read the body of `raw`."""

    raw: aiohttp.ClientResponse
    status: int
    headers: Headers
    place: Place  # where it came from
    redirect_lifetime: int | None = None  # the shortest among the redirects that have led there
    private_redirect: bool = False  # One of them was `private` or `no-store`.
    body: bytes | None = None  # in place of that of `raw`


class RedirectFollower:
    """Sends a GET or a HEAD, and goes where the answer points."""

    def __init__(self, transport: Transport, on_unlisted: OnUnlisted) -> None:
        self._transport, self._on_unlisted = transport, on_unlisted

    async def send(
        self,
        upstream: Upstream,
        place: Place,
        method: str,
        headers: Headers,
        trusted: Origin,
        stand_in: StandIn | None = None,
    ) -> Reply:
        """Credentials go only to `trusted`. A redirect to an unlisted host is itself the reply."""
        kept: CIMultiDict[str] = CIMultiDict()
        varies: list[str] = []  # What has chosen a redirect has also chosen the response.
        lifetime, private = None, False
        for _ in range(MAX_REDIRECTS + 1):
            origin, target = place
            if origin != trusted:  # They stay behind even if a later redirect leads back.
                headers = requests.anonymous(headers)
            raw = await self._transport.send(upstream, place, method, headers)
            status, answer = raw.status, CIMultiDict(raw.headers)
            if method == "HEAD" and lifetime is not None and status in _HEAD_REFUSED:
                raw.release()
                raw, status, answer = await self._head_by_get(upstream, place, headers)

            location = answer.get("Location") if status in REDIRECTS else None
            url = urls.resolve(origin.url + target, location) if location else None
            following = upstream.locate(urls.sendable(url)) if url else None
            if following is None:
                if url:
                    self._on_unlisted(upstream, "a redirect", url)
                    answer["Location"] = url
                answer.update(kept)
                answer.extend(("Vary", value) for value in varies)
                return Reply(raw, status, answer, place, lifetime, private)

            raw.release()
            if origin is upstream.origin:
                if stand_in and (response := stand_in(answer)):
                    return Reply(raw, 200, response[0], place, body=response[1])
                kept.update((n, answer[n]) for n in upstream.kind.redirect_headers if n in answer)
            varies += answer.getall("Vary", ())
            private |= not fields.directives(answer).keys().isdisjoint(("private", "no-store"))
            own = _lifetime_of(answer)
            place, lifetime = following, own if lifetime is None else min(own, lifetime)
        raise ConnectionError(f"it redirected more than {MAX_REDIRECTS} times")

    async def _head_by_get(
        self, upstream: Upstream, place: Place, headers: Headers
    ) -> tuple[aiohttp.ClientResponse, int, CIMultiDict[str]]:
        """A link may be signed for GET alone. Its first byte comes with the same headers."""
        request = requests.without(headers, *requests.RANGES)
        request["Range"] = "bytes=0-0"
        raw = await self._transport.send(upstream, place, "GET", request)
        raw.release()
        answer = CIMultiDict(raw.headers)
        if raw.status != 206:
            return raw, raw.status, answer
        answer["Content-Length"] = answer.pop("Content-Range", "").rpartition("/")[2]
        return raw, 200, answer


def _lifetime_of(redirect: Headers) -> int:
    directives = fields.directives(redirect)
    if not directives.keys().isdisjoint(("no-store", "no-cache", "private")):
        return 0
    date = fields.date(redirect.get("Date")) or time.time()
    stated = stated_lifetime(directives, redirect.getall("Expires", []), date)
    return REDIRECT_LIFETIME_S if stated is None else max(0, int(stated))
