"""The driver: it looks a client's request up, and does what `http/decision.py` says."""

import asyncio
from dataclasses import replace
from functools import partial

from msgspec import Struct, structs

from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER
from equicache._serving.fill.accounting import Accounting
from equicache._serving.fill.buffer import Reader
from equicache._serving.fill.fetch import Failed, Fetch, Outcome, Received, Validated
from equicache._serving.fill.fetcher import Fetcher
from equicache._serving.http import decision, requests
from equicache._serving.http.cache_status import CacheStatus, Forward
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.head import Head
from equicache._serving.http.not_stored import NotStored
from equicache._serving.metrics import Meter
from equicache._serving.server import writer
from equicache._serving.server.absences import Absences
from equicache._serving.server.bypass import Bypasser
from equicache._serving.server.responder import Request, Responder
from equicache._serving.server.writer import Sent
from equicache._serving.storage.store import Store
from equicache._serving.upstream.response import Source, UpstreamResponse, at_once
from equicache._serving.upstream.session import FAILURES

MAX_JOINS = 3  # fetches that a request waits for before it starts its own
MAX_QUEUED = 1  # times that it waits for a body to be stored, to validate that
MAX_UNREADABLE = 2  # bodies: one on a hit, and one after a validation
MAX_ATTEMPTS = MAX_JOINS + MAX_QUEUED + MAX_UNREADABLE + 1  # Then a request bypasses the cache.
# If a rule lets a stale copy stand in, an upstream gets only this long. Clients give up after 10 s.
STALE_AFTER_S = 5.0


