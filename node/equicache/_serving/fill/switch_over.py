"""A fetch of a whole object goes on in slices, once it comes to one that the node has.

A download manager begins with a plain GET, and then asks for the later parts by ranges. Without
this, the first fetch would bring all those parts again.
"""

import contextlib
from collections.abc import AsyncGenerator
from functools import partial

from equicache._serving.fill.fetch import Fetch
from equicache._serving.fill.in_flight import InFlight
from equicache._serving.fill.slice_fetch import Version
from equicache._serving.fill.slice_fetcher import SliceFetcher
from equicache._serving.fill.slice_reader import SliceReader
from equicache._serving.http import requests
from equicache._serving.http.slices import SLICE_BYTES
from equicache._serving.routing.messages import expected_digest
from equicache._serving.upstream.digest_check import checked
from equicache._serving.upstream.response import Progress, UpstreamResponse, between


async def until_slices(
    fetcher: SliceFetcher, in_flight: InFlight, fetch: Fetch, response: UpstreamResponse
) -> AsyncGenerator[bytes]:
    """Yield the body for a fetch's buffer."""
    offset, version = 0, None
    async for chunk in response.chunks:
        to_border = -offset % SLICE_BYTES
        if to_border < len(chunk) and (version := _has_slice(fetcher, fetch, offset + to_border)):
            offset += to_border
            if to_border:
                yield chunk[:to_border]
            break
        offset += len(chunk)
        yield chunk
    if version is None:
        return
    await response.close()
    fetcher.accounting.cut_short(fetch, offset)

    reader = SliceReader(fetcher, in_flight, version)
    rest = reader.read(offset, None)
    if expected_digest(fetch.route, version.head):  # The response took its check with it.
        whole = _after_the_buffer(fetch, offset, rest)
        on_wrong = partial(fetcher.drop_wrong, version)
        rest = between(checked(fetch.route, version.head, whole, on_wrong), offset, None)
    async with contextlib.aclosing(rest):
        async for chunk in rest:
            fetch.has_unverified_slices = reader.unverified
            yield chunk


def _has_slice(fetcher: SliceFetcher, fetch: Fetch, offset: int) -> Version | None:
    """Return the fetch's version, if the slice at this offset is stored or on its way."""
    outline = fetcher.store.find_outline(fetch.key, fetch.headers)
    if outline is None or fetch.head is None or not fetch.body.storing:
        return None
    if not fetcher.sources.marks.may_slice(fetch.key):  # The origin may refuse the other slices.
        return None
    version = Version(
        fetch.route, requests.for_everyone(fetch.headers), outline, fetch.head.body_size
    )
    return version if version.is_of(fetch.head) and fetcher.has(version, offset) else None


async def _after_the_buffer(
    fetch: Fetch, received: int, rest: AsyncGenerator[bytes]
) -> AsyncGenerator[bytes]:
    def lost(_: Progress) -> AsyncGenerator[bytes]:
        raise ConnectionError("the start of the body is no longer here")

    async with contextlib.aclosing(rest):
        if received:
            with fetch.body.reader() as reader:
                async for chunk in fetch.body.read(reader, lost, 0, received):
                    yield chunk
        async for chunk in rest:
            yield chunk
