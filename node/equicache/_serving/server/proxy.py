"""The driver: it looks a client's request up, and does what `http/decision.py` says."""

import time
from functools import partial

from aiohttp import web
from msgspec import Struct
from multidict import CIMultiDict

from equicache._serving.fill.accounting import Accounting
from equicache._serving.fill.buffer import Reader
from equicache._serving.fill.fetch import Failed, Fetch, Outcome, Received, Validated
from equicache._serving.fill.fetcher import Fetcher
from equicache._serving.http import decision, requests, responses
from equicache._serving.http.cache_status import CacheStatus, Forward
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey
from equicache._serving.http.origin import Origin
from equicache._serving.metrics import Meter
from equicache._serving.server import writer
from equicache._serving.server.bypass import Bypasser
from equicache._serving.server.peer_handler import PeerHandler
from equicache._serving.server.writer import Sent
from equicache._serving.storage.store import Store
from equicache._serving.upstream.peer_protocol import ASKER
from equicache._serving.upstream.response import Source
from equicache._serving.upstream.session import FAILURES

MAX_JOINS = 3  # fetches that a request waits for before it starts its own
MAX_UNREADABLE = 2  # bodies: one on a hit, and one after a validation
MAX_ATTEMPTS = MAX_JOINS + MAX_UNREADABLE + 1  # After these, a request bypasses the cache.


class _Request(Struct, frozen=True):
    """A client's request, with what is worked out from it once."""

    raw: web.BaseRequest
    key: CacheKey
    headers: CIMultiDict[str]  # as the origin would get them


class _Answer(Struct, frozen=True):
    """What a client has been sent."""

    sent: Sent
    source: str  # one of `metrics.SOURCES`


