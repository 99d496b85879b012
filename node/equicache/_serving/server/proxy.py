"""Decides where each client's request is answered from: the store, a fetch or straight through."""

import math
import time
from functools import partial

from aiohttp import web
from aiohttp.http import RawRequestMessage
from multidict import CIMultiDict

from equicache._cache.policy.ledger import LOCAL
from equicache._model.arrays import fingerprint
from equicache._serving.fill.fetch import Flight
from equicache._serving.fill.fetcher import Fetcher
from equicache._serving.http import fields, requests
from equicache._serving.http.fields import Headers
from equicache._serving.meter import Meter
from equicache._serving.server import responses
from equicache._serving.server.bypass import Passage
from equicache._serving.server.peer_handler import Uploads
from equicache._serving.server.responses import Sent
from equicache._serving.storage.rows import Stored
from equicache._serving.storage.store import Store
from equicache._serving.upstream.origin_client import FAILURES
from equicache._serving.upstream.peer_link import ASKER

MAX_JOINS = 3  # fetches that a request waits for before it starts its own
_FOR_ORIGIN = ("authorization", "if-match", "if-unmodified-since")
_UNUSUAL = frozenset(
    {
        *requests.RANGES,
        *requests.CONDITIONS,
        *_FOR_ORIGIN,
        "cache-control",
        "pragma",
        "expect",
        ASKER.lower(),
    }
)
Answer = tuple[Sent, str]  # and its source


