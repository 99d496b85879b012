"""`--trust origin`: the head comes from the origin, and a peer's body must have its digest.

No byte leaves here before the last one has been checked. A peer is told the digest first, so that
it can decline if its copy is of another version. Only one that accepts can be in the wrong.
"""

import asyncio
import contextlib
import hashlib
import logging
from collections.abc import AsyncGenerator
from dataclasses import replace

import aiohttp
from msgspec import structs
from multidict import CIMultiDict

from equicache._cache.peers.directory import CONVICTION, Directory
from equicache._cache.peers.peer import pick_holder
from equicache._cache.peers.verification import Digest, VerificationCounts
from equicache._serving.fill.fetch import MAX_OBJECT_BYTES, WINDOW_BYTES, Flight
from equicache._serving.http import fields, requests
from equicache._serving.http.cacheability import CONTENT_DIGESTS
from equicache._serving.http.digests import ASKING, stated_digest
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.meter import Meter
from equicache._serving.storage import body_file
from equicache._serving.storage.rows import Stored
from equicache._serving.storage.store import Store
from equicache._serving.upstream import peer_link
from equicache._serving.upstream.origin_client import FAILURES, Fetched, Upstream
from equicache._serving.upstream.peer_client import EXPECT, PEER_LEAST_BYTES_PER_S, Peers, briskly

log = logging.getLogger("equicache")

# The client sees nothing meanwhile, so a large body must come faster than a trusted one.
BODY_S, LARGE_BYTES_PER_S = 10.0, 2**24
HASHED_BYTES_PER_S = 2**25  # by a peer that has not yet worked out its copy's digest


class _WrongBodyError(Exception):
    pass


