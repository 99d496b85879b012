"""Answers from a fetch: the request's own, or one that it has joined."""

from functools import partial

from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER
from equicache._serving.fill.accounting import Accounting
from equicache._serving.fill.buffer import Reader
from equicache._serving.fill.fetch import Failed, Fetch, Received, Sliced, Validated
from equicache._serving.fill.fetcher import Fetcher
from equicache._serving.http.cache_status import CacheStatus, Forward
from equicache._serving.http.entry import CacheEntry
from equicache._serving.server.answer import Answer, failure
from equicache._serving.server.hits import Hits
from equicache._serving.server.responder import Request, Responder
from equicache._serving.server.sliced import SlicedSender
from equicache._serving.storage.store import Store
from equicache._serving.upstream.response import Source

# If a rule lets a stale copy stand in, an upstream gets only this long. Clients give up after 10 s.
STALE_AFTER_S = 5.0


class Misses:
    """`stale` is the stored entry that would not do, and `reason` says why for Cache-Status."""

    def __init__(
        self,
        status: CacheStatus,
        store: Store,
        fetcher: Fetcher,
        responder: Responder,
        sliced: SlicedSender,
        hits: Hits,
        accounting: Accounting,
    ) -> None:
        self._status, self._store, self._accounting = status, store, accounting
        self._fetcher, self._in_flight = fetcher, fetcher.in_flight
        self._responder, self._sliced, self._hits = responder, sliced, hits

    async def fetch(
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
                return await self._hits.send_entry(request, outcome.entry, "validated", status, now)
            return await self._own_outcome(request, fetch, outcome, reader, stale, reason)

    async def join(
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
            head, now = fetch.shown_head, self._store.now()
            if answer := await self._hits.stale_if_error(request, stale, head, reason):
                return answer
            if isinstance(outcome, Failed):
                same_mirror = fetch.route.upstream is request.route.upstream
                return failure(self._status, outcome.error) if same_mirror else None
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
        if answer := await self._hits.stale_if_error(request, stale, fetch.head, reason):
            return answer
        if isinstance(outcome, Failed):
            return failure(self._status, outcome.error)
        return await self._relay(request, fetch, outcome, reader, reason, joined=False)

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
        status, now = self._status.validated(reason, joined=True), self._store.now()
        body = partial(self._fetcher.read, arriving, place)
        sent = await self._responder.relay(request, outcome.head, body, status, now)
        return Answer(sent, "validated", LOCAL)

    async def _from_slices(
        self, request: Request, outcome: Sliced, reason: Forward, *, joined: bool
    ) -> Answer | None:
        if outcome.peer is None:
            if_stored = "origin", self._status.from_origin(reason, None, joined=joined)
        else:
            if_stored = "peer", self._status.from_peer(outcome.peer, reason, None, joined=joined)
        first = None if joined else outcome.first
        now = self._store.now()
        answer = await self._sliced.send(request, outcome.outline, now, if_stored, reason, first)
        if answer is None and outcome.peer is None:
            # The origin has just shown this version, and now refuses its slices. Perhaps each
            # request is redirected elsewhere, or a signed link allows only the client's own range.
            self._fetcher.sources.marks.note_unsliceable(request.route.key)
        return answer

    async def _stale_if_slow(
        self, request: Request, stale: CacheEntry | None, fetch: Fetch, reason: Forward
    ) -> Answer | None:
        """The fetch goes on, and may still renew the entry."""
        if (
            self._hits.rule_allows(request, stale)
            and await fetch.wait_at_most(STALE_AFTER_S) is None
        ):
            return await self._hits.stale_if_error(request, stale, None, reason)
        return None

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
