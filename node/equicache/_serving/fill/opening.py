"""The *opening* request: the first for a range of an object, which asks for a slice instead."""

from collections.abc import Awaitable, Callable

from equicache._serving.fill.fetch import Fetch
from equicache._serving.http import requests, slices
from equicache._serving.http.cacheability import as_whole
from equicache._serving.http.fields import Headers
from equicache._serving.upstream.response import UpstreamResponse

Ask = Callable[[Headers], Awaitable[UpstreamResponse | None]]


async def ask_for(
    opening: str | None, fetch: Fetch, ask: Ask, on_unsliceable: Callable[[], None]
) -> UpstreamResponse | None:
    """Ask for the `opening` range. Without one, or if that is of no use, ask as the client has."""
    if opening is None:
        return await ask(fetch.headers)
    request = requests.without(fetch.headers, *requests.RANGES, *requests.CONDITIONS)
    request["Range"] = opening
    if (response := await ask(request)) is None:
        return None
    head = response.head
    response.is_opening = True
    response.shows_outline = head.status == 206 and slices.can_slice(head, fetch.route.digest)
    if response.shows_outline or as_whole(head).status not in (206, 416):
        return response
    if head.status == 206 and (not head.shareable or head.object_size > slices.SLICE_BYTES):
        on_unsliceable()
    if opening == fetch.headers.get("Range") and not requests.is_conditional(fetch.headers):
        return response
    await response.close()
    return await ask(fetch.headers)
