"""Fetching from the origin."""

import asyncio
import contextlib
import logging
import ssl
import time
from collections.abc import AsyncGenerator, AsyncIterable, Callable
from math import inf
from typing import Any
from urllib.parse import urlsplit

import aiohttp
import xxhash
from msgspec.structs import replace
from multidict import CIMultiDict
from yarl import URL

from equicache._model.errors import InputError
from equicache._serving.http import fields
from equicache._serving.http.cacheability import USUAL_REASONS, Arrival, read_head, revalidated
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey
from equicache._serving.metrics import Meter
from equicache._serving.options import ServingOptions
from equicache._serving.upstream.response import Progress, UpstreamResponse
from equicache._serving.upstream.session import FAILURES, MAX_CONNECTIONS, new_session, url_of

log = logging.getLogger("equicache")

ORIGIN_CONNECT_S = 10.0
ORIGIN_READ_S = 60.0
LOG_INTERVAL_S = 10.0  # between two lines about one kind of failure

_IDEMPOTENT = ("GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE")
_CONNECTION_CLOSED = (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError, ConnectionResetError)
_COMPRESSED = ("gzip", "x-gzip", "deflate", "compress", "x-compress")
_SAME_OBJECT = ("etag", "last-modified", "content-encoding")


class ClientGoneError(ConnectionError):
    """The body of a request broke off, which is not the origin's fault."""


class OriginClient:
    """Sends requests to the origin, reads the heads of its answers, and logs its failures."""

    def __init__(
        self,
        options: ServingOptions,
        tls: ssl.SSLContext | None,
        now: Callable[[], float],
        meter: Meter,
    ) -> None:
        self.origin, self._default_ttl = options.origin, options.default_ttl
        self._now, self._meter = now, meter
        self._tls: dict[str, Any] = {}
        if tls is not None:
            self._tls["ssl"] = tls
            if self.origin.host is not None:
                self._tls["server_hostname"] = urlsplit(f"//{self.origin.host}").hostname
        self._keep_alive = _session(force_close=False)
        self._single_use = _session(force_close=True)
        # For each kind of failure: when it was last logged, and how often it has happened since.
        self._logged: dict[str, tuple[float, int]] = {}

    async def close(self) -> None:
        await self._keep_alive.close()
        await self._single_use.close()

    async def fetch(
        self,
        key: CacheKey,
        headers: Headers,
        method: str = "GET",
        body: bytes | AsyncIterable[bytes] | None = None,
    ) -> UpstreamResponse:
        """Return once the head has come. Raises one of FAILURES."""
        origin, sent_at = self.origin, time.monotonic()
        outgoing = CIMultiDict(headers)
        outgoing.add("Via", "1.1 equicache")
        if origin.host is not None:
            outgoing["Host"] = origin.host
        try:
            url = url_of(origin.scheme, origin.authority, origin.prefix + key.target)
            response = await self._send(method, url, outgoing, body)
        except FAILURES as error:
            if not isinstance(error.__cause__, ClientGoneError):
                self._failed(key, type(error).__name__, _cause(error))
            raise
        if not fields.members(response.headers, "Transfer-Encoding").isdisjoint(_COMPRESSED):
            response.close()
            self._failed(key, "coding", "it used a transfer coding that was not asked for")
            raise ValueError("the body is in a transfer coding")
        if response.status >= 500:
            self._failed(key, "status", f"it answered {response.status}")
        head, arrival = self.head_of(response, headers, sent_at)
        return UpstreamResponse(head, response, self._chunks(response, key), arrival)

    def head_of(
        self, response: aiohttp.ClientResponse, request: Headers, sent_at: float
    ) -> tuple[Head, Arrival]:
        """Read a head by this origin's rules, whether it comes from there or through a peer."""
        at = Arrival(self._now(), time.time(), time.monotonic() - sent_at)
        head = read_head(response.status, response.headers, request, at, self._default_ttl)
        reason = response.reason or ""
        unusual = reason != USUAL_REASONS.get(head.status, "")
        if unusual and reason.isascii() and reason.isprintable():
            head = replace(head, reason=reason)
        return head, at

    def confirmed(self, old: Head, answer: UpstreamResponse, request: Headers) -> Head | None:
        """Return a head as a 304 or a HEAD updates it, or None if that is about another version."""
        headers = answer.raw.headers
        if not old.same_version(headers):
            return None
        return revalidated(old, headers, request, answer.arrival, self._default_ttl)

    async def rest_of(
        self, key: CacheKey, headers: Headers, head: Head, had: Progress
    ) -> AsyncGenerator[bytes]:
        """Yield the rest of a body that broke off elsewhere. `head` is the one that it came with.

        The origin's copy is read from where the reader began, since only equal bytes prove that it
        is the same object.
        """
        again = await self.fetch(key, headers)
        try:
            # All offsets here count from the start of the whole object.
            first, length = head.fragment() or (0, head.length)
            offset, length_now = again.head.fragment() or (0, again.head.length)
            start, resume = first + had.start, first + had.offset
            end = None if head.length is None else first + head.length
            other_length = None not in (length, length_now) and length != length_now
            if other_length or offset > start or not _same_object(head, again.head):
                raise ValueError("the origin's object is another")
            repeated = xxhash.xxh3_128()  # of the bytes that the reader already has
            async for chunk in again.chunks:
                repeated.update(_between(chunk, offset, start, resume))
                rest = _between(chunk, offset, resume, end)
                offset += len(chunk)
                if offset >= resume and repeated.digest() != had.digest.digest():
                    raise ValueError("the origin's object is another")
                if rest:
                    yield rest
            if offset < (resume if end is None else end):
                raise ValueError("the origin's object is shorter")
        finally:
            await again.close()

    async def _send(
        self, method: str, url: URL, headers: Headers, body: bytes | AsyncIterable[bytes] | None
    ) -> aiohttp.ClientResponse:
        """The origin may close an idle connection just as it is used, and others with it.

        So a second attempt gets a new connection, and so does a body that cannot be sent twice.
        """
        options = {"headers": headers, "data": body, "allow_redirects": False, **self._tls}
        if body is None or isinstance(body, bytes):
            try:
                return await self._keep_alive.request(method, url, **options)
            except _CONNECTION_CLOSED as error:
                if method not in _IDEMPOTENT or isinstance(error, aiohttp.ClientConnectorError):
                    raise
        return await self._single_use.request(method, url, **options)

    async def _chunks(
        self, response: aiohttp.ClientResponse, key: CacheKey
    ) -> AsyncGenerator[bytes]:
        try:
            while chunk := response.content.read_nowait() or await _next_chunk(response):
                yield chunk
        except FAILURES as error:
            self._failed(key, "body", f"its body broke off: {_cause(error)}")
            raise

    def _failed(self, key: CacheKey, kind: str, cause: str) -> None:
        self._meter.events["origin_errors"] += 1
        logged_at, unlogged = self._logged.get(kind, (-inf, 0))
        if (now := time.monotonic()) < logged_at + LOG_INTERVAL_S:
            self._logged[kind] = logged_at, unlogged + 1
            return
        self._logged[kind] = now, 0
        more = f" (and {unlogged:,} more like it)" if unlogged else ""
        path = key.target.partition("?")[0]  # A query may hold a secret.
        log.warning("the origin failed for %.200r: %s%s", path, cause, more)


