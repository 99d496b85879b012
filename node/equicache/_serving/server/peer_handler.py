"""Answers a peer from the store, or from a fetch under way. It never starts one for a peer."""

import asyncio
import time
from collections.abc import AsyncGenerator
from functools import partial

from aiohttp import web
from msgspec import Struct
from multidict import CIMultiDict

from equicache._cache.peers.verification import Digest
from equicache._serving.fill.fetcher import Fetcher
from equicache._serving.http import requests, responses
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey
from equicache._serving.http.slices import SLICE_BYTES
from equicache._serving.metrics import Meter
from equicache._serving.server import writer
from equicache._serving.server.writer import Sent
from equicache._serving.storage import sliced_bodies
from equicache._serving.storage.store import Store
from equicache._serving.upstream import legacy
from equicache._serving.upstream.peer_protocol import (
    ACCEPT,
    ARRIVING,
    ASKER,
    BASE,
    EXPECT,
    GREETING,
    LARGEST,
    NAME,
    PROOF,
    REFUSAL,
    SLICE,
    Accept,
    Refusal,
    Role,
    is_signed,
    name_field,
    signature,
)
from equicache._serving.upstream.response import Body, Progress, no_body
from equicache._serving.upstream.session import FAILURES

PENDING_S = 0.25  # before a waiting peer is told "pending"; it would give up after PEER_WAIT_S
MAX_JOINS = 2  # A fetch with a cookie or a range may be followed by a plain one.
_BURST_S = 1.0  # of the upload limit, which an idle node may use at once


class UploadLimit:
    """A mean rate for uploads. A body that overdraws it is sent, and later ones must wait."""

    def __init__(self, bytes_per_s: int | None) -> None:
        self._bytes_per_s = bytes_per_s
        self._busy_until = 0.0

    @property
    def is_used_up(self) -> bool:
        return self._bytes_per_s == 0 or self._busy_until > time.monotonic()

    def spend(self, size: int) -> None:
        if self._bytes_per_s:
            start = max(self._busy_until, time.monotonic() - _BURST_S)
            self._busy_until = start + size / self._bytes_per_s


class _PeerRequest(Struct, frozen=True):
    """A request whose signature shows that it is a member's."""

    raw: web.BaseRequest
    key: CacheKey
    headers: Headers  # by which a variant is chosen
    for_client: bool  # It counts as demand, which a prefetch does not.
    proof: str  # for the response

    def is_too_large(self, size: int) -> bool:
        text = self.raw.headers.get(LARGEST, "")
        return text.isascii() and text.isdecimal() and len(text) <= 18 and size > int(text)


