"""Finds the cheapest answer to a miss: a peer's copy, its fetch, a validation or the origin."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace

from equicache._cache.peers.directory import Directory
from equicache._serving.fill.fetch import Flight
from equicache._serving.fill.verifier import Verifier
from equicache._serving.http import requests
from equicache._serving.storage.rows import Stored
from equicache._serving.upstream.origin_client import Fetched, Upstream
from equicache._serving.upstream.peer_client import Peers


class Sources:
    def __init__(
        self,
        upstream: Upstream,
        peers: Peers,
        verifier: Verifier | None,
        directory: Directory,
        wake: Callable[[], None],
    ) -> None:
        """With a `verifier`, nothing is taken from a peer in any other way."""
        self._upstream, self._peers, self._verifier = upstream, peers, verifier
        self._directory, self._wake = directory, wake

    async def obtain(
        self,
        flight: Flight,
        stale: Stored | None,
        stack: contextlib.AsyncExitStack,
        *,
        sharing: bool,
        direct: bool,
    ) -> Fetched | Stored:
        """Return a response, which `stack` will close, or else our own copy with a new head.

        Without `sharing`, no peer's fetch is waited for, and no peer is told to wait for this one.
        With `direct`, no peer's word is taken for a copy being fresh.
        """
        target, headers, peers, upstream = flight.target, flight.asked, self._peers, self._upstream
        role, sharing = "move" if flight.moving else "miss", sharing and requests.wants_all(headers)

        def owned(fetched: Fetched) -> Fetched:
            stack.push_async_callback(fetched.close)
            return fetched

        if self._verifier is not None:
            if proven := await self._verifier.obtain(flight, stale, role):
                flight.personal = False  # The cookie has gone nowhere.
                return proven
        elif not direct:
            fetched = await peers.fresh(target, headers, role)
            if fetched is None and sharing:
                fetched = await peers.arriving(target, headers, role)
            if fetched is not None:
                flight.personal = False
                return owned(fetched)
        if sharing:
            stack.enter_context(self._announced(flight))

        old: Stored | Fetched | None = stale if stale and stale.head.checkable else None
        if (
            old is None
            and not self._verifier
            and (lent := await peers.stale(target, headers, role))
        ):
            old = owned(lent)
        if old is None:
            return owned(await upstream.fetch(target, headers))
        fetched = owned(await upstream.fetch(target, requests.conditional(headers, old.head)))
        if fetched.head.status == 304 and (head := upstream.confirmed(old.head, fetched, headers)):
            return (
                replace(old, head=head, validated=True)
                if isinstance(old, Fetched)
                else replace(old, head=head)
            )
        if isinstance(old, Fetched):
            await old.close()
        if fetched.head.status != 304:
            return fetched
        # The 304 is about another version, whose body we do not have.
        return owned(await upstream.fetch(target, requests.without(headers, *requests.CONDITIONS)))

    @contextlib.contextmanager
    def _announced(self, flight: Flight) -> Iterator[None]:
        clock, flight.at_origin = asyncio.get_running_loop().time, True
        self._directory.fetching(flight.key, True, clock())
        self._wake()
        try:
            yield
        finally:
            self._directory.fetching(flight.key, False, clock())
            self._wake()
