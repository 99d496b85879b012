"""Reads an object whose slices are all in the store as if it were one body."""

import contextlib
from collections.abc import AsyncGenerator

from equicache._serving.http import slices
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.key import CacheKey
from equicache._serving.http.slices import SLICE_BYTES
from equicache._serving.storage.store import Store


def is_complete(store: Store, outline: CacheEntry) -> bool:
    return len(store.slices(outline)) * SLICE_BYTES >= outline.head.body_size


async def read(
    store: Store, key: CacheKey, outline: CacheEntry, start: int, end: int | None
) -> AsyncGenerator[bytes]:
    """Raises OSError at a slice that has gone, or is damaged."""
    for first, last in slices.pieces(start, end or outline.head.body_size):
        number, offset = divmod(first, SLICE_BYTES)
        if not (entries := store.variants(key.slice(outline.version, number))):
            raise OSError("a slice is not in the store")
        blocks = store.bodies.read(entries[0], offset, offset + last - first)
        async with contextlib.aclosing(blocks):
            async for block in blocks:
                yield block


async def digest(
    store: Store, key: CacheKey, outline: CacheEntry, algorithm: str, seconds: float
) -> bytes | None:
    """See `BodyReader.digest`."""
    if not is_complete(store, outline):
        return b""
    identity = outline.version, store.sliced.objects[key.fingerprint].stamp
    body = read(store, key, outline, 0, None)
    return await store.bodies.digest_of(identity, body, algorithm, seconds)
