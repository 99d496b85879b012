"""A route: how to fetch an object, what it is called, and which rules hold for it.

Under `--origin` an object's name is its target. Under `--upstreams` the name says what members
have in common, whatever each calls its upstreams:

- A mutable object is known by its real URL, so a lagging mirror's index never mixes with another's.
- An immutable one is known by its URL under `mirror_of`.
- One with a digest in its path is known by that digest.

An upstream with `share = false` has names of its own, which start with UNSHARED and its URL.
"""

import re

from msgspec import Struct

from equicache._cache.peers.verification import Digest, digest_in
from equicache._serving.http.key import CacheKey
from equicache._serving.http.origin import Origin
from equicache._serving.http.rules import NO_RULE, Rule, rule_for
from equicache._serving.routing import urls
from equicache._serving.routing.upstream import Place, Upstream

UNSHARED = "unshared "
_NAMED_BY_DIGEST = Rule(immutable=True)


class Route(Struct, frozen=True):
    """It is made once for a request, and passed on."""

    upstream: Upstream
    origin: Origin  # the upstream's own, or one of its `hosts`
    target: str  # the path and query to ask for there
    key: CacheKey
    label: str  # as users name the object: its target under `--origin`, and otherwise its URL
    digest: Digest | None  # that its path states
    rule: Rule = NO_RULE
    is_file: bool = False  # See `Kind.files`.
    is_page: bool = False  # See `Kind.pages`.
    may_point: bool = False  # What is stored under its key may be a pointer; see `pointers.py`.
    has_secret: bool = False  # Its path has a client's credentials. The label hides them.

    @property
    def is_shared(self) -> bool:
        return not self.key.name.startswith(UNSHARED)

    @property
    def namespace(self) -> str:
        return "" if self.is_shared else unshared_namespace(self.upstream)

    @property
    def url(self) -> str:
        return self.origin.url + self.target

    @property
    def peer_target(self) -> str:
        """What to ask a peer for. It may have the object from another mirror, so it is the name."""
        return self.target if self.upstream.is_origin else f"/{self.key.name}"

    @property
    def is_rewritten(self) -> bool:
        return self.is_page and self.upstream.kind.rewrites_pages


def origin_route(upstream: Upstream, target: str) -> Route:
    """Return a route under `--origin`."""
    key = CacheKey.from_name(target)
    return Route(upstream, upstream.origin, target, key, target, digest_in(target))


def upstream_route(upstream: Upstream, place: Place, *, shared: bool) -> Route:
    """Return a route under `--upstreams`."""
    origin, target = place
    path, _, query = target.partition("?")
    path, kind = urls.normal_path(path), upstream.kind
    digest = digest_in(path)
    rule = rule_for([*upstream.rules, _NAMED_BY_DIGEST] if digest else upstream.rules, path)
    is_page = _matches(kind.pages, path)

    path, secrets = kind.secret.subn("-", path) if kind.secret else (path, 0)
    if rule.ignore_query:
        query = urls.without_parameters(query, rule.ignore_query)
    if rule.immutable:  # apt and pip escape a plus sign in a file's name, and others do not.
        path = path.replace("%2B", "+")
    rest = f"{path}?{query}" if query else path
    name = label = origin.url + rest
    if rule.immutable and digest and not query:  # A query could be what grants access.
        # A registry serves a manifest with a content type that the same bytes lack as a layer.
        name = f"{digest}#page" if is_page else str(digest)
    elif rule.immutable and upstream.mirror_of and origin is upstream.origin:
        name = upstream.mirror_of + rest
    key = CacheKey.from_name(name if shared else unshared_namespace(upstream) + name)
    is_file = _matches(kind.files, path) and not is_page
    may_point = is_file and kind.digest_header is not None and not query and not digest
    return Route(
        upstream, origin, target, key, label, digest, rule, is_file, is_page, may_point, secrets > 0
    )


def unshared_namespace(upstream: Upstream) -> str:
    """Return what an upstream's unshared names start with. A rename must not change that."""
    return f"{UNSHARED}{upstream.origin.url} "


def is_digest_name(name: str) -> bool:
    """Whether a name is a digest, and so does not say where the object came from."""
    return name.rpartition(" ")[2].startswith(("sha256:", "sha512:"))


def _matches(pattern: re.Pattern[str] | None, path: str) -> bool:
    return pattern is not None and pattern.search(path) is not None
