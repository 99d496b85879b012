"""Runs each fetch, from finding a source to storing the body.

A fetch belongs to the node, so it outlives the client that caused it. That client's request goes
out as it is, with its cookie, its range or its conditions, and the answer may be for it alone. If
such an answer shows a public object, a second, plain fetch gets it for the store and for everyone
who has been waiting.
"""

import asyncio
import contextlib
from collections.abc import AsyncGenerator
from functools import partial

from equicache._serving.fill.accounting import Accounting
from equicache._serving.fill.buffer import BodyBuffer, Reader
from equicache._serving.fill.expiring import ExpiringSet
from equicache._serving.fill.fetch import Failed, Fetch, Outcome, Purge, Received, Validated
from equicache._serving.fill.in_flight import InFlight
from equicache._serving.fill.prefetch_queue import PrefetchQueue
from equicache._serving.fill.sources import Sources
from equicache._serving.http import decision, requests
from equicache._serving.http.cacheability import as_whole
from equicache._serving.http.decision import Handling, Use
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey
from equicache._serving.http.not_stored import NotStored
from equicache._serving.routing import pointers
from equicache._serving.routing.route import Route
from equicache._serving.storage.store import Store
from equicache._serving.upstream.origin_client import OriginClient
from equicache._serving.upstream.response import Progress, Source, UpstreamResponse
from equicache._serving.upstream.session import FAILURES

MAX_OUTDATED = 65_536
EARLIER_FETCH_S = 3.0  # See `wait_for_earlier`.


