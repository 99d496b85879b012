"""Finds the cheapest answer to a miss: a peer's copy, its fetch, a validation or the origin."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import replace

from equicache._cache.peers.directory import Directory
from equicache._cache.peers.trust import TrustMode
from equicache._serving.fill.fetch import Fetch, Validated
from equicache._serving.fill.verifier import Verifier
from equicache._serving.http import decision, requests
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey
from equicache._serving.routing.route import Route
from equicache._serving.upstream.origin_client import OriginClient
from equicache._serving.upstream.peer_client import PeerClient
from equicache._serving.upstream.peer_protocol import Accept
from equicache._serving.upstream.response import Source, UpstreamResponse
from equicache._serving.upstream.session import FAILURES

# For how long, and for how many files, the version that a HEAD has shown is remembered.
VERSION_S, MAX_VERSIONS = 60.0, 4096


class Sources:
    """Tries the sources in the order of their cost. `cleanup` closes whatever it has opened."""

    def __init__(
        self,
        origin: OriginClient,
        peers: PeerClient,
        verifier: Verifier,
        trust_mode: TrustMode,
        directory: Directory,
        wake: Callable[[], None],
    ) -> None:
        self._origin, self._peers, self._verifier = origin, peers, verifier
        self._trust_mode = trust_mode
        self._directory, self._wake = directory, wake
        self._clock = asyncio.get_running_loop().time
        self._versions: dict[CacheKey, tuple[str | None, float]] = {}  # an ETag, and until when

    def note_version(self, route: Route, head: Head) -> None:
        """The upstream has answered a client's HEAD for a file.

        That client will label what it gets next with this version, so no peer's older copy will do.
        """
        if route.is_file and not route.rule.immutable and head.status == 200:
            self._versions.pop(route.key, None)
            self._versions[route.key] = head.get("etag"), self._clock() + VERSION_S
            if len(self._versions) > MAX_VERSIONS:
                del self._versions[next(iter(self._versions))]

    def is_at_peers(self, route: Route) -> bool:
        """Whether a peer lists a copy, fresh or stale, that this node could take on its word."""
        if not route.is_shared or self._trust_mode is not TrustMode.MEMBERS:
            return False
        return bool(self._peers.holders(route.key) or self._peers.holders(route.key, stale=True))

    async def obtain(
        self, fetch: Fetch, cleanup: AsyncExitStack, *, collapse: bool, needs_origin: bool
    ) -> UpstreamResponse | Validated:
        """Return a response, or the stored entry with a new head. Raises one of FAILURES.

        With `collapse`, this fetch may join a peer's, and peers may join this one. With
        `needs_origin`, no peer's word is taken for a copy being fresh.
        """
        shared = fetch.route.is_shared
        trusts_peers = shared and self._trust_mode is TrustMode.MEMBERS
        collapse = collapse and shared and requests.wants_all(fetch.headers)
        if shared and self._trust_mode is TrustMode.ORIGIN:
            if verified := await self._verifier.obtain(fetch):
                return verified
        elif trusts_peers and not needs_origin:
            response = await self._from_peer(fetch, Accept.FRESH, cleanup)
            if response is None and collapse:
                response = await self._from_peer(fetch, Accept.ARRIVING, cleanup)
            if response is not None:
                return response

        fetch.ask_origin(open_to_peers=collapse)
        if collapse:
            self._announce(fetch, under_way=True)
            cleanup.callback(self._announce, fetch, under_way=False)
        if (entry := fetch.to_validate) is not None:
            answer = await self._validate(fetch, entry.head, cleanup)
            if isinstance(answer, Head):
                return Validated(replace(entry, head=answer), fetch.has_cookie)
            return answer
        if trusts_peers and requests.wants_all(fetch.headers):
            if lent := await self._from_peer(fetch, Accept.STALE, cleanup):
                return await self._validate_lent(fetch, lent, cleanup)
        return await self._from_origin(fetch, fetch.headers, cleanup)

    async def _validate_lent(
        self, fetch: Fetch, lent: UpstreamResponse, cleanup: AsyncExitStack
    ) -> UpstreamResponse:
        """Return a peer's stale copy if the origin confirms it, or fails and a rule allows that."""

        def stands_in(status: int | None) -> bool:
            return decision.rule_allows_stale(fetch.route.rule, lent.head, status, lent.arrival.now)

        try:
            answer = await self._validate(fetch, lent.head, cleanup)
        except FAILURES:
            if stands_in(None):
                return lent
            raise
        if isinstance(answer, Head):
            return replace(lent, head=answer, source=Source.PEER_VALIDATED)
        if stands_in(answer.head.status):
            return lent
        await lent.close()
        return answer

    async def _validate(
        self, fetch: Fetch, old: Head, cleanup: AsyncExitStack
    ) -> Head | UpstreamResponse:
        """Return the new head of an old copy if the origin confirms it, or else its response."""
        response = await self._from_origin(fetch, requests.conditional(fetch.headers, old), cleanup)
        if response.head.status != 304:
            return response
        if head := self._origin.confirmed(fetch.route, old, response, fetch.headers):
            return head
        # The 304 is about another version, whose body we do not have.
        unconditional = requests.without(fetch.headers, *requests.CONDITIONS)
        return await self._from_origin(fetch, unconditional, cleanup)

    async def _from_peer(
        self, fetch: Fetch, accept: Accept, cleanup: AsyncExitStack
    ) -> UpstreamResponse | None:
        response = await self._peers.get(fetch.route, fetch.headers, fetch.role, accept)
        if response is None:
            return None
        cleanup.push_async_callback(response.close)
        tag, until = self._versions.get(fetch.key, (None, 0.0))
        if self._clock() < until and response.head.get("etag") != tag:
            await response.close()
            return None
        return response

    async def _from_origin(
        self, fetch: Fetch, headers: Headers, cleanup: AsyncExitStack
    ) -> UpstreamResponse:
        response = await self._origin.fetch(fetch.route, headers)
        cleanup.push_async_callback(response.close)
        return response

    def _announce(self, fetch: Fetch, *, under_way: bool) -> None:
        """Tell the peers whether they can join a fetch from the origin."""
        self._directory.fetching(fetch.key.fingerprint, under_way, self._clock())
        self._wake()
