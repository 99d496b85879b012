"""Several ranges in one body: multipart/byteranges (RFC 9110, 14.6)."""

import contextlib
import secrets
from collections.abc import AsyncGenerator

from equicache._serving.http import ranges
from equicache._serving.http.head import Head
from equicache._serving.http.ranges import Span
from equicache._serving.upstream.response import Body


class Multipart:
    """Frames the ranges of one response."""

    def __init__(self, head: Head, spans: list[Span], whole: Body) -> None:
        boundary = secrets.token_hex(16)
        self.content_type = f"multipart/byteranges; boundary={boundary}"
        self._spans, self._whole = spans, whole
        self._heads = [_part_head(boundary, head, span) for span in spans]
        self._ending = f"\r\n--{boundary}--\r\n".encode()
        self.length = sum(map(len, self._heads)) + ranges.size_of(spans) + len(self._ending)

    async def body(self, _start: int, _end: int | None) -> AsyncGenerator[bytes]:
        for part_head, span in zip(self._heads, self._spans, strict=True):
            yield part_head
            async with contextlib.aclosing(self._whole(*span)) as chunks:
                async for chunk in chunks:
                    yield chunk
        yield self._ending


def _part_head(boundary: str, head: Head, span: Span) -> bytes:
    lines = ["", f"--{boundary}"]
    if content_type := head.get("content-type"):
        lines.append(f"Content-Type: {content_type}")
    lines.append(f"Content-Range: {ranges.content_range(span, head.length)}")
    return "\r\n".join([*lines, "", ""]).encode()