class Proxy:
    """Handles every request that the fast path has not answered."""

    def __init__(
        self,
        status: CacheStatus,
        origin: Origin,
        store: Store,
        fetcher: Fetcher,
        accounting: Accounting,
        bypasser: Bypasser,
        peer_handler: PeerHandler,
        meter: Meter,
    ) -> None:
        self._status, self._origin, self._store = status, origin, store
        self._fetcher, self._in_flight, self._accounting = fetcher, fetcher.in_flight, accounting
        self._bypasser, self._peer_handler, self._meter = bypasser, peer_handler, meter

    async def handle(self, raw: web.BaseRequest) -> web.StreamResponse:
        started = time.perf_counter()
        target = self._origin.target_for(raw.raw_path)
        if target is None or raw.method == "CONNECT":
            text = "This cache serves one origin: ask for a path of it."
            return writer.error_response(400, text, self._status.refused()).response
        key = CacheKey.from_target(target)
        if ASKER in raw.headers:
            return await self._peer_handler.answer(raw, key)
        headers = requests.forwarded(raw.headers, raw.remote, has_prefix=bool(self._origin.prefix))
        try:
            answer = await self._answer(_Request(raw, key, headers))
        except FAILURES as error:
            answer = self._failure(error)
        response, size, source = answer.sent.response, answer.sent.size, answer.source
        meter, seconds = self._meter, time.perf_counter() - started
        meter.count(source, size, seconds)
        if meter.log is not None:
            meter.log.add(raw.remote, raw.method, target, response.status, size, source, seconds)
        return response

    async def _answer(self, request: _Request) -> _Answer:
        """Decide and act. If that brings no answer, decide again with what it has shown."""
        key, headers, method = request.key, request.headers, request.raw.method
        early = decision.decide_before_lookup(method, headers, has_body=request.raw.body_exists)
        if isinstance(early, decision.Bypass):
            return await self._bypass(request, early.reason)
        if isinstance(early, decision.NotCached):
            return self._not_cached()
        requests.normalise(headers)

        joins_left, entry_is_readable = MAX_JOINS, True
        vary: list[str] = []
        for _ in range(MAX_ATTEMPTS):
            entry = self._store.find(key, headers) if entry_is_readable else None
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
                    answer = await self._fetch(request, entry, reason)
                case decision.ServeStale(stale):
                    self._fetcher.revalidate(stale, headers)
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
                    return await self._bypass(request, reason)
                case decision.NotCached():
                    return self._not_cached()
            if answer is not None:
                return answer
            entry_is_readable = False
        return await self._bypass(request, Forward.MISS)

    async def _hit(
        self, request: _Request, entry: CacheEntry, status: str | None = None
    ) -> _Answer | None:
        """Answer from the store. Return None, having sent nothing, if the body cannot be read."""
        now, size = self._store.now(), self._store.size_of(entry)
        status = status or self._status.hit(entry.expires - now)
        if (sent := await self._send_entry(request, entry, status, now)) is None:
            return None
        if not entry.is_fresh(now):
            self._meter.events["stale_responses"] += 1
        if request.raw.method == "GET":
            span = entry.head.span(request.raw.headers)
            part = span[1] - span[0] if span else None
            self._accounting.charge_hit(entry, size, now, part)
        return _Answer(sent, "local")

    async def _fetch(
        self, request: _Request, stale: CacheEntry | None, reason: Forward
    ) -> _Answer | None:
        """Start a fetch and answer from it. None if it confirms an entry that cannot be read."""
        fetch = self._fetcher.start(request.key, request.headers, stale)
        with fetch.body.reader() as reader:
            outcome = await fetch.wait()
            if isinstance(outcome, Validated):
                status = self._status.validated(reason)
                sent = await self._send_entry(request, outcome.entry, status, self._store.now())
                return None if sent is None else _Answer(sent, "validated")
            if answer := await self._stale_if_error(request, stale, fetch, reason):
                return answer
            if isinstance(outcome, Failed):
                return self._failure(outcome.error)
            return await self._relay(request, fetch, outcome, reader, reason, joined=False)

    async def _join(
        self, request: _Request, fetch: Fetch, stale: CacheEntry | None, reason: Forward
    ) -> _Answer | None:
        """Answer from another request's fetch. None if what it brings is not for this one."""
        with fetch.body.reader() as reader:
            outcome = await fetch.wait_at_most(self._in_flight.max_wait(fetch))
            if outcome is None or isinstance(outcome, Validated):
                return None
            if answer := await self._stale_if_error(request, stale, fetch, reason):
                return answer
            if isinstance(outcome, Failed):
                return self._failure(outcome.error)
            if not self._in_flight.serves(fetch, request.headers):
                return None
            self._accounting.charge_joined(fetch, outcome.head, self._store.now())
            return await self._relay(request, fetch, outcome, reader, reason, joined=True)

    async def _stale_if_error(
        self, request: _Request, stale: CacheEntry | None, fetch: Fetch, reason: Forward
    ) -> _Answer | None:
        """If the fetch has brought an error or nothing, answer with an entry that may stand in."""
        # The entry may have been invalidated while the fetch was under way.
        if stale is None or (entry := self._store.current(stale)) is None:
            return None
        status = fetch.head.status if fetch.head else None
        if not decision.stands_in_for_error(entry, status, request.headers, self._store.now()):
            return None
        return await self._hit(request, entry, self._status.stale_if_error(reason, status))

    async def _relay(
        self,
        request: _Request,
        fetch: Fetch,
        received: Received,
        reader: Reader,
        reason: Forward,
        *,
        joined: bool,
    ) -> _Answer:
        """Send a fetch's response as its body arrives."""
        if received.source is Source.PEER_VALIDATED:
            source, status = "validated", self._status.validated(reason, joined=joined)
        elif received.peer is not None:
            source, status = "peer", self._status.from_peer(received.peer, reason, joined=joined)
        else:
            source, status = "origin", self._status.from_origin(reason, joined=joined)
        head, like_a_hit = received.head, joined or received.like_a_hit
        now = self._store.now() if like_a_hit else None
        headers = responses.for_client(head, self._origin, request.key.target, status, now)
        body = partial(self._fetcher.read, fetch, reader)
        sent = await writer.send(request.raw, head, headers, body, like_a_hit=like_a_hit)
        return _Answer(sent, source)

    async def _bypass(self, request: _Request, reason: Forward) -> _Answer:
        response = await self._bypasser.forward(request.raw, request.key, request.headers)
        try:
            head, status = response.head, self._status.from_origin(reason)
            headers = responses.for_client(head, self._origin, request.key.target, status, None)
            sent = await writer.send(
                request.raw, head, headers, lambda _start, _end: response.chunks, like_a_hit=False
            )
            return _Answer(sent, "origin")
        finally:
            await response.close()

    async def _send_entry(
        self, request: _Request, entry: CacheEntry, status: str, now: float
    ) -> Sent | None:
        headers = responses.for_client(entry.head, self._origin, request.key.target, status, now)
        return await writer.send_entry(request.raw, self._store.bodies, entry, headers)

    def _not_cached(self) -> _Answer:
        text = "The object is not in this cache."
        return _Answer(writer.error_response(504, text, self._status.refused()), "error")

    def _failure(self, error: BaseException) -> _Answer:
        if isinstance(error, TimeoutError):
            code, text = 504, "The origin did not answer in time."
        else:
            code, text = 502, "The origin could not be reached, or its answer was broken."
        status = self._status.from_origin(Forward.MISS)
        return _Answer(writer.error_response(code, text, status), "error")


def _head_of(outcome: Outcome | None) -> Head | None:
    return outcome.head if isinstance(outcome, Received | Validated) else None
