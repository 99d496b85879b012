"""`--trust origin`: the head comes from the origin, and a peer's body must have its digest.

No byte leaves here before the last one has been checked. A peer is told the digest first, so that
it can decline if its copy is of another version. Only one that has promised it can be accused.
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
from equicache._cache.peers.peer import Peer
from equicache._cache.peers.verification import Digest, VerificationCounts
from equicache._serving.fill.accounting import Accounting
from equicache._serving.fill.buffer import WINDOW_BYTES
from equicache._serving.fill.fetch import Fetch, Validated
from equicache._serving.http import fields, requests
from equicache._serving.http.digests import ASK_FOR_DIGEST, CONTENT_DIGESTS, stated_digest
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey
from equicache._serving.metrics import Meter
from equicache._serving.routing.messages import digest_to_verify
from equicache._serving.routing.route import Route
from equicache._serving.storage.spool import SpoolFile
from equicache._serving.storage.store import Store
from equicache._serving.upstream import legacy, peer_link
from equicache._serving.upstream.origin_client import OriginClient
from equicache._serving.upstream.peer_client import (
    PeerClient,
    Question,
)
from equicache._serving.upstream.peer_protocol import EXPECT, Accept
from equicache._serving.upstream.peer_transfer import Ending, PeerTransfer
from equicache._serving.upstream.response import Source, UpstreamResponse, at_once
from equicache._serving.upstream.session import FAILURES

log = logging.getLogger("equicache")

HASHED_BYTES_PER_S = 2**25  # by a peer that has not yet worked out its copy's digest


class _WrongBodyError(Exception):
    """A peer's body has another length or digest than the origin has stated."""


class Verifier:
    """Takes a body from a peer without taking its word for anything."""

    def __init__(
        self,
        store: Store,
        origin: OriginClient,
        peers: PeerClient,
        directory: Directory,
        counts: VerificationCounts,
        accounting: Accounting,
        meter: Meter,
    ) -> None:
        self._accounting = accounting
        self._store, self._origin, self._peers = store, origin, peers
        self._directory, self._counts, self._events = directory, counts, meter.events
        self._clock = asyncio.get_running_loop().time

    async def obtain(self, fetch: Fetch) -> UpstreamResponse | Validated | None:
        """Return a verified response, or our entry if it is still right. None: ask the origin."""
        own = fetch.to_validate
        if not requests.wants_all(fetch.headers):
            return None
        if not self._holders(fetch.key, stale_too=own is None):
            return None
        answer = await self._obtain(fetch, own)
        if answer is None or (isinstance(answer, UpstreamResponse) and answer.peer is None):
            self._counts.from_origin += 1
        elif isinstance(answer, UpstreamResponse):
            self._counts.verified += 1
        return answer

    async def _obtain(
        self, fetch: Fetch, own: CacheEntry | None
    ) -> UpstreamResponse | Validated | None:
        route, key, anonymous = fetch.route, fetch.key, requests.for_everyone(fetch.headers)
        if (answer := await self._ask_for_head(route, anonymous)) is None:
            return None
        head = _as_for_a_get(answer.head, anonymous)
        public = head.status == 200 and head.shareable and head.matches(fetch.headers)
        if not public or head.length is None or not head.meets(fetch.headers):
            return None
        if fetch.has_cookie and head.expires <= answer.arrival.now:
            return None  # What must be validated at each use may depend on a cookie, without Vary.
        digest = digest_to_verify(route, head)
        if own is not None and _is_current(own, head, digest):
            if renewed := self._origin.confirmed(route, own.head, answer, anonymous):
                return Validated(replace(own, head=renewed), has_cookie=False)
        holders = self._holders(key, stale_too=True)  # They may have changed during the HEAD.
        if digest is None or not holders or not self._has_space(head.length):
            return None
        request = requests.without(anonymous, *requests.ADDRESSES)
        request[EXPECT] = f"{digest} {head.length}"
        question = Question(route, key, request, fetch.role, Accept.DIGEST, size=head.length)
        if (name := self._peers.pick(holders, question)) is None:
            return None
        if (verified := await self._from_peer(name, question, anonymous, head, digest)) is None:
            return None
        body, transfer = verified
        small, spooled = (body, None) if isinstance(body, bytes) else (b"", body)
        return replace(
            answer,
            head=head,
            chunks=at_once(small),
            source=Source.PEER_VERIFIED,
            peer=name if transfer.ending is Ending.COMPLETE else None,
            spooled=spooled,
            counts=transfer.counts,
        )

    async def _ask_for_head(self, route: Route, headers: Headers) -> UpstreamResponse | None:
        request = CIMultiDict(headers)
        request.update(ASK_FOR_DIGEST)
        try:
            answer = await self._origin.fetch(route, request, "HEAD")
        except (aiohttp.ClientConnectorError, TimeoutError):
            raise  # The origin is down, and a GET would only keep the client waiting again.
        except FAILURES:
            return None  # It may still answer a GET.
        await answer.close()
        return answer

    async def _from_peer(
        self, name: str, question: Question, headers: Headers, head: Head, digest: Digest
    ) -> tuple[bytes | SpoolFile, PeerTransfer] | None:
        """Return the verified body, or None. Whatever the peer does is reported to its `Trust`."""
        peer, route, length = self._directory.peers[name], question.route, head.body_size
        max_wait = min(
            2 * peer_link.PEER_WAIT_S + length / HASHED_BYTES_PER_S,
            self._peers.allowed_s(route, length),
        )
        if (reply := await self._peers.request(name, question, max_wait)) is None:
            return None
        response, transfer = reply.response, self._peers.transfer(peer, reply, route, head, headers)
        promised = response.headers.get(EXPECT) == question.headers[EXPECT]
        body = None
        try:
            if not _may_be_the_body(response, head, peer, promised=promised):
                return None
            body = await self._download(transfer, route.key, length, digest)
        except _WrongBodyError:
            if promised and transfer.ending in (None, Ending.COMPLETE):  # It has sent every byte.
                self._convict(name, route)
            else:
                peer.trust.back_off(self._clock())
            return None
        except FAILURES:
            self._peers.failed(peer)
            return None
        finally:
            response.release()
            if body is None:
                self._accounting.charge_wasted(transfer.counts)
        self._peers.note_ending(peer, transfer)
        return None if body is None else (body, transfer)

    async def _download(
        self, transfer: PeerTransfer, key: CacheKey, length: int, digest: Digest
    ) -> bytes | SpoolFile | None:
        """Return the right body, or None if our own disk cannot take it."""
        async with contextlib.aclosing(_checked(transfer, length, digest)) as chunks:
            if length <= WINDOW_BYTES:
                return b"".join([chunk async for chunk in chunks])
            if not self._has_space(length):
                return None
            file = SpoolFile(self._store.spool, key.name, reserve=length)
            with contextlib.ExitStack() as on_failure:
                on_failure.callback(file.close)
                async for chunk in chunks:
                    if not file.write(chunk):
                        return None
                on_failure.pop_all()
            return file

    def _holders(self, key: CacheKey, *, stale_too: bool) -> list[str]:
        """With a digest to go by, a peer's stale copy is as good as a fresh one."""
        holders = self._peers.holders(key)
        if holders or not stale_too:
            return holders
        # A peer that has all the slices sends them as one body.
        return self._peers.holders(key, stale=True) or self._peers.holders(key, part=key.outline)

    def _has_space(self, length: int) -> bool:
        return length <= WINDOW_BYTES or self._store.spool.can_reserve(length)

    def _convict(self, name: str, route: Route) -> None:
        self._events["wrong_bodies"] += 1
        log.warning("%s %s, for %.200r", name, CONVICTION, route.label.partition("?")[0])
        self._store.disk.convict(name)
        self._directory.review_trust(self._clock())


