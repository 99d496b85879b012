"""Writes a response to a client: as it came, as a range, or as "not modified"."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import AsyncGenerator, Callable
from functools import partial
from urllib.parse import quote

from aiohttp import web
from aiohttp.http import StreamWriter
from multidict import CIMultiDict

from equicache._serving.http.cacheability import USUAL_REASONS
from equicache._serving.http.fields import MAX_SECONDS
from equicache._serving.http.head import Head
from equicache._serving.storage.rows import Stored
from equicache._serving.storage.store import Store
from equicache._serving.upstream.origin_client import FAILURES

CLIENT_WRITE_S = 60.0
Body = Callable[[int, int | None], AsyncGenerator[bytes]]  # from an offset to another, or the end
Sent = tuple[web.StreamResponse, int]  # and the bytes of its body


class _Verbatim(web.StreamResponse):
    """aiohttp would make up a content type and a server where the origin gave none."""

    async def _prepare_headers(self) -> None:
        absent = [name for name in ("Content-Type", "Server") if name not in self.headers]
        await super()._prepare_headers()
        for name in absent:
            self.headers.popall(name, None)


def serialised(head: Head, headers: CIMultiDict[str], body: bytes) -> bytes:
    """A whole response, to be sent again and again on HTTP/1.1 connections that stay open."""
    lines = [f"HTTP/1.1 {head.status} {head.reason or USUAL_REASONS.get(head.status, '')}"]
    lines += [] if head.status == 204 else [f"Content-Length: {len(body)}"]
    lines += [" ".join(f"{name}: {value}".splitlines()) for name, value in headers.items()]
    return "\r\n".join([*lines, "", ""]).encode() + body


def cache_name(node: str) -> str:
    """Return a node's name as a string of RFC 8941, for Cache-Status."""
    return '"' + quote(node, safe=" !$&'()*:@") + '"'


def aged(head: Head, now: float) -> CIMultiDict[str]:
    headers = CIMultiDict(head.headers)
    headers["Age"] = str(min(MAX_SECONDS, max(0, int(now - head.born))))
    return headers


async def send(
    request: web.BaseRequest, head: Head, headers: CIMultiDict[str], body: Body, *, adapt: bool
) -> Sent:
    """Only with `adapt` are the client's conditions and range applied."""
    status, reason, start, end = head.status, head.reason, 0, None
    length = head.length
    if adapt and head.unchanged_for(request.headers):
        status, reason = 304, None
    elif adapt and request.method == "GET" and (span := head.span(request.headers)):
        start, end = span
        if start == end:
            kept = {n: v for n, v in headers.items() if n.startswith(("Cache-Status", "Equicache"))}
            return web.Response(
                status=416, headers={**kept, "Content-Range": f"bytes */{length}"}
            ), 0
        headers["Content-Range"] = f"bytes {start}-{end - 1}/{length}"
        status, reason, length = 206, None, end - start
    response, written = _Verbatim(status=status, reason=reason, headers=headers), 0
    has_body = status not in (204, 304)
    if has_body and length is not None:
        response.content_length = length
    elif has_body and request.version < (1, 1):
        response.force_close()  # Nothing else can mark the body's end.
    try:
        await response.prepare(request)
        writer, connection = request.writer, request.protocol
        assert isinstance(writer, StreamWriter)
        if has_body and request.method != "HEAD":
            async with contextlib.aclosing(body(start, end)) as chunks:
                async for chunk in chunks:
                    await writer.write(chunk, drain=False)
                    if connection.writing_paused:  # A timer costs more than most writes.
                        async with asyncio.timeout(CLIENT_WRITE_S):
                            await writer.drain()
                    written += len(chunk)
    except FAILURES:
        _break_off(request, reset=length is None and request.version < (1, 1))
    return response, written


async def send_stored(
    request: web.BaseRequest,
    store: Store,
    stored: Stored,
    headers: CIMultiDict[str],
    *,
    look_first: bool = True,
) -> Sent | None:
    """Return None, having sent nothing, if the body cannot be read. See `Bodies.open`."""
    if (small := stored.body) is not None:

        async def from_memory(start: int, end: int | None) -> AsyncGenerator[bytes]:
            yield small[start:end]

        return await send(request, stored.head, headers, from_memory, adapt=True)
    if (file := await store.bodies.open(stored, look_first=look_first)) is None:
        return None
    with file:
        body = partial(store.bodies.stream, stored, file)
        return await send(request, stored.head, headers, body, adapt=True)


def refuse(status: int, text: str, status_line: str) -> Sent:
    headers = {"Cache-Status": status_line, "Cache-Control": "no-store"}
    return web.Response(status=status, text=text + "\n", headers=headers), 0


def _break_off(request: web.BaseRequest, *, reset: bool) -> None:
    """Only a broken connection tells the client. Where a close would mean "done", reset it."""
    if (transport := request.transport) is not None:
        if reset:
            with contextlib.suppress(OSError, AttributeError):
                linger = struct.pack("ii", 1, 0)
                transport.get_extra_info("socket").setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, linger
                )
        transport.abort()
