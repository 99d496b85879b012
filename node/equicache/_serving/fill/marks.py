"""What fetches have shown about single objects, remembered for a while."""

import time

from equicache._cache.policy.prices import Prices
from equicache._serving.fill.expiring import ExpiringSet
from equicache._serving.http.fields import MAX_SECONDS
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey
from equicache._serving.routing.route import Route

# For how long, and for how many files, the version that a HEAD has shown is remembered.
VERSION_S, MAX_VERSIONS = 60.0, 4096
AVOID_S = 600.0  # for which an object is not sliced, or its slices are not taken from peers
MAX_MARKED = 65_536  # objects, for each of the other marks


class Marks:
    """Each `note_` method sets a mark, and the method after it asks for that."""

    def __init__(self, prices: Prices) -> None:
        self._prices = prices
        self._versions: dict[CacheKey, tuple[str | None, float]] = {}  # an ETag, and until when
        self._outdated = ExpiringSet(MAX_MARKED)
        self._unsliceable = ExpiringSet(MAX_MARKED)
        self._wrong_slices = ExpiringSet(MAX_MARKED)

    def note_version(self, route: Route, head: Head) -> None:
        """The upstream has answered a client's HEAD for a file.

        That client will label what it gets next with this version, so no peer's older copy will do.
        """
        if route.is_file and not route.rule.immutable and head.status == 200:
            self._versions.pop(route.key, None)
            self._versions[route.key] = head.get("etag"), time.monotonic() + VERSION_S
            if len(self._versions) > MAX_VERSIONS:
                del self._versions[next(iter(self._versions))]

    def is_other_version(self, key: CacheKey, peers_head: Head) -> bool:
        tag, until = self._versions.get(key, (None, 0.0))
        return time.monotonic() < until and peers_head.get("etag") != tag

    def note_outdated(self, key: CacheKey, seconds: float) -> None:
        """The object has changed at the origin, while our copy was fresh for so much longer.

        The peers' copies seem fresh too, so they are ignored for as long. An immutable copy never
        expires, and may only have been another mirror's.
        """
        self._outdated.add(key.fingerprint, AVOID_S if seconds > MAX_SECONDS else seconds)

    def is_outdated_at_peers(self, key: CacheKey) -> bool:
        return key.fingerprint in self._outdated

    def note_unsliceable(self, key: CacheKey) -> None:
        """Its ranges are to go to the origin as they are."""
        self._unsliceable.add(key.fingerprint, AVOID_S)

    def may_slice(self, key: CacheKey) -> bool:
        banned = key.fingerprint in self._prices.blacklist
        return not banned and key.fingerprint not in self._unsliceable

    def note_wrong_slices(self, key: CacheKey) -> None:
        """They did not add up to the object's digest, and may have come from a peer."""
        self._wrong_slices.add(key.fingerprint, AVOID_S)

    def had_wrong_slices(self, key: CacheKey) -> bool:
        return key.fingerprint in self._wrong_slices
