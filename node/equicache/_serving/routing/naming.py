"""Under `--upstreams`, users name objects by URL. This finds their names in the store."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

from msgspec.structs import replace

from equicache._cache.naming import Naming, Purged
from equicache._model.demand import Demand
from equicache._model.rules import Entry
from equicache._serving.http.head import Head
from equicache._serving.routing import pointers, urls
from equicache._serving.routing.route import UNSHARED, Route, is_digest_name, unshared_namespace
from equicache._serving.routing.router import UpstreamsRouter
from equicache._wire.messages import WHOLE_URL

# Of one purge. Many more would push other invalidations out of the peers' histories.
MAX_RENAMED = 4096


class UrlNaming(Naming):
    """See `route.py` for the names."""

    by_url = True

    def __init__(self, router: UpstreamsRouter) -> None:
        super().__init__()
        self._router = router
        self.stored_head: Callable[[str], Head | None] = lambda name: None  # The service sets it.
        self._unshared = [upstream for upstream in router.upstreams if not upstream.share]

    def name_of(self, label: str) -> str:
        route = self._router.route_for_label(label)
        return label if route is None else route.key.name

    def may_point(self, label: str) -> bool:
        route = self._router.route_for_label(label)
        return route is not None and route.may_point

    def entry(self, entry: Entry) -> Entry:
        # One URL may have a name under each upstream that leads to it.
        banned = [route.key.name for url in entry.blacklist for route in self._routes(url)]
        permanent = tuple(map(self.name_of, entry.permanent))
        return replace(entry, permanent=permanent, blacklist=tuple(banned))

    def demand(self, demand: Demand) -> Demand:
        return dataclasses.replace(demand, names=[*map(self.name_of, demand.names)])

    def for_the_game(self, entry: Entry, demand: Demand) -> Entry:
        labels = filter(self._may_be_unshared, [*entry.permanent, *demand.names])
        hidden = {label for label in labels if not self.is_shared(self.name_of(label))}
        permanent = tuple(label for label in entry.permanent if label not in hidden)
        return replace(entry, permanent=permanent, blacklist=(*entry.blacklist, *sorted(hidden)))

    def for_operator(self, names: list[str]) -> list[str]:
        return [self.source_urls.get(name, name) for name in names if self.is_shared(name)]

    def is_shared(self, name: str) -> bool:
        return not name.startswith(UNSHARED)

    def hides_source(self, name: str) -> bool:
        return is_digest_name(name)

    def is_withdrawn(self, name: str) -> bool:
        url = self.source_urls.get(name, name)
        if not self._may_be_unshared(url) or not self.is_shared(name):
            return False
        routes = self._routes(url)
        return bool(routes) and not any(route.is_shared for route in routes)

    def purged(self, marks: tuple[str, ...]) -> Purged:
        names: set[str] = set()
        labels: set[str] = set()
        url_prefixes: set[str] = set()
        for mark in marks:
            url = mark.removesuffix(WHOLE_URL)
            if mark.endswith(WHOLE_URL):
                names.add(url)  # It may be left over from an upstream that has been removed.
                routes = self._routes(url)
                names.update(route.key.name for route in routes)
                names.update(filter(None, map(self._file_behind, routes)))
                labels.update(route.label for route in routes)
            else:
                for alias in (url, *self._aliases(url)):
                    url_prefixes.update((alias, alias.replace("%2B", "+")))
                url_prefixes.update(self._mirrored_below(url))
        starts = tuple(url_prefixes)
        sources = self.source_urls.items()
        names.update(name for name, url in sources if url in labels or url.startswith(starts))
        # With an unshared upstream, any other may have unshared names too.
        namespaces = {
            "",
            *map(unshared_namespace, self._router.upstreams if self._unshared else ()),
        }
        return Purged(sorted(names), tuple(n + start for n in namespaces for start in starts))

    def renamed(self, names: list[str], marks: tuple[str, ...]) -> list[str]:
        shared = filter(self.is_shared, names)
        return [name for name in shared if not (name + WHOLE_URL).startswith(marks)][:MAX_RENAMED]

    def _file_behind(self, route: Route) -> str | None:
        head = self.stored_head(route.key.name) if route.may_point else None
        with contextlib.suppress(ValueError):
            if head is not None and pointers.is_pointer(head):
                return pointers.file_route(route, head).key.name
        return None

    def _may_be_unshared(self, url: str) -> bool:
        """A quick test, since it is made for every stored or injected object."""
        for upstream in self._unshared:
            if upstream.path_to(url) or url.startswith(f"{upstream.mirror_of}/"):
                return True
        return False

    def _routes(self, url: str) -> list[Route]:
        return [r for alias in self._aliases(url) for r in self._router.routes_for_url(alias)]

    def _aliases(self, url: str) -> Iterator[str]:
        """Yield a URL in its normal spelling, and the same path at each mirror and its original."""
        if (parts := urls.split(url)) is None:
            return
        path, question_mark, query = parts[1].partition("?")
        url = parts[0] + urls.normal_path(path) + question_mark + query
        yield url
        for upstream in self._router.upstreams:
            if (original := upstream.mirror_of) is not None:
                for one, other in (
                    (upstream.origin.url, original),
                    (original, upstream.origin.url),
                ):
                    if url.startswith(f"{one}/"):
                        yield other + url.removeprefix(one)

    def _mirrored_below(self, prefix: str) -> Iterator[str]:
        """Yield the original of each mirror that lies wholly within a prefix."""
        for upstream in self._router.upstreams:
            if upstream.mirror_of and upstream.origin.url.startswith(prefix):
                yield f"{upstream.mirror_of}/"
