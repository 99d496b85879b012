"""Keeps the connections to origins and upstreams in step with their DNS records.

A request can go to an old address for at most the sum of: DNS_CACHE_S, the time to connect,
MAX_CONNECTION_AGE_S and IDLE_S. A resolver that is slower than LOOKUP_WAIT_S adds DNS_CACHE_S.
"""

import asyncio
import functools
import socket
from time import monotonic
from typing import Any

import aiohttp
from aiohttp.abc import ResolveResult
from aiohttp.client_proto import ResponseHandler

DNS_CACHE_S = 10
MAX_CONNECTION_AGE_S = 40.0
IDLE_S = 15.0  # for which an unused connection is kept
LOOKUP_WAIT_S = 2.0  # for the resolver, if its last answer can be used instead
MAX_REMEMBERED_HOSTS = 1024


class Connector(aiohttp.TCPConnector):
    """A pool that retires its connections by age, since a busy one would never be replaced."""

    def __init__(self, resolver: "Resolver", *, limit: int, per_host: int, reuse: bool) -> None:
        super().__init__(
            resolver=resolver,
            ttl_dns_cache=DNS_CACHE_S,
            limit=limit,
            limit_per_host=per_host,
            force_close=not reuse,
            keepalive_timeout=IDLE_S if reuse else None,
        )
        self._factory: Any = functools.partial(_AgingConnection, loop=self._loop)


class _AgingConnection(ResponseHandler):
    """aiohttp asks `should_close` when a response has ended, so no body is cut short."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        super().__init__(loop)
        self._retire_at = monotonic() + MAX_CONNECTION_AGE_S

    @property
    def should_close(self) -> bool:
        return monotonic() >= self._retire_at or super().should_close


class Resolver(aiohttp.ThreadedResolver):
    """Repeats a host's last addresses while the system's resolver is down or slow.

    Otherwise, retiring connections would turn each outage of DNS into one of the origin.
    """

    def __init__(self) -> None:
        super().__init__()
        self._last: dict[tuple[str, int], list[ResolveResult]] = {}  # the oldest answer first
        self._lookups: set[asyncio.Task[list[ResolveResult]]] = set()

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        if (host, port) not in self._last:
            return await self._look_up(host, port, family)
        # The lookup outlives the wait, so that a late answer serves the next caller.
        lookup = asyncio.create_task(self._look_up(host, port, family), name="dns-lookup")
        self._lookups.add(lookup)
        lookup.add_done_callback(self._ended)
        await asyncio.wait([lookup], timeout=LOOKUP_WAIT_S)
        last = self._last.get((host, port))
        return await lookup if last is None else last

    async def close(self) -> None:
        for lookup in self._lookups:
            lookup.cancel()

    async def _look_up(
        self, host: str, port: int, family: socket.AddressFamily
    ) -> list[ResolveResult]:
        try:
            addresses = await super().resolve(host, port, family)
        except socket.gaierror as error:
            if error.errno != socket.EAI_AGAIN:  # The resolver works, and the record is gone.
                self._last.pop((host, port), None)
            raise
        self._last.pop((host, port), None)
        self._last[host, port] = addresses
        if len(self._last) > MAX_REMEMBERED_HOSTS:
            del self._last[next(iter(self._last))]
        return addresses

    def _ended(self, lookup: asyncio.Task[list[ResolveResult]]) -> None:
        self._lookups.discard(lookup)
        if not lookup.cancelled():
            lookup.exception()  # Retrieve it, or asyncio would log it as unhandled.
