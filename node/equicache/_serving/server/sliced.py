"""Answers a request from an outline and its slices."""

from collections.abc import AsyncGenerator
from functools import partial

from equicache._cache.policy.ledger import LOCAL
from equicache._serving.fill.fetcher import Fetcher
from equicache._serving.fill.slice_fetch import SliceFetch, SliceRefusedError
from equicache._serving.fill.slice_reader import SliceReader
from equicache._serving.http import fields
from equicache._serving.http.cache_status import CacheStatus, Forward
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.head import Head
from equicache._serving.http.ranges import Span
from equicache._serving.server.answer import Answer
from equicache._serving.server.responder import Request, Responder
from equicache._serving.upstream.digest_check import checked


class SlicedSender:
    """Fetches the slices that are missing as the response goes out."""

    def __init__(self, status: CacheStatus, fetcher: Fetcher, responder: Responder) -> None:
        self._status, self._fetcher, self._responder = status, fetcher, responder

    async def send(
        self,
        request: Request,
        outline: CacheEntry,
        now: float,
        if_stored: tuple[str, str],
        reason: Forward = Forward.PARTIAL,
        first: SliceFetch | None = None,
    ) -> Answer | None:
        """Return None, having sent nothing, if this version cannot be had. Raises one of FAILURES.

        `if_stored` is the source and the Cache-Status for an answer that lacks no slice.
        """
        reader = self._fetcher.slice_reader(request.route, request.headers, outline, first)
        source, status = if_stored
        if missing := reader.missing(_needed(request, outline.head)):
            if "only-if-cached" in fields.directives(request.headers):
                return None
            try:
                fetch, joined = await reader.open(missing)
            except SliceRefusedError:
                return None
            if fetch.peer is None:
                source, status = "origin", self._status.from_origin(reason, None, joined=joined)
            else:
                source = "peer"
                status = self._status.from_peer(fetch.peer, reason, None, joined=joined)
        body = partial(self._body, reader)
        sent = await self._responder.relay(request, outline.head, body, status, now)
        return Answer(sent, source, LOCAL, mixed=reader.sent)

    def _body(self, reader: SliceReader, start: int, end: int | None) -> AsyncGenerator[bytes]:
        """The whole is checked against the digest in its name, which no single slice can be."""
        version, chunks = reader.version, reader.read(start, end)
        if start > 0 or end not in (None, version.length):
            return chunks
        on_wrong = partial(self._fetcher.slices.drop_wrong, version)
        return checked(version.route, version.head, chunks, on_wrong)


def _needed(request: Request, head: Head) -> list[Span]:
    if request.raw.method == "HEAD" or head.unchanged_for(request.raw.headers):
        return []
    spans = None if request.route.is_rewritten else head.spans(request.raw.headers)
    return [(0, head.body_size)] if spans is None else spans
