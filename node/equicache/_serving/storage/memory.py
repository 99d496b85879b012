"""The cache entries that were last used, kept in memory in front of the disk."""

from collections import OrderedDict

from equicache._serving.http.entry import CacheEntry

MEMORY_BYTES = 2**26
# Estimates of what Python's objects take beyond their text and bytes.
_PER_ENTRY, _PER_HEADER, _PER_CHECKSUM = 2048, 100, 40


class MemoryCache:
    """An LRU cache of each object's variants, by the object's name."""

    def __init__(self) -> None:
        self._objects: OrderedDict[str, tuple[list[CacheEntry], int]] = OrderedDict()
        self._bytes = 0

    def get(self, name: str) -> list[CacheEntry] | None:
        if (found := self._objects.get(name)) is None:
            return None
        self._objects.move_to_end(name)
        return found[0]

    def peek(self, name: str) -> list[CacheEntry] | None:
        """Like `get`, but it does not count as a use."""
        found = self._objects.get(name)
        return None if found is None else found[0]

    def put(self, name: str, variants: list[CacheEntry]) -> None:
        self.drop(name)
        size = sum(map(_footprint, variants))
        self._objects[name] = variants, size
        self._bytes += size
        while self._bytes > MEMORY_BYTES:
            self.drop(next(iter(self._objects)))

    def drop(self, name: str) -> None:
        _, size = self._objects.pop(name, (None, 0))
        self._bytes -= size

    def clear(self) -> None:
        self._objects.clear()
        self._bytes = 0


def _footprint(entry: CacheEntry) -> int:
    """A small body and the headers count twice, since the fast path keeps them serialised too."""
    headers = sum([_PER_HEADER + len(value) for _, value in entry.head.headers])
    text = len(entry.body or b"") + len(entry.key.name) + headers
    return _PER_ENTRY + 2 * text + _PER_CHECKSUM * len(entry.checksums)
