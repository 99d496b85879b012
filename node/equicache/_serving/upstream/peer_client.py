"""Fetching from a peer. `server/peer_handler.py` is the other side.

What a peer does is reported to its `Trust`, which decides for how long it is skipped.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncGenerator
from functools import partial
from typing import NamedTuple

import aiohttp
from msgspec import Struct
from msgspec.structs import replace
from multidict import CIMultiDict

from equicache._cache.peers import line
from equicache._cache.peers.directory import STALE, Directory
from equicache._cache.peers.line import largest_worth_taking
from equicache._cache.peers.peer import SLOW_BELOW_BYTES, Peer, pick_holder
from equicache._serving.http import requests
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey, slice_version
from equicache._serving.http.slices import READ_AHEAD, SLICE_BYTES
from equicache._serving.metrics import Meter
from equicache._serving.routing.route import Route
from equicache._serving.storage.spool import MAX_OBJECT_BYTES
from equicache._serving.upstream import legacy, peer_link
from equicache._serving.upstream.digest_check import WrongDigestError, checked
from equicache._serving.upstream.origin_client import OriginClient
from equicache._serving.upstream.peer_link import ROUND_TRIPS, Patience
from equicache._serving.upstream.peer_links import PeerLinks
from equicache._serving.upstream.peer_protocol import (
    ACCEPT,
    BASE,
    EXPECT,
    LARGEST,
    REFUSAL,
    SLICE,
    Accept,
    Refusal,
    Role,
)
from equicache._serving.upstream.peer_transfer import Ending, PeerTransfer, Rest
from equicache._serving.upstream.response import Progress, Source, UpstreamResponse, at_once
from equicache._serving.upstream.session import FAILURES
from equicache._serving.upstream.transport import ORIGIN_READ_S

MAX_HEAD_S = 10.0  # of waiting for a peer's head, however slow the origin is
MEASURE_ORIGIN_S = 10.0  # between two slices that are left to an origin of unknown pace
_UNKNOWN_ROUND_TRIP_S = 0.3
_ASK_AGAIN_S = 0.05  # at least, between two requests while an answer is pending


class Question(Struct, frozen=True):
    """A request to a peer."""

    route: Route
    listed: CacheKey  # for which the peer was chosen: the object, its outline or a slice
    headers: Headers
    role: Role
    accept: Accept
    method: str = "GET"
    size: int = 0  # of all that the client wants, if that is known


class Reply(NamedTuple):
    """A peer's response, and how long its head took."""

    response: aiohttp.ClientResponse
    head_s: float


