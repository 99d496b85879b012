"""Fetching from a peer. `server/peer_handler.py` is the other side.

What a peer does is reported to its `Trust`, which decides for how long it is skipped.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator

import aiohttp
from msgspec import Struct
from msgspec.structs import replace
from multidict import CIMultiDict

from equicache._cache.peers.directory import STALE, Directory
from equicache._cache.peers.peer import Peer, pick_holder
from equicache._cache.peers.trust import TrustMode
from equicache._serving.http import requests
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey, slice_version
from equicache._serving.metrics import Meter
from equicache._serving.routing.route import Route
from equicache._serving.upstream import legacy, peer_link
from equicache._serving.upstream.digest_check import WrongDigestError, checked
from equicache._serving.upstream.origin_client import OriginClient
from equicache._serving.upstream.peer_link import PeerLink
from equicache._serving.upstream.peer_protocol import (
    ACCEPT,
    ARRIVING,
    BASE,
    REFUSAL,
    SLICE,
    Accept,
    Refusal,
    Role,
)
from equicache._serving.upstream.response import Progress, Source, UpstreamResponse, at_once
from equicache._serving.upstream.session import FAILURES
from equicache._serving.upstream.transport import ORIGIN_READ_S

MIN_BYTES_PER_S = 2**18  # of a body from a peer's store
_ASK_AGAIN_S = 0.05  # at least, between two requests while an answer is pending


class Question(Struct, frozen=True):
    """A request to a peer."""

    route: Route
    listed: CacheKey  # for which the peer was chosen: the object, its outline or a slice
    headers: Headers
    role: Role
    accept: Accept
    method: str = "GET"


class PeerClient:
    """Chooses a peer that lists an object, asks it, and checks what it hands over."""

    def __init__(
        self, directory: Directory, origin: OriginClient, meter: Meter, trust_mode: TrustMode
    ) -> None:
        self._directory, self._origin, self._events = directory, origin, meter.events
        self._trust_mode = trust_mode
        self._clock = asyncio.get_running_loop().time
        self._links: dict[str, PeerLink] = {}
        self._retired: list[PeerLink] = []  # to peers that have gone or moved

    async def close(self) -> None:
        for link in (*self._links.values(), *self._retired):
            await link.close()

    async def keep_house(self) -> None:
        """Close the links to peers that have gone or moved, once their last body has arrived."""
        for name in self._links.keys() - self._directory.peers.keys():
            self._retired.append(self._links.pop(name))
        for link in [link for link in self._retired if link.idle]:
            self._retired.remove(link)
            await link.close()

    def holders(
        self, key: CacheKey, *, stale: bool = False, part: CacheKey | None = None
    ) -> list[str]:
        """Return the peers that may be asked for a fresh copy, a stale one, or one of its parts."""
        listed = None if part is None else part.fingerprint
        now = self._clock()
        return self._directory.holders(key.fingerprint, key.name, now, stale=stale, part=listed)

    async def get(
        self, route: Route, headers: Headers, role: Role, accept: Accept
    ) -> UpstreamResponse | None:
        """Ask one peer on behalf of a request. Return None unless it sends what was accepted."""
        key = route.key
        names = self._who_lists(key, accept)
        takes_validated = requests.demands_validation(headers) and not requests.is_reload(headers)
        if accept is Accept.STALE and not names and takes_validated:
            names = self.holders(key)  # For this client, a fresh copy is stale too.
        if not names:
            return None
        if requests.wants_all(headers):
            anonymous = requests.for_everyone(headers)
        else:
            anonymous = requests.without(headers, *requests.CONDITIONS, *requests.CREDENTIALS)
        response = await self._ask(names, Question(route, key, anonymous, role, accept))
        return await _if_it_answers(response, headers, accept)

    async def head(
        self, route: Route, headers: Headers, accept: Accept, *, of_outline: bool = False
    ) -> UpstreamResponse | None:
        """Ask for a head alone: of the whole, or with `of_outline`, at a peer that has slices."""
        listed = route.key.outline if of_outline else route.key
        names = (
            self.holders(route.key, part=listed) if of_outline else self._who_lists(listed, accept)
        )
        if accept is Accept.STALE and not names:
            names = self.holders(route.key)
        if not names:
            return None
        anonymous = requests.for_everyone(headers)
        question = Question(route, listed, anonymous, Role.PREFETCH, accept, "HEAD")
        return await _if_it_answers(await self._ask(names, question), headers, accept)

    async def get_slice(
        self, route: Route, key: CacheKey, request: Headers
    ) -> UpstreamResponse | None:
        """Ask one peer that has a slice, is fetching it, or has the whole. Nothing is checked."""
        whole, headers = route.key, CIMultiDict(request)
        headers[SLICE] = slice_version(key.name)
        if names := self.holders(whole, part=key):
            listed, accept = key, Accept.FRESH
        elif names := self.holders(whole) or self.holders(whole, stale=True):
            # If-Range says which version is wanted, so the copy's age does not matter.
            listed, accept = whole, Accept.STALE if "If-Range" in request else Accept.FRESH
        else:
            now, listed, accept = self._clock(), key, Accept.ARRIVING
            names = self._directory.fetchers(
                whole.fingerprint, whole.name, now, part=key.fingerprint
            )
        if not names:
            return None
        return await self._ask(names, Question(route, listed, headers, Role.MISS, accept))

    def _who_lists(self, key: CacheKey, accept: Accept) -> list[str]:
        if accept is Accept.ARRIVING:
            return self._directory.fetchers(key.fingerprint, key.name, self._clock())
        return self.holders(key, stale=accept is Accept.STALE)

    async def _ask(self, names: list[str], question: Question) -> UpstreamResponse | None:
        route, anonymous = question.route, question.headers
        name = pick_holder(names, question.listed.fingerprint)
        peer, sent = self._directory.peers[name], requests.without(anonymous, *requests.ADDRESSES)
        max_wait = ORIGIN_READ_S if question.accept is Accept.ARRIVING else 0.0
        if (answer := await self.request(name, replace(question, headers=sent), max_wait)) is None:
            return None
        response, sent_at = answer
        arrival = self._origin.arrival(sent_at)
        head = self._origin.head_from_peer(route, response, sent, arrival)
        if not route.upstream.is_origin:
            head = replace(head, base_url=response.headers.get(BASE))
        chunks = at_once(b"")
        if question.method == "GET":
            try:
                own_body = self._own_body(name, response, head, route)
            except WrongDigestError:
                self.failed(peer)
                response.release()
                return None
            for_origin = requests.without(anonymous, SLICE)
            chunks = self._body(peer, response, own_body, head, route, for_origin)
        return UpstreamResponse(
            head, response, response.headers, chunks, arrival, Source.PEER, name
        )

    async def request(
        self, name: str, question: Question, max_wait: float
    ) -> tuple[aiohttp.ClientResponse, float] | None:
        """Return a peer's response, and when it was asked for; None if it refuses or fails.

        While it answers "pending", it is asked again for up to `max_wait` seconds.
        """
        peer, target = self._directory.peers[name], question.route.peer_target
        outgoing = CIMultiDict(question.headers)
        outgoing[ACCEPT] = question.accept.value
        give_up, waited = self._clock() + max_wait, False
        while True:
            sent_at, response = time.monotonic(), None
            if link := self._link(name, peer):
                response = await link.send(question.method, target, outgoing, question.role)
            if response is None:
                self.failed(peer)
                return None
            if (refusal := response.headers.get(REFUSAL)) is None:
                return response, sent_at
            response.release()
            if refusal != Refusal.PENDING or self._clock() >= give_up:
                self._refused(peer, question, refusal, waited=waited)
                return None
            waited = True
            await asyncio.sleep(sent_at + _ASK_AGAIN_S - time.monotonic())

    def failed(self, peer: Peer) -> None:
        self._events["peer_failures"] += 1
        peer.trust.failed(self._clock())

    def _refused(self, peer: Peer, question: Question, refusal: str, *, waited: bool) -> None:
        now, key, accept = self._clock(), question.listed, question.accept
        if refusal == Refusal.ABSENT and legacy.may_deny(question.method, key):
            return
        if refusal not in list(Refusal):
            self.failed(peer)
            return
        # A peer that has kept a client waiting for nothing is skipped, but not accused.
        if refusal == Refusal.PENDING or (waited and accept is Accept.DIGEST):
            peer.trust.back_off(now)
        if refusal == Refusal.BUSY:
            peer.trust.busy(now)
        # A fetch that it announced may honestly have ended without a copy.
        elif refusal == Refusal.ABSENT and accept is not Accept.ARRIVING:
            self._events["false_hits"] += 1
            peer.denied(key.fingerprint, now)
            peer.set(key.fingerprint ^ STALE, False)

    def _link(self, name: str, peer: Peer) -> PeerLink | None:
        if peer.summary is None or self._directory.peers.get(name) is not peer:
            return None
        link, greet = self._links.get(name), legacy.must_greet(peer, self._trust_mode)
        if link is not None and link.suits(peer.summary, greet=greet):
            return link
        if link is not None:
            self._retired.append(link)
        self._links[name] = PeerLink(name, peer.summary, greet=greet)
        return self._links[name]

    def _own_body(
        self, name: str, response: aiohttp.ClientResponse, head: Head, route: Route
    ) -> AsyncGenerator[bytes]:
        """Return what the peer sends. It raises one of FAILURES if it is late or wrong."""
        if ARRIVING in response.headers:
            chunks = self._at_origins_pace(name, response)
        else:
            chunks = at_minimum_rate(response, MIN_BYTES_PER_S)
        return checked(route, head, chunks, lambda: self._events.update(["wrong_bodies"]))

    async def _body(
        self,
        peer: Peer,
        response: aiohttp.ClientResponse,
        chunks: AsyncGenerator[bytes],
        head: Head,
        route: Route,
        headers: Headers,
    ) -> AsyncGenerator[bytes]:
        """Yield a peer's body. If the peer fails, the origin supplies the rest."""
        had, arriving = Progress(0), ARRIVING in response.headers
        try:
            async for chunk in chunks:
                had.add(chunk)
                yield chunk
        except FAILURES:
            response.close()
            if not arriving:  # A body that the peer is still fetching may fail at the origin.
                self.failed(peer)
        else:
            peer.trust.served()
            return
        async with contextlib.aclosing(self._origin.rest_of(route, headers, head, had)) as rest:
            async for chunk in rest:
                yield chunk

    async def _at_origins_pace(
        self, name: str, response: aiohttp.ClientResponse
    ) -> AsyncGenerator[bytes]:
        """Yield a body that the peer is still fetching.

        It may pause for as long as the origin may, unless the peer leaves the group meanwhile.
        """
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


async def at_minimum_rate(
    response: aiohttp.ClientResponse, bytes_per_s: float
) -> AsyncGenerator[bytes]:
    """Yield a peer's body, and raise TimeoutError if it stalls or falls behind this rate."""
    longest_pause = peer_link.PEER_WAIT_S
    credit_s = 2 * longest_pause  # Waiting uses this up, and each byte adds to it.
    while True:
        started = time.monotonic()
        async with asyncio.timeout(min(credit_s, longest_pause)):
            chunk = await response.content.readany()
        if not chunk:
            return
        credit_s += len(chunk) / bytes_per_s - (time.monotonic() - started)
        yield chunk


async def _if_it_answers(
    response: UpstreamResponse | None, request: Headers, accept: Accept
) -> UpstreamResponse | None:
    """Check a peer's response. The peer may go by other rules, and has not seen the cookie."""
    if response is None:
        return None
    head = response.head
    if head.shareable and head.status != 304 and head.matches(request):
        if accept is not Accept.FRESH and head.has_validator:
            return response
        if accept is not Accept.STALE and head.satisfies(request, response.arrival.now):
            return response
    await response.close()
    return None
