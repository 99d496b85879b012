"""Fetching from the origin."""

import asyncio
import contextlib
import logging
import ssl
import time
from collections.abc import AsyncGenerator, AsyncIterable
from dataclasses import dataclass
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
from equicache._serving.meter import Meter
from equicache._serving.options import ServingOptions
from equicache._serving.storage.body_file import Draft
from equicache._serving.storage.clock import Clock

log = logging.getLogger("equicache")

ORIGIN_CONNECT_S = 10.0
ORIGIN_READ_S = 60.0
MAX_CONNECTIONS = 1024  # in each pool
MAX_HEADER_BYTES = 32_768
COMPLAINT_S = 10.0  # between two lines about one kind of failure

FAILURES = (aiohttp.ClientError, TimeoutError, OSError, ValueError)
_IDEMPOTENT = ("GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE")
_AUTOMATIC = ("Accept", "Accept-Encoding", "Content-Type", "User-Agent")
_PACKED = ("gzip", "x-gzip", "deflate", "compress", "x-compress")
_SAME_OBJECT = ("etag", "last-modified", "content-encoding")


class ClientGoneError(ConnectionError):
    """The body of a request broke off, which is not the origin's fault."""


@dataclass
class Fetched:
    head: Head
    response: aiohttp.ClientResponse
    chunks: AsyncGenerator[bytes]
    arrival: Arrival
    peer: str | None = None  # that sends the body
    validated: bool = False  # The origin has confirmed that peer's stale copy.
    verified: bool = (
        False  # That peer's body has the origin's digest, and the head is the origin's.
    )
    spool: Draft | None = None  # A verified body that is large is here, and not in `chunks`.

    async def close(self) -> None:
        await self.chunks.aclose()
        self.response.release()


class Progress:
    """How much of a body a reader has had, from which offset, and what that was."""

    def __init__(self, start: int) -> None:
        self.start = self.offset = start
        self.digest = xxhash.xxh3_128()

    def add(self, chunk: bytes) -> None:
        self.digest.update(chunk)
        self.offset += len(chunk)


