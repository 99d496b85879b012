"""What the peers are told that the store has."""

import asyncio
from collections.abc import Callable, Iterator
from itertools import compress

import numpy as np

from equicache._cache.naming import Naming
from equicache._cache.peers.directory import Directory
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.key import CacheKey
from equicache._serving.storage.index import Catalogue, Index
from equicache._serving.storage.slice_index import SlicedObject

WITHDRAW_S = 0.3  # An object stops being listed as fresh this long before it goes stale.


class Listing:
    """Lists each stored object in the directory: as fresh, as stale but lendable, or not at all."""

    def __init__(
        self,
        directory: Directory,
        naming: Naming,
        now: Callable[[], float],
        wake: Callable[[], None],
    ) -> None:
        """`wake` is called whenever the peers have something new to hear."""
        self._directory, self._now, self._wake = directory, now, wake
        self._naming = naming
        self._loop_time = asyncio.get_running_loop().time
        # The expiry and id of the last row that `expiring` has returned.
        self._withdrawn_to = (now() + WITHDRAW_S, 0)

    def start_with(self, catalogue: Catalogue) -> None:
        keys = catalogue.holdings.keys
        fresh = np.array(catalogue.holdings.expires) > self._withdrawn_to[0]
        stale = catalogue.lendable & ~fresh
        if self._naming.by_url:
            shared = np.array([*map(self._naming.is_shared, catalogue.holdings.names)], np.bool_)
            fresh, stale = fresh & shared, stale & shared
        self._directory.offer_only(
            list(compress(keys, fresh.tolist())), list(compress(keys, stale.tolist()))
        )

    def update(self, key: CacheKey, variants: list[CacheEntry]) -> None:
        if not self._naming.is_shared(key.name):
            return
        soon = self._now() + WITHDRAW_S
        fresh = any(entry.is_fresh(soon) for entry in variants)
        stale = not fresh and any(entry.lendable for entry in variants)
        self._directory.offer(key.fingerprint, self._loop_time(), fresh=fresh, stale=stale)
        self._wake()

    def update_sliced(self, sliced: SlicedObject) -> None:
        """List an outline while it has slices. A peer asks by HEAD whether it is also fresh."""
        if not self._naming.is_shared(sliced.outline.name):
            return
        directory, now, outline = self._directory, self._loop_time(), sliced.outline.fingerprint
        if outline not in directory.listed:  # `clear` may have unlisted its slices too.
            for fingerprint in sliced.slices_but():
                directory.offer(fingerprint, now, fresh=True)
        directory.offer(outline, now, fresh=bool(sliced.slices))
        self._wake()

    def remove(self, fingerprints: list[int]) -> None:
        now = self._loop_time()
        for fingerprint in fingerprints:
            self._directory.offer(fingerprint, now, fresh=False)
        if fingerprints:
            self._wake()

    def clear(self) -> None:
        self._directory.offer_only([], [])
        self._wake()

    def expiring(self, index: Index, most: int) -> Iterator[str]:
        """Yield the names of the next entries that are about to go stale. Raises OSError."""
        for expires, id_, name in index.expiring(
            self._withdrawn_to, self._now() + WITHDRAW_S, most
        ):
            self._withdrawn_to = (expires, id_)
            yield name
