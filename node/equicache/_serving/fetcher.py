"""Misses and moves. A fetch belongs to the node, so it outlives the client that caused it."""

import asyncio
import re
import time
from collections import Counter, OrderedDict

from multidict import CIMultiDict

from equicache._model.arrays import fingerprint
from equicache._serving.flight import Flight
from equicache._serving.head import Headers, revalidated
from equicache._serving.store import Store, Stored
from equicache._serving.upstream import FAILURES, Fetched, Upstream

MOVERS = 4
MAX_WANTED = 100_000
RETRY_MOVE_S = 300.0
_TARGET = re.compile(r"/[^\x00-\x20\x7f]*")


class Fetcher:
    def __init__(self, store: Store, upstream: Upstream, events: Counter[str]) -> None:
        self._store, self._upstream, self._events = store, upstream, events
        self._joinable: dict[str, Flight] = {}
        self._flights: dict[Flight, tuple[int, asyncio.Task[None]]] = {}
        self._wanted: dict[str, Headers | None] = {}  # None: only if a peer has it
        self._wanting = asyncio.Event()
        self._tried: OrderedDict[str, float] = OrderedDict()

    def under_way(self, target: str) -> Flight | None:
        flight = self._joinable.get(target)
        return flight if flight is not None and flight.joinable else None

    def start(
        self,
        target: str,
        headers: Headers,
        stale: Stored | None,
        *,
        moving: bool = False,
        origin: bool = True,
    ) -> Flight:
        flight = self._joinable[target] = Flight(self._store, target)
        task = asyncio.create_task(
            self._fly(flight, target, headers, stale, moving, origin), name="fetch"
        )
        self._flights[flight] = fingerprint(target), task
        return flight

    def purge(self, key: int | None) -> None:
        self._store.purge(key)
        for flight, (own, _) in self._flights.items():
            flight.invalidated |= key in (None, own)

    def want(self, target: str, headers: Headers | None) -> None:
        """Fetch an object in the background; from the origin only if `headers` are given."""
        if _TARGET.fullmatch(target) and len(self._wanted) < MAX_WANTED:
            if headers is not None or target not in self._wanted:
                self._wanted[target] = headers
            self._wanting.set()

    async def move(self) -> None:
        """Work off what is wanted, for ever. Run MOVERS of these."""
        while True:
            while not self._wanted:
                self._wanting.clear()
                await self._wanting.wait()
            target, headers = self._wanted.popitem()
            stored = self._store.find(target, headers or CIMultiDict())
            if (stored and stored.head.expires > time.time()) or self.under_way(target):
                continue
            # An object that the origin does not let us keep must not be fetched again and again.
            origin = headers is not None and time.monotonic() >= self._tried.get(target, 0.0)
            flight = self.start(
                target, headers or CIMultiDict(), stored, moving=True, origin=origin
            )
            await asyncio.wait([self._flights[flight][1]])
            if origin and target not in self._store.objects:
                self._tried[target] = time.monotonic() + RETRY_MOVE_S / (
                    60 if flight.head is None else 1
                )
                if len(self._tried) > MAX_WANTED:
                    self._tried.popitem(last=False)

    async def close(self) -> None:
        tasks = [task for _, task in self._flights.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _fly(
        self,
        flight: Flight,
        target: str,
        headers: Headers,
        stale: Stored | None,
        moving: bool,
        origin: bool,
    ) -> None:
        fetched, store = None, self._store
        try:
            fetched = await self._upstream.from_peer(target, headers, moving=moving)
            if fetched is None and origin:
                fetched = await self._upstream.from_origin(target, _conditional(headers, stale))
                if stale is not None and fetched.head.status == 304:
                    self._validate(flight, fetched, stale, headers)
                    return
            if fetched is None:
                return
            head = fetched.head
            if stale is not None and head.status < 500:
                store.remove_variant(stale)
            if head.shareable and not moving:
                store.policy.popularity.note(target, head.length or 0, own=True)
            await flight.receive(fetched)
            if head.shareable and (record := store.policy.popularity.records.get(target)):
                record.size = max(
                    head.length or flight.received, store.policy.stored.get(target, 0)
                )
            if moving and target in store.objects:
                self._events["moved_from_peer" if fetched.peer else "moved_from_origin"] += 1
        except FAILURES as error:
            flight.error = error
        except BaseException as error:
            flight.error = error
            raise
        finally:
            if self._joinable.get(target) is flight:
                del self._joinable[target]
            del self._flights[flight]
            flight.end()
            if fetched is not None:
                await fetched.close()

    def _validate(self, flight: Flight, fetched: Fetched, stale: Stored, headers: Headers) -> None:
        head = revalidated(stale.head, fetched.response.headers, headers, fetched.sent, time.time())
        if head.shareable and not flight.invalidated:
            self._store.refresh(stale, head)
            flight.validated = True
        else:  # It is no longer for everyone, so the client fetches it anew.
            self._store.remove_variant(stale)


def _conditional(headers: Headers, stale: Stored | None) -> Headers:
    if stale is None:
        return headers
    asking = CIMultiDict(headers)
    for validator, condition in (("etag", "If-None-Match"), ("last-modified", "If-Modified-Since")):
        if value := stale.head.get(validator):
            asking[condition] = value
    return asking
