"""Puts one response's body together from slices: stored ones, and fetched ones."""

import contextlib
from collections.abc import AsyncGenerator
from itertools import islice

from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER
from equicache._serving.fill.fetch import Fetch
from equicache._serving.fill.in_flight import InFlight
from equicache._serving.fill.slice_fetch import SliceFetch, SliceRefusedError, Version
from equicache._serving.fill.slice_fetcher import SliceFetcher
from equicache._serving.http import slices
from equicache._serving.http.ranges import Span
from equicache._serving.http.rules import FOR_EVER
from equicache._serving.upstream.response import Progress
from equicache._serving.upstream.resume import OtherVersionError

READ_AHEAD = 2  # slices that are fetched while another is being sent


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
        self.sent = [0, 0, 0]  # bytes, by the ledger's source
        self._fetcher, self._in_flight, self.version = fetcher, in_flight, version
        self._store, self._first = fetcher.store, first
        # The fetch for each piece that is still to be sent, and whether it is another's.
        self._ahead: dict[Span, tuple[SliceFetch, bool]] = {}

    def missing(self, spans: list[Span]) -> list[Span]:
        """Return the pieces of these spans that the node does not have."""
        pieces = (piece for span in spans for piece in slices.pieces(*span))
        return [piece for piece in pieces if self._came_first(piece) or not self._is_here(piece)]

    async def open(self, missing: list[Span]) -> tuple[SliceFetch, bool]:
        """Wait for the head of one piece's fetch. Return that, and whether it is another's.

        The piece is one that only the origin has, if there is one. So if the object has changed
        there, SliceRefusedError is raised before the client has been sent anything.
        """
        keys = [self.version.key_at(start) for start, _ in missing]
        at_peers = self._fetcher.sources.are_at_peers(self.version.route, keys)
        chosen = missing[at_peers.index(False) if False in at_peers else 0]
        fetch, joined = self._fetch(chosen)
        for piece in missing[: 1 + READ_AHEAD]:
            self._fetch(piece)
        await fetch.wait_for_head()
        return fetch, joined

    async def read(self, start: int, end: int | None) -> AsyncGenerator[bytes]:
        end = end or self.version.length
        try:
            for piece in slices.pieces(start, end):
                self._read_ahead(start, end)
                async with contextlib.aclosing(self._piece(piece)) as chunks:
                    async for chunk in chunks:
                        start += len(chunk)
                        yield chunk
        except SliceRefusedError:
            async with contextlib.aclosing(self._from_origin(start, end)) as chunks:
                async for chunk in chunks:
                    yield chunk

    def _read_ahead(self, start: int, end: int) -> None:
        for piece in islice(slices.pieces(start, end), 1 + READ_AHEAD):
            if self._came_first(piece) or not self._is_here(piece):
                self._fetch(piece)

    def _came_first(self, piece: Span) -> bool:
        return self._first is not None and self._first.span == self.version.slice_at(piece[0])

    def _is_here(self, piece: Span) -> bool:
        return self._store.has(self.version.key_at(piece[0])) or self._whole_with(piece) is not None

    def _whole_with(self, piece: Span) -> Fetch | None:
        """Return a fetch of the whole object that has begun to receive this slice."""
        version = self.version
        return self._in_flight.past(version.route, version.head, version.slice_at(piece[0])[0])

    def _fetch(self, piece: Span) -> tuple[SliceFetch, bool]:
        if piece not in self._ahead:
            version, fetcher = self.version, self._fetcher
            key, (start, end) = version.key_at(piece[0]), version.slice_at(piece[0])
            if self._first is not None and self._came_first(piece):
                self._ahead[piece], self._first = (self._first, False), None
            elif (fetch := fetcher.under_way.get(key)) is not None:
                self._ahead[piece] = fetch, True
                now, part = self._store.now(), piece[1] - piece[0]
                fetcher.accounting.charge_joined(key, end - start, FOR_EVER, now, part)
            else:
                self._ahead[piece] = fetcher.start(version, piece), False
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
        if start < end:
            fetch, joined = self._fetch(piece)
            del self._ahead[piece]
            async for chunk in fetch.read(start, end):
                came_from = ORIGIN if fetch.peer is None else PEER
                self.sent[LOCAL if joined else came_from] += len(chunk)
                yield chunk

    def _from_here(self, piece: Span) -> AsyncGenerator[bytes] | None:
        store, accounting, (start, end) = self._store, self._fetcher.accounting, piece
        if entries := store.variants(self.version.key_at(start)):
            accounting.charge_hit(entries[0], entries[0].size, store.now(), end - start)
            offset, _ = self.version.slice_at(start)
            return store.bodies.read(entries[0], start - offset, end - offset)
        if (whole := self._whole_with(piece)) is not None:
            accounting.charge_unstored(end - start, LOCAL)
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
