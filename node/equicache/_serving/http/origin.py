"""A server's URL: its identity, and which targets and URLs are its own."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import SplitResult, unquote, urljoin, urlsplit

from equicache._model.errors import InputError
from equicache._model.targets import is_plain_text

DEFAULT_PORTS = {"http": 80, "https": 443}
_HOST = re.compile(r"([a-z0-9_.-]{1,253}|\[[0-9a-f:.]{2,45}\])(:[0-9]{1,5})?")
_URL = re.compile(r"(https?://[^/?#]*)(.*)", re.IGNORECASE | re.DOTALL)
_MAX_DECODINGS = 4
# What lenient servers have taken for a dot or a slash: IIS's escapes, and overlong UTF-8.
_WIDE_ESCAPE = re.compile(r"%u([0-9a-f]{4})", re.IGNORECASE)
_OVERLONG = re.compile(r"(?:%c([01])|%(?:e0|f0%80)%8([01]))%([0-9a-f]{2})", re.IGNORECASE)


@dataclass(frozen=True)
class Origin:
    """The URL of `--origin` or of an upstream. It maps between whole URLs and targets."""

    scheme: str
    authority: str  # where to connect
    prefix: str  # in front of every target; empty, or a path without a slash at its end
    host: str | None = None  # for `Host` and TLS, if that is not the authority

    @classmethod
    def parse(cls, url: str, host: str | None) -> "Origin":
        parts = _split(url)
        if (
            not parts
            or parts.scheme not in DEFAULT_PORTS
            or not parts.hostname
            or not url.isascii()
        ):
            raise InputError("--origin must look like http://HOST:PORT or https://HOST")
        if parts.query or parts.fragment or "@" in parts.netloc:
            raise InputError("--origin takes no credentials, query or fragment")
        if host is not None:
            host = host.lower()
            if not _HOST.fullmatch(host) or not _split(f"//{host}"):
                raise InputError(
                    f"--origin-host must be a name such as www.example.org, not {host!r}"
                )
        authority = parts.netloc.lower()
        return cls(
            parts.scheme, authority, parts.path.rstrip("/"), None if host == authority else host
        )

    @classmethod
    def at(cls, site: str, prefix: str = "") -> "Origin":
        """For a `scheme://authority` that has been checked."""
        scheme, _, authority = site.partition("://")
        return cls(scheme, authority, prefix)

    @property
    def site(self) -> str:
        return f"{self.scheme}://{self.authority}"

    @property
    def url(self) -> str:
        return self.site + self.prefix

    @property
    def identity(self) -> str:
        """What members must agree on, and what a stored object belongs to."""
        return self.url if self.host is None else f"{self.url} as {self.host}"

    def target_for(self, text: str) -> str | None:
        """Return the target that a request line asks for, or None if it is not ours to serve."""
        target: str | None = text
        if match := _URL.fullmatch(text):
            parts = _split(match[1])
            target = self.inside(match[2]) if parts and self._owns(parts) else None
        if target is None or not target.startswith("/") or not is_plain_text(target):
            return None
        return None if self.prefix and _climbs_out(target) else target

    def local(self, location: str, target: str) -> str | None:
        """Return the target that a response to `target` refers to, if it is one of ours."""
        url = location
        if location.startswith("/"):  # `urljoin` would drop an empty query.
            authority = "" if location.startswith("//") else f"//{self.authority}"
            url = f"{self.scheme}:{authority}{location}"
        elif not _URL.match(location):
            with suppress(ValueError):
                url = urljoin(self.url + target, location)
        return self.target_for(url) if _URL.match(url) else None

    def for_client(self, location: str, target: str) -> str:
        """Rewrite a `Location` that is one of ours to a path on the node."""
        path = self.local(location, target)
        if path is None:
            return location
        is_relative = not location.startswith("/") and not _URL.match(location)
        with suppress(ValueError):
            if is_relative and urljoin(f"http://node{target}", location) == f"http://node{path}":
                return location  # It leads to the same place from here.
        # A browser would take what follows two slashes for a host. With "/." in front it sees a
        # path, and drops the dot when it resolves that.
        return f"/.{path}" if path.startswith(("//", "/\\")) else path

    def inside(self, path: str) -> str | None:
        """Return the target for a path at the origin, or None if that is outside the prefix."""
        rest = path.removeprefix(self.prefix)
        if not path.startswith(self.prefix) or rest[:1] not in ("", "/", "?", "#"):
            return None
        return rest if rest.startswith("/") else f"/{rest}"

    def _owns(self, url: SplitResult) -> bool:
        own, default = urlsplit(f"//{self.authority}"), DEFAULT_PORTS[self.scheme]
        places = {(own.hostname, own.port or default)}
        if self.host is not None:  # A server that is told no port may add the one it listens on.
            named = urlsplit(f"//{self.host}")
            places |= {(named.hostname, port or default) for port in (named.port, own.port)}
        plain = url.scheme == self.scheme and "@" not in url.netloc
        return plain and (url.hostname, url.port or default) in places


def _split(url: str) -> SplitResult | None:
    try:
        parts = urlsplit(url)
        _ = parts.port
    except ValueError:
        return None
    return parts


def _climbs_out(target: str) -> bool:
    """Say whether any server might resolve this path to something above its start.

    Servers disagree on what a separator or a dot is. So a segment counts as a step down only if it
    is one under every reading, and as a step up if it is one under any.
    """
    depth = 0
    for segment in target.partition("?")[0].split("/"):
        decoded = _decoded(segment)
        if decoded is None:
            return True
        pieces = [re.split(r"[;?#\0]", piece)[0] for piece in re.split(r"[/\\]", decoded)]
        nameless = [piece for piece in pieces if all(c == "." or c <= " " for c in piece)]
        steps_up = [piece for piece in nameless if piece.count(".") >= 2]
        if steps_up:
            depth -= len(steps_up)
        elif pieces[0] not in nameless:
            depth += 1
        if depth < 0:
            return True
    return False


def _decoded(segment: str) -> str | None:
    """Undo every layer of escapes; None if there are too many."""
    for _ in range(_MAX_DECODINGS + 1):
        before = segment
        segment = _WIDE_ESCAPE.sub(lambda match: chr(int(match[1], 16)), segment)
        segment = _OVERLONG.sub(_from_overlong, segment)
        segment = unicodedata.normalize("NFKC", unquote(segment))
        if segment == before:
            return segment
    return None


def _from_overlong(match: re.Match[str]) -> str:
    """Such an ASCII character has its top bit in one byte, and its other six in the last."""
    top_bit, last_byte = int(match[1] or match[2]), int(match[3], 16)
    return chr(top_bit << 6 | last_byte & 0b111111)