def _may_be_the_body(
    response: aiohttp.ClientResponse, head: Head, peer: Peer, *, promised: bool
) -> bool:
    """Judge a peer's response by its headers. Raises an error if the peer is at fault."""
    in_order = response.status == 200 if promised else legacy.may_ignore_expect(peer)
    if not in_order:
        raise ConnectionError("the peer has neither accepted nor declined")
    if response.status != 200:
        return False
    if response.headers.get("Content-Encoding") != head.get("content-encoding"):
        return False  # The origin may have relabelled the same bytes.
    if response.content_length in (None, head.length):
        return True
    if promised:
        raise _WrongBodyError
    return False


async def _checked(transfer: PeerTransfer, length: int, digest: Digest) -> AsyncGenerator[bytes]:
    """Yield a peer's body. It is right only if this ends without an error."""
    hashed, received = hashlib.new(digest.algorithm), 0
    async with contextlib.aclosing(transfer.chunks()) as chunks:
        async for chunk in chunks:
            received += len(chunk)
            if received > length:
                raise _WrongBodyError
            hashed.update(chunk)
            yield chunk
    if hashed.digest() != digest.value:
        raise _WrongBodyError


def _as_for_a_get(head: Head, request: Headers) -> Head:
    """Take out of a HEAD's answer what is due to the method, or to our asking for digests."""
    added = {name.lower() for name in ASK_FOR_DIGEST}
    vary = [(n, fields.selecting(request, n) if n in added else value) for n, value in head.vary]
    headers = [pair for pair in head.headers if pair[0].lower() not in CONTENT_DIGESTS]
    return structs.replace(head, headers=headers, vary=vary)


def _is_current(entry: CacheEntry, head: Head, digest: Digest | None) -> bool:
    """Equal validators and lengths do not count if the origin stated another digest before."""
    before = stated_digest(CIMultiDict(entry.head.headers))
    if digest and before and digest.algorithm == before.algorithm and digest != before:
        return False
    return entry.head.same_as(head) and entry.head.length == head.length
