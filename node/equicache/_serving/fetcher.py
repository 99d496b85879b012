"""Misses and moves. A fetch belongs to the node, so it outlives the client that caused it.

The first client's request goes out as it is, with its cookie, its range or its conditions, and the
answer is for that client alone. If the answer shows a public object, a second, plain fetch gets it
for the store and for everyone who has been waiting.
"""

import asyncio
import contextlib
from functools import partial

from equicache._cache.ledger import ORIGIN, PEER
from equicache._model.arrays import fingerprint
from equicache._protocols.machine import Evict
from equicache._serving import asking
from equicache._serving.expiring import Expiring
from equicache._serving.fields import Headers
from equicache._serving.flight import WINDOW_BYTES, Flight
from equicache._serving.head import Head
from equicache._serving.record import Stored
from equicache._serving.sources import Sources
from equicache._serving.store import Store
from equicache._serving.storing import as_whole
from equicache._serving.upstream import FAILURES, Fetched, Upstream
from equicache._serving.wishes import Wishes

MOVERS = 4
RETRY_MOVE_S = 300.0
MAX_UNSHARED = 65_536
UNSHARED_S = 120.0


class Fetcher:
    def __init__(self, store: Store, upstream: Upstream, sources: Sources) -> None:
        self.wishes = Wishes(upstream.origin)
        self._store, self._upstream, self._sources = store, upstream, sources
        self._flights: dict[int, dict[Flight, asyncio.Task[None]]] = {}  # by fingerprint
        # Fingerprints whose last answer was of no use to others, and whether it was to a cookie.
        self._unshared = Expiring(MAX_UNSHARED)

    def under_way(self, target: str, headers: Headers, *, at_origin: bool = False) -> Flight | None:
        """Return a fetch that has what this request needs, or else one that may bring it."""
        flights = self._flights.get(key := fingerprint(target), ())
        if not flights or asking.insists(headers):
            return None
        waiting, cookie = None, "Cookie" in headers
        for flight in flights:
            if (
                not flight.joinable
                or flight.target != target
                or (at_origin and not flight.at_origin)
            ):
                continue
            if flight.started.is_set():
                if self.serves(flight, headers):
                    return flight
            elif waiting is None and (cookie or not flight.personal):
                waiting = flight
        return None if self._is_unshared(key, cookie) else waiting

    def serves(self, flight: Flight, headers: Headers) -> bool:
        """Say whether a fetch that has started may answer another client's request."""
        head = flight.head
        if head is None or not flight.shared or not head.matches(headers):
            return False
        span = head.span(headers)
        near = span[0] <= flight.received + WINDOW_BYTES if span else asking.wants_all(headers)
        return near and head.satisfies(headers, self._store.now())

    def start(
        self, target: str, headers: Headers, stale: Stored | None, *, moving: bool = False
    ) -> Flight:
        rest = partial(self._upstream.rest_of, target, asking.for_everyone(headers))
        flight = Flight(self._store, target, rest, personal="Cookie" in headers, moving=moving)
        task = asyncio.create_task(self._fly(flight, headers, stale), name="fetch")
        self._flights.setdefault(flight.key, {})[flight] = task
        return flight

    def refresh(self, stale: Stored, headers: Headers) -> None:
        """Validate a copy in the background."""
        headers = asking.for_everyone(headers)
        if not self._busy_with(stale.target):
            self.start(stale.target, headers, stale, moving=True)

    def spoil(self, evict: Evict) -> None:
        """What is under way for an invalidated object is not stored, and nobody joins it."""
        keys = set(evict.keys)
        for key, flights in self._flights.items():
            for flight in flights:
                flight.invalidated |= (
                    evict.gap or key in keys or flight.target.startswith(evict.prefixes)
                )

    async def move(self) -> None:
        """Fetch the wishes that the policy would keep, for ever. Run MOVERS of these."""
        store = self._store
        while True:
            target, size, headers = await self.wishes.take()
            stored = store.find(target, headers)
            needless = (stored and stored.expires > store.now()) or self._busy_with(target)
            if needless or not store.policy.wants(target, size):
                continue
            flight = self.start(target, headers, stored, moving=True)
            await asyncio.wait([self._flights[flight.key][flight]])
            # An object that the origin does not let us keep must not be fetched again and again.
            if target not in store.policy.stored:
                self.wishes.resting.add(
                    flight.key, RETRY_MOVE_S / (60 if flight.head is None else 1)
                )

    async def close(self) -> None:
        tasks = [task for flights in self._flights.values() for task in flights.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _fly(self, flight: Flight, headers: Headers, stale: Stored | None) -> None:
        sharing = not self._is_unshared(flight.key, flight.personal)
        try:
            async with contextlib.AsyncExitStack() as stack:
                answer = await self._sources.obtain(flight, headers, stale, stack, sharing=sharing)
                if isinstance(answer, Stored):
                    self._validated(flight, answer, headers)
                else:
                    await self._receive(flight, answer, headers, stale)
        except FAILURES as error:
            flight.error = error
        except BaseException as error:
            flight.error = error
            raise
        finally:
            del self._flights[flight.key][flight]
            if not self._flights[flight.key]:
                del self._flights[flight.key]
            flight.end()

    def _validated(self, flight: Flight, stored: Stored, headers: Headers) -> None:
        flight.validated = stored
        if not flight.personal:
            self._store.refresh(stored)
        self._conclude(flight, stored.head, headers)

    async def _receive(
        self, flight: Flight, fetched: Fetched, headers: Headers, stale: Stored | None
    ) -> None:
        store, target, personal = self._store, flight.target, flight.personal
        head = fetched.head if personal or "If-Range" in headers else as_whole(fetched.head)
        # An error must not take the place of a good copy, even if it may be cached.
        harmful = head.setback and any(not s.head.setback for s in store.variants(target))
        flight.head, flight.peer, flight.borrowed = head, fetched.peer, fetched.validated
        flight.shared = head.shareable and head.whole and not personal and not harmful
        if not harmful:
            self._conclude(flight, head, headers)
        outdated = None if personal or head.setback or head.status == 304 else stale
        if not personal and head.status in (404, 410) and not head.vary:
            store.remove(target)
        flight.storing = flight.shared and self._worth_keeping(flight, head.length)
        if outdated and not flight.storing:
            store.remove_variant(outdated)
        flight.adaptable = flight.storing or fetched.peer is not None or head is not fetched.head
        flight.started.set()
        if not await flight.receive(fetched.chunks):
            raise ConnectionError("nobody wants the body")
        if head.length is None and flight.shared:
            self._account(flight, head, flight.received)
        if not flight.keep() and outdated:
            store.remove_variant(outdated)

    def _conclude(self, flight: Flight, head: Head, headers: Headers) -> None:
        """Draw what follows from a head: for later clients, for the ledger and for the store."""
        public = head.shareable and not (flight.personal and "cookie" in dict(head.vary))
        reusable = public and head.expires > self._store.now()
        if reusable:
            self._unshared.discard((flight.key, flight.personal))
        elif head.status < 500 and head.status != 429:  # After an outage, sharing matters most.
            self._unshared.add((flight.key, flight.personal), UNSHARED_S)
        size = 0 if head.status == 304 else head.length or 0
        if not public:
            if flight.moving:
                self._account(flight, head, size)
        elif head.whole and not flight.personal:
            if head.length is not None:
                self._account(flight, head, size)
        elif flight.validated and not reusable:
            self._account(flight, head, size)
        else:
            whole = (head.fragment() or (0, size))[1]
            self._account(flight, head, whole, part=size)
            # Those who wait for a part of something that will not be stored fetch their own.
            worth = self._worth_keeping(flight, whole)
            awaited = reusable and flight.readers > 1 and (worth or head.whole)
            self._follow_up(
                flight, asking.for_everyone(headers), whole, worth=worth, awaited=awaited
            )

    def _follow_up(
        self, flight: Flight, headers: Headers, size: int, *, worth: bool, awaited: bool
    ) -> None:
        """Get a public object that only one client has been sent, or only a part of."""
        target = flight.target
        if awaited and not self._is_unshared(flight.key, False):
            if not self._busy_with(target, but=flight):
                self.start(target, headers, self._store.find(target, headers), moving=True)
        elif worth:
            self.wishes.add(target, size, headers)

    def _account(self, flight: Flight, head: Head, size: int, part: int | None = None) -> None:
        policy, now = self._store.policy, self._store.now()
        # Alone, the response would have come from the origin, with its whole life ahead.
        lifetime = head.lifetime if flight.from_peer else head.expires - now
        source = PEER if flight.from_peer else ORIGIN
        if flight.moving:
            policy.moved(flight.target, size, source, now, lifetime if head.shareable else 0)
        else:
            anyway = ORIGIN if flight.unavoidable else None
            policy.served(flight.target, size, source, now, lifetime, part=part, anyway=anyway)

    def _worth_keeping(self, flight: Flight, size: int | None) -> bool:
        policy = self._store.policy
        if size is None:
            return flight.target not in policy.entry.blacklist
        return policy.victims(flight.target, size, from_peer=flight.from_peer) is not None

    def _busy_with(self, target: str, but: Flight | None = None) -> bool:
        """Say whether a fetch is under way that may bring the whole object to the store."""
        return any(
            flight is not but
            and not flight.invalidated
            and not flight.personal
            and (flight.shared or not flight.started.is_set())
            for flight in self._flights.get(fingerprint(target), ())
        )

    def _is_unshared(self, key: int, cookie: bool) -> bool:
        return (key, False) in self._unshared or (cookie and (key, True) in self._unshared)
