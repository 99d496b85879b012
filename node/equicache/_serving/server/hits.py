"""Answers from the store: a fresh entry, or a stale one that may stand in for an error."""

from dataclasses import replace

from msgspec import structs

from equicache._cache.policy.ledger import LOCAL
from equicache._serving.fill.accounting import Accounting
from equicache._serving.fill.sources import Sources
from equicache._serving.http import decision, requests
from equicache._serving.http.cache_status import CacheStatus, Forward
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.head import Head
from equicache._serving.metrics import Meter
from equicache._serving.server.answer import Answer
from equicache._serving.server.responder import Request, Responder
from equicache._serving.server.sliced import SlicedSender
from equicache._serving.storage import sliced_bodies
from equicache._serving.storage.store import Store


class Hits:
    """Each method that sends returns None, having sent nothing, if the body cannot be had."""

    def __init__(
        self,
        status: CacheStatus,
        store: Store,
        sources: Sources,
        responder: Responder,
        sliced: SlicedSender,
        accounting: Accounting,
        meter: Meter,
    ) -> None:
        self._status, self._store, self._responder = status, store, responder
        self._sources = sources
        self._sliced, self._accounting, self._meter = sliced, accounting, meter

    def find(self, request: Request) -> CacheEntry | None:
        """An entry may have got its lifetime from a rule that has changed since."""
        route, store = request.route, self._store
        entry = store.find(route.key, request.headers) or self._find_outline(request)
        if entry is None or route.upstream.is_origin or entry.head.status != 200:
            return entry
        if route.rule.allows_lifetime(entry.head.lifetime):
            return entry
        head = structs.replace(entry.head, lifetime=route.rule.lifetime or 0.0)
        store.refresh(replace(entry, head=head))
        return store.find(entry.key, request.headers)

    async def hit(
        self, request: Request, entry: CacheEntry, status: str | None = None
    ) -> Answer | None:
        now, size = self._store.now(), self._store.size_of(entry)
        status = status or self._status.hit(entry.expires - now)
        if (answer := await self.send_entry(request, entry, "local", status, now)) is None:
            return None
        if not entry.is_fresh(now):
            self._meter.events["stale_responses"] += 1
        if not entry.key.is_outline and (request.raw.method == "GET" or request.route.is_page):
            part = entry.head.wanted_size(request.raw.headers)
            self._accounting.charge_hit(entry, size, now, part)
        return answer

    async def send_entry(
        self, request: Request, entry: CacheEntry, source: str, status: str, now: float
    ) -> Answer | None:
        if entry.key.is_outline:
            return await self._sliced.send(request, entry, now, (source, status))
        sent = await self._responder.send_entry(request, entry, status, now)
        return None if sent is None else Answer(sent, source, LOCAL)

    async def stale_if_error(
        self, request: Request, stale: CacheEntry | None, head: Head | None, reason: Forward
    ) -> Answer | None:
        """If the origin's `head` is an error or is missing, send an entry that may stand in."""
        # The entry may have been invalidated while the origin was being asked.
        if stale is None or (entry := self._store.current(stale)) is None:
            return None
        status, now, rule = head.status if head else None, self._store.now(), request.route.rule
        if not decision.stands_in_for_error(entry, status, request.headers, now, rule):
            return None
        return await self.hit(request, entry, self._status.stale_if_error(reason, status))

    def rule_allows(self, request: Request, stale: CacheEntry | None) -> bool:
        """Whether the route's rule would let this entry stand in for a missing answer."""
        if stale is None or stale.soft_purged:
            return False
        return decision.rule_allows_stale(request.route.rule, stale.head, None, self._store.now())

    def _find_outline(self, request: Request) -> CacheEntry | None:
        """A GET for all of an object is a miss like any other, unless the slices are of use."""
        store, route = self._store, request.route
        outline = store.find_outline(route.key, request.headers)
        if (
            outline is None
            or request.raw.method == "HEAD"
            or not requests.wants_all(request.headers)
        ):
            return outline
        if sliced_bodies.is_complete(store, outline):
            return outline
        is_useful = store.slices(outline) and not self._sources.is_better_verified(route)
        return outline if is_useful else None
