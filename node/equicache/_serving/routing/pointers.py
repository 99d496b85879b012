"""Pointers: a model hub states a file's digest in its redirect, and not in the file's path.

One file has many paths, one for each branch and commit. So the redirect's headers are stored under
the path, as a small response of their own: the pointer. The file is stored under its digest. No
client ever gets a pointer, and it holds no signed link.
"""

from msgspec.structs import replace
from multidict import CIMultiDict

from equicache._cache.peers.verification import Digest
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey
from equicache._serving.routing.route import Route

_TYPE = "application/x.equicache-pointer"
# A pointer's own headers. They do not start with Equicache-, since those are for one hop only.
_DIGEST, _SIZE = "pointer-digest", "pointer-size"
_NOT_OF_THE_FILE = ("content-type", "content-range", "etag", "date", "age", _DIGEST, _SIZE)


class OutdatedPointerError(ValueError):
    """The path now leads to another file than its pointer says."""


def pointer_in(route: Route, redirect: Headers) -> tuple[CIMultiDict[str], bytes] | None:
    """Return the headers and the body of a pointer, if a redirect states a digest and a size."""
    kind = route.upstream.kind
    if kind.digest_header is None or kind.size_header is None:
        return None
    digest = _parse(redirect.get(kind.digest_header))
    size = redirect.get(kind.size_header, "")
    if digest is None or not _is_size(size):
        return None
    body = str(digest).encode()  # Nobody reads it, but the policy sees no worth in an empty one.
    headers = CIMultiDict((n, redirect[n]) for n in kind.redirect_headers if n in redirect)
    headers.update({_DIGEST: str(digest), _SIZE: size, "ETag": f'"{digest}"'})
    headers.update({"Content-Type": _TYPE, "Content-Length": str(len(body))})
    headers["Cache-Control"] = "no-cache"  # for clients; the node goes by the kind's rules
    return headers, body


def linked_digest(route: Route, head: Head) -> Digest | None:
    """Return the digest in the kind's own header, if it has one."""
    name = route.upstream.kind.digest_header
    return _parse(head.get(name.lower())) if name else None


def check_answer(route: Route, head: Head) -> None:
    """Raise ValueError if an upstream's own answer poses as a pointer, or is of another file."""
    if is_pointer(head):
        raise ValueError("only the node makes pointers")
    stated = linked_digest(route, head)
    if route.digest and stated and stated != route.digest:
        raise OutdatedPointerError


def is_pointer(head: Head) -> bool:
    return head.get("content-type") == _TYPE


def file_route(route: Route, pointer: Head) -> Route:
    """Return the route to the file. It asks for the same URL, and follows the redirect."""
    digest = Digest.parse(pointer.get(_DIGEST) or "")
    if digest is None:
        raise ValueError("the pointer has no digest")
    key = CacheKey.from_name(f"{route.namespace}{digest}")
    rule = replace(route.rule, immutable=True)
    return replace(route, key=key, digest=digest, rule=rule, may_point=False)


def file_headers(pointer: Head) -> list[tuple[str, str]]:
    """Return the headers that the file has at this path, wherever it was first fetched from."""
    return [pair for pair in pointer.headers if pair[0].lower() not in _NOT_OF_THE_FILE]


def file_head(pointer: Head) -> Head:
    """Return the answer to a HEAD for the file."""
    size = pointer.get(_SIZE) or ""
    headers = [*file_headers(pointer), ("Content-Type", "application/octet-stream")]
    headers.append(("Accept-Ranges", "bytes"))
    return replace(
        pointer, status=200, headers=headers, length=int(size) if _is_size(size) else None
    )


def _parse(value: str | None) -> Digest | None:
    return Digest.parse("sha256:" + value.strip('"')) if value else None


def _is_size(text: str) -> bool:
    return text.isascii() and text.isdecimal() and len(text) <= 18
