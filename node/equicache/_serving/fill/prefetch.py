"""Works through the prefetch queue."""

import contextlib

from equicache._serving.fill.fetcher import Fetcher
from equicache._serving.http.fields import Headers
from equicache._serving.routing import pointers
from equicache._serving.routing.route import Route
from equicache._serving.storage.store import Store

WORKERS = 4
# A prefetch that stored nothing is not repeated for a while.
BACKOFF_AFTER_RESPONSE_S = 300.0  # The object cannot be kept, which is unlikely to change soon.
BACKOFF_AFTER_FAILURE_S = 5.0


async def prefetch_for_ever(fetcher: Fetcher, store: Store) -> None:
    """Fetch the queued objects that the policy would keep, one at a time. Run WORKERS of these."""
    queue = fetcher.prefetch_queue
    while True:
        route, size, headers = await queue.take()
        await _prefetch(fetcher, store, route, size, headers)
        entry = store.find(route.key, headers) if route.may_point else None
        if entry is not None and pointers.is_pointer(entry.head):
            with contextlib.suppress(ValueError):
                size = pointers.file_head(entry.head).body_size
                queue.add(fetcher.follow(route, entry.head), size, headers)


async def _prefetch(
    fetcher: Fetcher, store: Store, route: Route, size: int, headers: Headers
) -> None:
    key = route.key
    entry = store.find(key, headers)
    if entry is not None and entry.is_fresh(store.now()):
        return
    if fetcher.in_flight.is_filling(key) or not store.policy.wants(key.fingerprint, size):
        return
    fetch = fetcher.start(route, headers, entry, is_prefetch=True)
    await fetcher.wait_for_end(fetch)
    if not store.has(key):
        seconds = BACKOFF_AFTER_FAILURE_S if fetch.head is None else BACKOFF_AFTER_RESPONSE_S
        fetcher.prefetch_queue.back_off(key, seconds)