class PeerClient:
    """Chooses a peer that lists an object, asks it, and checks what it hands over."""

    def __init__(
        self,
        directory: Directory,
        links: PeerLinks,
        origin: OriginClient,
        meter: Meter,
        slowdown: float,
    ) -> None:
        self._directory, self._links, self._origin = directory, links, origin
        self._events, self._slowdown = meter.events, slowdown
        self._measure_origin_at = 0.0
        self._clock = asyncio.get_running_loop().time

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
        self, route: Route, key: CacheKey, request: Headers, size: int
    ) -> UpstreamResponse | None:
        """Ask one peer that has a slice, is fetching it, or has the whole. Nothing is checked.

        The peer must be fast enough for `size` bytes, since one client waits for all its slices.
        """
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
        return await self._ask(
            names, Question(route, listed, headers, Role.MISS, accept, size=size)
        )

    def _who_lists(self, key: CacheKey, accept: Accept) -> list[str]:
        if accept is Accept.ARRIVING:
            return self._directory.fetchers(key.fingerprint, key.name, self._clock())
        return self.holders(key, stale=accept is Accept.STALE)

    def pick(self, names: list[str], question: Question) -> str | None:
        """Return the peer to ask, or None if all are too slow. It is one of the fastest."""
        origin, peers = self._origin.line(question.route), self._directory.peers
        for peer in (peers[name] for name in names):
            peer.largest = largest_worth_taking(peer.line, origin, self._slowdown, time.monotonic())
        best = max(peers[name].largest for name in names)
        if best < max(1, question.size):
            self._passed_over(pick_holder(names, question.listed.fingerprint), question)
            return None
        enough = question.size if question.size else min(best, SLOW_BELOW_BYTES)
        fast_enough = [name for name in names if peers[name].largest >= enough]
        chosen = pick_holder(fast_enough, question.listed.fingerprint)
        if SLICE in question.headers and self._leaves_slice_to_origin(question, chosen):
            return None
        return chosen

    def allowed_s(self, route: Route, size: int) -> float:
        """Return how long a peer may take for so many bytes."""
        origin_s = self._origin.line(route).seconds_for(size, time.monotonic())
        return line.allowed_s(origin_s, self._slowdown)

    def transfer(
        self, peer: Peer, reply: Reply, route: Route, head: Head, headers: Headers
    ) -> PeerTransfer:
        """`head` and `headers` say what to ask of the origin, if that has to take over."""
        response, head_s = reply
        rest = partial(self._origin.rest_of, route, headers, head)
        origin, slowdown = self._origin.line(route), self._slowdown
        return PeerTransfer(
            response, head.length, peer, origin, rest, slowdown=slowdown, head_s=head_s
        )

    async def _ask(self, names: list[str], question: Question) -> UpstreamResponse | None:
        route, anonymous = question.route, question.headers
        question = replace(question, headers=requests.without(anonymous, *requests.ADDRESSES))
        if (name := self.pick(names, question)) is None:
            return None
        peer = self._directory.peers[name]
        max_wait = ORIGIN_READ_S if question.accept is Accept.ARRIVING else 0.0
        if (reply := await self.request(name, question, max_wait)) is None:
            return None
        raw, arrival = reply.response, self._origin.arrival(time.monotonic() - reply.head_s)
        head = self._origin.head_from_peer(route, raw, question.headers, arrival)
        if not route.upstream.is_origin:
            head = replace(head, base_url=raw.headers.get(BASE))
        response = UpstreamResponse(
            head, raw, raw.headers, at_once(b""), arrival, Source.PEER, name
        )
        if question.method == "HEAD":
            return response
        if head.body_size > peer.largest:  # The earlier releases do not know LARGEST.
            raw.close()
            self._passed_over(name, question)
            return None
        for_origin = requests.without(anonymous, SLICE)
        transfer = self.transfer(peer, reply, route, head, for_origin)
        try:
            chunks = checked(
                route, head, transfer.chunks(), partial(self._on_wrong_digest, peer, transfer)
            )
        except WrongDigestError:
            raw.release()
            return None
        reread = partial(self._origin.reread, route, for_origin, head)
        response.chunks, response.counts = (
            self._body(peer, transfer, chunks, reread),
            transfer.counts,
        )
        return response

    async def request(self, name: str, question: Question, max_wait: float) -> Reply | None:
        """Return a peer's response, or None if it refuses or fails.

        While it answers "pending", it is asked again for up to `max_wait` seconds.
        """
        peer, route = self._directory.peers[name], question.route
        outgoing = CIMultiDict(question.headers)
        outgoing[ACCEPT] = question.accept.value
        if peer.largest < MAX_OBJECT_BYTES:
            outgoing[LARGEST] = str(int(peer.largest))
        patience = self._patience(peer, route)
        give_up, waited = self._clock() + max_wait, False
        while True:
            sent_at, response = time.monotonic(), None
            if link := self._links.link(name, peer):
                method, role = question.method, question.role
                response = await link.send(method, route.peer_target, outgoing, role, patience)
            if response is None:
                self.failed(peer)
                return None
            if (refusal := response.headers.get(REFUSAL)) is None:
                return Reply(response, time.monotonic() - sent_at)
            response.release()
            if refusal == Refusal.LARGE:
                self._passed_over(name, question)
            if refusal != Refusal.PENDING or self._clock() >= give_up:
                self._refused(peer, question, refusal, waited=waited)
                return None
            waited = True
            await asyncio.sleep(sent_at + _ASK_AGAIN_S - time.monotonic())

    def note_ending(self, peer: Peer, transfer: PeerTransfer) -> None:
        if transfer.ending is Ending.COMPLETE:
            peer.trust.served()
        # A body that the peer is still fetching may fail at the origin.
        elif transfer.ending is Ending.FAILED and not transfer.is_arriving:
            self.failed(peer)

    def failed(self, peer: Peer) -> None:
        self._events["peer_failures"] += 1
        peer.trust.failed(self._clock())

    def _refused(self, peer: Peer, question: Question, refusal: str, *, waited: bool) -> None:
        now, key, accept = self._clock(), question.listed, question.accept
        if refusal == Refusal.ABSENT and legacy.may_deny(question.method, key):
            return
        if refusal not in list(Refusal):
            self._events["peer_failures"] += 1
            peer.trust.answered_wrongly(now)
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

    def _leaves_slice_to_origin(self, question: Question, name: str) -> bool:
        """Whether a response in slices, with its many round trips, would take too long.

        A slice is over too soon for a rescue. So if the origin's pace is unknown, one slice now and
        then is left to it, as a measure.
        """
        now, size, origin = time.monotonic(), question.size, self._origin.line(question.route)
        trips = math.ceil(size / (SLICE_BYTES * (1 + READ_AHEAD)))
        peer_s = self._directory.peers[name].line.seconds_for(size, now, trips)
        if peer_s <= line.allowed_s(origin.seconds_for(size, now, trips), self._slowdown):
            return False
        if origin.recent_pace(now) is not None:
            self._passed_over(name, question)
            return True
        if now < self._measure_origin_at:
            return False
        self._measure_origin_at = now + MEASURE_ORIGIN_S
        return True

    def _patience(self, peer: Peer, route: Route) -> Patience:
        """In all, a peer that does not answer costs a client little more than a slow one may."""
        round_trip_s = peer.line.round_trip_s
        if round_trip_s is None:
            round_trip_s = _UNKNOWN_ROUND_TRIP_S
        allowed_s, wait_s = self.allowed_s(route, 0), peer_link.PEER_WAIT_S
        return Patience(wait_s + ROUND_TRIPS * round_trip_s, wait_s + min(allowed_s, MAX_HEAD_S))

    def _passed_over(self, name: str, question: Question) -> None:
        if question.method == "GET" and question.accept is not Accept.ARRIVING:
            headers = requests.without(question.headers, EXPECT)
            headers[ACCEPT] = Accept.FRESH if question.accept is Accept.FRESH else Accept.STALE
            self._links.passed_over(name, question.route.peer_target, headers)

    def _on_wrong_digest(self, peer: Peer, transfer: PeerTransfer) -> None:
        """A body has the wrong digest. That is surely the peer's fault only if it sent all."""
        self._events.update(["wrong_bodies", "peer_failures"])
        if transfer.ending in (None, Ending.COMPLETE) and not transfer.is_arriving:
            peer.trust.answered_wrongly(self._clock())
        else:
            peer.trust.failed(self._clock())

    async def _body(
        self, peer: Peer, transfer: PeerTransfer, chunks: AsyncGenerator[bytes], reread: Rest
    ) -> AsyncGenerator[bytes]:
        """Yield the checked `chunks`. If only the last one is wrong, the origin mends it."""
        had = Progress(0)
        try:
            async with contextlib.aclosing(chunks):
                async for chunk in chunks:
                    had.add(chunk)
                    yield chunk
        except WrongDigestError:
            async with contextlib.aclosing(reread(had, transfer.counts)) as rest:
                async for chunk in rest:
                    yield chunk
        except FAILURES:
            self.note_ending(peer, transfer)
            raise
        else:
            self.note_ending(peer, transfer)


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
