"""An upstream: where it is, and which other hosts it may lead to."""

import ssl
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from equicache._model.targets import is_plain_text
from equicache._serving.http.origin import Origin
from equicache._serving.http.rules import Rule
from equicache._serving.routing import urls
from equicache._serving.routing.kinds import HTTP, Kind

# At the node, /NAME/_host/SCHEME/HOST/PATH stands for a path on one of an upstream's `hosts`.
# Clients write such links into lock files, so their form must never change.
OTHER_HOST = "/_host/"

Place = tuple[Origin, str]  # a server, and a target there


@dataclass(frozen=True, eq=False, kw_only=True)
class Upstream:
    """One table of the upstreams file. A node with `--origin` has a single one, without a mount."""

    name: str
    origin: Origin
    mount: str = ""  # its path at the node: a slash and its name
    kind: Kind = HTTP
    hosts: tuple[str, ...] = ()  # sites, as `urls.split` spells them; a host may start with `*.`
    mirror_of: str | None = None  # a URL without a slash at its end
    share: bool = True
    ca_file: Path | None = None
    rules: tuple[Rule, ...] = ()  # the owner's, and then the kind's

    @property
    def is_origin(self) -> bool:
        """Whether it is `--origin`, for which no redirect is followed and no link is rewritten."""
        return not self.mount

    def locate(self, url: str) -> Place | None:
        """Return where to ask for a URL, or None if this upstream may not lead there.

        Every request under `--upstreams` goes to a place that has come from here. Inside the
        upstream's own URL, the place's origin is `self.origin` itself.
        """
        if (parts := urls.split(url)) is None or not is_plain_text(url):
            return None
        site, rest = parts
        if (target := self.origin.target_for(site + rest)) is not None:
            return self.origin, target
        if not self._lists(site):
            return None
        return Origin.at(site), rest

    def url_at(self, path: str) -> str:
        """Return the URL for a path below the mount. `path_to` is the inverse."""
        if not path.startswith(OTHER_HOST):
            return self.origin.url + path
        scheme, _, rest = path.removeprefix(OTHER_HOST).partition("/")
        authority, _, rest = rest.partition("/")
        return f"{scheme}://{unquote(authority)}/{rest}"  # pip escapes the colon before a port.

    def path_to(self, url: str) -> str | None:
        """Return the path at the node that leads to a URL, or None if its host is not listed."""
        if (parts := urls.split(url)) is None:
            return None
        site, rest = parts
        if site == self.origin.site and (target := self.origin.inside(rest)) is not None:
            return self.mount + target
        if not self._lists(site):
            return None
        return f"{self.mount}{OTHER_HOST}{site.replace('://', '/')}{rest}"

    def _lists(self, site: str) -> bool:
        for listed in self.hosts:
            start, wildcard, end = listed.partition("*")
            if site == listed or (wildcard and site.startswith(start) and site.endswith(end)):
                return True
        return False


def describe_ca_error(error: OSError) -> str | None:
    """Say why a private CA's file could not be loaded."""
    return "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
