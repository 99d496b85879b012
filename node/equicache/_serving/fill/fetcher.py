"""Misses and moves. A fetch belongs to the node, so it outlives the client that caused it.

The first client's request goes out as it is, with its cookie, its range or its conditions, and the
answer is for that client alone. If the answer shows a public object, a second, plain fetch gets it
for the store and for everyone who has been waiting.
"""

import asyncio
import contextlib
from functools import partial

from equicache._cache.policy.ledger import ORIGIN, PEER
from equicache._model.arrays import fingerprint
from equicache._serving.fill.expiring import Expiring
from equicache._serving.fill.fetch import Flight
from equicache._serving.fill.in_flight import Board
from equicache._serving.fill.prefetch import Wishes
from equicache._serving.fill.sources import Sources
from equicache._serving.http import requests
from equicache._serving.http.cacheability import as_whole
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.storage.rows import Stored
from equicache._serving.storage.store import Store
from equicache._serving.upstream.origin_client import FAILURES, Fetched, Upstream

MOVERS = 4
RETRY_MOVE_S = 300.0
MAX_OUTDATED = 65_536


class Fetcher:
    def __init__(self, store: Store, upstream: Upstream, sources: Sources) -> None:
        self.wishes, self.board = Wishes(upstream.origin), Board(store.now)
        self._store, self._upstream, self._sources = store, upstream, sources
        self._tasks: dict[Flight, asyncio.Task[None]] = {}
        # Objects that changed while our copy was fresh, as the peers' copies still seem to be.
        self._outdated = Expiring(MAX_OUTDATED)

    def start(
        self, target: str, headers: Headers, stale: Stored | None, *, moving: bool = False
    ) -> Flight:
        rest = partial(self._upstream.rest_of, target, requests.for_everyone(headers))
        flight = Flight(self._store, target, headers, rest, moving=moving)
        self.board.add(flight)
        self._tasks[flight] = asyncio.create_task(self._fly(flight, stale), name="fetch")
        return flight

    def refresh(self, stale: Stored, headers: Headers) -> None:
        """Validate a copy in the background."""
        if not self.board.busy_with(stale.target):
            self.start(stale.target, requests.for_everyone(headers), stale, moving=True)

    async def move(self) -> None:
        """Fetch the wishes that the policy would keep, for ever. Run MOVERS of these."""
        store = self._store
        while True:
            target, size, headers = await self.wishes.take()
            stored = store.find(target, headers)
            needless = (stored and stored.expires > store.now()) or self.board.busy_with(target)
            if needless or not store.policy.wants(fingerprint(target), size):
                continue
            flight = self.start(target, headers, stored, moving=True)
            await asyncio.wait([self._tasks[flight]])
            # An object that the origin does not let us keep must not be fetched again and again.
            if target not in store.policy.stored:
                self.wishes.resting.add(
                    flight.key, RETRY_MOVE_S / (60 if flight.head is None else 1)
                )

    async def close(self) -> None:
        tasks = list(self._tasks.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _fly(self, flight: Flight, stale: Stored | None) -> None:
        sharing = not self.board.unshared(flight.target, cookie=flight.personal)
        direct = flight.key in self._outdated or requests.insists(flight.asked)
        try:
            async with contextlib.AsyncExitStack() as stack:
                answer = await self._sources.obtain(
                    flight, stale, stack, sharing=sharing, direct=direct
                )
                if isinstance(answer, Stored):
                    self._validated(flight, answer)
                else:
                    await self._receive(flight, answer, stale)
        except FAILURES as error:
            flight.error = error
        except BaseException as error:
            flight.error = error
            raise
        finally:
            del self._tasks[flight]
            self.board.remove(flight)
            flight.end()

    def _validated(self, flight: Flight, stored: Stored) -> None:
        flight.validated = stored
        if not (flight.personal or flight.invalidated):
            self._store.refresh(stored)
        self._conclude(flight, stored.head)

    async def _receive(self, flight: Flight, fetched: Fetched, stale: Stored | None) -> None:
        store, personal = self._store, flight.personal
        head = fetched.head if personal or "If-Range" in flight.asked else as_whole(fetched.head)
        # An error must not take the place of a good copy, even if it may be cached.
        harmful = head.setback and any(not s.head.setback for s in store.variants(flight.target))
        flight.head, flight.peer, flight.borrowed = head, fetched.peer, fetched.validated
        flight.secondhand = fetched.peer is not None and not fetched.verified
        flight.shared = head.shareable and head.whole and not personal and not harmful
        reported_by_peer = flight.from_peer and not fetched.verified
        if not (reported_by_peer or flight.invalidated or head.setback or head.status == 304):
            self._supersede(flight, head, stale)
        if not harmful:
            self._conclude(flight, head)
        flight.storing = (
            flight.shared and flight.may_store and self._worth_keeping(flight, head.length)
        )
        flight.adaptable = flight.storing or fetched.peer is not None or head is not fetched.head
        if fetched.spool is not None:
            flight.adopt(fetched.spool)
        flight.started.set()
        if not await flight.receive(fetched.chunks):
            raise ConnectionError("nobody wants the body")
        if head.length is None and flight.shared:
            self._account(flight, head, flight.received)
        if flight.storing and not flight.keep() and stale and not stale.head.same_as(head):
            store.remove_variant(stale)

    def _supersede(self, flight: Flight, head: Head, stale: Stored | None) -> None:
        """The origin has said how the object is now. Whatever is older gives way."""
        store, gone = self._store, head.status in (404, 410)
        if flight.personal and not (gone or _public(flight, head)):
            return
        self.board.overtake(flight, head)
        if stale is not None and not stale.head.same_as(head):
            self._outdated.add(flight.key, stale.expires - store.now())
            if flight.personal:  # That may be so for this client alone, so ask again without it.
                store.doubt(stale)
            elif not (flight.shared and self._worth_keeping(flight, head.length)):
                store.remove_variant(stale)  # Otherwise it stays until its successor is whole.
        if gone and not flight.personal and not head.vary:
            store.remove(flight.target)

    def _conclude(self, flight: Flight, head: Head) -> None:
        """Draw what follows from a head: for later clients, for the ledger and for the store."""
        public = _public(flight, head)
        reusable = public and head.expires > self._store.now()
        self.board.note(flight, head, reusable=reusable)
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
            self._follow_up(flight, whole, reusable=reusable, was_whole=head.whole)

    def _follow_up(self, flight: Flight, size: int, *, reusable: bool, was_whole: bool) -> None:
        """Get a public object that only one client has been sent, or only a part of."""
        target, headers, board = flight.target, requests.for_everyone(flight.asked), self.board
        worth = self._worth_keeping(flight, size)
        # Those who wait for a part of something that will not be stored fetch their own.
        awaited = reusable and flight.readers > 1 and (worth or was_whole)
        if awaited and not board.unshared(target, cookie=False):
            if not board.busy_with(target, but=flight):
                self.start(target, headers, self._store.find(target, headers), moving=True)
        elif worth:
            self.wishes.add(target, size, headers)

    def _account(self, flight: Flight, head: Head, size: int, part: int | None = None) -> None:
        policy, now = self._store.policy, self._store.now()
        # Alone, the response would have come from the origin, with its whole life ahead.
        lifetime = head.lifetime if flight.from_peer else head.expires - now
        source = PEER if flight.from_peer else ORIGIN
        if flight.moving:
            bill = policy.note_prefetch(
                flight.key, size, source, now, lifetime if head.shareable else 0
            )
        else:
            anyway = ORIGIN if flight.unavoidable else None
            bill = policy.note_request(
                flight.key, size, source, now, lifetime, part=part, source_alone=anyway
            )
        policy.ledger.charge(bill)

    def _worth_keeping(self, flight: Flight, size: int | None) -> bool:
        policy = self._store.policy
        if size is None:
            return flight.target not in policy.entry.blacklist
        return policy.victims(flight.key, size, from_peer=flight.from_peer) is not None


def _public(flight: Flight, head: Head) -> bool:
    return head.shareable and not (flight.personal and "cookie" in dict(head.vary))
