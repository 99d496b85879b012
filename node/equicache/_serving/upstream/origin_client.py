"""Fetching from the origin, or from an upstream."""

import asyncio
import contextlib
import logging
import time
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable
from functools import partial
from math import inf

import aiohttp
import xxhash
from msgspec.structs import replace

from equicache._cache.peers.line import MIN_SAMPLE_BYTES, Line
from equicache._model.strict_tls import explain_strict_refusal
from equicache._serving.http import fields, requests, slices
from equicache._serving.http.cacheability import USUAL_REASONS, Arrival, revalidated
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.not_stored import NotStored
from equicache._serving.metrics import Meter
from equicache._serving.routing import messages, pointers, urls
from equicache._serving.routing.route import Route
from equicache._serving.upstream.digest_check import WrongDigestError, checked
from equicache._serving.upstream.redirects import RedirectFollower, Reply
from equicache._serving.upstream.response import (
    ByteCounts,
    Progress,
    Stopwatch,
    UpstreamResponse,
    at_once,
    cut,
)
from equicache._serving.upstream.resume import OtherVersionError, resumed
from equicache._serving.upstream.session import FAILURES
from equicache._serving.upstream.tokens import RegistryClient
from equicache._serving.upstream.transport import Body, Transport

log = logging.getLogger("equicache")

LOG_INTERVAL_S = 10.0  # between two lines about one kind of failure at one upstream

_COMPRESSED = ("gzip", "x-gzip", "deflate", "compress", "x-compress")
_SAME_OBJECT = ("etag", "last-modified", "content-encoding")


class ClientGoneError(ConnectionError):
    """The body of a request broke off, which is not the origin's fault."""


