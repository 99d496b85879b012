"""Answers a peer from the store, or from a fetch under way. It never starts one for a peer."""

import time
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
from equicache._serving.metrics import Meter
from equicache._serving.server import writer
from equicache._serving.server.writer import Sent
from equicache._serving.storage.store import Store
from equicache._serving.upstream import legacy
from equicache._serving.upstream.peer_protocol import (
    ACCEPT,
    ARRIVING,
    ASKER,
    BASE,
    EXPECT,
    GREETING,
    NAME,
    PROOF,
    REFUSAL,
    Accept,
    Refusal,
    Role,
    is_signed,
    name_field,
    signature,
)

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
        if request.raw.method != "GET":
            return Refusal.ABSENT
        accept = request.raw.headers.get(ACCEPT)
        if accept == Accept.ARRIVING and (sent := await self._from_fetch(request)):
            return sent
        if sent := await self._from_store(request, accept):
            return sent
        return Refusal.UNSUITABLE if self._store.has(request.key) else Refusal.ABSENT

    async def _from_fetch(self, request: _PeerRequest) -> Sent | Refusal | None:
        """Return None if no fetch under way brings what the peer asks for."""
        in_flight = self._fetcher.in_flight
        for _ in range(MAX_JOINS):
            if (fetch := in_flight.find(request.key, request.headers, for_peer=True)) is None:
                return None
            with fetch.body.reader() as reader:
                if await fetch.wait_at_most(PENDING_S) is None:
                    return Refusal.PENDING
                head = fetch.head
                if head is None or not in_flight.serves(fetch, request.headers):
                    continue
                self._count_upload(request, head.body_size)
                headers = self._headers_of(head)
                headers.extend({PROOF: request.proof, ARRIVING: "1"})
                body = partial(self._fetcher.read, fetch, reader)
                sent = await writer.send(request.raw, head, headers, body, like_a_hit=True)
                if head.length is None:  # Only now is its size known.
                    self._limit.spend(sent.size)
                return sent
        return None

    async def _from_store(self, request: _PeerRequest, accept: str | None) -> Sent | Refusal | None:
        """Return None if the store has no entry that the peer would take, or cannot read it."""
        if (entry := self._store.find(request.key, request.headers)) is None:
            return None
        added = {PROOF: request.proof}
        if accept == Accept.DIGEST:
            added[EXPECT] = request.raw.headers.get(EXPECT, "")
            if refusal := await self._check_digest(entry, added[EXPECT]):
                return refusal
        elif not _suits(entry, request.headers, accept, self._store.now()):
            return None
        start, end = entry.head.span(request.headers) or (0, entry.size)
        self._count_upload(request, end - start)
        headers = self._headers_of(entry.head)
        headers.update(added)
        bodies = self._store.bodies
        return await writer.send_entry(request.raw, bodies, entry, headers, check_first=False)

    async def _check_digest(self, entry: CacheEntry, expected: str) -> Refusal | None:
        """A wrong body would get this node accused, so it hashes its own, whatever headers say."""
        text, _, length = expected.partition(" ")
        digest = Digest.parse(text)
        if digest is None or length != str(entry.size) or entry.head.status != 200:
            return Refusal.UNSUITABLE
        own = await self._store.bodies.digest(entry, digest.algorithm, PENDING_S)
        if own is None:
            return Refusal.PENDING
        return None if own == digest.value else Refusal.UNSUITABLE

    def _headers_of(self, head: Head) -> CIMultiDict[str]:
        headers = responses.with_age(head, self._store.now())
        if head.base_url is not None:
            headers[BASE] = head.base_url
        return headers

    def _count_upload(self, request: _PeerRequest, size: int) -> None:
        self._limit.spend(size)
        if request.for_client:
            self._store.policy.served_peer(request.key.fingerprint)


def _suits(entry: CacheEntry, headers: Headers, accept: str | None, now: float) -> bool:
    if accept == Accept.STALE:
        return entry.lendable
    if not legacy.asker_takes(entry.head.status, accept):
        return False
    return entry.is_fresh(now) and entry.head.satisfies(headers, now)
