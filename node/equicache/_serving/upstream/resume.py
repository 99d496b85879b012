"""Goes on with a body that has broken off at the origin, so that its readers do not notice."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable

from equicache._cache.peers.verification import Digest
from equicache._serving.http import requests, slices
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.upstream.response import UpstreamResponse, cut
from equicache._serving.upstream.session import FAILURES

PAUSES_S = (0.0, 0.25, 1.0)  # before each attempt, until one brings a byte
MAX_RESUMES = 64  # of one body

Ask = Callable[[Headers], Awaitable[UpstreamResponse]]


class OtherVersionError(ValueError):
    """The origin no longer has the version that the first bytes are of."""

    def __init__(self) -> None:
        super().__init__("the object has changed")


def request_for(
    headers: Headers, head: Head, digest: Digest | None, start: int, end: int | None
) -> Headers:
    """A name with a digest needs no If-Range, and its head may be another mirror's."""
    return requests.for_part(headers, None if digest else head.strong_validator, start, end)


async def resumed(
    ask: Ask, headers: Headers, head: Head, digest: Digest | None, start: int, end: int | None
) -> AsyncGenerator[bytes]:
    """Yield these bytes of the version that `head` is of. Raises one of FAILURES."""
    failures = 0  # since the last byte
    for _ in range(MAX_RESUMES):
        await asyncio.sleep(PAUSES_S[failures])
        response = None
        try:
            response = await ask(request_for(headers, head, digest, start, end))
            offset = _start_of(response.head, head, digest, start)
            length = response.head.object_size or None
            async for chunk in response.chunks:
                if wanted := cut(chunk, offset, start, end):
                    start, failures = start + len(wanted), -1
                    yield wanted
                offset += len(chunk)
                if start == end != length:  # At the object's end, the connection can be kept.
                    return
            if start != (end or length or start):
                raise ConnectionError("the origin has sent too little")
        except OtherVersionError:
            raise
        except FAILURES:
            failures += 1
            # An origin without ranges would send all that has been read a third time.
            if failures == len(PAUSES_S) or (response and response.head.status == 200):
                raise
        else:
            return
        finally:
            if response is not None:
                await response.close()
    raise ConnectionError(f"the body broke off {MAX_RESUMES} times")


def _start_of(answer: Head, head: Head, digest: Digest | None, wanted: int) -> int:
    """Return where in the object an answer's body starts."""
    if answer.status >= 500:
        raise ConnectionError(f"the origin answered {answer.status}")
    start, _ = answer.fragment() or (0, None)
    if not slices.same_bytes(head, answer, digest) or start > wanted:
        raise OtherVersionError
    return start