class Answer(Struct, frozen=True):
    """What a client has been sent."""

    sent: Sent
    source: str  # one of `metrics.SOURCES`
    came_from: int  # whose bytes they are: the ledger's LOCAL, PEER or ORIGIN
    uncached: NotStored | None = None
    error: BaseException | None = None  # for which the response is a 502 or a 504, still unsent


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
        self._status, self._store, self._bypasser, self._meter = status, store, bypasser, meter
        self._fetcher, self._in_flight, self._accounting = fetcher, fetcher.in_flight, accounting
        self._responder = Responder(store.bodies, meter)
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

        joins_left, entry_is_readable = MAX_JOINS, True
        may_queue = not route.upstream.is_origin
        vary: list[str] = []
        for _ in range(MAX_ATTEMPTS):
            entry = self._find(request) if entry_is_readable else None
            under_way = self._in_flight.find(key, headers, vary) if joins_left else None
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
                    answer = await self._hit(request, hit)
                case decision.Validate(reason) | decision.FetchAnew(reason):
                    if may_queue and await self._fetcher.wait_for_earlier(route, headers):
                        may_queue = False
                        continue
                    answer = await self._fetch(request, entry, reason)
                case decision.ServeStale(stale):
                    self._fetcher.revalidate(route, stale, headers)
                    answer = await self._hit(request, stale)
                case decision.Join(reason):
                    assert under_way is not None
                    if answer := await self._join(request, under_way, entry, reason):
                        return answer
                    # After a shareable response, such as another variant, the right one may be on
                    # its way. After any other, waiting again would only queue up private fetches.
                    head = _head_of(under_way.outcome)
                    wait_again = head is not None and head.shareable and not head.is_error
                    joins_left = joins_left - 1 if wait_again else 0
                    vary = head.vary_names if head else []
                    continue
                case decision.Bypass(reason):
                    return await self._head(request, entry, reason)
                case decision.NotCached():
                    return self._not_cached()
            if answer is not None:
                return answer
            entry_is_readable = False
        return await self.bypass(request, Forward.MISS, NotStored.ERROR)

    async def _hit(
        self, request: Request, entry: CacheEntry, status: str | None = None
    ) -> Answer | None:
        """Answer from the store. Return None, having sent nothing, if the body cannot be read."""
        now, size = self._store.now(), self._store.size_of(entry)
        status = status or self._status.hit(entry.expires - now)
        if (sent := await self._responder.send_entry(request, entry, status, now)) is None:
            return None
        if not entry.is_fresh(now):
            self._meter.events["stale_responses"] += 1
        if request.raw.method == "GET" or request.route.is_page:
            span = entry.head.span(request.raw.headers)
            part = span[1] - span[0] if span else None
            self._accounting.charge_hit(entry, size, now, part)
        return Answer(sent, "local", LOCAL)

    async def _fetch(
        self, request: Request, stale: CacheEntry | None, reason: Forward
    ) -> Answer | None:
        """Start a fetch and answer from it. None if it confirms an entry that cannot be read."""
        fetch = self._fetcher.start(request.route, request.headers, stale)
        with fetch.body.reader() as reader:
            if answer := await self._stale_if_slow(request, stale, fetch, reason):
                return answer
            outcome = await fetch.wait()
            if isinstance(outcome, Validated):
                status, now = self._status.validated(reason), self._store.now()
                sent = await self._responder.send_entry(request, outcome.entry, status, now)
                return None if sent is None else Answer(sent, "validated", LOCAL)
            if answer := await self._stale_if_error(request, stale, fetch.head, reason):
                return answer
            if isinstance(outcome, Failed):
                return self.failure(outcome.error)
            return await self._relay(request, fetch, outcome, reader, reason, joined=False)

    async def _join(
        self, request: Request, fetch: Fetch, stale: CacheEntry | None, reason: Forward
    ) -> Answer | None:
        """Answer from another request's fetch. None if what it brings is not for this one."""
        with fetch.body.reader() as reader:
            if answer := await self._stale_if_slow(request, stale, fetch, reason):
                return answer
            outcome = await fetch.wait_at_most(self._in_flight.max_wait(fetch))
            if outcome is None or isinstance(outcome, Validated):
                return None
            if answer := await self._stale_if_error(request, stale, fetch.head, reason):
                return answer
            if isinstance(outcome, Failed):
                same_mirror = fetch.route.upstream is request.route.upstream
                return self.failure(outcome.error) if same_mirror else None
            if not self._in_flight.serves(fetch, request.headers):
                return None
            self._accounting.charge_joined(fetch, outcome.head, self._store.now())
            return await self._relay(request, fetch, outcome, reader, reason, joined=True)

    async def _head(self, request: Request, stale: CacheEntry | None, reason: Forward) -> Answer:
        """Pass a HEAD on. In an outage, a rule lets an earlier answer, or a peer's, stand in."""
        route = request.route
        if not route.rule.stale_if_error:
            return await self.bypass(request, reason, None)
        absence = self._absences.stand_in(route, None, self._store.now())
        patience = STALE_AFTER_S if absence or self._rule_allows(request, stale) else None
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
        if answer := await self._stale_if_error(request, stale, head, reason):
            return answer
        status, now = head.status if head else None, self._store.now()
        if decision.is_outage(status) and self._fetcher.sources.is_at_peers(request.route):
            return await self._fetch(request, stale, reason)  # Peers answer only a GET.
        if (absence := self._absences.stand_in(request.route, status, now)) is None:
            return None
        cache_status = self._status.stale_if_error(reason, status)
        sent = await self._responder.relay(
            request, absence, lambda *_: at_once(b""), cache_status, now
        )
        return Answer(sent, "local", LOCAL)

    async def _stale_if_slow(
        self, request: Request, stale: CacheEntry | None, fetch: Fetch, reason: Forward
    ) -> Answer | None:
        """The fetch goes on, and may still renew the entry."""
        if self._rule_allows(request, stale) and await fetch.wait_at_most(STALE_AFTER_S) is None:
            return await self._stale_if_error(request, stale, None, reason)
        return None

    def _rule_allows(self, request: Request, stale: CacheEntry | None) -> bool:
        """Whether the route's rule would let this entry stand in for a missing answer."""
        if stale is None or stale.soft_purged:
            return False
        return decision.rule_allows_stale(request.route.rule, stale.head, None, self._store.now())

    async def _stale_if_error(
        self, request: Request, stale: CacheEntry | None, head: Head | None, reason: Forward
    ) -> Answer | None:
        """If the origin's `head` is an error or is missing, send an entry that may stand in."""
        # The entry may have been invalidated while the origin was being asked.
        if stale is None or (entry := self._store.current(stale)) is None:
            return None
        status, now, rule = head.status if head else None, self._store.now(), request.route.rule
        if not decision.stands_in_for_error(entry, status, request.headers, now, rule):
            return None
        return await self._hit(request, entry, self._status.stale_if_error(reason, status))

    async def _relay(
        self,
        request: Request,
        fetch: Fetch,
        received: Received,
        reader: Reader,
        reason: Forward,
        *,
        joined: bool,
    ) -> Answer:
        """Send a fetch's response as its body arrives."""
        why, peer = received.handling.reason, received.peer
        if received.source is Source.PEER_VALIDATED:
            source, status = "validated", self._status.validated(reason, joined=joined)
        elif peer is not None:
            source, status = "peer", self._status.from_peer(peer, reason, why, joined=joined)
        else:
            source, status = "origin", self._status.from_origin(reason, why, joined=joined)
        now = self._store.now() if joined or received.like_a_hit else None
        body = partial(self._fetcher.read, fetch, reader)
        sent = await self._responder.relay(request, received.head, body, status, now)
        if joined:  # It has cost no transfer of its own.
            return Answer(sent, source, LOCAL, why)
        return Answer(sent, source, ORIGIN if peer is None else PEER, why)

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

    def _find(self, request: Request) -> CacheEntry | None:
        """An entry may have got its lifetime from a rule that has changed since."""
        route, store = request.route, self._store
        entry = store.find(route.key, request.headers)
        if entry is None or route.upstream.is_origin or entry.head.status != 200:
            return entry
        if route.rule.allows_lifetime(entry.head.lifetime):
            return entry
        head = structs.replace(entry.head, lifetime=route.rule.lifetime or 0.0)
        store.refresh(replace(entry, head=head))
        return store.find(route.key, request.headers)

    def _not_cached(self) -> Answer:
        text = "The object is not in this cache."
        return Answer(writer.error_response(504, text, self._status.refused()), "error", LOCAL)

    def failure(self, error: BaseException) -> Answer:
        if isinstance(error, TimeoutError):
            code, text = 504, "The origin did not answer in time."
        else:
            code, text = 502, "The origin could not be reached, or its answer was broken."
        status = self._status.from_origin(Forward.MISS, NotStored.ERROR)
        return Answer(
            writer.error_response(code, text, status), "error", ORIGIN, NotStored.ERROR, error
        )


def _head_of(outcome: Outcome | None) -> Head | None:
    return outcome.head if isinstance(outcome, Received | Validated) else None