class Proxy:
    def __init__(
        self,
        name: str,
        store: Store,
        fetcher: Fetcher,
        passage: Passage,
        uploads: Uploads,
        meter: Meter,
    ) -> None:
        self._name = responses.cache_name(name)
        self._store, self._fetcher, self._passage = store, fetcher, passage
        self._uploads, self._meter = uploads, meter
        self._policy, self._origin = store.policy, passage.origin

    def is_plain(self, message: RawRequestMessage) -> bool:
        lasting = message.version == (1, 1) and not message.should_close
        return (
            lasting
            and message.method == "GET"
            and _UNUSUAL.isdisjoint(map(str.lower, message.headers))
        )

    def plain_hit(self, message: RawRequestMessage, client: str | None) -> bytes | None:
        """Answer a plain GET for a small, fresh object. Most of a node's time goes here."""
        target, store = message.path, self._store
        if not (variants := store.recent.get(target)):
            return None
        started, now, stored = time.perf_counter(), store.now(), variants[0]
        if stored.head.vary:
            if (variant := store.find(target, self._forwarded(message.headers, client))) is None:
                return None
            stored = variant
        head = stored.head
        age = now - head.born
        if stored.body is None or age >= head.lifetime or stored.doubted:
            return None
        if stored.reply is None or stored.reply[0] != int(age):
            stored.reply = (
                int(age),
                responses.serialised(head, self._hit_headers(stored, now), stored.body),
            )
        store.recent.move_to_end(target)
        self._policy.ledger.charge(
            self._policy.note_request(
                fingerprint(target), self._policy.stored[target], LOCAL, now, head.lifetime
            )
        )
        meter, size, seconds = self._meter, len(stored.body), time.perf_counter() - started
        meter.count("local", size, seconds)
        if meter.log is not None:
            meter.log.add(client, "GET", target, head.status, size, "local", seconds)
        return stored.reply[1]

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        target, started = self._origin.target_for(request.raw_path), time.perf_counter()
        if target is None or request.method == "CONNECT":
            return responses.refuse(
                400, "This cache serves one origin: ask for a path of it.", self._name
            )[0]
        if ASKER in request.headers:
            return await self._uploads.answer(request, target)
        try:
            (response, size), source = await self._answer(request, target)
        except FAILURES as error:
            (response, size), source = self._failure(error)
        meter, seconds = self._meter, time.perf_counter() - started
        meter.count(source, size, seconds)
        if meter.log is not None:
            meter.log.add(
                request.remote, request.method, target, response.status, size, source, seconds
            )
        return response

    async def _answer(self, request: web.BaseRequest, target: str) -> Answer:
        store, fetcher = self._store, self._fetcher
        headers = self._forwarded(request.headers, request.remote)
        if request.method not in ("GET", "HEAD"):
            return await self._pass(request, target, headers, "method")
        told = fields.directives(headers)
        if "no-store" in told or request.body_exists or any(n in headers for n in _FOR_ORIGIN):
            if "only-if-cached" in told:
                return self._not_cached()
            return await self._pass(request, target, headers, "bypass")
        requests.normalise(headers)
        joins, unreadable, vary = MAX_JOINS, False, list[str]()
        for _ in range(MAX_JOINS + 3):
            stored = None if unreadable else store.find(target, headers)
            if stored is not None and self._will_do(stored, headers):
                if answer := await self._hit(request, stored):
                    return answer
                unreadable = True
                continue
            why = "vary-miss" if target in self._policy.stored else "uri-miss"
            if stored is not None:
                why = "stale" if stored.expires <= store.now() else "request"
            if "only-if-cached" in told:
                return self._not_cached()
            if request.method == "HEAD":
                return await self._pass(request, target, headers, why)
            if joins and (flight := fetcher.board.under_way(target, headers, vary)):
                if answer := await self._follow(request, flight, headers, stored, why):
                    return answer
                # After a public answer, the right one may be on its way. After any other, more
                # waiting would only queue up private fetches.
                head = flight.head or (flight.validated and flight.validated.head)
                joins = joins - 1 if head and head.shareable and not head.setback else 0
                vary = [name for name, _ in head.vary] if head else []
            elif answer := await self._lead(request, target, headers, stored, why):
                return answer
            else:
                unreadable = True
        return await self._pass(request, target, headers, "miss")

    def _will_do(self, stored: Stored, headers: Headers) -> bool:
        """Say whether a stored response can answer at once. If it is stale, see to a fresh one."""
        head, now = stored.head, self._store.now()
        if stored.doubted:
            return False
        if now >= head.expires and head.while_revalidating(headers, now):
            self._fetcher.refresh(stored, headers)
            return True
        return head.satisfies(headers, now)

    async def _hit(
        self, request: web.BaseRequest, stored: Stored, line: str | None = None
    ) -> Answer | None:
        """Return None, having sent nothing, if the body cannot be read."""
        target, head, now = stored.target, stored.head, self._store.now()
        headers = self._hit_headers(stored, now, line)
        size = self._policy.stored.get(target, stored.size)
        if (sent := await responses.send_stored(request, self._store, stored, headers)) is None:
            return None
        self._meter.events["stale_responses"] += now >= head.expires
        if request.method == "GET":
            span = head.span(request.headers)
            # Alone it would have served a stale copy too.
            anyway = LOCAL if now >= head.expires or target not in self._policy.stored else None
            part = span and span[1] - span[0]
            self._policy.ledger.charge(
                self._policy.note_request(
                    fingerprint(target),
                    size,
                    LOCAL,
                    now,
                    head.lifetime,
                    part=part,
                    source_alone=anyway,
                )
            )
        return sent, "local"

    async def _lead(
        self,
        request: web.BaseRequest,
        target: str,
        headers: Headers,
        stale: Stored | None,
        why: str,
    ) -> Answer | None:
        """Start a fetch and answer from it. None if it confirms a copy that cannot be read."""
        flight = self._fetcher.start(target, headers, stale)
        with flight.joined() as ticket:
            await flight.started.wait()
            if (stored := flight.validated) is not None:
                line = f"{self._name}; fwd={why}; fwd-status=304; detail=origin"
                told = self._hit_headers(stored, self._store.now(), line)
                sent = await responses.send_stored(request, self._store, stored, told)
                return sent and (sent, "validated")
            if answer := await self._despite_failure(request, flight, headers, stale, why):
                return answer
            return await self._relay(request, flight, ticket, why, adapt=flight.adaptable)

    async def _follow(
        self,
        request: web.BaseRequest,
        flight: Flight,
        headers: Headers,
        stale: Stored | None,
        why: str,
    ) -> Answer | None:
        """Answer from another request's fetch, unless what it brings is not for this one."""
        with flight.joined() as ticket:
            if not await flight.starts_within(self._fetcher.board.patience(flight)):
                return None
            if answer := await self._despite_failure(request, flight, headers, stale, why):
                return answer
            if (head := flight.head) is None or not self._fetcher.board.serves(flight, headers):
                return None
            # It costs nothing more, and alone it would have joined a fetch too.
            size, now = flight.received if head.length is None else head.length, self._store.now()
            self._policy.ledger.charge(
                self._policy.note_request(
                    fingerprint(flight.target), size, LOCAL, now, head.lifetime, source_alone=LOCAL
                )
            )
            return await self._relay(request, flight, ticket, f"{why}; collapsed", adapt=True)

    async def _despite_failure(
        self,
        request: web.BaseRequest,
        flight: Flight,
        headers: Headers,
        stale: Stored | None,
        why: str,
    ) -> Answer | None:
        """If the origin has failed, answer with a stale copy that may stand in, or an error."""
        status = flight.head.status if flight.head else None
        if flight.validated is not None:
            return None
        stale = stale and self._store.current(stale)  # It may have been invalidated meanwhile.
        if (
            stale
            and not stale.doubted
            and stale.head.instead_of(status, headers, self._store.now())
        ):
            answered = f"; fwd-status={status}" if status else ""
            line = f"{self._name}; fwd={why}{answered}; detail=stale-if-error"
            if answer := await self._hit(request, stale, line):
                return answer
        return self._failure(flight.error) if status is None else None

    async def _relay(
        self, request: web.BaseRequest, flight: Flight, ticket: object, why: str, *, adapt: bool
    ) -> Answer:
        head, line, source = flight.head, f"{self._name}; fwd={why}; detail=origin", "origin"
        assert head is not None
        if flight.borrowed:
            line, source = f"{self._name}; fwd={why}; fwd-status=304; detail=origin", "validated"
        elif flight.peer is not None:
            line = f"{responses.cache_name(flight.peer)}; hit, {self._name}; fwd={why}; detail=peer"
            source = "peer"
        told = responses.aged(head, self._store.now()) if adapt else CIMultiDict(head.headers)
        self._finish(told, flight.target, line)
        return await responses.send(
            request, head, told, partial(flight.read, ticket), adapt=adapt
        ), source

    async def _pass(
        self, request: web.BaseRequest, target: str, headers: Headers, why: str
    ) -> Answer:
        fetched = await self._passage.forward(request, target, headers)
        try:
            told = CIMultiDict(fetched.head.headers)
            self._finish(told, target, f"{self._name}; fwd={why}; detail=origin")
            sent = await responses.send(
                request, fetched.head, told, lambda *_: fetched.chunks, adapt=False
            )
            return sent, "origin"
        finally:
            await fetched.close()

    def _hit_headers(self, stored: Stored, now: float, line: str | None = None) -> CIMultiDict[str]:
        headers, left = responses.aged(stored.head, now), stored.head.expires - now
        self._finish(headers, stored.target, line or f"{self._name}; hit; ttl={math.floor(left)}")
        return headers

    def _finish(self, headers: CIMultiDict[str], target: str, line: str) -> None:
        """Make the two changes that a response gets on its way to a client."""
        headers["Cache-Status"] = ", ".join([*headers.getall("Cache-Status", ()), line])
        if "Location" in headers:
            headers["Location"] = self._origin.for_client(headers["Location"], target)

    def _forwarded(self, headers: Headers, client: str | None) -> CIMultiDict[str]:
        return requests.forwarded(headers, client, confined=bool(self._origin.prefix))

    def _not_cached(self) -> Answer:
        return responses.refuse(504, "The object is not in this cache.", self._name), "error"

    def _failure(self, error: BaseException | None) -> Answer:
        line = f"{self._name}; fwd=miss; detail=origin"
        if isinstance(error, TimeoutError):
            return responses.refuse(504, "The origin did not answer in time.", line), "error"
        text = "The origin could not be reached, or its answer was broken."
        return responses.refuse(502, text, line), "error"
