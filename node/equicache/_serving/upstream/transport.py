"""Connections to origins and upstreams: the pools, TLS and the outbound proxy."""

import asyncio
import ssl
from collections.abc import AsyncIterable, Iterable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import aiohttp

from equicache._model.errors import InputError
from equicache._serving.http.fields import Headers
from equicache._serving.http.hops import Via
from equicache._serving.http.origin import Origin
from equicache._serving.routing.upstream import Place, Upstream, describe_ca_error
from equicache._serving.upstream.dns import Connector, Resolver
from equicache._serving.upstream.session import (
    MAX_CONNECTIONS,
    new_session,
    outgoing_headers,
    url_of,
)

ORIGIN_CONNECT_S = 10.0
CONTINUE_S = 1.0  # Some origins never answer `Expect`, so the body is sent after this long anyway.
ORIGIN_READ_S = 60.0
MAX_CONNECTIONS_IN_ALL = 4 * MAX_CONNECTIONS  # One host that hangs must leave some for the others.

Body = bytes | AsyncIterable[bytes] | None
_IDEMPOTENT = ("GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE")
_CONNECTION_CLOSED = (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError, ConnectionResetError)


class Certificates:
    """The CAs by which servers are checked. The system's take megabytes, so they load on demand."""

    def __init__(self, upstreams: Iterable[Upstream]) -> None:
        """Raises InputError for a private CA that cannot be read."""
        self._contexts: dict[tuple[Path | None, bool], ssl.SSLContext] = {}
        for upstream in (upstream for upstream in upstreams if upstream.ca_file):
            try:
                self.context(upstream, upstream.origin)
            except OSError as error:
                cause = describe_ca_error(error)
                raise InputError(f"--origin-ca-file {upstream.ca_file}: {cause}") from None

    def context(self, upstream: Upstream, origin: Origin) -> ssl.SSLContext:
        """A private CA replaces the system's at the upstream. Its other hosts may have either."""
        ca_file = upstream.ca_file
        both = ca_file is not None and origin is not upstream.origin
        if (ca_file, both) not in self._contexts:
            context = ssl.create_default_context(cafile=ca_file)
            if both:
                context.load_default_certs()
            self._contexts[ca_file, both] = context
        return self._contexts[ca_file, both]


class Transport:
    """Sends one request to one place. It follows no redirect."""

    def __init__(self, certificates: Certificates, proxy: str | None, via: Via) -> None:
        self._certificates, self._proxy, self._via = certificates, proxy, via
        self._resolver = Resolver()
        self._keep_alive = _session(self._resolver, reuse=True)
        self._single_use = _session(self._resolver, reuse=False)

    async def close(self) -> None:
        await self._keep_alive.close()
        await self._single_use.close()
        await self._resolver.close()

    async def send(
        self, upstream: Upstream, place: Place, method: str, headers: Headers, body: Body = None
    ) -> aiohttp.ClientResponse:
        """Return once the head has come. Raises one of FAILURES."""
        origin, target = place
        outgoing = outgoing_headers(headers)
        outgoing["Via"] = ", ".join([*outgoing.getall("Via", ()), self._via.entry])
        if origin.host is not None:
            outgoing["Host"] = origin.host
        options: dict[str, Any] = {"headers": outgoing, "allow_redirects": False}
        if origin.scheme == "https":
            options["ssl"] = self._certificates.context(upstream, origin)
            if origin.host is not None:
                options["server_hostname"] = urlsplit(f"//{origin.host}").hostname
        if self._proxy is not None:
            options["proxy"] = self._proxy
        if "Expect" in outgoing:
            options["middlewares"] = (_continue_after_a_while,)
        url = url_of(origin.scheme, origin.authority, origin.prefix + target)

        # The origin may close an idle connection just as it is used, and others with it. So a
        # second attempt gets a new connection, and so does a body that cannot be sent twice.
        response = None
        if body is None or isinstance(body, bytes):
            try:
                response = await self._keep_alive.request(method, url, data=body, **options)
            except _CONNECTION_CLOSED as error:
                if method not in _IDEMPOTENT or isinstance(error, aiohttp.ClientConnectorError):
                    raise
        if response is None:
            response = await self._single_use.request(method, url, data=body, **options)
        if self._proxy is not None and response.status == 407:  # No client can put that right.
            response.release()
            raise ConnectionError("--outbound-proxy answered 407")
        return response


async def _continue_after_a_while(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """aiohttp would wait for the 100 for ever."""
    awaited = request._continue

    def go_on() -> None:
        if awaited is not None and not awaited.done():
            awaited.set_result(True)

    timer = asyncio.get_running_loop().call_later(CONTINUE_S, go_on)
    try:
        return await send(request)
    finally:
        timer.cancel()


def _session(resolver: Resolver, *, reuse: bool) -> aiohttp.ClientSession:
    timeout = aiohttp.ClientTimeout(connect=ORIGIN_CONNECT_S, sock_read=ORIGIN_READ_S)
    connector = Connector(
        resolver, limit=MAX_CONNECTIONS_IN_ALL, per_host=MAX_CONNECTIONS, reuse=reuse
    )
    session = new_session(timeout, connector)
    session._retry_connection = False  # `Transport.send` retries, on a new connection.
    return session
