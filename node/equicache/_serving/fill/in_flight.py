"""The in-flight table: the fetches under way, and which of them a request should wait for."""

import asyncio
import time
from collections.abc import Callable, Sequence

from equicache._protocols.machine import Evict
from equicache._serving.fill.buffer import WINDOW_BYTES
from equicache._serving.fill.expiring import ExpiringSet
from equicache._serving.fill.fetch import Fetch, Purge
from equicache._serving.fill.slice_fetch import Version
from equicache._serving.http import fields, requests, slices
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey

# How long a request waits for a fetch whose answer cannot be its own: one with a cookie, or one
# that it must validate again. That answer may still show a body which they can all share.
SHORT_WAIT_S = 5.0
CATCH_UP_S = 2.0  # See `let_catch_up`.
_MEASURE_S, _POLL_S = 0.25, 0.02  # A fetch's pace is measured for at least the first.
HIT_FOR_PASS_S = 120.0
MAX_HIT_FOR_PASS = 65_536


class InFlight:
    """Lets concurrent misses share one fetch.

    An object whose last response was of no use to others is marked hit-for-pass for a while. Its
    requests then go side by side, and do not queue up for answers that they cannot have.
    """

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._fetches: dict[CacheKey, list[Fetch]] = {}  # the earliest first
        # Fingerprints, each with whether the mark holds only for requests with a cookie.
        self._hit_for_pass = ExpiringSet(MAX_HIT_FOR_PASS)

    def add(self, fetch: Fetch) -> None:
        self._fetches.setdefault(fetch.key, []).append(fetch)

    def remove(self, fetch: Fetch) -> None:
        fetches = self._fetches[fetch.key]
        fetches.remove(fetch)
        if not fetches:
            del self._fetches[fetch.key]

    # Joining

    def find(
        self,
        key: CacheKey,
        headers: Headers,
        vary: Sequence[str] = (),
        *,
        may_wait: bool = True,
        for_peer: bool = False,
    ) -> Fetch | None:
        """Return a fetch that has what this request needs, or else one that may bring it.

        `vary` names the headers by which the object is known to vary. Without `may_wait`, the
        fetch must have its head already.
        """
        fetches = self._fetches.get(key)
        if not fetches or requests.is_reload(headers):
            return None
        has_cookie, promising = "Cookie" in headers, None
        for fetch in fetches:
            if not fetch.is_joinable or (for_peer and not fetch.open_to_peers):
                continue
            if not fetch.is_waiting:
                if self.serves(fetch, headers) or self.serves_if_validated(fetch, headers):
                    return fetch
                continue
            # A client without a cookie does better to start the plain fetch itself.
            if fetch.has_cookie and not (has_cookie or for_peer):
                continue
            if fetch.validates_arriving or self.max_wait(fetch, headers) == 0:
                continue
            if promising is None and _same_variant(vary, headers, fetch.headers):
                promising = fetch
        may_wait = may_wait and not self.is_hit_for_pass(key, has_cookie=has_cookie)
        return promising if may_wait else None

    def max_wait(self, fetch: Fetch, headers: Headers) -> float | None:
        """Return how much longer to wait for a fetch's outcome; None for as long as it takes."""
        never_fresh = fetch.stale is not None and fetch.stale.head.lifetime == 0
        if not (fetch.has_cookie or never_fresh or requests.demands_validation(headers)):
            return None
        return max(0.0, fetch.began + SHORT_WAIT_S - time.monotonic())

    def serves(self, fetch: Fetch, headers: Headers) -> bool:
        """Whether the response that a fetch has received may answer another client's request."""
        head = fetch.head
        has_body = head is not None and _bytes_to_go(fetch, headers) == 0
        return head is not None and has_body and head.satisfies(headers, self._now())

    def serves_if_validated(self, fetch: Fetch, headers: Headers) -> bool:
        """Whether it may, once the origin has confirmed it for that request."""
        head = fetch.head
        return head is not None and head.has_validator and _bytes_to_go(fetch, headers) == 0

    async def let_catch_up(self, key: CacheKey, headers: Headers) -> bool:
        """Wait for a fetch of the whole to reach a range, if it soon will. Say if there was one.

        Otherwise the range is fetched in slices, and that fetch is dropped when it comes to them.
        The bytes then in the sockets are wasted, which from a fast origin are megabytes.
        """
        for fetch in self._fetches.get(key, ()):
            if fetch.body.storing and (_bytes_to_go(fetch, headers) or 0) > 0:
                await _catch_up(fetch, headers)
                return True
        return False

    def past(self, version: Version, offset: int) -> Fetch | None:
        """Return a fetch that is storing the whole of this version, and is beyond an offset."""
        for fetch in self._fetches.get(version.route.key, ()):
            is_beyond = fetch.body.storing and fetch.body.received > offset
            if is_beyond and fetch.head is not None and version.is_of(fetch.head):
                return fetch
        return None

    def is_filling(self, key: CacheKey, *, besides: Fetch | None = None) -> bool:
        """Whether a fetch under way may bring the object to the store."""
        for fetch in self._fetches.get(key, ()):
            may_be_shared = not fetch.has_cookie if fetch.is_waiting else fetch.is_shared
            if may_be_shared and fetch.purge is None and fetch is not besides:
                return True
        return False

    # Hit-for-pass

    def is_hit_for_pass(self, key: CacheKey, *, has_cookie: bool) -> bool:
        if (key.fingerprint, False) in self._hit_for_pass:
            return True
        return has_cookie and (key.fingerprint, True) in self._hit_for_pass

    def note_response(self, key: CacheKey, head: Head, *, has_cookie: bool, reusable: bool) -> None:
        """Set or clear the object's mark, by whether others could have used this response."""
        # An error may be about one request, or over in a moment. A bare 304 says nothing either.
        is_bare_304 = head.status == 304 and not head.get("cache-control")
        if reusable:
            self._hit_for_pass.discard((key.fingerprint, has_cookie))
        elif not head.is_error and not is_bare_304:
            self._hit_for_pass.add((key.fingerprint, has_cookie), HIT_FOR_PASS_S)

    # Invalidating

    def invalidate(self, evict: Evict, purge: Purge) -> None:
        fingerprints = set(evict.keys)
        for key, fetches in self._fetches.items():
            if evict.gap or key.fingerprint in fingerprints or key.name.startswith(evict.prefixes):
                for fetch in fetches:
                    fetch.invalidate(purge)

    def invalidate_earlier(self, fetch: Fetch, head: Head) -> None:
        """The origin has given this fetch a `head`. One that began before may have an older one."""
        for earlier in self._fetches[fetch.key]:
            if earlier is fetch:
                return
            same_version = earlier.head is not None and slices.is_unchanged(
                earlier.head, head, fetch.route.digest
            )
            if head.matches(earlier.headers) and not same_version:
                earlier.invalidate(Purge.HARD)


async def _catch_up(fetch: Fetch, headers: Headers) -> None:
    began, before = time.monotonic(), fetch.body.received
    while fetch.body.storing and (to_go := _bytes_to_go(fetch, headers) or 0) > 0:
        if (waited := time.monotonic() - began) > _MEASURE_S:
            bytes_per_s = (fetch.body.received - before) / waited
            if to_go > bytes_per_s * (CATCH_UP_S - waited):
                return
        await asyncio.sleep(_POLL_S)


def _bytes_to_go(fetch: Fetch, headers: Headers) -> int | None:
    """Return how far a fetch is from what a request wants, or None if it does not bring that."""
    head = fetch.head
    if head is None or not fetch.is_shared or not head.matches(headers):
        return None
    spans = head.spans(headers)
    return max(0, spans[0][0] - fetch.body.received - WINDOW_BYTES) if spans else 0


def _same_variant(vary: Sequence[str], one: Headers, other: Headers) -> bool:
    return all(fields.selecting(one, name) == fields.selecting(other, name) for name in vary)
