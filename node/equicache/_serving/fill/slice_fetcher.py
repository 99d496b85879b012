"""Runs the fetch of each slice, and stores it. `slice_reader.py` says which are needed."""

import asyncio
import contextlib
from collections.abc import Coroutine
from contextlib import AsyncExitStack
from functools import partial

from equicache._serving.fill.accounting import Accounting
from equicache._serving.fill.slice_fetch import SliceFetch, SliceRefusedError, Version
from equicache._serving.fill.sources import Sources
from equicache._serving.http import slices
from equicache._serving.http.key import CacheKey
from equicache._serving.http.ranges import Span
from equicache._serving.routing.messages import expected_digest
from equicache._serving.storage import sliced_bodies
from equicache._serving.storage.rows import SMALL_BODY
from equicache._serving.storage.spool import SpoolFile
from equicache._serving.storage.store import Store
from equicache._serving.upstream import resume
from equicache._serving.upstream.origin_client import OriginClient
from equicache._serving.upstream.response import UpstreamResponse
from equicache._serving.upstream.session import FAILURES

CHECK_TRIES = 3600  # to get the digest of a complete object, a second or two apart


class SliceFetcher:
    """A slice is small, so its fetch runs to its end whoever leaves, and anybody can join it."""

    def __init__(
        self, store: Store, origin: OriginClient, sources: Sources, accounting: Accounting
    ) -> None:
        self._under_way: dict[CacheKey, SliceFetch] = {}
        self.store, self.origin = store, origin
        self.sources, self.accounting = sources, accounting
        self._tasks: set[asyncio.Task[None]] = set()

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def has(self, version: Version, offset: int) -> bool:
        """Whether the slice at this offset is stored, or on its way."""
        key = version.key_at(offset)
        return self.store.has(key) or self.under_way(key) is not None

    def under_way(self, key: CacheKey) -> SliceFetch | None:
        """Return the fetch of a slice, unless the object has been invalidated since it began."""
        fetch = self._under_way.get(key)
        return fetch if fetch and fetch.owner is self.store.sliced.owner(key.name) else None

    def start(self, version: Version, wanted: Span) -> SliceFetch:
        """Fetch the slice that has these bytes, or only them if it would not be stored."""
        key, whole = version.key_at(wanted[0]), version.slice_at(wanted[0])
        worth_it = self.store.policy.wants(key.fingerprint, whole[1] - whole[0])
        return self._start(version, whole if worth_it else wanted, None, AsyncExitStack())

    def adopt(
        self,
        version: Version,
        response: UpstreamResponse,
        cleanup: AsyncExitStack,
        *,
        is_prefetch: bool,
    ) -> SliceFetch | None:
        """Take over a response that has shown the outline, and its `cleanup`, if it is a slice."""
        span = slices.span_carried(response.head)
        if span is None or span != version.slice_at(span[0]):
            return None
        return self._start(version, span, response, cleanup.pop_all(), is_prefetch=is_prefetch)

    def drop_wrong(self, version: Version) -> None:
        """The slices do not add up to the digest. Any of them may be the wrong one."""
        self.origin.sent_wrong_body(version.route)
        self.store.remove_slices(version.route.key)
        self.sources.marks.note_wrong_slices(version.route.key)

    def _start(
        self,
        version: Version,
        span: Span,
        response: UpstreamResponse | None,
        cleanup: AsyncExitStack,
        *,
        is_prefetch: bool = False,
    ) -> SliceFetch:
        key = version.key_at(span[0])
        fetch = SliceFetch(span, self.store.sliced.owner(key.name))
        if span == version.slice_at(span[0]) and self.under_way(key) is None:
            self._under_way[key] = fetch
        self._spawn(self._run(version, fetch, response, cleanup, is_prefetch))
        return fetch

    def _spawn(self, job: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(job, name="slice")
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _run(
        self,
        version: Version,
        fetch: SliceFetch,
        response: UpstreamResponse | None,
        cleanup: AsyncExitStack,
        is_prefetch: bool,
    ) -> None:
        key, error = version.key_at(fetch.span[0]), None
        try:
            async with cleanup:
                response = response or await self._ask(version, fetch, cleanup)
                await self._receive(version, fetch, response, is_prefetch)
        except FAILURES as failure:
            error = failure
        finally:
            if self._under_way.get(key) is fetch:
                del self._under_way[key]
            self.accounting.charge_fetch(fetch)
            fetch.end(error)

    async def _ask(
        self, version: Version, fetch: SliceFetch, cleanup: AsyncExitStack
    ) -> UpstreamResponse:
        route = version.route
        request = resume.request_for(version.headers, version.head, route.digest, *fetch.span)
        response = await self.sources.obtain_slice(version, fetch, request, cleanup)
        if version.is_in(response.head, fetch.span):
            return response
        head = response.head
        is_one_mirrors_404 = head.is_gone and route.rule.immutable
        # An error says nothing about the object. A 416 does: it has become shorter.
        if head.status == 416 or not (head.is_error or is_one_mirrors_404):
            self._give_up(version, response)
        raise SliceRefusedError

    def _give_up(self, version: Version, answer: UpstreamResponse) -> None:
        """The object has changed or gone, or else the origin no longer lets it be sliced."""
        store, key = self.store, version.route.key
        if slices.same_bytes(version.head, answer.head, version.route.digest):
            self.sources.marks.note_unsliceable(key)
        else:
            self.sources.marks.note_outdated(key, version.outline.expires - store.now())
        for outline in store.variants(key.outline):
            if outline.version == version.outline.version:
                store.remove_variant(outline)

    async def _receive(
        self, version: Version, fetch: SliceFetch, response: UpstreamResponse, is_prefetch: bool
    ) -> None:
        (start, end), whole = fetch.span, version.slice_at(fetch.span[0])
        key, from_peer = version.key_at(start), response.peer is not None
        self.accounting.note_slice(
            fetch,
            key,
            whole[1] - whole[0],
            self.store.now(),
            part=None if fetch.span == whole else end - start,
            from_peer=from_peer,
            is_prefetch=is_prefetch,
        )
        self.accounting.note_transfer(fetch, response.counts)
        fetch.begin(response.peer)
        async for chunk in response.chunks:
            start += len(chunk)
            if start > end:  # A chunked body can have any length.
                raise ValueError("the slice is too long")
            fetch.append(chunk)
        if start < end:
            raise ConnectionError("the slice is too short")
        if self.under_way(key) is fetch and self._keep(key, fetch.chunks, from_peer=from_peer):
            self._check_if_complete(version)

    def _keep(self, key: CacheKey, chunks: list[bytes], *, from_peer: bool) -> bool:
        store, size = self.store, sum(map(len, chunks))
        if not store.has_outline_for(key):  # Another version has taken its place meanwhile.
            return False
        if store.policy.victims(key.fingerprint, size, from_peer=from_peer) is None:
            return False
        with contextlib.closing(SpoolFile(store.spool, key.name, reserve=size)) as file:
            if size > SMALL_BODY and not all(map(file.write, chunks)):
                return False
            return store.keep(
                key,
                slices.slice_head(size, store.now()),
                file if size > SMALL_BODY else b"".join(chunks),
                from_peer=from_peer,
                unverified=from_peer,
                soft_purged=False,
            )

    def _check_if_complete(self, version: Version) -> None:
        """Check the digest in the background, since no client may ever ask for the whole."""
        store, key, outline = self.store, version.route.key, version.outline
        expected = expected_digest(version.route, version.head)
        if expected is None or not sliced_bodies.is_complete(store, outline):
            return

        async def check() -> None:
            work_out = partial(sliced_bodies.digest, store, key, outline, expected.algorithm, 1.0)
            for _ in range(CHECK_TRIES):
                if (found := await work_out()) is not None:
                    break
                await asyncio.sleep(1.0)
            if found and found != expected.value:  # It is empty if a slice has gone since.
                self.drop_wrong(version)

        self._spawn(check())
