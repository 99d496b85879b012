"""Goes on with a body that has broken off at the origin, so that its readers do not notice."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable

from equicache._cache.peers.verification import Digest
from equicache._serving.http import requests, slices
from equicache._serving.http.decision import is_outage
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.upstream.response import UpstreamResponse, between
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
    fruitless = 0  # attempts since the last one that brought a byte
    for _ in range(MAX_RESUMES):
        await asyncio.sleep(PAUSES_S[fruitless])
        response, before = None, start
        try:
            response = await ask(request_for(headers, head, digest, start, end))
            offset = _start_of(response.head, head, digest, start)
            length = None if end is None else end - offset
            async for chunk in between(response.chunks, start - offset, length):
                start += len(chunk)
                yield chunk
            if start < (end or response.head.object_size):
                raise ConnectionError("the origin has sent too little")
        except OtherVersionError:
            raise
        except FAILURES:
            fruitless = 0 if start > before else fruitless + 1
            ignores_ranges = response is not None and response.head.status == 200
            if fruitless == len(PAUSES_S) or ignores_ranges:  # Each try would cost a whole body.
                raise
        else:
            return
        finally:
            if response is not None:
                await response.close()
    raise ConnectionError(f"the body broke off {MAX_RESUMES} times")


def _start_of(answer: Head, head: Head, digest: Digest | None, wanted: int) -> int:
    """Return where in the object an answer's body starts."""
    if is_outage(answer.status):
        raise ConnectionError(f"the origin answered {answer.status}")
    start, _ = answer.fragment() or (0, None)
    if not slices.same_bytes(head, answer, digest) or start > wanted:
        raise OtherVersionError
    return start