class Fetcher:
    """Starts fetches, owns their tasks, and acts on what they bring."""

    def __init__(
        self, store: Store, origin: OriginClient, sources: Sources, accounting: Accounting
    ) -> None:
        self.in_flight = InFlight(store.now)
        self.prefetch_queue = PrefetchQueue()
        self._store, self._origin = store, origin
        self.sources, self._accounting = sources, accounting
        self._tasks: dict[Fetch, asyncio.Task[None]] = {}
        # Objects that changed at the origin while our copy was fresh. The peers' copies seem fresh
        # too, so they are ignored until ours would have expired.
        self._outdated_at_peers = ExpiringSet(MAX_OUTDATED)

    async def close(self) -> None:
        tasks = list(self._tasks.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def start(
        self,
        route: Route,
        headers: Headers,
        stale: CacheEntry | None,
        *,
        is_prefetch: bool = False,
    ) -> Fetch:
        """`stale` is the stored variant for this request, which is validated if it can be."""
        store, key, now = self._store, route.key, self._store.now()
        fetch = Fetch(
            route,
            headers,
            stale,
            BodyBuffer(store.spool, key.name),
            is_prefetch=is_prefetch,
            despite_fresh_copy=any(entry.is_fresh(now) for entry in store.variants(key)),
        )
        self.in_flight.add(fetch)
        self._tasks[fetch] = asyncio.create_task(self._run(fetch), name="fetch")
        return fetch

    def revalidate(self, route: Route, stale: CacheEntry, headers: Headers) -> None:
        """Validate an entry in the background, unless a fetch for it is under way."""
        if not self.in_flight.is_filling(stale.key):
            self.start(route, requests.for_everyone(headers), stale, is_prefetch=True)

    def follow(self, route: Route, pointer: Head) -> Route:
        """Return the route to the file that a pointer names. Raises ValueError if it names none."""
        file_route = pointers.file_route(route, pointer)
        self._store.policy.prices.inherit(route.key.fingerprint, file_route.key.fingerprint)
        return file_route

    async def wait_for_end(self, fetch: Fetch) -> None:
        await asyncio.wait([self._tasks[fetch]])

    async def wait_for_earlier(self, route: Route, headers: Headers) -> bool:
        """Let a fetch under way store an index, and say whether there was one.

        A request that must validate cannot join a fetch. After it, it costs only a 304.
        """
        is_index = route.rule.ttl is not None and not route.rule.immutable
        earlier = self.in_flight.filling(route.key)
        if earlier is None or not is_index or not requests.wants_all(headers):
            return False
        await asyncio.wait([self._tasks[earlier]], timeout=EARLIER_FETCH_S)
        return True

    def read(
        self, fetch: Fetch, reader: Reader, start: int, end: int | None
    ) -> AsyncGenerator[bytes]:
        """Yield a fetch's body. A reader that falls too far behind goes on from the origin."""
        return fetch.body.read(reader, partial(self._rest_from_origin, fetch), start, end)

    def _rest_from_origin(self, fetch: Fetch, had: Progress) -> AsyncGenerator[bytes]:
        assert fetch.head is not None
        headers = requests.for_everyone(fetch.headers)
        return self._origin.rest_of(fetch.route, headers, fetch.head, had)

    async def _run(self, fetch: Fetch) -> None:
        ending: Outcome
        try:
            async with contextlib.AsyncExitStack() as cleanup:
                ending = await self._obtain(fetch, cleanup)
        except FAILURES as error:
            ending = Failed(error)
        except BaseException as error:  # a cancellation or a bug; the clients must still hear of it
            ending = Failed(error)
            raise
        finally:
            del self._tasks[fetch]
            self.in_flight.remove(fetch)
            self._accounting.charge_fetch(fetch)
            fetch.end(ending)

    async def _obtain(self, fetch: Fetch, cleanup: contextlib.AsyncExitStack) -> Outcome:
        key = fetch.key
        collapse = not self.in_flight.is_hit_for_pass(key, has_cookie=fetch.has_cookie)
        outdated = key.fingerprint in self._outdated_at_peers
        needs_origin = outdated or requests.demands_validation(fetch.headers)
        answer = await self.sources.obtain(
            fetch, cleanup, collapse=collapse, needs_origin=needs_origin
        )
        if isinstance(answer, Validated):
            self._take_validation(fetch, answer)
            return answer
        outcome = self._take_head(fetch, answer)
        fetch.body.begin(storing=outcome.handling.use is Use.STORE, spooled=answer.spooled)
        fetch.receive(outcome)
        await self._take_body(fetch, outcome, answer.chunks)
        self._store_body(fetch, outcome)
        return outcome

    def _take_validation(self, fetch: Fetch, validated: Validated) -> None:
        if not validated.has_cookie and fetch.purge is None:
            self._store.refresh(validated.entry)
        self._note_head(
            fetch, validated.head, from_peer=False, has_cookie=validated.has_cookie, validated=True
        )

    def _take_head(self, fetch: Fetch, response: UpstreamResponse) -> Received:
        """Decide what becomes of a response, and of the older ones that it supersedes."""
        source, head = response.source, response.head
        from_peer = source.is_peer_hit
        has_cookie = fetch.has_cookie and not from_peer  # Peers are never sent the cookie.
        if not has_cookie and "If-Range" not in fetch.headers:
            head = as_whole(head)
        handling = decision.decide_response(
            head,
            has_cookie=has_cookie,
            has_good_copy=any(not e.head.is_error for e in self._store.variants(fetch.key)),
            invalidated=fetch.purge is Purge.HARD,
        )
        if decision.supersedes(
            head,
            has_cookie=has_cookie,
            on_peers_word=source is Source.PEER,
            invalidated=fetch.purge is not None,
        ):
            self._supersede(fetch, head, handling, from_peer=from_peer, has_cookie=has_cookie)
        # An error beside a good copy says nothing about the object, and the ledger leaves it out.
        if handling.reason is not NotStored.ERROR:
            self._note_head(
                fetch, head, from_peer=from_peer, has_cookie=has_cookie, validated=False
            )
        if handling.use is Use.STORE and not self._admits(fetch.key, head.length, from_peer):
            handling = decision.NOT_ADMITTED
        # A peer was not sent the client's conditions, and `as_whole` has undone the range.
        like_a_hit = (
            handling.use is Use.STORE or source is not Source.ORIGIN or head is not response.head
        )
        return Received(head, source, response.peer, handling, like_a_hit)

    async def _take_body(
        self, fetch: Fetch, outcome: Received, chunks: AsyncGenerator[bytes]
    ) -> None:
        head, body = outcome.head, fetch.body
        if not await body.receive(chunks, length_known=head.length is not None):
            raise ConnectionError("nobody wants the body")
        if head.length is None and fetch.is_shared:  # Only now is its size known.
            now, from_peer = self._store.now(), outcome.source.is_peer_hit
            self._accounting.note_size(fetch, head, now, body.received, from_peer=from_peer)

    def _store_body(self, fetch: Fetch, outcome: Received) -> None:
        if not fetch.body.storing:
            return
        kept = self._store.keep(
            fetch.key,
            outcome.head,
            fetch.body.whole_body(),
            from_peer=outcome.source.is_peer_hit,
            unverified=outcome.source.is_unverified,
            soft_purged=fetch.purge is Purge.SOFT,
        )
        fetch.body.stop_storing()
        if not kept and fetch.stale is not None and not fetch.stale.head.same_as(outcome.head):
            self._store.remove_variant(fetch.stale)

    def _supersede(
        self, fetch: Fetch, head: Head, handling: Handling, *, from_peer: bool, has_cookie: bool
    ) -> None:
        """The origin has said how the object is now. Earlier fetches and entries give way."""
        store, key, stale = self._store, fetch.key, fetch.stale
        self.in_flight.invalidate_earlier(fetch, head)
        if stale is not None and not stale.head.same_as(head):
            self._outdated_at_peers.add(key.fingerprint, stale.expires - store.now())
            if has_cookie:  # It may differ for this client alone. A plain validation will tell.
                store.soft_purge(stale)
            elif handling.use is not Use.STORE or not self._admits(key, head.length, from_peer):
                store.remove_variant(stale)
            # Otherwise the old entry stays until the new one has arrived whole.
        if head.is_gone and not has_cookie and not head.vary:
            store.remove(key)

    def _note_head(
        self, fetch: Fetch, head: Head, *, from_peer: bool, has_cookie: bool, validated: bool
    ) -> None:
        """Tell the in-flight table and the policy of a head, and see to a plain fetch if needed."""
        now = self._store.now()
        reusable = decision.is_public(head, has_cookie=has_cookie) and now < head.expires
        self.in_flight.note_response(fetch.key, head, has_cookie=has_cookie, reusable=reusable)
        self._accounting.note_head(
            fetch, head, now, from_peer=from_peer, has_cookie=has_cookie, validated=validated
        )
        if decision.needs_plain_fetch(head, now, has_cookie=has_cookie, validated=validated):
            admitted = self._admits(fetch.key, head.object_size, from_peer)
            self._fetch_plainly(fetch, head, admitted=admitted, reusable=reusable)

    def _fetch_plainly(self, first: Fetch, head: Head, *, admitted: bool, reusable: bool) -> None:
        """Get the whole object without a cookie: at once if clients wait for it, or else later."""
        key, headers = first.key, requests.for_everyone(first.headers)
        # Clients that want parts of an object that will not be stored each fetch their own part.
        awaited = reusable and first.body.reader_count > 1 and (admitted or head.is_whole)
        if awaited and not self.in_flight.is_hit_for_pass(key, has_cookie=False):
            if not self.in_flight.is_filling(key, besides=first):
                self.start(first.route, headers, self._store.find(key, headers), is_prefetch=True)
        elif admitted:
            self.prefetch_queue.add(first.route, head.object_size, headers)

    def _admits(self, key: CacheKey, size: int | None, from_peer: bool) -> bool:
        """Whether the policy would store the object now. The store asks again once it is whole."""
        policy = self._store.policy
        if size is None:
            return key.fingerprint not in policy.prices.blacklist
        return policy.victims(key.fingerprint, size, from_peer=from_peer) is not None
