"""Finds the cheapest answer to a miss: a peer's copy, its fetch, a validation or the origin."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import replace

from equicache._cache.peers.directory import Directory
from equicache._cache.peers.trust import TrustMode
from equicache._serving.fill.fetch import Fetch, Validated
from equicache._serving.fill.verifier import Verifier
from equicache._serving.http import requests
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.upstream.origin_client import OriginClient
from equicache._serving.upstream.peer_client import PeerClient
from equicache._serving.upstream.peer_protocol import Accept
from equicache._serving.upstream.response import Source, UpstreamResponse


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

    async def obtain(
        self, fetch: Fetch, cleanup: AsyncExitStack, *, collapse: bool, needs_origin: bool
    ) -> UpstreamResponse | Validated:
        """Return a response, or the stored entry with a new head. Raises one of FAILURES.

        With `collapse`, this fetch may join a peer's, and peers may join this one. With
        `needs_origin`, no peer's word is taken for a copy being fresh.
        """
        collapse = collapse and requests.wants_all(fetch.headers)
        if self._trust_mode is TrustMode.ORIGIN:
            if verified := await self._verifier.obtain(fetch):
                return verified
        elif not needs_origin:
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
        if self._trust_mode is TrustMode.MEMBERS and requests.wants_all(fetch.headers):
            if lent := await self._from_peer(fetch, Accept.STALE, cleanup):
                answer = await self._validate(fetch, lent.head, cleanup)
                if isinstance(answer, Head):
                    return replace(lent, head=answer, source=Source.PEER_VALIDATED)
                await lent.close()
                return answer
        return await self._from_origin(fetch, fetch.headers, cleanup)

    async def _validate(
        self, fetch: Fetch, old: Head, cleanup: AsyncExitStack
    ) -> Head | UpstreamResponse:
        """Return the new head of an old copy if the origin confirms it, or else its response."""
        response = await self._from_origin(fetch, requests.conditional(fetch.headers, old), cleanup)
        if response.head.status != 304:
            return response
        if head := self._origin.confirmed(old, response, fetch.headers):
            return head
        # The 304 is about another version, whose body we do not have.
        unconditional = requests.without(fetch.headers, *requests.CONDITIONS)
        return await self._from_origin(fetch, unconditional, cleanup)

    async def _from_peer(
        self, fetch: Fetch, accept: Accept, cleanup: AsyncExitStack
    ) -> UpstreamResponse | None:
        response = await self._peers.get(fetch.key, fetch.headers, fetch.role, accept)
        if response is not None:
            cleanup.push_async_callback(response.close)
        return response

    async def _from_origin(
        self, fetch: Fetch, headers: Headers, cleanup: AsyncExitStack
    ) -> UpstreamResponse:
        response = await self._origin.fetch(fetch.key, headers)
        cleanup.push_async_callback(response.close)
        return response

    def _announce(self, fetch: Fetch, *, under_way: bool) -> None:
        """Tell the peers whether they can join a fetch from the origin."""
        self._directory.fetching(fetch.key.fingerprint, under_way, self._clock())
        self._wake()
