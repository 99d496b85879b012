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
from equicache._serving.fill.expiring import ExpiringSet
from equicache._serving.fill.fetch import Fetch, Validated
from equicache._serving.fill.slice_fetch import SliceFetch, Version
from equicache._serving.fill.verifier import Verifier
from equicache._serving.http import decision, requests, slices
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
AVOID_S = 600.0  # for which an object is not sliced, or its slices are not taken from peers
MAX_MARKED = 65_536  # objects, for each of the three reasons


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
        self._origin, self._peers, self._verifier = origin, peers, verifier
        self._trust_mode, self._prices = trust_mode, prices
        self._directory, self._wake = directory, wake
        self._clock = asyncio.get_running_loop().time
        self._versions: dict[CacheKey, tuple[str | None, float]] = {}  # an ETag, and until when
        # The peers' copies of these seem fresh, but ours was too, and the origin had another.
        self._outdated_at_peers = ExpiringSet(MAX_MARKED)
        self._unsliceable = ExpiringSet(MAX_MARKED)  # Their ranges go to the origin as they are.
        self._wrong_at_peers = ExpiringSet(MAX_MARKED)  # Their slices had another digest.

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
        if not self._trusts_peers(route):
            return False
        return bool(self._peers.holders(route.key) or self._peers.holders(route.key, stale=True))

    def are_at_peers(self, route: Route, parts: list[CacheKey]) -> list[bool]:
        """Say for each of an object's slices whether a peer would be asked for it."""
        if not self._takes_slices(route):
            return [False] * len(parts)
        return self._directory.supplied([part.fingerprint for part in parts])

    def note_outdated(self, key: CacheKey, seconds: float) -> None:
        """The object has changed at the origin, while our copy was fresh for so much longer."""
        self._outdated_at_peers.add(key.fingerprint, seconds)

    def stop_slicing(self, key: CacheKey) -> None:
        self._unsliceable.add(key.fingerprint, AVOID_S)

    def avoid_peers_slices(self, key: CacheKey) -> None:
        self._wrong_at_peers.add(key.fingerprint, AVOID_S)

    async def head_from_peer(self, route: Route, headers: Headers) -> UpstreamResponse | None:
        """Return the head of a peer's fresh copy, whole or in slices, for a client's HEAD."""
        if not self._trusts_peers(route) or self._needs_origin(route.key, headers):
            return None
        response = await self._peers.head(route, headers, Accept.FRESH)
        response = response or await self._peers.head(route, headers, Accept.FRESH, of_outline=True)
        if response is not None:
            await response.close()
        return None if response is None or self._is_older(route.key, response.head) else response

    async def obtain(
        self, fetch: Fetch, cleanup: AsyncExitStack, *, collapse: bool
    ) -> UpstreamResponse | Validated:
        """Return a response, or the stored entry with a new head. Raises one of FAILURES.

        With `collapse`, this fetch may join a peer's, and peers may join this one.
        """
        route, wants_all = fetch.route, requests.wants_all(fetch.headers)
        collapse = collapse and route.is_shared and wants_all
        lent = None  # a peer's copy that the origin must confirm
        if route.is_shared and self._trust_mode is TrustMode.ORIGIN:
            if verified := await self._verifier.obtain(fetch):
                return verified
        elif self._trusts_peers(route):
            lent = await self._ask_peers(fetch, cleanup, collapse=collapse)
            if lent is not None and lent.head.satisfies(fetch.headers, lent.arrival.now):
                return lent

        fetch.ask_origin(open_to_peers=collapse)
        if collapse:
            self._announce(fetch.key, cleanup)
        if lent is None and self._trusts_peers(route) and wants_all:
            if await self._may_borrow(fetch):
                lent = await self._from_peer(fetch, Accept.STALE, cleanup, fetch.headers)
        if lent is not None:
            return await self._validate_lent(fetch, lent, cleanup)
        wanted = self._opening_at_origin(fetch)
        if (entry := fetch.to_validate) is None:
            return await self._from_origin(fetch, None, wanted, cleanup)
        answer = await self._validate(fetch, entry.head, wanted, cleanup)
        if isinstance(answer, Head):
            return Validated(replace(entry, head=answer), fetch.has_cookie)
        return answer

    async def obtain_slice(
        self, version: Version, fetch: SliceFetch, request: Headers, cleanup: AsyncExitStack
    ) -> UpstreamResponse:
        """Return a peer's response if it is the right one, and otherwise the origin's."""
        route, (start, _) = version.route, fetch.span
        key = version.key_at(start)
        if self._takes_slices(route):
            if response := await self._peers.get_slice(route, key, request):
                cleanup.push_async_callback(response.close)
                if version.is_in(response.head, fetch.span):
                    return response
                await response.close()
        if route.is_shared and fetch.span == version.slice_at(start):
            fetch.open_to_peers = True
            self._announce(key, cleanup)
        return await self._ask_origin(route, request, cleanup)

    # Peers

    async def _ask_peers(
        self, fetch: Fetch, cleanup: AsyncExitStack, *, collapse: bool
    ) -> UpstreamResponse | None:
        """Return a fresh copy or its outline, or else a fetch under way, which may be stale."""
        key, own = fetch.key, fetch.to_validate
        if key.fingerprint in self._outdated_at_peers:
            return None
        # Slices must not take the place of a whole copy that a 304 could renew.
        has_large_copy = own is not None and own.size > slices.SLICE_BYTES
        if has_large_copy and not requests.wants_all(fetch.headers):
            return None
        if not requests.demands_validation(fetch.headers):
            if response := await self._fresh_copy(fetch, cleanup):
                return response
            if not has_large_copy and (response := await self._fresh_outline(fetch, cleanup)):
                return response
        if not collapse or requests.is_reload(fetch.headers):
            return None
        if own is not None and (
            own.head.lifetime == 0 or requests.demands_validation(fetch.headers)
        ):
            return None  # The peer's fetch is most likely a validation too.
        return await self._from_peer(fetch, Accept.ARRIVING, cleanup, fetch.headers)

    async def _fresh_copy(self, fetch: Fetch, cleanup: AsyncExitStack) -> UpstreamResponse | None:
        ask = partial(self._from_peer, fetch, Accept.FRESH, cleanup)
        if (wanted := self._opening(fetch)) is None:
            return await ask(fetch.headers)
        response = await opening.ask_for(wanted, fetch, ask, partial(self.stop_slicing, fetch.key))
        if response is None and not self._may_slice(fetch.key):
            return await ask(fetch.headers)
        return response

    async def _fresh_outline(
        self, fetch: Fetch, cleanup: AsyncExitStack
    ) -> UpstreamResponse | None:
        route = fetch.route
        if not self._takes_outline(fetch):
            return None
        response = await self._peers.head(route, fetch.headers, Accept.FRESH, of_outline=True)
        if response is None:
            return None
        cleanup.push_async_callback(response.close)
        response.shows_outline = slices.can_slice(response.head, route.digest)
        is_usable = response.shows_outline and not self._is_older(fetch.key, response.head)
        return response if is_usable else None

    async def _may_borrow(self, fetch: Fetch) -> bool:
        """Whether a peer's copy is the one to validate: if we have none, or a large older one."""
        if (own := fetch.to_validate) is None:
            return True
        if own.file is None:  # It is small, or is not a whole copy in the store.
            return False
        response = await self._peers.head(fetch.route, fetch.headers, Accept.STALE)
        if response is None:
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
        if self._is_older(fetch.key, response.head):
            await response.close()
            return None
        return response

    def _trusts_peers(self, route: Route) -> bool:
        return route.is_shared and self._trust_mode is TrustMode.MEMBERS

    def _needs_origin(self, key: CacheKey, headers: Headers) -> bool:
        return key.fingerprint in self._outdated_at_peers or requests.demands_validation(headers)

    def _is_older(self, key: CacheKey, peers_head: Head) -> bool:
        """See `note_version`."""
        tag, until = self._versions.get(key, (None, 0.0))
        return self._clock() < until and peers_head.get("etag") != tag

    def _announce(self, key: CacheKey, cleanup: AsyncExitStack) -> None:
        """Tell the peers that they can join a fetch from the origin, until `cleanup`."""

        def tell(*, under_way: bool) -> None:
            self._directory.fetching(key.fingerprint, under_way, self._clock())
            self._wake()

        tell(under_way=True)
        cleanup.callback(tell, under_way=False)

    # Slices

    def _may_slice(self, key: CacheKey) -> bool:
        banned = key.fingerprint in self._prices.blacklist
        return not banned and key.fingerprint not in self._unsliceable

    def _takes_slices(self, route: Route) -> bool:
        return self._trusts_peers(route) and route.key.fingerprint not in self._wrong_at_peers

    def _takes_outline(self, fetch: Fetch) -> bool:
        """Whether a peer's slices would do. A prefetch of the whole must store it whole."""
        if fetch.is_prefetch and requests.wants_all(fetch.headers):
            return False
        return self._takes_slices(fetch.route) and self._may_slice(fetch.key)

    def _opening(self, fetch: Fetch) -> str | None:
        """Return the range to ask for in place of the client's, if any."""
        if requests.wants_all(fetch.headers) or not self._may_slice(fetch.key):
            return None
        return slices.opening_range(fetch.headers)

    def _opening_at_origin(self, fetch: Fetch) -> str | None:
        """Likewise. If the slices may be here or at a peer, only the version is needed."""
        key, own, wanted = fetch.key, fetch.to_validate, self._opening(fetch)
        if fetch.has_cookie or not self._may_slice(key):
            return None
        if own is not None:
            return slices.HEAD_ONLY if own.key.is_outline else wanted
        if not self._takes_outline(fetch):
            return wanted
        holders = partial(self._peers.holders, key)
        if holders(part=key.outline) or (wanted and (holders() or holders(stale=True))):
            return slices.HEAD_ONLY
        return wanted

    # The origin

    async def _validate_lent(
        self, fetch: Fetch, lent: UpstreamResponse, cleanup: AsyncExitStack
    ) -> UpstreamResponse:
        """Return a peer's stale copy if the origin confirms it, or fails and a rule allows that."""

        def stands_in(status: int | None) -> bool:
            rule, now = fetch.route.rule, lent.arrival.now
            allowed = decision.rule_allows_stale(rule, lent.head, status, now)
            return allowed and lent.head.meets(fetch.headers)

        try:
            answer = await self._validate(fetch, lent.head, None, cleanup)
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
        self, fetch: Fetch, old: Head, wanted: str | None, cleanup: AsyncExitStack
    ) -> Head | UpstreamResponse:
        """Return the new head of an old copy if the origin confirms it, or else its response."""
        conditional = partial(requests.conditional, stored=old)
        response = await self._from_origin(fetch, conditional, wanted, cleanup)
        if response.head.status != 304:
            return response
        if head := self._origin.confirmed(fetch.route, old, response, fetch.headers):
            return head
        # The 304 is about another version, whose body we do not have.
        return await self._from_origin(fetch, requests.unconditional, wanted, cleanup)

    async def _from_origin(
        self,
        fetch: Fetch,
        edit: Callable[[Headers], Headers] | None,
        wanted: str | None,
        cleanup: AsyncExitStack,
    ) -> UpstreamResponse:
        """`edit` sets the request's conditions, and `wanted` is a range to try first."""

        async def ask(headers: Headers) -> UpstreamResponse:
            return await self._ask_origin(fetch.route, edit(headers) if edit else headers, cleanup)

        if wanted is not None:
            give_up = partial(self.stop_slicing, fetch.key)
            if response := await opening.ask_for(wanted, fetch, ask, give_up):
                return response
        return await ask(fetch.headers)

    async def _ask_origin(
        self, route: Route, headers: Headers, cleanup: AsyncExitStack
    ) -> UpstreamResponse:
        response = await self._origin.fetch(route, headers)
        cleanup.push_async_callback(response.close)
        return response
