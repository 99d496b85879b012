"""The driver: it looks a client's request up, and does what `http/decision.py` says."""

import asyncio

from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER
from equicache._serving.fill.accounting import Accounting
from equicache._serving.fill.fetch import Fetch, Validated
from equicache._serving.fill.fetcher import Fetcher
from equicache._serving.http import decision, requests
from equicache._serving.http.cache_status import CacheStatus, Forward
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.not_stored import NotStored
from equicache._serving.metrics import Meter
from equicache._serving.server import writer
from equicache._serving.server.absences import Absences
from equicache._serving.server.answer import Answer, failure
from equicache._serving.server.bypass import Bypasser
from equicache._serving.server.hits import Hits
from equicache._serving.server.misses import STALE_AFTER_S, Misses
from equicache._serving.server.responder import Request, Responder
from equicache._serving.server.sliced import SlicedSender
from equicache._serving.storage.store import Store
from equicache._serving.upstream.response import UpstreamResponse, no_body
from equicache._serving.upstream.session import FAILURES

MAX_JOINS = 3  # fetches that a request waits for before it starts its own
# In all, after which a request bypasses the cache. Beside the joins, it may wait for a fetch to
# reach its range, find two bodies that cannot be had, and then start the fetch that answers it.
MAX_ATTEMPTS = MAX_JOINS + 4


class Proxy:
    """Answers a client's request that has a route."""

    def __init__(
        self,
        status: CacheStatus,
        store: Store,
        fetcher: Fetcher,
        accounting: Accounting,
        bypasser: Bypasser,
        meter: Meter,
    ) -> None:
        self._status, self._store, self._bypasser = status, store, bypasser
        self._fetcher, self._in_flight = fetcher, fetcher.in_flight
        self._responder = responder = Responder(store.bodies, meter)
        sliced = SlicedSender(status, fetcher, responder)
        self._hits = Hits(status, store, fetcher.sources, responder, sliced, accounting, meter)
        self._misses = Misses(status, store, fetcher, responder, sliced, self._hits, accounting)
        self._absences = Absences()

    async def answer(self, request: Request) -> Answer:
        """Decide and act. If that brings no answer, decide again with what it has shown.

        This may raise one of FAILURES, for which `failure` gives the answer.
        """
        route, key, headers = request.route, request.route.key, request.headers
        method = request.raw.method
        early = decision.decide_before_lookup(method, headers, has_body=request.raw.body_exists)
        if isinstance(early, decision.Bypass):
            return await self.bypass(request, early.reason, decision.why_bypassed(method, headers))
        if isinstance(early, decision.NotCached):
            return self._not_cached()
        requests.normalise(headers)
        if route.is_page:  # A HEAD fetches it too. See `Kind.pages`.
            method = "GET"

        joins_left, entry_is_usable, may_catch_up = MAX_JOINS, True, True
        vary: list[str] = []
        for _ in range(MAX_ATTEMPTS):
            entry = self._hits.find(request) if entry_is_usable else None
            under_way = self._in_flight.find(key, headers, vary, may_wait=joins_left > 0)
            decided = decision.decide_request(
                method,
                headers,
                entry,
                self._store.now(),
                has_variants=self._store.has(key),
                can_join=under_way is not None,
            )
            match decided:
                case decision.Hit(hit):
                    answer = await self._hits.hit(request, hit)
                case decision.Validate(reason) | decision.FetchAnew(reason):
                    if may_catch_up and await self._in_flight.let_catch_up(key, headers):
                        may_catch_up = False
                        continue
                    answer = await self._misses.fetch(request, entry, reason)
                case decision.ServeStale(stale):
                    self._fetcher.revalidate(route, stale, headers)
                    answer = await self._hits.hit(request, stale)
                case decision.Join(reason):
                    assert under_way is not None
                    if answer := await self._misses.join(request, under_way, entry, reason):
                        return answer
                    head = under_way.shown_head
                    joins_left = joins_left - 1 if _may_wait_again(under_way, headers) else 0
                    vary = head.vary_names if head else []
                    continue
                case decision.Bypass(reason):
                    return await self._head(request, entry, reason)
                case decision.NotCached():
                    return self._not_cached()
            if answer is not None:
                return answer
            entry_is_usable = False
        return await self.bypass(request, Forward.MISS, NotStored.ERROR)

    async def _head(self, request: Request, stale: CacheEntry | None, reason: Forward) -> Answer:
        """Answer a HEAD from a peer's fresh copy, or pass it on.

        In an outage, a rule lets an earlier answer stand in, or a peer's stale copy.
        """
        route = request.route
        if copy := await self._fetcher.sources.head_from_peer(route, request.headers):
            assert copy.peer is not None
            status = self._status.from_peer(copy.peer, reason, None, joined=False)
            sent = await self._responder.relay(
                request, copy.head, no_body, status, copy.arrival.now
            )
            return Answer(sent, "peer", PEER)
        if not route.rule.stale_if_error:
            return await self.bypass(request, reason, None)
        absence = self._absences.stand_in(route, None, self._store.now())
        patience = STALE_AFTER_S if absence or self._hits.rule_allows(request, stale) else None
        try:
            async with asyncio.timeout(patience):
                response = await self._bypasser.forward(request.raw, route, request.headers)
        except FAILURES:
            if answer := await self._earlier_head(request, stale, None, reason):
                return answer
            raise
        await response.close()
        if not requests.has_credentials(request.headers):
            self._absences.note(route, response.head)
        answer = await self._earlier_head(request, stale, response.head, reason)
        return answer or await self._pass_on(request, response, reason, None)

    async def _earlier_head(
        self, request: Request, stale: CacheEntry | None, head: Head | None, reason: Forward
    ) -> Answer | None:
        if answer := await self._hits.stale_if_error(request, stale, head, reason):
            return answer
        status, now = head.status if head else None, self._store.now()
        if decision.is_outage(status) and self._fetcher.sources.is_at_peers(request.route):
            return await self._misses.fetch(
                request, stale, reason
            )  # Only a GET borrows a stale copy.
        if (absence := self._absences.stand_in(request.route, status, now)) is None:
            return None
        cache_status = self._status.stale_if_error(reason, status)
        sent = await self._responder.relay(request, absence, no_body, cache_status, now)
        return Answer(sent, "local", LOCAL)

    async def bypass(self, request: Request, reason: Forward, why: NotStored | None) -> Answer:
        response = await self._bypasser.forward(request.raw, request.route, request.headers)
        try:
            return await self._pass_on(request, response, reason, why)
        finally:
            await response.close()

    async def _pass_on(
        self, request: Request, response: UpstreamResponse, reason: Forward, why: NotStored | None
    ) -> Answer:
        why = why or response.head.uncacheable
        status = self._status.from_origin(reason, why)
        sent = await self._responder.relay(
            request, response.head, lambda _start, _end: response.chunks, status, None
        )
        return Answer(sent, "origin", ORIGIN, why)

    def _not_cached(self) -> Answer:
        text = "The object is not in this cache."
        return Answer(writer.error_response(504, text, self._status.refused()), "error", LOCAL)

    def failure(self, error: BaseException) -> Answer:
        return failure(self._status, error)


def _may_wait_again(joined: Fetch, request: Headers) -> bool:
    """After a shareable response, such as another variant, the right one may be on its way.

    After any other, waiting again would only queue up private fetches, or validations.
    """
    head = joined.shown_head
    if head is None or not head.shareable or head.is_error:
        return False
    is_validation = isinstance(joined.outcome, Validated) and not joined.has_cookie
    return not (is_validation and head.matches(request))
