"""Works through the prefetch queue."""

from equicache._serving.fill.fetcher import Fetcher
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
        key = route.key
        entry = store.find(key, headers)
        if entry is not None and entry.is_fresh(store.now()):
            continue
        if fetcher.in_flight.is_filling(key) or not store.policy.wants(key.fingerprint, size):
            continue
        fetch = fetcher.start(route, headers, entry, is_prefetch=True)
        await fetcher.wait_for_end(fetch)
        if not store.has(key):
            failed = fetch.head is None
            queue.back_off(key, BACKOFF_AFTER_FAILURE_S if failed else BACKOFF_AFTER_RESPONSE_S)