class Upstream:
    def __init__(
        self, options: ServingOptions, tls: ssl.SSLContext | None, clock: Clock, meter: Meter
    ) -> None:
        self.origin, self._default_ttl = options.origin, options.default_ttl
        self._clock, self._meter = clock, meter
        self._tls: dict[str, Any] = {}
        if tls is not None:
            self._tls["ssl"] = tls
            if self.origin.host is not None:
                self._tls["server_hostname"] = urlsplit(f"//{self.origin.host}").hostname
        timeout = aiohttp.ClientTimeout(connect=ORIGIN_CONNECT_S, sock_read=ORIGIN_READ_S)
        self._kept, self._single = (
            session(timeout, aiohttp.TCPConnector(limit=MAX_CONNECTIONS, force_close=once))
            for once in (False, True)
        )
        self._kept._retry_connection = self._single._retry_connection = False  # `_send` does that.
        self._complaints: dict[str, tuple[float, int]] = {}  # when, and how many since

    async def close(self) -> None:
        await self._kept.close()
        await self._single.close()

    async def fetch(
        self,
        target: str,
        headers: Headers,
        method: str = "GET",
        body: bytes | AsyncIterable[bytes] | None = None,
    ) -> Fetched:
        """Raises one of FAILURES."""
        origin, sent, outgoing = self.origin, time.monotonic(), CIMultiDict(headers)
        outgoing.add("Via", "1.1 equicache")
        if origin.host is not None:
            outgoing["Host"] = origin.host
        try:
            url = url_of(origin.scheme, origin.authority, origin.prefix + target)
            response = await self._send(method, url, outgoing, body)
        except FAILURES as error:
            if not isinstance(error.__cause__, ClientGoneError):
                self._complain(target, type(error).__name__, _cause(error))
            raise
        if not fields.members(response.headers, "Transfer-Encoding").isdisjoint(_PACKED):
            response.close()
            self._complain(target, "coding", "it used a transfer coding that was not asked for")
            raise ValueError("the body is in a transfer coding")
        if response.status >= 500:
            self._complain(target, "status", f"it answered {response.status}")
        head, arrival = self.head_of(response, headers, sent)
        return Fetched(head, response, self._chunks(response, target), arrival)

    def head_of(
        self, response: aiohttp.ClientResponse, request: Headers, sent: float
    ) -> tuple[Head, Arrival]:
        at = Arrival(self._clock.now(), time.time(), time.monotonic() - sent)
        head = read_head(response.status, response.headers, request, at, self._default_ttl)
        reason = response.reason or ""
        if (
            reason != USUAL_REASONS.get(head.status, "")
            and reason.isascii()
            and reason.isprintable()
        ):
            head = replace(head, reason=reason)
        return head, at

    def confirmed(self, old: Head, answer: Fetched, request: Headers) -> Head | None:
        """Return a head as a 304 or a HEAD updates it, or None if that is about another version."""
        headers = answer.response.headers
        if not old.same_version(headers):
            return None
        return revalidated(old, headers, request, answer.arrival, self._default_ttl)

    async def rest_of(
        self, target: str, headers: Headers, head: Head, had: Progress
    ) -> AsyncGenerator[bytes]:
        """Yield the rest of a body that broke off elsewhere.

        The origin's copy is read from where the reader began, since only equal bytes prove that it
        is the same object.
        """
        again, repeated = await self.fetch(target, headers), xxhash.xxh3_128()
        try:
            first, whole = head.fragment() or (0, head.length)
            offset, other = again.head.fragment() or (0, again.head.length)
            start, resume = first + had.start, first + had.offset
            end = inf if head.length is None else first + head.length
            if (
                again.head.status not in (head.status, 200 if head.status == 206 else head.status)
                or offset > start
                or (None not in (whole, other) and whole != other)
                or any(again.head.get(name) != head.get(name) for name in _SAME_OBJECT)
            ):
                raise ValueError("the origin's object is another")
            async for chunk in again.chunks:
                repeated.update(chunk[max(0, start - offset) : max(0, resume - offset)])
                rest = chunk[max(0, resume - offset) : int(min(len(chunk), max(0, end - offset)))]
                offset += len(chunk)
                if offset >= resume and repeated.digest() != had.digest.digest():
                    raise ValueError("the origin's object is another")
                if rest:
                    yield rest
            if offset < (resume if end == inf else end):
                raise ValueError("the origin's object is shorter")
        finally:
            await again.close()

    async def _send(
        self, method: str, url: URL, headers: Headers, body: bytes | AsyncIterable[bytes] | None
    ) -> aiohttp.ClientResponse:
        """The origin may close a kept connection just as it is used, and others with it.

        So a second attempt gets a new connection, and so does a body that cannot be sent twice.
        """
        options = {"headers": headers, "data": body, "allow_redirects": False, **self._tls}
        if not isinstance(body, AsyncIterable):
            try:
                return await self._kept.request(method, url, **options)
            except (
                aiohttp.ServerDisconnectedError,
                aiohttp.ClientOSError,
                ConnectionResetError,
            ) as error:
                if method not in _IDEMPOTENT or isinstance(error, aiohttp.ClientConnectorError):
                    raise
        return await self._single.request(method, url, **options)

    async def _chunks(self, response: aiohttp.ClientResponse, target: str) -> AsyncGenerator[bytes]:
        try:
            while chunk := response.content.read_nowait() or await _next_chunk(response):
                yield chunk
        except FAILURES as error:
            self._complain(target, "body", f"its body broke off: {_cause(error)}")
            raise

    def _complain(self, target: str, kind: str, cause: str) -> None:
        self._meter.events["origin_errors"] += 1
        logged_at, unlogged = self._complaints.get(kind, (-inf, 0))
        if (now := time.monotonic()) < logged_at + COMPLAINT_S:
            self._complaints[kind] = logged_at, unlogged + 1
            return
        self._complaints[kind] = now, 0
        more = f" (and {unlogged:,} more like it)" if unlogged else ""
        # A query may hold a secret.
        log.warning("the origin failed for %.200r: %s%s", target.partition("?")[0], cause, more)


async def _next_chunk(response: aiohttp.ClientResponse) -> bytes:
    """After a malformed chunk, aiohttp closes the connection but leaves its reader waiting."""
    while not response.content.at_eof():
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(1):
                return await response.content.readany()
        if error := response.content.exception():
            raise error
        if (
            response.connection is None or response.connection.closed
        ) and not response.content.is_eof():
            raise aiohttp.ClientPayloadError("it is not HTTP")
    return b""


def url_of(scheme: str, authority: str, target: str) -> URL:
    """Pass the whole target as an encoded path, so that nothing in it is parsed or normalised."""
    return URL.build(scheme=scheme, authority=authority, path=target, encoded=True)


def session(
    timeout: aiohttp.ClientTimeout, connector: aiohttp.TCPConnector
) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=connector,
        timeout=timeout,
        auto_decompress=False,
        cookie_jar=aiohttp.DummyCookieJar(),
        skip_auto_headers=_AUTOMATIC,
        max_field_size=MAX_HEADER_BYTES,
    )


def tls_context(options: ServingOptions) -> ssl.SSLContext | None:
    ca_file = options.origin_ca_file
    if options.origin.scheme != "https":
        return None
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"--origin-ca-file {ca_file}: {cause}") from None


def _cause(error: Exception) -> str:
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
    return " ".join(str(error).partition("://")[0].split())[:200] or type(error).__name__
