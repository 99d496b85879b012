"""What a container registry needs beyond rules: its routes under /v2/, and its tokens.

Docker and skopeo learn how to log in from `GET /v2/` alone, which does not say which registry they
want. So the node names its own token service there, and that needs no upstream. It gives a client
without a password a token that means nothing. For any other, the token is that password in a
wrapper, which `upstream/tokens.py` trades for a real token if a registry asks for one.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import unquote

from equicache._serving.http.fields import Headers
from equicache._serving.routing import urls
from equicache._serving.routing.upstream import Upstream

ROOT = "/v2/"
TOKEN_PATH = "/v2/_token"  # No repository's name starts with an underscore.
_WRAPPER = "equicache."
ANONYMOUS = f"Bearer {_WRAPPER}"  # the Authorization of a client that has no password

_REPOSITORY = re.compile(r"/v2/([^?]+)/(?:manifests|blobs|tags|referrers)/")
_NAMESPACE = re.compile(r"(?:^|&)ns=([^&]*)")
_PARAMETER = re.compile(r'\b(\w++)=(?:"([^"]*)"|([^\s,]*))')
# Images name this registry by its domain, though it is served from a host within that.
_HUB = "docker.io"


def find(registries: Sequence[Upstream], target: str) -> tuple[Upstream, str] | None:
    """Return the registry that a target under ROOT is for, and the target to ask it for."""
    path, _, query = target.partition("?")
    if namespace := _NAMESPACE.search(query):  # as containerd asks a mirror
        query = urls.without_parameters(query, ("ns",))
        upstream = _with_host(registries, unquote(namespace[1]).lower())
        return None if upstream is None else (upstream, f"{path}?{query}" if query else path)
    name, _, rest = target.removeprefix(ROOT).partition("/")
    for upstream in registries:
        if upstream.name == name and repository(ROOT + rest):
            return upstream, ROOT + rest
    return (registries[0], target) if registries else None  # as Docker asks a mirror


def repository(target: str) -> str | None:
    match = _REPOSITORY.match(target)
    return match[1] if match else None


def token_for(authorization: str) -> str:
    """Return the node's own token for a client, given what it has sent to TOKEN_PATH."""
    scheme, _, credentials = authorization.partition(" ")
    return _WRAPPER + credentials.strip() if scheme.lower() == "basic" else _WRAPPER


def unwrapped(authorization: str) -> str | None:
    """Return the Basic credentials in one of the node's own tokens, if that is what this is."""
    if authorization.startswith(ANONYMOUS) and authorization != ANONYMOUS:
        return f"Basic {authorization.removeprefix(ANONYMOUS)}"
    return None


class Challenge(NamedTuple):
    """A registry's demand for a token."""

    realm: str  # the URL of the token service
    parameters: dict[str, str]  # to send there


def challenge_in(response: Headers) -> Challenge | None:
    for value in response.getall("WWW-Authenticate", ()):
        scheme, _, rest = value.partition(" ")
        found = {name.lower(): quoted or plain for name, quoted, plain in _PARAMETER.findall(rest)}
        if scheme.lower() == "bearer" and "realm" in found:
            wanted = {name: found[name] for name in ("service", "scope") if name in found}
            return Challenge(found["realm"], wanted)
    return None


def _with_host(registries: Sequence[Upstream], host: str) -> Upstream | None:
    for upstream in registries:
        for url in filter(None, (upstream.origin.url, upstream.mirror_of)):
            authority = url.split("/")[2]
            if authority == host or (host == _HUB and authority.endswith(f".{_HUB}")):
                return upstream
    return None