def tls_context(options: ServingOptions) -> ssl.SSLContext | None:
    ca_file = options.origin_ca_file
    if options.origin.scheme != "https":
        return None
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"--origin-ca-file {ca_file}: {cause}") from None


def _session(*, force_close: bool) -> aiohttp.ClientSession:
    timeout = aiohttp.ClientTimeout(connect=ORIGIN_CONNECT_S, sock_read=ORIGIN_READ_S)
    connector = aiohttp.TCPConnector(limit=MAX_CONNECTIONS, force_close=force_close)
    session = new_session(timeout, connector)
    session._retry_connection = False  # `OriginClient._send` retries, on a new connection.
    return session


def _same_object(old: Head, new: Head) -> bool:
    """An origin may answer a range with the whole, so a 200 can follow a 206."""
    if new.status != old.status and (old.status, new.status) != (206, 200):
        return False
    return all(new.get(name) == old.get(name) for name in _SAME_OBJECT)


def _between(chunk: bytes, offset: int, start: int, end: int | None) -> bytes:
    """Return the part of a chunk at `offset` that lies between two other offsets."""
    return chunk[max(0, start - offset) : None if end is None else max(0, end - offset)]


async def _next_chunk(response: aiohttp.ClientResponse) -> bytes:
    """Wait for more of a body, or return nothing at its end.

    After a malformed chunk, aiohttp closes the connection but leaves its reader waiting. So this
    looks at the connection once a second.
    """
    while not response.content.at_eof():
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(1):
                return await response.content.readany()
        if error := response.content.exception():
            raise error
        closed = response.connection is None or response.connection.closed
        if closed and not response.content.is_eof():
            raise aiohttp.ClientPayloadError("it is not HTTP")
    return b""


def _cause(error: Exception) -> str:
    """Describe a failure for the log."""
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        why = getattr(error.certificate_error, "verify_message", error.certificate_error)
        return (
            f"its TLS certificate was not accepted: {why}; see --origin-ca-file and --origin-host"
        )
    if isinstance(error, aiohttp.ClientConnectorError):
        return f"cannot connect: {error.os_error}"
    if isinstance(error, TimeoutError):
        return "it did not answer in time"
    if isinstance(error, aiohttp.ClientResponseError):
        return "its answer is not HTTP"
    if isinstance(error, aiohttp.ServerDisconnectedError):
        return "it closed the connection"
    before_any_url = str(error).partition("://")[0]  # A URL's query may hold a secret.
    return " ".join(before_any_url.split())[:200] or type(error).__name__
