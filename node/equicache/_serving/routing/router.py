"""Finds the route for what a client asks, and for an object that the owner names."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from equicache._serving.http.key import CacheKey
from equicache._serving.routing import registry, urls
from equicache._serving.routing.route import UNSHARED, Route, origin_route, upstream_route
from equicache._serving.routing.upstream import Place, Upstream

MAX_TARGET_BYTES = 16_000
_MAX_NAME_BYTES = MAX_TARGET_BYTES - 100  # A peer must be able to take a name as a target.


class Router(ABC):
    """What differs between a node with `--origin` and one with `--upstreams`."""

    upstreams: Sequence[Upstream]
    identity: str  # what members must agree on, and what a stored object belongs to
    description: str  # for the log
    refusal: str  # for a client whose request has no route

    @abstractmethod
    def route(self, target: str) -> Route | None:
        """Return the route for the target in a request line, or None if it is not ours to serve."""

    @abstractmethod
    def route_for_label(self, label: str) -> Route | None:
        """Likewise for an object as users name it, which in injected demand can be any text."""

    @abstractmethod
    def key_for_peer(self, target: str) -> CacheKey | None:
        """Return the key that a peer asks for, or None if it may not. See `Route.peer_target`."""


class OriginRouter(Router):
    """`--origin`: every path is the origin's."""

    refusal = "This cache serves one origin: ask for a path of it."

    def __init__(self, upstream: Upstream) -> None:
        self._upstream, self.upstreams = upstream, [upstream]
        self.identity = self.description = upstream.origin.identity

    def route(self, target: str) -> Route | None:
        own = self._upstream.origin.target_for(target)
        return None if own is None else origin_route(self._upstream, own)

    def route_for_label(self, label: str) -> Route | None:
        return self.route(label) if label.startswith("/") and " " not in label else None

    def key_for_peer(self, target: str) -> CacheKey | None:
        return CacheKey.from_name(target)


class UpstreamsRouter(Router):
    """`--upstreams`: a path starts with an upstream's name. docs/upstreams.md has the routes."""

    identity = "upstreams"  # Members need not list the same ones.
    refusal = (
        "This is not inside any upstream of this cache. The page at / lists them. "
        "For ?ns=HOST, an oci upstream must have that host in its url or mirror_of."
    )

    def __init__(self, upstreams: Sequence[Upstream]) -> None:
        self.upstreams = upstreams
        self.description = ", ".join(upstream.name for upstream in upstreams)
        self.registries = [upstream for upstream in upstreams if upstream.kind.is_registry]
        self._unshared = [upstream for upstream in upstreams if not upstream.share]
        self._by_name = {upstream.name: upstream for upstream in upstreams}
        # A URL that is inside two upstreams belongs to the inner one.
        self._inner_first = sorted(upstreams, key=lambda upstream: -len(upstream.origin.prefix))

    def route(self, target: str) -> Route | None:
        if not target.startswith("/"):  # The client uses the node as its proxy.
            return self.route_for_label(target)
        if target.startswith(registry.ROOT):
            found = registry.find(self.registries, target)
            return None if found is None else self._route(found[0], found[0].origin.url + found[1])
        path, question_mark, query = target.partition("?")
        name, _, rest = path[1:].partition("/")
        if (upstream := self._by_name.get(name)) is None:
            return None
        return self._route(upstream, upstream.url_at(f"/{rest}{question_mark}{query}"))

    def route_for_label(self, label: str) -> Route | None:
        routes = self.routes_for_url(label)
        return routes[0] if routes else None

    def routes_for_url(self, url: str) -> list[Route]:
        """Return every route to a URL. Those inside an upstream's `url` come before its `hosts`."""
        routes = [route for upstream in self._inner_first if (route := self._route(upstream, url))]
        return sorted(routes, key=lambda route: route.origin is not route.upstream.origin)

    def key_for_peer(self, target: str) -> CacheKey | None:
        name = target.removeprefix("/")
        return None if name.startswith(UNSHARED) else CacheKey.from_name(name)

    def _route(self, upstream: Upstream, url: str) -> Route | None:
        if " " in url or "#" in url or (place := upstream.locate(url)) is None:
            return None
        route = upstream_route(upstream, place, shared=self._is_shared(upstream, place))
        return route if len(route.key.name.encode()) <= _MAX_NAME_BYTES else None

    def _is_shared(self, upstream: Upstream, place: Place) -> bool:
        """An unshared upstream may lie within another's `url` or `hosts`, and stays unshared."""
        origin, target = place
        url = origin.url + urls.normal_path(target)
        for other in self._unshared:
            is_inner = origin is not upstream.origin or len(other.origin.url) > len(origin.url)
            if is_inner and url.startswith(f"{other.origin.url}/"):
                return False
        return upstream.share
