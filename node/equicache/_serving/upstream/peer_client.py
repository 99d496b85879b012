"""Fetching from a peer. `uploads.py` is the other side, and docs/protocol.md has the exchange."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator

import aiohttp

from equicache._cache.peers.directory import STALE, Directory
from equicache._cache.peers.peer import Peer, pick_holder
from equicache._model.arrays import fingerprint
from equicache._serving.http import requests
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.meter import Meter
from equicache._serving.upstream import peer_link
from equicache._serving.upstream.origin_client import (
    FAILURES,
    ORIGIN_READ_S,
    Fetched,
    Progress,
    Upstream,
)
from equicache._serving.upstream.peer_link import PeerLink

PEER_LEAST_BYTES_PER_S = 2**18
REFUSAL, ACCEPT = "Equicache-Refusal", "Equicache-Accept"
ARRIVING, EXPECT = "Equicache-Arriving", "Equicache-Expect"
_AGAIN_S = 0.05  # at least, between two requests for one object


class Peers:
    def __init__(
        self, directory: Directory, upstream: Upstream, meter: Meter, *, trusting: bool
    ) -> None:
        self._directory, self._upstream, self._events = directory, upstream, meter.events
        self._trusting = trusting
        self._clock = asyncio.get_running_loop().time
        self._links: dict[str, PeerLink] = {}
        self._retired: list[PeerLink] = []

    async def close(self) -> None:
        for link in (*self._links.values(), *self._retired):
            await link.close()

    async def tidy(self) -> None:
        """Close the links to peers that have gone or moved, once their last body has arrived."""
        for name in self._links.keys() - self._directory.peers.keys():
            self._retired.append(self._links.pop(name))
        for link in [link for link in self._retired if link.idle]:
            self._retired.remove(link)
            await link.close()

    async def fresh(self, target: str, headers: Headers, role: str) -> Fetched | None:
        """Ask one peer that lists the object."""
        holders = self._directory.holders(fingerprint(target), target, self._clock())
        return await self._ask(holders, target, headers, role, "fresh")

    async def arriving(self, target: str, headers: Headers, role: str) -> Fetched | None:
        """Join a peer's fetch from the origin."""
        fetchers = self._directory.fetchers(fingerprint(target), target, self._clock())
        return await self._ask(fetchers, target, headers, role, "arriving")

    async def stale(self, target: str, headers: Headers, role: str) -> Fetched | None:
        """Ask for a copy that must be validated before its body is used."""
        if not requests.wants_all(headers):
            return None
        holders = self._directory.holders(fingerprint(target), target, self._clock(), stale=True)
        return await self._ask(holders, target, headers, role, "stale")

    async def _ask(
        self, names: list[str], target: str, headers: Headers, role: str, accept: str
    ) -> Fetched | None:
        if not names:
            return None
        name = pick_holder(names, fingerprint(target))
        peer = self._directory.peers[name]
        anonymous = requests.for_everyone(headers)
        if not requests.wants_all(headers):
            anonymous = requests.without(headers, *requests.CONDITIONS, *requests.CREDENTIALS)
        told = requests.without(anonymous, *requests.ADDRESSES)
        patience = ORIGIN_READ_S if accept == "arriving" else 0.0
        if (answer := await self.request(name, target, told, role, accept, patience)) is None:
            return None
        response, sent = answer
        head, arrival = self._upstream.head_of(response, told, sent)
        # The peer may go by other rules, and has not seen all of the request.
        usable = head.shareable and head.status != 304 and head.matches(headers)
        if usable and (
            head.checkable if accept == "stale" else head.satisfies(headers, arrival.now)
        ):
            chunks = self._relay(name, peer, response, head, target, anonymous)
            return Fetched(head, response, chunks, arrival, name)
        response.release()
        return None

    async def request(
        self, name: str, target: str, told: Headers, role: str, accept: str, patience: float
    ) -> tuple[aiohttp.ClientResponse, float] | None:
        """Return a peer's response, and when it was asked for; None if it refuses or fails.

        It is asked again for as long as `patience` while it says that it is at work.
        """
        peer, told = self._directory.peers[name], requests.without(told)
        told[ACCEPT], give_up = accept, self._clock() + patience
        waited = False
        while True:
            sent, link = time.monotonic(), self._link(name, peer)
            response = await link.get(target, told, role) if link else None
            refusal = "failure" if response is None else response.headers.get(REFUSAL)
            if response is not None and refusal is None:
                return response, sent
            if response is not None:
                response.release()
            if refusal != "pending" or self._clock() >= give_up:
                break
            waited = True
            await asyncio.sleep(sent + _AGAIN_S - time.monotonic())
        if waited and accept == "digest" and refusal in ("absent", "unsuitable", "busy"):
            peer.trust.back_off(self._clock())
        if refusal == "absent" and accept != "arriving":  # A fetch may end without a copy.
            self._events["false_hits"] += 1
            peer.denied(fingerprint(target), self._clock())
            peer.set(fingerprint(target) ^ STALE, False)
        elif refusal == "busy":
            peer.trust.busy(self._clock())
        elif refusal == "pending":
            peer.trust.back_off(self._clock())
        elif refusal not in ("absent", "unsuitable"):
            self.failed(peer)
        return None

    def failed(self, peer: Peer) -> None:
        self._events["peer_failures"] += 1
        peer.trust.failed(self._clock())

    def _link(self, name: str, peer: Peer) -> PeerLink | None:
        if peer.summary is None or self._directory.peers.get(name) is not peer:
            return None
        link, greet = self._links.get(name), not (peer.legacy and self._trusting)
        if link is None or not link.suits(peer.summary, greet=greet):
            self._retired += [link] if link else []
            link = self._links[name] = PeerLink(name, peer.summary, greet=greet)
        return link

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
                self._as_it_comes(name, response)
                if arriving
                else briskly(response, PEER_LEAST_BYTES_PER_S)
            ):
                had.add(chunk)
                yield chunk
        except FAILURES:
            response.close()
            if not arriving:  # Or else it may be the origin's fault.
                self.failed(peer)
        else:
            peer.trust.served()
            return
        async with contextlib.aclosing(self._upstream.rest_of(target, headers, head, had)) as rest:
            async for chunk in rest:
                yield chunk

    async def _as_it_comes(
        self, name: str, response: aiohttp.ClientResponse
    ) -> AsyncGenerator[bytes]:
        """The peer can be no faster than the origin, so it has as long, while it is a member."""
        give_up = self._clock() + ORIGIN_READ_S
        while True:
            try:
                async with asyncio.timeout(peer_link.PEER_WAIT_S):
                    chunk = await response.content.readany()
            except TimeoutError:
                if self._clock() > give_up or name not in self._directory.peers:
                    raise
                continue
            if not chunk:
                return
            yield chunk
            give_up = self._clock() + ORIGIN_READ_S


async def briskly(response: aiohttp.ClientResponse, bytes_per_s: float) -> AsyncGenerator[bytes]:
    """Yield a peer's body, and raise TimeoutError if it stalls or falls behind this pace."""
    wait = peer_link.PEER_WAIT_S
    patience = 2 * wait
    while True:
        started = time.monotonic()
        async with asyncio.timeout(min(patience, wait)):
            chunk = await response.content.readany()
        if not chunk:
            return
        patience += len(chunk) / bytes_per_s - (time.monotonic() - started)
        yield chunk
