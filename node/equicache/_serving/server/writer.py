"""Writes a response to a client or a peer: whole, as ranges, or as "not modified"."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import AsyncGenerator, Awaitable, Callable
from functools import partial

from aiohttp import web
from aiohttp.http import StreamWriter
from msgspec import Struct
from multidict import CIMultiDict

from equicache._serving.http import ranges
from equicache._serving.http.digests import drop_checksums
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.head import Head
from equicache._serving.server.multipart import Multipart
from equicache._serving.storage.bodies import BodyReader
from equicache._serving.upstream.response import Body
from equicache._serving.upstream.session import FAILURES

CLIENT_WRITE_S = 60.0


class Sent(Struct, frozen=True):
    """A response for aiohttp to finish, and how many bytes of the object it has carried."""

    response: web.StreamResponse
    size: int = 0
    pointer: Head | None = None  # Nothing has been sent: the client wants what this points to.


Send = Callable[..., Awaitable[Sent]]  # `send`, or a function with the same parameters


class _Verbatim(web.StreamResponse):
    """aiohttp would make up a content type and a server where the origin gave none."""

    async def _prepare_headers(self) -> None:
        absent = [name for name in ("Content-Type", "Server") if name not in self.headers]
        await super()._prepare_headers()
        for name in absent:
            self.headers.popall(name, None)


async def send(
    request: web.BaseRequest, head: Head, headers: CIMultiDict[str], body: Body, *, like_a_hit: bool
) -> Sent:
    """With `like_a_hit`, the client's conditions and range are applied to the response."""
    status, reason, length = head.status, head.reason, head.length
    start, end = 0, None
    spans = head.spans(request.headers) if like_a_hit and request.method == "GET" else None
    if like_a_hit and head.unchanged_for(request.headers):
        status, reason = 304, None
    elif spans == []:
        return _unsatisfiable(head, headers)
    elif spans and len(spans) == 1:
        start, end = spans[0]
        headers["Content-Range"] = ranges.content_range(spans[0], length)
        status, reason, length = 206, None, end - start
    elif spans:
        parts = Multipart(head, spans, body)
        headers["Content-Type"] = parts.content_type
        status, reason, length, body = 206, None, parts.length, parts.body
    if status == 304 or length != head.length:
        drop_checksums(headers)
    elif like_a_hit and request.method == "HEAD":  # S3 states the object's, if it is asked to.
        drop_checksums(headers, keep_s3="x-amz-checksum-mode" in request.headers)
    response = _Verbatim(status=status, reason=reason, headers=headers)
    has_body = status not in (204, 304)
    # HTTP/1.0 has no chunks, so only a close can mark the end of a body of unknown length.
    ends_with_close = length is None and request.version < (1, 1)
    if has_body and length is not None:
        response.content_length = length
    elif has_body and ends_with_close:
        response.force_close()
    close_if_upload_refused(request, response)
    written = 0
    try:
        await response.prepare(request)
        writer, connection = request.writer, request.protocol
        assert isinstance(writer, StreamWriter)
        if has_body and request.method != "HEAD":
            async with contextlib.aclosing(body(start, end)) as chunks:
                async for chunk in chunks:
                    await writer.write(chunk, drain=False)
                    # A timer costs more than most writes, so there is one only for a real wait.
                    if connection.writing_paused:
                        async with asyncio.timeout(CLIENT_WRITE_S):
                            await writer.drain()
                    written += len(chunk)
    except FAILURES:
        _break_off(request, reset=ends_with_close)
    return Sent(response, written)


async def send_entry(
    request: web.BaseRequest,
    bodies: BodyReader,
    entry: CacheEntry,
    headers: CIMultiDict[str],
    *,
    check_first: bool = True,
    send: Send = send,
) -> Sent | None:
    """Return None, having sent nothing, if the body cannot be read. See `BodyReader.open`."""
    if entry.body is not None:
        body = partial(_from_memory, entry.body)
        return await send(request, entry.head, headers, body, like_a_hit=True)
    if (file := await bodies.open(entry, check_first=check_first)) is None:
        return None
    with file:
        body = partial(bodies.stream, entry, file)
        return await send(request, entry.head, headers, body, like_a_hit=True)


def close_if_upload_refused(request: web.BaseRequest, response: web.StreamResponse) -> None:
    """A client that awaits 100 may now send its body or not, so nothing can follow on the line."""
    if "Expect" in request.headers and not request.content.is_eof():
        response.force_close()


def error_response(status: int, text: str, cache_status: str) -> Sent:
    headers = {"Cache-Status": cache_status, "Cache-Control": "no-store"}
    return Sent(web.Response(status=status, text=text + "\n", headers=headers))


async def _from_memory(body: bytes, start: int, end: int | None) -> AsyncGenerator[bytes]:
    yield body[start:end]


def _unsatisfiable(head: Head, headers: CIMultiDict[str]) -> Sent:
    """Answer 416, with none of the headers that describe the object."""
    kept = {n: value for n, value in headers.items() if n.startswith(("Cache-Status", "Equicache"))}
    kept["Content-Range"] = f"bytes */{head.length}"
    return Sent(web.Response(status=416, headers=kept))


def _break_off(request: web.BaseRequest, *, reset: bool) -> None:
    """Once the head is out, only a broken connection can tell the client of a failure.

    Where a close would mean that the body is complete, it takes a TCP reset.
    """
    if (transport := request.transport) is not None:
        if reset:
            with contextlib.suppress(OSError, AttributeError):  # The socket may be gone already.
                linger_for_zero_seconds = struct.pack("ii", 1, 0)
                transport.get_extra_info("socket").setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, linger_for_zero_seconds
                )
        transport.abort()
