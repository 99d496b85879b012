"""Fetching from a peer. `uploads.py` is the other side, and docs/protocol.md has the exchange."""

import asyncio
import contextlib
import hmac
import secrets
import time
from collections.abc import AsyncGenerator

import aiohttp

from equicache._cache.directory import STALE, Directory
from equicache._cache.peer import Peer
from equicache._cache.policy import pick_holder
from equicache._model.arrays import fingerprint
from equicache._serving import asking
from equicache._serving.fields import Headers
from equicache._serving.head import Head
from equicache._serving.meter import Meter
from equicache._serving.upstream import (
    FAILURES,
    ORIGIN_READ_S,
    Fetched,
    Progress,
    Upstream,
    session,
    url_of,
)

PEER_WAIT_S = 0.5  # for the headers, and again for each piece of the body
PEER_LEAST_BYTES_PER_S = 2**18

ASKER, PROOF, REFUSAL = "Equicache-Peer", "Equicache-Proof", "Equicache-Refusal"
ACCEPT, ARRIVING = "Equicache-Accept", "Equicache-Arriving"


def signature(key: bytes, role: str, nonce: str, target: str) -> str:
    return hmac.new(key, f"{role} {nonce} {target}".encode(errors="replace"), "sha256").hexdigest()


def signed(given: str, key: bytes, role: str, nonce: str, target: str) -> bool:
    return given.isascii() and hmac.compare_digest(given, signature(key, role, nonce, target))


class Peers:
    def __init__(self, directory: Directory, upstream: Upstream, meter: Meter) -> None:
        self._directory, self._upstream, self._events = directory, upstream, meter.events
        self._clock = asyncio.get_running_loop().time
        self._session = session(aiohttp.ClientTimeout())

    async def close(self) -> None:
        await self._session.close()

    async def fresh(self, target: str, headers: Headers, role: str) -> Fetched | None:
        """Ask one peer that lists the object."""
        holders = self._directory.holders(target, self._clock())
        return await self._ask(holders, target, headers, role, "fresh")

    async def arriving(self, target: str, headers: Headers, role: str) -> Fetched | None:
        """Join a peer's fetch from the origin."""
        fetchers = self._directory.fetchers(target, self._clock())
        return await self._ask(fetchers, target, headers, role, "arriving")

    async def stale(self, target: str, headers: Headers, role: str) -> Fetched | None:
        """Ask for a copy that must be validated before its body is used."""
        if not asking.wants_all(headers):
            return None
        holders = self._directory.holders(target, self._clock(), stale=True)
        return await self._ask(holders, target, headers, role, "stale")

    async def _ask(
        self, names: list[str], target: str, headers: Headers, role: str, accept: str
    ) -> Fetched | None:
        if not names:
            return None
        key = fingerprint(target)
        name = pick_holder(names, key)
        peer = self._directory.peers[name]
        anonymous = asking.for_everyone(headers)
        if not asking.wants_all(headers):
            anonymous = asking.without(headers, *asking.CONDITIONS, *asking.CREDENTIALS)
        told = asking.without(anonymous, *asking.ADDRESSES)
        give_up, refusal = self._clock() + ORIGIN_READ_S, "pending"
        while refusal == "pending" and self._clock() < give_up:
            sent = time.monotonic()
            if (response := await self._request(peer, target, told, role, accept)) is None:
                self._failed(peer)
                return None
            refusal = response.headers.get(REFUSAL, "")
            if not refusal:
                head, arrival = self._upstream.head_of(response, told, sent)
                # The peer may go by other rules, and has not seen all of the request.
                usable = head.shareable and head.status != 304 and head.matches(headers)
                if usable and (
                    head.checkable if accept == "stale" else head.satisfies(headers, arrival.now)
                ):
                    chunks = self._relay(name, peer, response, head, target, anonymous)
                    return Fetched(head, response, chunks, arrival, name)
            response.release()
            if accept != "arriving":
                break
        if refusal == "absent" and accept != "arriving":  # A fetch may end without a copy.
            self._events["false_hits"] += 1
            peer.denied(key ^ STALE if accept == "stale" else key, self._clock())
        elif refusal == "busy":
            peer.trust.busy(self._clock())
        elif refusal not in ("", "absent", "unsuitable"):
            self._failed(peer)
        return None

    async def _request(
        self, peer: Peer, target: str, headers: Headers, role: str, accept: str
    ) -> aiohttp.ClientResponse | None:
        """Return the peer's answer, if it comes in time and proves that it is the peer's."""
        if peer.stock is None:
            return None
        key, nonce, outgoing = peer.stock.key, secrets.token_hex(8), asking.without(headers)
        outgoing[ASKER] = f"{role} {nonce} {signature(key, role, nonce, target)}"
        outgoing[ACCEPT] = accept
        try:
            async with asyncio.timeout(PEER_WAIT_S):
                url = url_of("http", peer.stock.address, target)
                response = await self._session.get(url, headers=outgoing, allow_redirects=False)
        except FAILURES:
            return None
        if signed(response.headers.get(PROOF, ""), key, "reply", nonce, target):
            return response
        response.release()
        return None

    async def _relay(
        self,
        name: str,
        peer: Peer,
        response: aiohttp.ClientResponse,
        head: Head,
        target: str,
        headers: Headers,
    ) -> AsyncGenerator[bytes]:
        """Yield a peer's body. If the peer stalls or dies, the origin supplies the rest."""
        had, arriving = Progress(0), ARRIVING in response.headers
        try:
            async for chunk in (
                self._as_it_comes(name, response) if arriving else self._briskly(response)
            ):
                had.add(chunk)
                yield chunk
        except FAILURES:
            response.close()
            if not arriving:  # Or else it may be the origin's fault.
                self._failed(peer)
        else:
            peer.trust.served()
            return
        async with contextlib.aclosing(self._upstream.rest_of(target, headers, head, had)) as rest:
            async for chunk in rest:
                yield chunk

    async def _briskly(self, response: aiohttp.ClientResponse) -> AsyncGenerator[bytes]:
        patience = 2 * PEER_WAIT_S
        while True:
            started = self._clock()
            async with asyncio.timeout(min(patience, PEER_WAIT_S)):
                chunk = await response.content.readany()
            if not chunk:
                return
            patience += len(chunk) / PEER_LEAST_BYTES_PER_S - (self._clock() - started)
            yield chunk

    async def _as_it_comes(
        self, name: str, response: aiohttp.ClientResponse
    ) -> AsyncGenerator[bytes]:
        """The peer can be no faster than the origin, so it has as long, while it is a member."""
        give_up = self._clock() + ORIGIN_READ_S
        while True:
            try:
                async with asyncio.timeout(PEER_WAIT_S):
                    chunk = await response.content.readany()
            except TimeoutError:
                if self._clock() > give_up or name not in self._directory.peers:
                    raise
                continue
            if not chunk:
                return
            yield chunk
            give_up = self._clock() + ORIGIN_READ_S

    def _failed(self, peer: Peer) -> None:
        self._events["peer_failures"] += 1
        peer.trust.failed(self._clock())
