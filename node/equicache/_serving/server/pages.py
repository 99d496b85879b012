"""Sends an index page with its links rewritten. `routing/links.py` does the rewriting."""

import asyncio
import contextlib
import logging
import re
import zlib
from collections.abc import AsyncGenerator, Iterator

import xxhash
from aiohttp import web
from msgspec.structs import replace
from multidict import CIMultiDict

from equicache._model.hosts import join_address
from equicache._serving.http import requests
from equicache._serving.http.head import Head
from equicache._serving.routing import urls
from equicache._serving.routing.links import Links, PageRewriter
from equicache._serving.routing.route import Route
from equicache._serving.server import writer
from equicache._serving.server.writer import Sent
from equicache._serving.upstream.response import Body

log = logging.getLogger("equicache")

MAX_PAGE_BYTES = 2**28  # once decoded
STEP_BYTES = 2**16  # that are rewritten at a time, before other requests get their turn
_GZIP = zlib.MAX_WBITS | 16
# These describe the upstream's bytes, and would be untrue of the new ones.
_OF_THE_OLD_BYTES = re.compile(
    r"content-encoding|accept-ranges|etag|last-modified|.*(digest|md5|checksum|hash).*", re.I
)


def node_url(request: web.BaseRequest) -> str:
    """Return the node's URL as this client knows it. A proxy in front may have ended its TLS."""
    is_secure = request.secure or request.headers.get("X-Forwarded-Proto") == "https"
    scheme = "https" if is_secure else "http"
    parts = urls.split(f"{scheme}://{request.headers.get('Host', '')}")
    if parts is not None and parts[1] == "/":
        return parts[0]
    host, port, *_ = request.get_extra_info("sockname") or ("localhost", 80)
    return f"{scheme}://{join_address(host, port)}"


async def send(
    route: Route,
    links: Links,
    request: web.BaseRequest,
    head: Head,
    headers: CIMultiDict[str],
    body: Body,
    *,
    like_a_hit: bool,
) -> Sent:
    """Like `writer.send`. The node asked for gzip, which the client may not take, so it decodes."""
    is_gzip = (head.get("content-encoding") or "").lower() == "gzip"
    rewriter = None
    if head.status == 200 and (is_gzip or not head.is_encoded):
        is_folder = route.label.partition("?")[0].endswith("/")
        content_type = head.get("content-type") or ("text/html" if is_folder else "")
        rewriter = PageRewriter.for_type(content_type, route.upstream.kind, links)
    if rewriter is None and not is_gzip:
        return await writer.send(request, head, headers, body, like_a_hit=like_a_hit)

    headers = requests.without(headers, *filter(_OF_THE_OLD_BYTES.fullmatch, headers))
    if head.has_validator:
        # A client's copy is also outdated when the owner has listed another host.
        inputs = (head.get("etag"), head.get("last-modified"), route.upstream.hosts)
        headers["ETag"] = f'W/"{xxhash.xxh3_64_hexdigest(ascii(inputs).encode())}"'
    new_head = replace(head, length=None, headers=list(headers.items()))

    def new_body(_start: int, _end: int | None) -> AsyncGenerator[bytes]:
        return _rewritten(route, body(0, None), rewriter, is_gzip=is_gzip)

    return await writer.send(request, new_head, headers, new_body, like_a_hit=True)


async def _rewritten(
    route: Route, chunks: AsyncGenerator[bytes], rewriter: PageRewriter | None, *, is_gzip: bool
) -> AsyncGenerator[bytes]:
    decoder, size = _Gunzip() if is_gzip else None, 0
    async with contextlib.aclosing(chunks):
        async for chunk in chunks:
            for piece in decoder.pieces(chunk) if decoder else _pieces(chunk):
                size += len(piece)
                if size > MAX_PAGE_BYTES:
                    path = route.label.partition("?")[0]
                    log.warning("%.200r is above the limit of %d bytes", path, MAX_PAGE_BYTES)
                    raise ValueError("the page is too large")
                if ready := rewriter.feed(piece) if rewriter else piece:
                    yield ready
                await asyncio.sleep(0)
    if decoder and not decoder.is_complete:
        raise ValueError("the compressed page is cut short")
    if rewriter and (ready := rewriter.feed(b"", is_last=True)):
        yield ready


def _pieces(chunk: bytes) -> Iterator[bytes]:
    for start in range(0, len(chunk), STEP_BYTES):
        yield chunk[start : start + STEP_BYTES]


class _Gunzip:
    """Decodes gzip in bounded steps, however well it is compressed."""

    def __init__(self) -> None:
        self._member = zlib.decompressobj(_GZIP)
        self.is_complete = True

    def pieces(self, data: bytes) -> Iterator[bytes]:
        """Raises ValueError if the data is not gzip."""
        piece = b""
        while data or (len(piece) == STEP_BYTES and not self.is_complete):
            if self._member.eof:  # Several members may follow each other.
                self._member = zlib.decompressobj(_GZIP)
            try:
                piece = self._member.decompress(data, STEP_BYTES)
            except zlib.error:
                raise ValueError("the page is not valid gzip") from None
            self.is_complete = self._member.eof
            data = self._member.unused_data if self.is_complete else self._member.unconsumed_tail
            yield piece
