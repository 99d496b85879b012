"""The usual ways to run several caches, each over any of the policies in `caches.py`."""

import zlib
from collections.abc import Callable, Sequence
from functools import partial

from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER
from equicache._compare.caches import Cache, Gdsf, Lfuda, Lru, S3Fifo
from equicache._compare.replay import Group
from equicache._model.rules import Entry
from equicache._model.setup import Requests

Rival = Callable[[Sequence[Entry], Requests], Group]
MakeCache = Callable[[int, Sequence[int]], Cache]  # from the capacity, and each object's size
POLICIES: dict[str, MakeCache] = {"s3fifo": S3Fifo, "lfuda": Lfuda, "gdsf": Gdsf}
HASH_COPIES = 1 / 8  # the share of its capacity in which a node keeps others' objects


class Standalone(Group):
    """Each node caches alone, and every miss goes to the origin. The other rivals build on it."""

    def __init__(self, policy: MakeCache, entries: Sequence[Entry], trace: Requests) -> None:
        super().__init__(entries, trace)
        self._policy = policy
        self._ones = [1] * len(self.sizes)
        self.caches = [self._cache(node, self._free_capacity(node)) for node in range(len(entries))]

    def request(self, node: int, wanted: int) -> int:
        return LOCAL if self._fetch_through(self.caches[node], node, wanted) else ORIGIN

    def _fetch_through(self, cache: Cache, node: int, wanted: int) -> bool:
        """Say whether the node has the object; if not, store it in this cache of the node's."""
        if wanted in self.permanent[node]:
            return True
        return wanted not in self.blacklist[node] and cache.request(wanted)

    def _sizes_at(self, node: int) -> list[int]:
        """Return how much of this node's capacity each object takes."""
        return self.sizes if self.entries[node].in_bytes else self._ones

    def _free_capacity(self, node: int) -> int:
        """Return the capacity that the node's permanent objects leave."""
        sizes = self._sizes_at(node)
        return self.entries[node].capacity - sum(sizes[wanted] for wanted in self.permanent[node])

    def _cache(self, node: int, capacity: int) -> Cache:
        return self._policy(capacity, self._sizes_at(node))


class Siblings(Standalone):
    """A miss is served by a peer that has the object, counts as a use there, and is not copied."""

    def __init__(self, policy: MakeCache, entries: Sequence[Entry], trace: Requests) -> None:
        super().__init__(policy, entries, trace)
        self._holders: dict[int, list[int]] = {}
        for node, permanent in enumerate(self.permanent):
            for wanted in permanent:
                self._holders.setdefault(wanted, []).append(node)

    def request(self, node: int, wanted: int) -> int:
        if self.caches[node].use(wanted) or wanted in self.permanent[node]:
            return LOCAL
        if holders := self._holders.get(wanted):
            self.tallies[holders[0]].served += 1
            self._served_by(holders[0], node, wanted)
            return PEER
        self._store(node, wanted)
        return ORIGIN

    def _served_by(self, holder: int, node: int, wanted: int) -> None:
        self.caches[holder].use(wanted)

    def _store(self, node: int, wanted: int) -> None:
        evicted = None if wanted in self.blacklist[node] else self.caches[node].store(wanted)
        if evicted is not None:
            self._holders.setdefault(wanted, []).append(node)
            for old in evicted:
                self._holders[old].remove(node)


class Digests(Siblings):
    """As Squid by default: the asker copies the object, and the holder counts no use."""

    def _served_by(self, holder: int, node: int, wanted: int) -> None:
        self._store(node, wanted)


class Hashed(Standalone):
    """Each object has one home node. The others may keep copies in a share of their capacity."""

    def __init__(
        self, policy: MakeCache, share: float, entries: Sequence[Entry], trace: Requests
    ) -> None:
        super().__init__(policy, entries, trace)
        self._home = [zlib.crc32(name.encode()) % len(entries) for name in trace.names]
        self._copies = []
        for node in range(len(entries)):
            capacity = self._free_capacity(node)
            copies = int(capacity * share) if len(entries) > 1 else 0
            self._copies.append(self._cache(node, copies))
            self.caches[node] = self._cache(node, capacity - copies)

    def request(self, node: int, wanted: int) -> int:
        home = self._home[wanted]
        if home != node:
            if self._fetch_through(self._copies[node], node, wanted):
                return LOCAL
            self.tallies[home].served += 1
        if not self._fetch_through(self.caches[home], home, wanted):
            return ORIGIN
        return LOCAL if home == node else PEER


def rivals(entries: Sequence[Entry]) -> dict[str, Rival]:
    found: dict[str, Rival] = {
        "alone-lru": partial(Standalone, Lru),
        "digest-lru": partial(Digests, Lru),
        "hash-lru": partial(Hashed, Lru, 0),
    }
    for name, policy in POLICIES.items():
        if policy is Gdsf and not any(entry.in_bytes for entry in entries):
            continue  # Without sizes it is LFUDA.
        found[f"alone-{name}"] = partial(Standalone, policy)
        found[f"sibling-{name}"] = partial(Siblings, policy)
        found[f"hash-{name}"] = partial(Hashed, policy, HASH_COPIES)
    return found
