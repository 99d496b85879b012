"""The fast path: a plain GET for a small, fresh entry in memory is answered in one step.

Only a node with `--origin` has it, since only there is a request's path the object's name.
"""

import time

from aiohttp.http import RawRequestMessage

from equicache._cache.policy.ledger import LOCAL
from equicache._serving.fill.accounting import Accounting
from equicache._serving.http import requests, responses
from equicache._serving.http.cache_status import CacheStatus
from equicache._serving.http.decision import ORIGIN_ONLY_HEADERS
from equicache._serving.http.entry import CacheEntry
from equicache._serving.metrics import Meter
from equicache._serving.routing.upstream import Upstream
from equicache._serving.storage.store import Store
from equicache._serving.upstream.peer_protocol import ASKER

# Without any of these, `decision.decide_request` would give Hit for every fresh entry, and the
# client would get all of it. A header that comes to matter there must be added here.
_NOT_PLAIN = frozenset(
    {
        *requests.RANGES,
        *requests.CONDITIONS,
        *ORIGIN_ONLY_HEADERS,
        "if-match",
        "cache-control",
        "pragma",
        "expect",
        ASKER.lower(),
    }
)


class FastPath:
    """Answers the commonest hits. `connection.py` asks it first, and `front.py` gets the rest."""

    def __init__(
        self,
        status: CacheStatus,
        upstream: Upstream,
        store: Store,
        accounting: Accounting,
        meter: Meter,
    ) -> None:
        self._status, self._origin, self._store = status, upstream.origin, store
        self._traffic = meter.traffic[upstream.name]
        self._accounting, self._meter = accounting, meter

    def is_plain(self, message: RawRequestMessage) -> bool:
        """Whether it is a GET that asks nothing special, on a connection that stays open."""
        if message.method != "GET" or message.version != (1, 1) or message.should_close:
            return False
        return _NOT_PLAIN.isdisjoint(map(str.lower, message.headers))

    def answer(self, message: RawRequestMessage, client: str | None) -> bytes | None:
        """Return the whole response to a plain request, or None if it is no such hit."""
        if (entry := self._find(message, client)) is None or entry.body is None:
            return None
        started, now = time.perf_counter(), self._store.now()
        if not entry.is_fresh(now):
            return None
        head, target, size = entry.head, entry.key.name, len(entry.body)
        age = int(now - head.born)
        if entry.serialised is None or entry.serialised[0] != age:
            status = self._status.hit(head.expires - now)
            headers = responses.for_client(head, status, now)
            if "Location" in headers:
                headers["Location"] = self._origin.for_client(headers["Location"], target)
            entry.serialised = age, responses.serialise(head, headers, entry.body)
        self._accounting.charge_hit(entry, self._store.size_of(entry), now)
        meter, seconds = self._meter, time.perf_counter() - started
        meter.count("local", size, seconds)
        self._traffic.requests += 1
        self._traffic.sent[LOCAL] += size
        if meter.log is not None:
            meter.log.add(client, "GET", target, head.status, size, "local", seconds)
        return entry.serialised[1]

    def _find(self, message: RawRequestMessage, client: str | None) -> CacheEntry | None:
        # The path needs no check and no key of its own: if it is the name of an object in memory,
        # it passed the check when that was stored, and the entry has the key.
        if not (variants := self._store.memory.get(message.path)):
            return None
        latest = variants[0]
        if not latest.head.vary:
            return latest
        headers = requests.forwarded(message.headers, client, has_prefix=bool(self._origin.prefix))
        return self._store.find(latest.key, headers)
