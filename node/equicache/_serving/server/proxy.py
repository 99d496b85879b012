"""The driver: it looks a client's request up, and does what `http/decision.py` says."""

import asyncio
from dataclasses import replace
from functools import partial

from msgspec import structs

from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER
from equicache._serving.fill.accounting import Accounting
from equicache._serving.fill.buffer import Reader
from equicache._serving.fill.fetch import Failed, Fetch, Outcome, Received, Sliced, Validated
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
from equicache._serving.server.answer import Answer
from equicache._serving.server.bypass import Bypasser
from equicache._serving.server.responder import Request, Responder
from equicache._serving.server.sliced import SlicedSender
from equicache._serving.storage.store import Store
from equicache._serving.upstream.response import Source, UpstreamResponse, no_body
from equicache._serving.upstream.session import FAILURES

MAX_JOINS = 3  # fetches that a request waits for before it starts its own
MAX_CATCH_UPS = 1  # times that a range waits for a fetch of the whole to reach it
MAX_UNUSABLE = 2  # bodies that cannot be read, or slices of a version that the origin has dropped
MAX_ATTEMPTS = MAX_JOINS + MAX_CATCH_UPS + MAX_UNUSABLE + 1  # Then a request bypasses the cache.
# If a rule lets a stale copy stand in, an upstream gets only this long. Clients give up after 10 s.
STALE_AFTER_S = 5.0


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
        self._sliced = SlicedSender(status, fetcher, self._responder)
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
            entry = self._find(request) if entry_is_usable else None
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
                    if may_catch_up and await self._in_flight.let_catch_up(key, headers):
                        may_catch_up = False
                        continue
                    answer = await self._fetch(request, entry, reason)
                case decision.ServeStale(stale):
                    self._fetcher.revalidate(route, stale, headers)
                    answer = await self._hit(request, stale)
                case decision.Join(reason):
                    assert under_way is not None
                    if answer := await self._join(request, under_way, entry, reason):
                        return answer
                    head = _head_of(under_way.outcome)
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

    async def _hit(
        self, request: Request, entry: CacheEntry, status: str | None = None
    ) -> Answer | None:
        """Answer from the store. Return None, having sent nothing, if the body cannot be had."""
        now, size = self._store.now(), self._store.size_of(entry)
        status = status or self._status.hit(entry.expires - now)
        if (answer := await self._send_entry(request, entry, "local", status, now)) is None:
            return None
        if not entry.is_fresh(now):
            self._meter.events["stale_responses"] += 1
        if not entry.key.is_outline and (request.raw.method == "GET" or request.route.is_page):
            part = entry.head.wanted_size(request.raw.headers)
            self._accounting.charge_hit(entry, size, now, part)
        return answer

    async def _send_entry(
        self, request: Request, entry: CacheEntry, source: str, status: str, now: float
    ) -> Answer | None:
        if entry.key.is_outline:
            return await self._sliced.send(request, entry, now, (source, status))
        sent = await self._responder.send_entry(request, entry, status, now)
        return None if sent is None else Answer(sent, source, LOCAL)

    async def _fetch(
        self, request: Request, stale: CacheEntry | None, reason: Forward
    ) -> Answer | None:
        """Start a fetch and answer from it. None if it leads to a body that cannot be had."""
        fetch = self._fetcher.start(request.route, request.headers, stale)
        with fetch.body.reader() as reader:
            if answer := await self._stale_if_slow(request, stale, fetch, reason):
                return answer
            outcome = await fetch.wait()
            if isinstance(outcome, Validated):
                status, now = self._status.validated(reason), self._store.now()
                return await self._send_entry(request, outcome.entry, "validated", status, now)
            return await self._own_outcome(request, fetch, outcome, reader, stale, reason)

    async def _own_outcome(
        self,
        request: Request,
        fetch: Fetch,
        outcome: Received | Sliced | Failed,
        reader: Reader,
        stale: CacheEntry | None,
        reason: Forward,
    ) -> Answer | None:
        if isinstance(outcome, Sliced):
            return await self._from_slices(request, outcome, reason, joined=False)
        if answer := await self._stale_if_error(request, stale, fetch.head, reason):
            return answer
        if isinstance(outcome, Failed):
            return self.failure(outcome.error)
        return await self._relay(request, fetch, outcome, reader, reason, joined=False)

    async def _join(
        self, request: Request, fetch: Fetch, stale: CacheEntry | None, reason: Forward
    ) -> Answer | None:
        """Answer from another request's fetch. None if what it brings is not for this one."""
        headers, in_flight = request.headers, self._in_flight
        with fetch.body.reader() as reader:
            if answer := await self._stale_if_slow(request, stale, fetch, reason):
                return answer
            outcome = await fetch.wait_at_most(in_flight.max_wait(fetch, headers))
            if outcome is None or isinstance(outcome, Validated):
                return None
            head, now = _head_of(outcome), self._store.now()
            if answer := await self._stale_if_error(request, stale, head, reason):
                return answer
            if isinstance(outcome, Failed):
                same_mirror = fetch.route.upstream is request.route.upstream
                return self.failure(outcome.error) if same_mirror else None
            if isinstance(outcome, Sliced):
                if not (outcome.head.matches(headers) and outcome.head.satisfies(headers, now)):
                    return None
                return await self._from_slices(request, outcome, reason, joined=True)
            if in_flight.serves(fetch, headers):
                size = fetch.body.received if outcome.head.length is None else outcome.head.length
                part = outcome.head.wanted_size(headers)
                self._accounting.charge_joined(fetch.key, size, outcome.head.lifetime, now, part)
                return await self._relay(request, fetch, outcome, reader, reason, joined=True)
            if in_flight.serves_if_validated(fetch, headers):
                return await self._validate_arriving(request, fetch, reader, stale, reason)
            return None

    async def _validate_arriving(
        self,
        request: Request,
        arriving: Fetch,
        place: Reader,
        stale: CacheEntry | None,
        reason: Forward,
    ) -> Answer | None:
        """Send the body of another request's fetch, if the origin confirms it for this one."""
        assert arriving.head is not None
        copy = CacheEntry(arriving.key, arriving.head, None, None, [], unverified=False)
        fetch = self._fetcher.start(request.route, request.headers, copy)
        with fetch.body.reader() as reader:
            outcome = await fetch.wait()
            if not isinstance(outcome, Validated):
                return await self._own_outcome(request, fetch, outcome, reader, stale, reason)
        head = structs.replace(outcome.head, length=arriving.head.length)
        status, now = self._status.validated(reason, joined=True), self._store.now()
        body = partial(self._fetcher.read, arriving, place)
        sent = await self._responder.relay(request, head, body, status, now)
        return Answer(sent, "validated", LOCAL)

    async def _from_slices(
        self, request: Request, outcome: Sliced, reason: Forward, *, joined: bool
    ) -> Answer | None:
        if outcome.peer is None:
            if_stored = "origin", self._status.from_origin(reason, None, joined=joined)
        else:
            if_stored = "peer", self._status.from_peer(outcome.peer, reason, None, joined=joined)
        first, now = None if joined else outcome.first, self._store.now()
        return await self._sliced.send(request, outcome.outline, now, if_stored, reason, first)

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
            return await self._fetch(request, stale, reason)  # Only a GET borrows a stale copy.
        if (absence := self._absences.stand_in(request.route, status, now)) is None:
            return None
        cache_status = self._status.stale_if_error(reason, status)
        sent = await self._responder.relay(request, absence, no_body, cache_status, now)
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
        entry = store.find(route.key, request.headers) or self._find_outline(request)
        if entry is None or route.upstream.is_origin or entry.head.status != 200:
            return entry
        if route.rule.allows_lifetime(entry.head.lifetime):
            return entry
        head = structs.replace(entry.head, lifetime=route.rule.lifetime or 0.0)
        store.refresh(replace(entry, head=head))
        return store.find(entry.key, request.headers)

    def _find_outline(self, request: Request) -> CacheEntry | None:
        """A GET for all of an object that has no slice here is a miss like any other."""
        outline = self._store.find_outline(request.route.key, request.headers)
        if outline is None or self._store.slices(outline) or request.raw.method == "HEAD":
            return outline
        return None if requests.wants_all(request.headers) else outline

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
    return None if outcome is None or isinstance(outcome, Failed) else outcome.head


def _may_wait_again(joined: Fetch, request: Headers) -> bool:
    """After a shareable response, such as another variant, the right one may be on its way.

    After any other, waiting again would only queue up private fetches, or validations.
    """
    head = _head_of(joined.outcome)
    if head is None or not head.shareable or head.is_error:
        return False
    is_validation = isinstance(joined.outcome, Validated) and not joined.has_cookie
    return not (is_validation and head.matches(request))