class Verifier:
    def __init__(
        self,
        store: Store,
        upstream: Upstream,
        peers: Peers,
        directory: Directory,
        checks: VerificationCounts,
        meter: Meter,
    ) -> None:
        self._store, self._upstream, self._peers = store, upstream, peers
        self._directory, self._checks, self._events = directory, checks, meter.events
        self._clock = asyncio.get_running_loop().time

    async def obtain(
        self, flight: Flight, stale: Stored | None, role: str
    ) -> Fetched | Stored | None:
        """Return a verified response, or our copy if it is still right. None: ask the origin."""
        own = stale if stale and stale.head.checkable else None
        if not requests.wants_all(flight.asked) or not self._holders(flight, stale_too=own is None):
            return None
        answer = await self._by_the_origins_head(flight, own, role)
        if isinstance(answer, Fetched):
            self._checks.verified += 1
        elif answer is None:
            self._checks.from_origin += 1
        return answer

    async def _by_the_origins_head(
        self, flight: Flight, own: Stored | None, role: str
    ) -> Fetched | Stored | None:
        anonymous = requests.for_everyone(flight.asked)
        inquiry = requests.without(anonymous)
        inquiry.update(ASKING)
        try:
            answer = await self._upstream.fetch(flight.target, inquiry, "HEAD")
        except (aiohttp.ClientConnectorError, TimeoutError):
            raise
        except FAILURES:  # It may still take a GET.
            return None
        await answer.close()
        head, now = _as_for_a_get(answer.head, anonymous), answer.arrival.now
        public = head.status == 200 and head.shareable and head.matches(flight.asked)
        # What must be validated at each use may depend on a cookie without saying so.
        if not public or head.length is None or (flight.personal and head.expires <= now):
            return None
        digest = stated_digest(flight.target, answer.response.headers)
        if own and own.head.same_as(head) and own.size == head.length and not _belies(digest, own):
            if renewed := self._upstream.confirmed(own.head, answer, anonymous):
                return replace(own, head=renewed)
        holders = self._holders(flight, stale_too=True)  # They may have changed meanwhile.
        if digest is None or not holders or not self._has_room(head.length):
            return None
        name = pick_holder(holders, flight.key)
        told = requests.without(anonymous, *requests.ADDRESSES)
        told[EXPECT] = f"{digest} {head.length}"
        body = await self._from_peer(name, flight.target, told, role, head, digest)
        if body is None:
            return None
        spool, small = (None, body) if isinstance(body, bytes) else (body, b"")
        return replace(
            answer, head=head, chunks=_once(small), peer=name, verified=True, spool=spool
        )

    async def _from_peer(
        self, name: str, target: str, told: Headers, role: str, head: Head, digest: Digest
    ) -> bytes | body_file.Draft | None:
        peer, length = self._directory.peers[name], head.length or 0
        patience = 2 * peer_link.PEER_WAIT_S + length / HASHED_BYTES_PER_S
        if (
            answer := await self._peers.request(name, target, told, role, "digest", patience)
        ) is None:
            return None
        response = answer[0]
        accepted = response.headers.get(EXPECT) == told[EXPECT]
        began = self._clock()
        try:
            if not (response.status == 200 if accepted else peer.legacy):
                raise ConnectionError("the peer has neither accepted nor declined")
            if response.status != 200:
                return None
            if response.headers.get("Content-Encoding") != head.get("content-encoding"):
                return None  # The origin may have relabelled the same bytes.
            if response.content_length not in (None, length):
                if accepted:
                    raise _WrongBodyError
                return None  # A released peer sends whatever version it has.
            body = await self._take_in(response, length, digest)
        except _WrongBodyError:
            if accepted:
                self._convict(name, target)
            else:
                peer.trust.back_off(self._clock())
            return None
        except FAILURES as error:
            owed = PEER_LEAST_BYTES_PER_S * (self._clock() - began)
            if isinstance(error, TimeoutError) and response.content.total_bytes >= owed:
                peer.trust.back_off(self._clock())  # A slow line, which will do for smaller bodies.
            else:
                self._peers.failed(peer)
            return None
        finally:
            response.release()
        peer.trust.served()
        return body

    async def _take_in(
        self, response: aiohttp.ClientResponse, length: int, digest: Digest
    ) -> bytes | body_file.Draft | None:
        """Return the right body, or None if our own disk refuses it."""
        store, hashed, received = self._store, hashlib.new(digest.algorithm), 0
        pace = max(PEER_LEAST_BYTES_PER_S, length / (BODY_S + length / LARGE_BYTES_PER_S))
        small, draft = bytearray(), None
        if not self._has_room(length):
            return None
        reserved = length * (length > WINDOW_BYTES)
        store.arriving += reserved
        try:
            async with contextlib.aclosing(briskly(response, pace)) as chunks:
                async for chunk in chunks:
                    if (received := received + len(chunk)) > length:
                        raise _WrongBodyError
                    hashed.update(chunk)
                    if not reserved:
                        small += chunk
                        continue
                    try:
                        draft = draft or body_file.Draft(store.vault.drafts)
                        draft.write(chunk)
                    except OSError as error:
                        store.vault.fault("cannot verify a body", error)
                        return None
            if received < length:
                raise ConnectionError("the body broke off")
            if hashed.digest() != digest.value:
                raise _WrongBodyError
            body, draft = draft or bytes(small), None
            return body
        finally:
            store.arriving -= reserved
            if draft is not None:
                draft.close()
                body_file.delete(draft.path)

    def _holders(self, flight: Flight, *, stale_too: bool) -> list[str]:
        """With a digest to go by, a peer's stale copy is as good as a fresh one."""
        holders, target, now = self._directory.holders, flight.target, self._clock()
        return holders(flight.key, target, now) or (
            holders(flight.key, target, now, stale=True) if stale_too else []
        )

    def _has_room(self, length: int) -> bool:
        entry, arriving = self._store.policy.entry, self._store.arriving
        on_disk = length <= MAX_OBJECT_BYTES and not (
            entry.in_bytes and arriving + length > entry.capacity
        )
        return length <= WINDOW_BYTES or on_disk

    def _convict(self, name: str, target: str) -> None:
        self._events["wrong_bodies"] += 1
        log.warning("%s %s, for %.200r", name, CONVICTION, target.partition("?")[0])
        self._store.vault.convict(name)
        self._directory.review_trust(self._clock())


def _as_for_a_get(head: Head, asked: Headers) -> Head:
    """Take out of a HEAD's answer what is due to the method, or to our asking for digests."""
    ours = {name.lower() for name in ASKING}
    vary = [(n, fields.selecting(asked, n) if n in ours else value) for n, value in head.vary]
    headers = [pair for pair in head.headers if pair[0].lower() not in CONTENT_DIGESTS]
    return structs.replace(head, headers=headers, vary=vary)


def _belies(digest: Digest | None, own: Stored) -> bool:
    """Whether the origin has stated another digest before, whatever its validators say."""
    before = stated_digest("", CIMultiDict(own.head.headers))
    return bool(digest and before and digest.algorithm == before.algorithm and digest != before)


async def _once(body: bytes) -> AsyncGenerator[bytes]:
    if body:
        yield body