class OriginClient:
    """Sends a request along its route, reads the head of the answer, and logs failures."""

    def __init__(
        self,
        transport: Transport,
        default_ttl: float | None,
        now: Callable[[], float],
        meter: Meter,
    ) -> None:
        self._transport, self._default_ttl = transport, default_ttl
        self._now, self._meter = now, meter
        self._follower = RedirectFollower(transport, meter.note_unlisted)
        self._registries = RegistryClient(self._follower, meter.note_unlisted)
        self._lines: defaultdict[str, Line] = defaultdict(Line)  # by upstream
        # For each upstream and kind of failure: when it was last logged, and how often since.
        self._logged: dict[tuple[str, str], tuple[float, int]] = {}

    async def fetch(
        self,
        route: Route,
        headers: Headers,
        method: str = "GET",
        body: Body = None,
        *,
        resume: bool = True,
        counts: ByteCounts | None = None,
    ) -> UpstreamResponse:
        """Return once the head has come. Raises one of FAILURES.

        With `resume`, the rest of a body that breaks off is asked for, where that is safe. `counts`
        counts the request and its bytes.
        """
        sent_at = time.monotonic()
        if counts is not None:
            counts.origin_requests += 1
        try:
            reply = await self._send(route, method, headers, body)
        except FAILURES as error:
            if not isinstance(error.__cause__, ClientGoneError):
                self._failed(route, type(error).__name__, _cause(error))
            raise
        raw, lifetime = reply.raw, reply.redirect_lifetime
        if not fields.members(reply.headers, "Transfer-Encoding").isdisjoint(_COMPRESSED):
            raw.close()
            self._failed(route, "coding", "it used a transfer coding that was not asked for")
            raise ValueError("the body is in a transfer coding")
        if reply.status >= 500 or (reply.status == 429 and not route.upstream.is_origin):
            self._failed(route, "status", f"it answered {reply.status}")

        at = self.arrival(sent_at)
        if method in ("GET", "HEAD") and reply.status < 400:
            self.line(route).note_round_trip(at.delay)
        head = self._read(route, reply.status, reply.headers, headers, at, lifetime)
        if reply.status == raw.status:
            head = _with_reason(head, raw)
        if lifetime is not None:
            head = _after_redirects(route, head, reply)
        repeatable = headers if resume and method == "GET" and body is None else None
        if reply.body is None:
            chunks = self._chunks(raw, route, head, repeatable, counts)
        else:
            chunks = at_once(reply.body)
        try:
            if not route.upstream.is_origin and reply.body is None:
                pointers.check_answer(route, head)
            if method == "GET":
                chunks = checked(route, head, chunks, partial(self.sent_wrong_body, route))
        except ValueError:
            raw.release()
            raise
        return UpstreamResponse(head, raw, reply.headers, chunks, at, redirect_lifetime=lifetime)

    def line(self, route: Route) -> Line:
        return self._lines[route.upstream.name]

    def arrival(self, sent_at: float) -> Arrival:
        return Arrival(self._now(), time.time(), time.monotonic() - sent_at)

    def head_from_peer(
        self, route: Route, response: aiohttp.ClientResponse, request: Headers, at: Arrival
    ) -> Head:
        """Read the head of a peer's copy by this node's own rules."""
        head = messages.read_response(
            route, response.status, response.headers, request, at, self._default_ttl, from_peer=True
        )
        return _with_reason(head, response)

    def confirmed(
        self, route: Route, old: Head, answer: UpstreamResponse, request: Headers
    ) -> Head | None:
        """Return a head as a 304 or a HEAD updates it, or None if that is about another version."""
        digest_now = messages.expected_digest(route, answer.head)
        if digest_now not in (None, messages.expected_digest(route, old)):
            return None
        # A validator says nothing of another file. Only the host may vary, as it does in a CDN.
        if _path_of(old.base_url) != _path_of(answer.head.base_url):
            return None
        if not old.same_version(answer.headers):
            return None
        merged, at = revalidated(old, answer.headers), answer.arrival
        head = self._read(route, old.status, merged, request, at, answer.redirect_lifetime)
        return replace(head, reason=old.reason, base_url=answer.head.base_url)

    def part_of(
        self,
        route: Route,
        headers: Headers,
        head: Head,
        start: int,
        end: int | None,
        counts: ByteCounts | None = None,
    ) -> AsyncGenerator[bytes]:
        """Yield these bytes of the version that `head` is of, with or without ranges."""
        ask = partial(self.fetch, route, resume=False, counts=counts)
        return resumed(ask, headers, head, route.digest, start, end)

    async def rest_of(
        self, route: Route, headers: Headers, head: Head, had: Progress, counts: ByteCounts
    ) -> AsyncGenerator[bytes]:
        """Yield the rest of a body that came from elsewhere so far, with `head`.

        Where the origin can confirm the version, only that rest is asked for. A digest in the name
        is then for the caller to check.
        """
        first, end = slices.span_carried(head) or (0, head.length)
        if slices.has_version(head, route.digest):
            rest = self.part_of(route, headers, head, first + had.offset, end, counts)
            try:
                async with contextlib.aclosing(rest):
                    async for chunk in rest:
                        had.add(chunk)
                        yield chunk
            except OtherVersionError:
                if not route.rule.immutable:  # Otherwise the validator may be another mirror's.
                    raise
            else:
                return
        async with contextlib.aclosing(self.reread(route, headers, head, had, counts)) as rest:
            async for chunk in rest:
                yield chunk

    async def reread(
        self, route: Route, headers: Headers, head: Head, had: Progress, counts: ByteCounts
    ) -> AsyncGenerator[bytes]:
        """Yield such a rest by reading the origin's copy from where the reader began.

        Equal bytes then prove that it is the same object.
        """
        again = await self.fetch(route, headers, counts=counts)
        try:
            # All offsets here count from the start of the whole object.
            first, length = head.fragment() or (0, head.length)
            offset, length_now = again.head.fragment() or (0, again.head.length)
            start, resume = first + had.start, first + had.offset
            end = None if head.length is None else first + head.length
            other_length = None not in (length, length_now) and length != length_now
            if other_length or offset > start or not _same_object(route, head, again.head):
                raise OtherVersionError
            repeated = xxhash.xxh3_128()  # of the bytes that the reader already has
            last = b""  # It completes the object, so it waits until the origin's body has ended.
            async for chunk in again.chunks:
                repeated.update(cut(chunk, offset, start, resume))
                rest = cut(chunk, offset, resume, end)
                offset += len(chunk)
                if offset >= resume and repeated.digest() != had.digest.digest():
                    raise OtherVersionError
                if length is not None and offset > length:
                    raise ValueError("the origin's object is longer")
                if offset == length:
                    last += rest
                elif rest:
                    yield rest
            if offset < (resume if end is None else end):
                raise ValueError("the origin's object is shorter")
            if last:
                yield last
        finally:
            await again.close()

    async def _send(self, route: Route, method: str, headers: Headers, body: Body) -> Reply:
        upstream, place = route.upstream, (route.origin, route.target)
        if not upstream.is_origin and method in ("GET", "HEAD") and body is None:
            if upstream.kind.is_registry and route.origin is upstream.origin:
                return await self._registries.send(route, method, headers)
            pointer = None
            if route.may_point and not requests.has_credentials(headers):
                pointer = partial(pointers.pointer_in, route)
            trusted = upstream.origin
            return await self._follower.send(upstream, place, method, headers, trusted, pointer)
        if route.origin is not upstream.origin:
            headers = requests.without(headers, *requests.CREDENTIALS, *requests.api_keys(headers))
        raw = await self._transport.send(upstream, place, method, headers, body)
        return Reply(raw, raw.status, raw.headers, place)

    def _read(
        self,
        route: Route,
        status: int,
        response: Headers,
        request: Headers,
        at: Arrival,
        redirect_lifetime: int | None,
    ) -> Head:
        """A response stands for the URL that was asked for only as long as the redirects do."""
        head = messages.read_response(route, status, response, request, at, self._default_ttl)
        if redirect_lifetime is None or route.rule.lifetime is not None or not head.shareable:
            return head
        if head.expires <= at.now + redirect_lifetime:
            return head
        shorter = messages.with_lifetime(response, int(at.now - head.born) + redirect_lifetime)
        return messages.read_response(route, status, shorter, request, at, self._default_ttl)

    async def _chunks(
        self,
        response: aiohttp.ClientResponse,
        route: Route,
        head: Head,
        request: Headers | None,
        counts: ByteCounts | None,
    ) -> AsyncGenerator[bytes]:
        """`request` is None if the body is not to be resumed."""
        received, stopwatch = 0, Stopwatch()
        try:
            while chunk := response.content.read_nowait() or await _next_chunk(response):
                received += len(chunk)
                if counts is not None:
                    counts.from_origin += len(chunk)
                stopwatch.pause()
                yield chunk
                stopwatch.resume()
        except FAILURES as error:
            self._failed(route, "body", f"its body broke off: {_cause(error)}")
            if request is None or not slices.has_version(head, route.digest):
                raise
        else:
            if received >= MIN_SAMPLE_BYTES:
                self.line(route).note_transfer(received, stopwatch.seconds, time.monotonic())
            return
        response.close()
        first, end = slices.span_carried(head) or (0, head.length)
        async with contextlib.aclosing(
            self.part_of(route, request, head, first + received, end, counts)
        ) as rest:
            async for chunk in rest:
                yield chunk

    def sent_wrong_body(self, route: Route) -> None:
        self._meter.count_wrong_digest(route.upstream)
        self._failed(route, "digest", str(WrongDigestError()))

    def _failed(self, route: Route, kind: str, cause: str) -> None:
        self._meter.events["origin_errors"] += 1
        upstream = route.upstream
        logged_at, unlogged = self._logged.get((upstream.name, kind), (-inf, 0))
        if (now := time.monotonic()) < logged_at + LOG_INTERVAL_S:
            self._logged[upstream.name, kind] = logged_at, unlogged + 1
            return
        self._logged[upstream.name, kind] = now, 0
        more = f" (and {unlogged:,} more like it)" if unlogged else ""
        if kind == aiohttp.ClientConnectorCertificateError.__name__:
            options = "--origin-ca-file and --origin-host" if upstream.is_origin else "ca_file"
            cause += f"; see {options}"
        who = "the origin" if upstream.is_origin else f"upstream {upstream.name}"
        path = route.label.partition("?")[0]  # A query may hold a secret.
        log.warning("%s failed for %.200r: %s%s", who, path, cause, more)


