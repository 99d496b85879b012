"""Runs each fetch, from finding a source to storing the body.

A fetch belongs to the node, so it outlives the client that caused it. That client's request goes
out with its cookie or its conditions, and the answer may be for it alone. If such an answer shows a
public object, a second, plain fetch gets it for the store and for everyone who has been waiting.

A fetch for a range of a large object ends with the outline. `slice_fetcher.py` gets the rest.
"""

import asyncio
import contextlib
from collections.abc import AsyncGenerator
from functools import partial

from equicache._cache.policy.ledger import ORIGIN, PEER
from equicache._serving.fill.accounting import Accounting
from equicache._serving.fill.buffer import BodyBuffer, Reader
from equicache._serving.fill.fetch import Failed, Fetch, Outcome, Purge, Received, Sliced, Validated
from equicache._serving.fill.in_flight import InFlight
from equicache._serving.fill.prefetch_queue import PrefetchQueue
from equicache._serving.fill.slice_fetch import SliceFetch, Version
from equicache._serving.fill.slice_fetcher import SliceFetcher
from equicache._serving.fill.slice_reader import SliceReader
from equicache._serving.fill.sources import Sources
from equicache._serving.fill.switch_over import until_slices
from equicache._serving.http import decision, requests, slices
from equicache._serving.http.cacheability import as_whole
from equicache._serving.http.decision import Use
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey
from equicache._serving.http.not_stored import NotStored
from equicache._serving.routing import pointers
from equicache._serving.routing.messages import expected_digest
from equicache._serving.routing.route import Route
from equicache._serving.storage.store import Store
from equicache._serving.upstream.origin_client import OriginClient
from equicache._serving.upstream.response import ByteCounts, Progress, Source, UpstreamResponse
from equicache._serving.upstream.session import FAILURES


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
        self.slices = SliceFetcher(store, origin, sources, accounting)

    async def close(self) -> None:
        tasks = list(self._tasks.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self.slices.close()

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
        copies = [*store.variants(key), stale] if stale else store.variants(key)
        fetch = Fetch(
            route,
            headers,
            stale,
            BodyBuffer(store.spool, key.name),
            is_prefetch=is_prefetch,
            despite_fresh_copy=any(entry.is_fresh(now) for entry in copies),
        )
        self.in_flight.add(fetch)
        self._tasks[fetch] = asyncio.create_task(self._run(fetch), name="fetch")
        return fetch

    def revalidate(self, route: Route, stale: CacheEntry, headers: Headers) -> None:
        """Validate an entry in the background, unless a fetch for it is under way."""
        if not self.in_flight.is_filling(route.key):
            self.start(route, requests.for_everyone(headers), stale, is_prefetch=True)

    def follow(self, route: Route, pointer: Head) -> Route:
        """Return the route to the file that a pointer names. Raises ValueError if it names none."""
        file_route = pointers.file_route(route, pointer)
        self._store.policy.prices.inherit(route.key.fingerprint, file_route.key.fingerprint)
        return file_route

    async def wait_for_end(self, fetch: Fetch) -> None:
        await asyncio.wait([self._tasks[fetch]])

    def slice_reader(
        self, route: Route, headers: Headers, outline: CacheEntry, first: SliceFetch | None = None
    ) -> SliceReader:
        wanted = outline.head.wanted_size(headers) or outline.head.body_size
        version = Version(route, requests.for_everyone(headers), outline, wanted)
        return SliceReader(self.slices, self.in_flight, version, first)

    def read(
        self, fetch: Fetch, reader: Reader, start: int, end: int | None
    ) -> AsyncGenerator[bytes]:
        """Yield a fetch's body. A reader that falls too far behind goes on from the origin."""
        return fetch.body.read(reader, partial(self._rest_from_origin, fetch), start, end)

    async def _rest_from_origin(self, fetch: Fetch, had: Progress) -> AsyncGenerator[bytes]:
        route, head, counts = fetch.route, fetch.head, ByteCounts()
        assert head is not None
        # A range would escape the check of a digest.
        read = self._origin.reread if expected_digest(route, head) else self._origin.rest_of
        rest = read(route, requests.for_everyone(fetch.headers), head, had, counts)
        try:
            async with contextlib.aclosing(rest):
                async for chunk in rest:
                    yield chunk
        finally:
            if counts.origin_requests and head.shareable:
                self._accounting.charge_unstored(counts.from_origin, ORIGIN, is_prefetch=True)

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
        collapse = not self.in_flight.is_hit_for_pass(fetch.key, has_cookie=fetch.has_cookie)
        answer = await self.sources.obtain(fetch, cleanup, collapse=collapse)
        if isinstance(answer, Validated):
            self._take_validation(fetch, answer)
            return answer
        if answer.shows_outline:
            return self._take_outline(fetch, answer, cleanup)
        outcome = self._take_head(fetch, answer)
        self._accounting.note_transfer(fetch, answer.counts)
        fetch.body.begin(storing=outcome.handling.use is Use.STORE, spooled=answer.spooled)
        fetch.receive(outcome)
        chunks = answer.chunks
        if fetch.body.storing and slices.can_slice(outcome.head, fetch.route.digest):
            chunks = until_slices(self.slices, self.in_flight, fetch, answer)
            cleanup.push_async_callback(chunks.aclose)
        await self._take_body(fetch, outcome, chunks)
        self._store_body(fetch, outcome)
        return outcome

    def _take_validation(self, fetch: Fetch, validated: Validated) -> None:
        head, has_cookie = validated.head, validated.has_cookie
        if not has_cookie and fetch.purge is None:
            self._store.refresh(validated.entry)
        if validated.entry.key.is_outline:
            self._accounting.charge_unstored(0, ORIGIN, is_prefetch=fetch.is_prefetch)
            if has_cookie and head.shareable and self._store.now() < head.expires:
                self.revalidate(fetch.route, validated.entry, fetch.headers)
        else:
            self._note_head(fetch, head, from_peer=False, has_cookie=has_cookie, validated=True)

    def _take_outline(
        self, fetch: Fetch, response: UpstreamResponse, cleanup: contextlib.AsyncExitStack
    ) -> Sliced:
        store, route, from_peer = self._store, fetch.route, response.peer is not None
        outline = slices.outline_for(fetch.key, response.head, route.digest, unverified=from_peer)
        if not from_peer and fetch.purge is None:
            self._supersede(fetch, outline.head, keep_old=False, has_cookie=False)
        if fetch.stale is not None and not fetch.stale.key.is_outline:
            store.remove_variant(fetch.stale)  # It would be found in place of the outline.
        if fetch.purge is not Purge.HARD:
            store.keep_outline(outline, soft_purged=fetch.purge is Purge.SOFT)
        self.in_flight.note_response(fetch.key, outline.head, has_cookie=False, reusable=True)
        version = Version(route, requests.for_everyone(fetch.headers), outline)
        first = self.slices.adopt(version, response, cleanup, is_prefetch=fetch.is_prefetch)
        if first is None and response.head.status == 206:  # A peer's answer to a HEAD is free.
            size, source = response.head.body_size, PEER if from_peer else ORIGIN
            self._accounting.charge_unstored(size, source, is_prefetch=fetch.is_prefetch)
        return Sliced(outline, response.peer, first)

    def _take_head(self, fetch: Fetch, response: UpstreamResponse) -> Received:
        """Decide what becomes of a response, and of the older ones that it supersedes."""
        source, head = response.source, response.head
        from_peer = source.is_peer_hit
        has_cookie = fetch.has_cookie and not from_peer  # Peers are never sent the cookie.
        if not has_cookie and (response.is_opening or "If-Range" not in fetch.headers):
            head = as_whole(head)
        handling = decision.decide_response(
            head,
            has_cookie=has_cookie,
            has_good_copy=self._store.has_good_copy(fetch.key),
            invalidated=fetch.purge is Purge.HARD,
        )
        # One mirror's 404 says nothing of what the others have under the same name.
        is_conclusive = not (head.is_gone and fetch.route.rule.immutable)
        if is_conclusive and decision.supersedes(
            head,
            has_cookie=has_cookie,
            on_peers_word=source is Source.PEER,
            invalidated=fetch.purge is not None,
        ):
            replaces = fetch.stale is not None and handling.use is Use.STORE
            keep_old = replaces and self._admits(fetch.key, head.length, from_peer)
            self._supersede(fetch, head, keep_old=keep_old, has_cookie=has_cookie)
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
        self._make_way_for_whole(fetch, outcome)
        kept = self._store.keep(
            fetch.key,
            outcome.head,
            fetch.body.whole_body(),
            from_peer=outcome.source.is_peer_hit,
            unverified=fetch.is_unverified,
            soft_purged=fetch.purge is Purge.SOFT,
        )
        fetch.body.stop_storing()
        if not kept and fetch.stale is not None and not fetch.stale.head.same_as(outcome.head):
            self._store.remove_variant(fetch.stale)

    def _make_way_for_whole(self, fetch: Fetch, outcome: Received) -> None:
        """Drop an object's slices, if its whole will then be stored."""
        if (outline := self._store.find_outline(fetch.key, fetch.headers)) is not None:
            freed = len(self._store.slices(outline)) * slices.SLICE_BYTES
            more = max(0, fetch.body.received - freed)
            if self._admits(fetch.key, more, outcome.source.is_peer_hit):
                self._store.remove_variant(outline)

    def _supersede(self, fetch: Fetch, head: Head, *, keep_old: bool, has_cookie: bool) -> None:
        """The origin has said how the object is now. Earlier fetches and entries give way.

        With `keep_old`, a whole copy stays until the new one has arrived.
        """
        store, key = self._store, fetch.key
        self.in_flight.invalidate_earlier(fetch, head)
        for old in filter(None, (fetch.stale, store.find_outline(key, fetch.headers))):
            if slices.is_unchanged(old.head, head, fetch.route.digest):
                continue
            self.sources.marks.note_outdated(key, old.expires - store.now())
            if has_cookie:  # It may differ for this client alone. A plain validation will tell.
                store.soft_purge(old)
            elif old.key.is_outline or not keep_old:
                store.remove_variant(old)
        if head.is_gone and not has_cookie and not head.vary:
            store.remove(key)
            store.remove_slices(key)

    def _note_head(
        self, fetch: Fetch, head: Head, *, from_peer: bool, has_cookie: bool, validated: bool
    ) -> None:
        """Tell the in-flight table and the policy of a head, and see to a plain fetch if needed."""
        now, is_public = self._store.now(), decision.is_public(head, has_cookie=has_cookie)
        reusable = is_public and now < head.expires
        # A stale body can still be shared, by requests that each validate it.
        worth_a_wait = reusable or (is_public and head.has_validator and not has_cookie)
        self.in_flight.note_response(fetch.key, head, has_cookie=has_cookie, reusable=worth_a_wait)
        is_part_of_sliceable = head.status == 206 and slices.can_slice(head, fetch.route.digest)
        if has_cookie and is_public and is_part_of_sliceable:
            self._accounting.charge_unstored(head.body_size, ORIGIN)
            if not self.in_flight.is_filling(fetch.key, besides=fetch):
                headers = requests.without(fetch.headers, *requests.CREDENTIALS)
                self.start(fetch.route, headers, None, is_prefetch=True)
            return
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
