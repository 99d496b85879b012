"""Checks a body against the digest in its name, as it arrives."""

import contextlib
import hashlib
from collections.abc import AsyncGenerator, Callable

from equicache._cache.peers.verification import Digest
from equicache._serving.http.head import Head
from equicache._serving.routing.messages import expected_digest
from equicache._serving.routing.route import Route


class WrongDigestError(ValueError):
    """A body is not the one that was asked for."""

    def __init__(self) -> None:
        super().__init__("its body does not have the digest that it should")


def checked(
    route: Route, head: Head, chunks: AsyncGenerator[bytes], on_wrong: Callable[[], None]
) -> AsyncGenerator[bytes]:
    """Return the body, which raises WrongDigestError in place of its end if it is wrong.

    So a wrong body is never stored, and each reader sees it break off. An empty body has no end to
    withhold, so for that one the error is raised here.
    """
    digest = expected_digest(route, head)
    if digest is None or head.status >= 300 or head.is_encoded:
        return chunks
    if head.status == 206 and head.fragment() != (0, head.length):
        return chunks
    if head.length == 0 and hashlib.new(digest.algorithm).digest() != digest.value:
        on_wrong()
        raise WrongDigestError
    return _checked(chunks, digest, head.length, on_wrong)


async def _checked(
    chunks: AsyncGenerator[bytes], digest: Digest, length: int | None, on_wrong: Callable[[], None]
) -> AsyncGenerator[bytes]:
    hashed, received, last = hashlib.new(digest.algorithm), 0, b""
    async with contextlib.aclosing(chunks):
        async for chunk in chunks:
            hashed.update(chunk)
            received += len(chunk)
            if received == length:  # With this chunk, a client would take the body for complete.
                last = chunk
            else:
                yield chunk
    if hashed.digest() != digest.value:
        on_wrong()
        raise WrongDigestError
    if last:
        yield last