def _after_redirects(route: Route, head: Head, reply: Reply) -> Head:
    if messages.is_login_page(route, head, private_redirect=reply.private_redirect):
        return replace(head, shareable=False, uncacheable=NotStored.LOGIN)
    if route.rule.immutable and not route.is_rewritten:
        return head
    origin, target = reply.place  # The query of a signed link must not be kept.
    return replace(head, base_url=origin.url + target.partition("?")[0])


def _path_of(url: str | None) -> str | None:
    parts = urls.split(url) if url else None
    return parts[1] if parts else None


def _with_reason(head: Head, response: aiohttp.ClientResponse) -> Head:
    """Keep the phrase of the status line, if it is unusual."""
    reason = response.reason or ""
    unusual = reason != USUAL_REASONS.get(head.status, "")
    if unusual and reason.isascii() and reason.isprintable():
        return replace(head, reason=reason)
    return head


def _same_object(route: Route, old: Head, new: Head) -> bool:
    """An origin may answer a range with the whole, so a 200 can follow a 206."""
    if new.status != old.status and (old.status, new.status) != (206, 200):
        return False
    if route.rule.immutable:  # It may have come from another mirror, with other validators.
        return new.get("content-encoding") == old.get("content-encoding")
    return all(new.get(name) == old.get(name) for name in _SAME_OBJECT)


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
        why = explain_strict_refusal(error.certificate_error) or why
        return f"its TLS certificate was not accepted: {why}"
    if isinstance(error, aiohttp.ClientProxyConnectionError):
        return f"cannot connect to --outbound-proxy: {error.os_error}"
    if isinstance(error, aiohttp.ClientHttpProxyError):
        return f"--outbound-proxy answered {error.status}"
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
