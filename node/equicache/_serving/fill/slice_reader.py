"""Puts one response's body together from slices: stored ones, and fetched ones."""

import contextlib
from collections.abc import AsyncGenerator
from itertools import islice
from typing import NamedTuple

from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER
from equicache._serving.fill.fetch import Fetch
from equicache._serving.fill.in_flight import InFlight
from equicache._serving.fill.slice_fetch import SliceFetch, Version
from equicache._serving.fill.slice_fetcher import SliceFetcher
from equicache._serving.http import slices
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.ranges import Span
from equicache._serving.http.rules import FOR_EVER
from equicache._serving.http.slices import READ_AHEAD
from equicache._serving.upstream.response import Progress
from equicache._serving.upstream.resume import OtherVersionError
from equicache._serving.upstream.session import FAILURES

MAX_LOOKED_UP = 4096  # missing slices, before a response begins


class Needed(NamedTuple):
    """The fetch that brings a missing piece."""

    fetch: SliceFetch
    joined: bool  # Another request has started it.


class SliceReader:
    """All that it yields is of one version. If that cannot be had, it raises one of FAILURES."""

    def __init__(
        self,
        fetcher: SliceFetcher,
        in_flight: InFlight,
        version: Version,
        first: SliceFetch | None = None,
    ) -> None:
        """`first` is the slice that came with the outline, for this very request."""
        self.sent = {LOCAL: 0, PEER: 0, ORIGIN: 0}  # bytes
        self.unverified = False  # Some of them rest on a peer's word.
        self._fetcher, self._in_flight, self.version = fetcher, in_flight, version
        self._store, self._first = fetcher.store, first
        self._ahead: dict[Span, Needed] = {}  # for the pieces that are still to be sent

    def missing(self, spans: list[Span]) -> list[Span]:
        """Return the first pieces of these spans that the node did not have."""
        pieces = (piece for span in spans for piece in slices.pieces(*span))
        return list(islice(filter(self._is_missing, pieces), MAX_LOOKED_UP))

    async def open(self, missing: list[Span]) -> Needed:
        """Wait for the head of one piece's fetch.

        If there is one, it is a piece that must still be asked of the origin. So if the object has
        changed there, SliceRefusedError is raised before the client has been sent anything.
        """
        unasked = [piece for piece in missing if not self._came_first(piece)]
        keys = [self.version.key_at(start) for start, _ in unasked]
        at_peers = self._fetcher.sources.are_at_peers(self.version, keys)
        for_origin = [
            piece for piece, at_peer in zip(unasked, at_peers, strict=True) if not at_peer
        ]
        for piece in missing[: 1 + READ_AHEAD]:
            self._fetch(piece)
        needed = self._fetch((for_origin or missing)[0])
        await needed.fetch.wait_for_head()
        return needed

    async def read(self, start: int, end: int | None) -> AsyncGenerator[bytes]:
        end = end or self.version.length
        while start < end:
            self._read_ahead(start, end)
            _, stop = piece = next(slices.pieces(start, end))
            with contextlib.suppress(*FAILURES):  # The origin then gets a few more tries, below.
                async with contextlib.aclosing(self._piece(piece)) as chunks:
                    async for chunk in chunks:
                        start += len(chunk)
                        yield chunk
            if start == stop:
                continue
            if not self._fetcher.sources.marks.may_slice(self.version.route.key):
                stop = end  # An origin without ranges would send each slice from the very start.
            async with contextlib.aclosing(self._from_origin(start, stop)) as chunks:
                async for chunk in chunks:
                    start += len(chunk)
                    yield chunk

    def _read_ahead(self, start: int, end: int) -> None:
        for piece in islice(slices.pieces(start, end), 1 + READ_AHEAD):
            if self._is_missing(piece):
                self._fetch(piece)

    def _came_first(self, piece: Span) -> bool:
        return self._first is not None and self._first.span == self.version.slice_at(piece[0])

    def _is_missing(self, piece: Span) -> bool:
        if self._came_first(piece):
            return True
        if self._store.has(self.version.key_at(piece[0])):
            return False
        return self._stored_whole() is None and self._whole_with(piece) is None

    def _stored_whole(self) -> CacheEntry | None:
        """The whole may have been stored, in place of the slices, since this response began."""
        entry = self._store.find(self.version.route.key, self.version.headers)
        return entry if entry is not None and self.version.is_of(entry.head) else None

    def _whole_with(self, piece: Span) -> Fetch | None:
        """Return a fetch of the whole object that has begun to receive this slice."""
        return self._in_flight.past(self.version, self.version.slice_at(piece[0])[0])

    def _fetch(self, piece: Span) -> Needed:
        if piece not in self._ahead:
            if self._first is not None and self._came_first(piece):
                self._ahead[piece] = Needed(self._first, joined=False)
                self._first = None
            elif (fetch := self._fetcher.under_way(self.version.key_at(piece[0]))) is not None:
                self._ahead[piece] = Needed(fetch, joined=True)
            else:
                self._ahead[piece] = Needed(self._fetcher.start(self.version, piece), joined=False)
        return self._ahead[piece]

    async def _piece(self, piece: Span) -> AsyncGenerator[bytes]:
        start, end = piece
        if piece not in self._ahead and (here := self._from_here(piece)) is not None:
            # If it is damaged, or breaks off, the rest is fetched like any missing piece.
            with contextlib.suppress(OSError):
                async with contextlib.aclosing(here):
                    async for chunk in here:
                        start += len(chunk)
                        self.sent[LOCAL] += len(chunk)
                        yield chunk
        if start == end:
            return
        fetch, joined = self._fetch(piece)
        del self._ahead[piece]
        await fetch.wait_for_head()
        came_from = ORIGIN if fetch.peer is None else PEER
        self.unverified |= came_from == PEER
        if joined:  # The policy must hear of the request that started the fetch first.
            key, size = self.version.key_at(start), fetch.span[1] - fetch.span[0]
            self._fetcher.accounting.charge_joined(
                key, size, FOR_EVER, self._store.now(), end - start
            )
        async for chunk in fetch.read(start, end):
            self.sent[LOCAL if joined else came_from] += len(chunk)
            yield chunk

    def _from_here(self, piece: Span) -> AsyncGenerator[bytes] | None:
        store, accounting, (start, end) = self._store, self._fetcher.accounting, piece
        if entries := store.variants(self.version.key_at(start)):
            entry, (offset, _) = entries[0], self.version.slice_at(start)
            accounting.charge_hit(entry, entry.size, store.now(), end - start)
            self.unverified |= entry.unverified
            return store.bodies.read(entry, start - offset, end - offset)
        if (stored := self._stored_whole()) is not None:
            accounting.charge_unstored(end - start, LOCAL)
            self.unverified |= stored.unverified
            return store.bodies.read(stored, start, end)
        if (whole := self._whole_with(piece)) is not None:
            accounting.charge_unstored(end - start, LOCAL)
            self.unverified |= whole.is_unverified
            return self._from_whole(whole, piece)
        return None

    async def _from_whole(self, whole: Fetch, piece: Span) -> AsyncGenerator[bytes]:
        def rest(had: Progress) -> AsyncGenerator[bytes]:
            return self._from_origin(had.offset, piece[1])

        with whole.body.reader() as reader:
            async with contextlib.aclosing(whole.body.read(reader, rest, *piece)) as chunks:
                async for chunk in chunks:
                    yield chunk

    async def _from_origin(self, start: int, end: int) -> AsyncGenerator[bytes]:
        """The last resort, in one request and past the store."""
        version, fetcher = self.version, self._fetcher
        chunks = fetcher.origin.part_of(version.route, version.headers, version.head, start, end)
        received = 0
        try:
            async with contextlib.aclosing(chunks):
                async for chunk in chunks:
                    received += len(chunk)
                    yield chunk
        except OtherVersionError:
            # The servers behind one name may each have their own ETag. No try would then succeed.
            fetcher.sources.marks.note_unsliceable(version.route.key)
            raise
        finally:
            self.sent[ORIGIN] += received
            fetcher.accounting.charge_unstored(received, ORIGIN)
