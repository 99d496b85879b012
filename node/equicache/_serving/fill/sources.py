"""Finds the cheapest answer to a miss: a peer's copy, its fetch, a validation or the origin."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial

from equicache._cache.peers.directory import Directory
from equicache._cache.peers.trust import TrustMode
from equicache._cache.policy.prices import Prices
from equicache._serving.fill import opening
from equicache._serving.fill.fetch import Fetch, Validated
from equicache._serving.fill.marks import Marks
from equicache._serving.fill.origin_source import OriginSource
from equicache._serving.fill.slice_fetch import SliceFetch, Version
from equicache._serving.fill.verifier import Verifier
from equicache._serving.http import requests, slices
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey
from equicache._serving.routing.route import Route
from equicache._serving.upstream.origin_client import OriginClient
from equicache._serving.upstream.peer_client import PeerClient
from equicache._serving.upstream.peer_protocol import Accept
from equicache._serving.upstream.response import UpstreamResponse


class Sources:
    """Tries the sources in the order of their cost. `cleanup` closes whatever it has opened."""

    def __init__(
        self,
        origin: OriginClient,
        peers: PeerClient,
        verifier: Verifier,
        trust_mode: TrustMode,
        directory: Directory,
        prices: Prices,
        wake: Callable[[], None],
    ) -> None:
        self.marks = Marks(prices)
        self._origin, self._peers, self._verifier = (
            OriginSource(origin, self.marks),
            peers,
            verifier,
        )
        self._trust_mode, self._directory, self._wake = trust_mode, directory, wake
        self._clock = asyncio.get_running_loop().time

    def is_at_peers(self, route: Route) -> bool:
        """Whether a peer lists a copy, fresh or stale, that this node could take on its word."""
        if not self._trusts_peers(route):
            return False
        return bool(self._peers.holders(route.key) or self._peers.holders(route.key, stale=True))

    def is_better_verified(self, route: Route) -> bool:
        """Whether a peer's whole copy could be verified, where its slices could not be taken."""
        is_wary = route.is_shared and self._trust_mode is TrustMode.ORIGIN
        return is_wary and bool(self._peers.holders(route.key))

    def are_at_peers(self, version: Version, parts: list[CacheKey]) -> list[bool]:
        """Say for each of an object's slices whether a peer would be asked for it."""
        if not self._takes_slices(version.route):
            return [False] * len(parts)
        return self._directory.supplied(
            [part.fingerprint for part in parts], lambda _: version.wanted
        )

    async def head_from_peer(self, route: Route, headers: Headers) -> UpstreamResponse | None:
        """Return the head of a peer's fresh copy, whole or in slices, for a client's HEAD."""
        if not self._trusts_peers(route) or self._needs_origin(route.key, headers):
            return None
        response = await self._peers.head(route, headers, Accept.FRESH)
        response = response or await self._peers.head(route, headers, Accept.FRESH, of_outline=True)
        if response is not None:
            await response.close()
        return (
            None
            if response is None or self.marks.is_other_version(route.key, response.head)
            else response
        )

    async def obtain(
        self, fetch: Fetch, cleanup: AsyncExitStack, *, collapse: bool
    ) -> UpstreamResponse | Validated:
        """Return a response, or the stored entry with a new head. Raises one of FAILURES.

        With `collapse`, this fetch may join a peer's, and peers may join this one.
        """
        route, own, wants_all = fetch.route, fetch.to_validate, requests.wants_all(fetch.headers)
        collapse = collapse and route.is_shared and wants_all
        lent = None  # a peer's copy that the origin must confirm
        peer_has_slices = self._takes_outline(fetch) and bool(
            self._peers.holders(fetch.key, part=fetch.key.outline)
        )
        if route.is_shared and self._trust_mode is TrustMode.ORIGIN:
            if verified := await self._verifier.obtain(fetch):
                return verified
        elif self._trusts_peers(route):
            lent = await self._ask_peers(
                fetch, cleanup, collapse=collapse, has_slices=peer_has_slices
            )
            if lent is not None and lent.head.satisfies(fetch.headers, lent.arrival.now):
                return lent

        fetch.ask_origin(open_to_peers=collapse)
        if collapse:
            self._announce(fetch.key, cleanup)
        if lent is None and self._trusts_peers(route) and wants_all:
            if own is None or await self._has_newer(fetch, own, Accept.STALE):
                lent = await self._from_peer(fetch, Accept.STALE, cleanup, fetch.headers)
        if lent is not None:
            return await self._origin.validate_lent(fetch, lent, cleanup)
        wanted = self._opening_at_origin(fetch, peer_has_slices=peer_has_slices)
        if own is None:
            return await self._origin.obtain(fetch, None, wanted, cleanup)
        answer = await self._origin.validate(fetch, own.head, wanted, cleanup)
        if isinstance(answer, Head):
            return Validated(replace(own, head=answer), fetch.has_cookie)
        return answer

    async def obtain_slice(
        self, version: Version, fetch: SliceFetch, request: Headers, cleanup: AsyncExitStack
    ) -> UpstreamResponse:
        """Return a peer's response if it is the right one, and otherwise the origin's."""
        route, (start, _) = version.route, fetch.span
        key = version.key_at(start)
        if self._takes_slices(route):
            if response := await self._peers.get_slice(route, key, request, version.wanted):
                cleanup.push_async_callback(response.close)
                if version.is_in(response.head, fetch.span):
                    return response
                await response.close()
        if route.is_shared and fetch.span == version.slice_at(start):
            fetch.open_to_peers = True
            self._announce(key, cleanup)
        return await self._origin.send(route, request, cleanup)

    async def _ask_peers(
        self, fetch: Fetch, cleanup: AsyncExitStack, *, collapse: bool, has_slices: bool
    ) -> UpstreamResponse | None:
        """Return a fresh copy, a fetch under way, which may be stale, or a fresh outline."""
        key, own = fetch.key, fetch.to_validate
        if self.marks.is_outdated_at_peers(key):
            return None
        # Slices must not take the place of a whole copy that a 304 could renew.
        has_large_copy = own is not None and own.size > slices.SLICE_BYTES
        if has_large_copy and not requests.wants_all(fetch.headers):
            return None
        takes_fresh = not requests.demands_validation(fetch.headers)
        if takes_fresh and (response := await self._fresh_copy(fetch, cleanup)):
            return response
        if collapse and (response := await self._arriving_copy(fetch, cleanup)):
            return response
        if takes_fresh and has_slices and not has_large_copy:
            return await self._fresh_outline(fetch, cleanup)
        return None

    async def _arriving_copy(
        self, fetch: Fetch, cleanup: AsyncExitStack
    ) -> UpstreamResponse | None:
        own, headers = fetch.to_validate, fetch.headers
        if requests.is_reload(headers):
            return None
        # If each use needs a validation, the peer's fetch is most likely one too.
        if own is not None and (own.head.lifetime == 0 or requests.demands_validation(headers)):
            if not await self._has_newer(fetch, own, Accept.ARRIVING):
                return None
        return await self._from_peer(fetch, Accept.ARRIVING, cleanup, headers)

    async def _fresh_copy(self, fetch: Fetch, cleanup: AsyncExitStack) -> UpstreamResponse | None:
        ask = partial(self._from_peer, fetch, Accept.FRESH, cleanup)
        give_up = partial(self.marks.note_unsliceable, fetch.key)
        return await opening.ask_for(self._opening(fetch), fetch, ask, give_up)

    async def _fresh_outline(
        self, fetch: Fetch, cleanup: AsyncExitStack
    ) -> UpstreamResponse | None:
        route = fetch.route
        response = await self._peers.head(route, fetch.headers, Accept.FRESH, of_outline=True)
        if response is None:
            return None
        cleanup.push_async_callback(response.close)
        response.shows_outline = slices.can_slice(response.head, route.digest)
        is_usable = response.shows_outline and not self.marks.is_other_version(
            fetch.key, response.head
        )
        return response if is_usable else None

    async def _has_newer(self, fetch: Fetch, own: CacheEntry, accept: Accept) -> bool:
        """Whether a peer's copy is the one to validate. Only a large body is worth the HEAD."""
        if own.file is None:
            return False
        if (response := await self._peers.head(fetch.route, fetch.headers, accept)) is None:
            return False
        await response.close()
        return response.head.born > own.head.born - 1 and not response.head.same_as(own.head)

    async def _from_peer(
        self, fetch: Fetch, accept: Accept, cleanup: AsyncExitStack, headers: Headers
    ) -> UpstreamResponse | None:
        response = await self._peers.get(fetch.route, headers, fetch.role, accept)
        if response is None:
            return None
        cleanup.push_async_callback(response.close)
        if self.marks.is_other_version(fetch.key, response.head):
            await response.close()
            return None
        return response

    def _trusts_peers(self, route: Route) -> bool:
        return route.is_shared and self._trust_mode is TrustMode.MEMBERS

    def _needs_origin(self, key: CacheKey, headers: Headers) -> bool:
        return self.marks.is_outdated_at_peers(key) or requests.demands_validation(headers)

    def _announce(self, key: CacheKey, cleanup: AsyncExitStack) -> None:
        """Tell the peers that they can join a fetch from the origin, until `cleanup`."""

        def tell(*, under_way: bool) -> None:
            self._directory.fetching(key.fingerprint, under_way, self._clock())
            self._wake()

        tell(under_way=True)
        cleanup.callback(tell, under_way=False)

    def _takes_slices(self, route: Route) -> bool:
        return self._trusts_peers(route) and not self.marks.had_wrong_slices(route.key)

    def _takes_outline(self, fetch: Fetch) -> bool:
        """Whether a peer's slices would do. A prefetch of the whole must store it whole."""
        if fetch.is_prefetch and requests.wants_all(fetch.headers):
            return False
        return self._takes_slices(fetch.route) and self.marks.may_slice(fetch.key)

    def _opening(self, fetch: Fetch) -> str | None:
        """Return the range to ask for in place of the client's, if any."""
        if requests.wants_all(fetch.headers) or not self.marks.may_slice(fetch.key):
            return None
        return slices.opening_range(fetch.headers)

    def _opening_at_origin(self, fetch: Fetch, *, peer_has_slices: bool) -> str | None:
        """Like `_opening`, but if the slices may be here or at a peer, ask only for one byte."""
        key, own, wanted = fetch.key, fetch.to_validate, self._opening(fetch)
        if fetch.has_cookie or not self.marks.may_slice(key):
            return None
        if own is not None:
            return slices.PROBE_RANGE if own.key.is_outline else wanted
        if peer_has_slices:
            return slices.PROBE_RANGE
        if wanted and self._takes_slices(fetch.route) and self.is_at_peers(fetch.route):
            return slices.PROBE_RANGE
        return wanted