class PeerHandler:
    """The holder's side of the peer protocol. `upstream/peer_client.py` is the asker's."""

    def __init__(
        self,
        name: str,
        signing_key: bytes,
        store: Store,
        fetcher: Fetcher,
        limit: UploadLimit,
        meter: Meter,
    ) -> None:
        self._name, self._signing_key = name_field(name), signing_key
        self._store, self._fetcher, self._limit, self._meter = store, fetcher, limit, meter

    async def answer(
        self, raw: web.BaseRequest, key: CacheKey | None, *, is_loop: bool
    ) -> web.StreamResponse:
        """`key` is None for an object that is not shared.

        With `is_loop`, the peer's client is a fetch of this node, which must not wait for itself.
        """
        target = raw.raw_path
        role, _, rest = raw.headers[ASKER].partition(" ")
        nonce, _, rest = rest.partition(" ")
        given, _, _ = rest.partition(" ")  # A later release may add more.
        signed = is_signed(given, self._signing_key, role, nonce, target)
        if role not in (Role.MISS, Role.PREFETCH) or not signed:
            return web.Response(status=403, text="This is not a member of the group.\n")
        proof = signature(self._signing_key, Role.REPLY, nonce, target)
        if target == GREETING:
            return web.Response(status=204, headers={PROOF: proof, NAME: self._name})
        started = time.perf_counter()
        headers = requests.forwarded(raw.headers, None, has_prefix=False)
        sent: Sent | Refusal = Refusal.ABSENT
        if is_loop:
            sent = Refusal.UNSUITABLE
        elif key is not None:
            sent = await self._send(_PeerRequest(raw, key, headers, role == Role.MISS, proof))
        if isinstance(sent, Refusal):
            return web.Response(status=504, headers={PROOF: proof, REFUSAL: sent.value})
        self._meter.count("upload", sent.size, time.perf_counter() - started)
        return sent.response

    async def _send(self, request: _PeerRequest) -> Sent | Refusal:
        if self._limit.is_used_up:
            return Refusal.BUSY
        method, accept = request.raw.method, request.raw.headers.get(ACCEPT)
        sent: Sent | Refusal | None
        if method == "HEAD":
            sent = await self._from_fetch(request) if accept == Accept.ARRIVING else None
            sent = sent or await self._head(request, accept)
        elif method != "GET":
            return Refusal.ABSENT
        elif SLICE in request.raw.headers:
            sent = await self._slice(request) or await self._from_store(request, accept)
        else:
            sent = await self._from_fetch(request) if accept == Accept.ARRIVING else None
            sent = sent or await self._from_store(request, accept)
        if sent is not None:
            return sent
        has_slices = request.key.fingerprint in self._store.sliced.objects
        is_there = self._store.has(request.key) or (has_slices and SLICE not in request.raw.headers)
        return Refusal.UNSUITABLE if is_there else Refusal.ABSENT

    async def _head(self, request: _PeerRequest, accept: str | None) -> Sent | None:
        store, key, headers = self._store, request.key, request.headers
        entry = store.find(key, headers) or store.find_outline(key, headers)
        if entry is None or not _suits(entry, headers, accept, store.now()):
            return None
        return await self._reply(request, entry.head, no_body)

    async def _slice(self, request: _PeerRequest) -> Sent | Refusal | None:
        """Return None unless the slice that has the request's range is stored, or arriving."""
        store, version = self._store, request.raw.headers[SLICE]
        outline = next(
            (o for o in store.variants(request.key.outline) if o.version == version), None
        )
        spans = outline.head.spans(request.headers) if outline else None
        if outline is None or not spans or len(spans) > 1:
            return None
        (start, end), number = spans[0], spans[0][0] // SLICE_BYTES
        key = request.key.slice(version, number)
        if end > (number + 1) * SLICE_BYTES:
            return None
        if store.has(key):
            self._count_upload(request, key, end - start)
            body = partial(sliced_bodies.read, store, request.key, outline)
            return await self._reply(request, outline.head, body)
        fetch = self._fetcher.slices.under_way(key)
        if fetch is None or not fetch.open_to_peers:
            return None
        try:
            await asyncio.wait_for(fetch.wait_for_head(), PENDING_S)
        except FAILURES:
            return Refusal.PENDING if self._fetcher.slices.under_way(key) else None
        self._count_upload(request, key, end - start)
        return await self._reply(
            request, outline.head, lambda *_: fetch.read(start, end), arriving=True
        )

    async def _from_fetch(self, request: _PeerRequest) -> Sent | Refusal | None:
        """Return None if no fetch under way brings what the peer asks for."""
        in_flight = self._fetcher.in_flight
        for _ in range(MAX_JOINS):
            if (fetch := in_flight.find(request.key, request.headers, for_peer=True)) is None:
                return None
            with fetch.body.reader() as reader:
                if await fetch.wait_at_most(PENDING_S) is None:
                    return Refusal.PENDING
                head, headers = fetch.head, request.headers
                if head is None or not (
                    in_flight.serves(fetch, headers)
                    or in_flight.serves_if_validated(fetch, headers)
                ):
                    continue
                if request.raw.method == "GET":
                    if request.is_too_large(head.body_size):
                        return Refusal.LARGE
                    self._count_upload(request, request.key, head.body_size)
                body = partial(fetch.body.read, reader, _fallen_behind)
                sent = await self._reply(request, head, body, arriving=True)
                if head.length is None:  # Only now is its size known.
                    self._limit.spend(sent.size)
                return sent
        return None

    async def _from_store(self, request: _PeerRequest, accept: str | None) -> Sent | Refusal | None:
        """Return None if the store has no entry that the peer would take, or cannot read it."""
        store, key, asked = self._store, request.key, request.raw.headers
        entry = store.find(key, request.headers)
        if accept == Accept.DIGEST:
            entry = entry or store.find_outline(key, request.headers)
        if entry is None:
            return None
        part, headers = (
            entry.head.wanted_size(request.headers),
            self._headers_of(request, entry.head),
        )
        if accept == Accept.DIGEST:
            headers[EXPECT] = asked.get(EXPECT, "")
            if refusal := await self._check_digest(key, entry, headers[EXPECT]):
                return refusal
        elif not _suits(entry, request.headers, accept, store.now()):
            return None
        if SLICE in asked and not part:  # Our copy is of another version.
            return None
        if request.is_too_large(entry.head.body_size if part is None else part):
            return Refusal.LARGE
        # A download in slices is one request for the whole, however many it takes.
        is_demand = SLICE not in asked or asked["Range"].startswith("bytes=0-")
        self._count_upload(
            request, key if is_demand else None, entry.head.body_size if part is None else part
        )
        if entry.key.is_outline:
            body = partial(sliced_bodies.read, store, key, entry)
            return await writer.send(request.raw, entry.head, headers, body, like_a_hit=True)
        return await writer.send_entry(request.raw, store.bodies, entry, headers, check_first=False)

    async def _check_digest(
        self, key: CacheKey, entry: CacheEntry, expected: str
    ) -> Refusal | None:
        """A wrong body would get this node accused, so it hashes its own, whatever headers say."""
        text, _, length = expected.partition(" ")
        digest = Digest.parse(text)
        if digest is None or length != str(entry.head.length) or entry.head.status != 200:
            return Refusal.UNSUITABLE
        if entry.key.is_outline:
            own = await sliced_bodies.digest(self._store, key, entry, digest.algorithm, PENDING_S)
        else:
            own = await self._store.bodies.digest(entry, digest.algorithm, PENDING_S)
        if own is None:
            return Refusal.PENDING
        return None if own == digest.value else Refusal.UNSUITABLE

    async def _reply(
        self, request: _PeerRequest, head: Head, body: Body, *, arriving: bool = False
    ) -> Sent:
        headers = self._headers_of(request, head)
        if arriving:
            headers[ARRIVING] = "1"
        return await writer.send(request.raw, head, headers, body, like_a_hit=True)

    def _headers_of(self, request: _PeerRequest, head: Head) -> CIMultiDict[str]:
        headers = responses.with_age(head, self._store.now())
        headers[PROOF] = request.proof
        if head.base_url is not None:
            headers[BASE] = head.base_url
        return headers

    def _count_upload(self, request: _PeerRequest, demand_for: CacheKey | None, size: int) -> None:
        self._limit.spend(size)
        if request.for_client and demand_for is not None:
            self._store.policy.served_peer(demand_for.fingerprint)


def _fallen_behind(_: Progress) -> AsyncGenerator[bytes]:
    """The peer then asks the origin itself."""
    raise ConnectionError("the peer has fallen behind a fetch that is not being stored")


def _suits(entry: CacheEntry, headers: Headers, accept: str | None, now: float) -> bool:
    if accept == Accept.STALE:
        return entry.lendable
    if not legacy.asker_takes(entry.head.status, accept):
        return False
    if accept == Accept.ARRIVING and entry.lendable and not entry.soft_purged:
        return True  # The fetch has just ended. The asker validates its body if it must.
    return entry.is_fresh(now) and entry.head.satisfies(headers, now)
