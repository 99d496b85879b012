"""Gives a client a response in the node's own terms: its Cache-Status, and links to the node."""

from functools import partial

from aiohttp import web
from msgspec import Struct
from multidict import CIMultiDict

from equicache._serving.http import decision, responses
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.head import Head
from equicache._serving.metrics import Meter
from equicache._serving.routing import pointers
from equicache._serving.routing.links import Links
from equicache._serving.routing.route import Route
from equicache._serving.server import pages, writer
from equicache._serving.server.writer import Sent
from equicache._serving.storage.bodies import BodyReader
from equicache._serving.upstream.response import Body


class Request(Struct, frozen=True):
    """A client's request, with what is worked out from it once."""

    raw: web.BaseRequest
    route: Route
    headers: CIMultiDict[str]  # as the origin would get them
    withholds_credentials: bool = False  # They are sent only if the upstream refuses without.
    pointer: Head | None = None  # that has led to this route


class NeedsCredentialsError(Exception):
    """The upstream has refused a request whose credentials were withheld. Nothing has been sent."""


class Responder:
    """Every response from the store, a peer or the origin leaves through here."""

    def __init__(self, bodies: BodyReader, meter: Meter) -> None:
        self._bodies, self._meter = bodies, meter

    async def send_entry(
        self, request: Request, entry: CacheEntry, status: str, now: float
    ) -> Sent | None:
        """Return None, having sent nothing, if the body cannot be read."""
        headers = responses.for_client(entry.head, status, now)
        send = self._prepare(request, entry.head, headers)
        return await writer.send_entry(request.raw, self._bodies, entry, headers, send=send)

    async def relay(
        self, request: Request, head: Head, body: Body, status: str, now: float | None
    ) -> Sent:
        """With `now` it is sent like a hit: with its Age, and by the client's conditions."""
        headers = responses.for_client(head, status, now)
        send = self._prepare(request, head, headers)
        return await send(request.raw, head, headers, body, like_a_hit=now is not None)

    def _prepare(self, request: Request, head: Head, headers: CIMultiDict[str]) -> writer.Send:
        """Rewrite the links in the headers, and return the function that sends this response."""
        route, raw = request.route, request.raw
        if route.upstream.is_origin:
            if "Location" in headers:
                headers["Location"] = route.origin.for_client(headers["Location"], route.target)
            return writer.send
        if request.withholds_credentials and decision.is_refusal(head):
            raise NeedsCredentialsError
        if request.pointer is not None:
            if head.status < 400:
                headers.update(pointers.file_headers(request.pointer))
        elif pointers.is_pointer(head):
            return _send_for_pointer
        node_url = pages.node_url(raw) if raw.raw_path.startswith("/") else None
        on_unlisted = partial(self._meter.note_unlisted, route.upstream, "a link")
        links = Links(route.upstream, head.base_url or route.url, node_url, on_unlisted)
        links.rewrite_headers(headers)
        if route.is_rewritten and raw.method in ("GET", "HEAD"):
            return partial(pages.send, route, links)
        return writer.send


async def _send_for_pointer(
    raw: web.BaseRequest, pointer: Head, headers: CIMultiDict[str], body: Body, *, like_a_hit: bool
) -> Sent:
    """A pointer can answer a HEAD. For a GET, the gateway must go on to the file."""
    if raw.method != "HEAD":
        return Sent(web.Response(status=502), pointer=pointer)  # The file's takes its place.
    head = pointers.file_head(pointer)
    own = CIMultiDict(head.headers)
    own.update((name, headers[name]) for name in ("Cache-Status", "Age") if name in headers)
    return await writer.send(raw, head, own, body, like_a_hit=False)
