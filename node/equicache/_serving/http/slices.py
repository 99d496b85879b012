"""Slices: how a large object is cut up for ranges, and what keeps its versions apart.

A slice is an ordinary object to the store, the policy, the peers and the ledger. Its name has the
object's *version*, so it never changes and needs no validation. The object's head is stored once,
as its *outline*: an entry that names the version in place of a body. An outline ages, varies and is
validated like any other entry, and decides which slices may be used.
"""

from collections.abc import Iterator

import xxhash
from msgspec.structs import replace

from equicache._cache.peers.verification import Digest
from equicache._serving.http import ranges, requests
from equicache._serving.http.digests import is_checksum
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey
from equicache._serving.http.ranges import Span
from equicache._serving.http.rules import FOR_EVER

SLICE_BYTES = 2**21  # Stores and peers depend on this.
READ_AHEAD = 2  # slices that are fetched while another is being sent
PROBE_RANGE = "bytes=0-0"  # Unlike a HEAD, this shows whether the origin serves ranges.
SMALL_RANGE = 2**16
_ANY_LENGTH = 10**19  # more than a range can name


def span_of(number: int, length: int) -> Span:
    return number * SLICE_BYTES, min(length, (number + 1) * SLICE_BYTES)


def pieces(start: int, end: int) -> Iterator[Span]:
    """Cut a span at the borders between slices."""
    while start < end:
        border = min(end, (start // SLICE_BYTES + 1) * SLICE_BYTES)
        yield start, border
        start = border


def opening_range(request: Headers) -> str | None:
    """Return the range to ask for first, in place of a client's. None if that is to be ignored.

    It is the first slice that the client needs. A small range stays as it is: it shows the head
    at little cost, and is the right request if the object cannot be sliced.
    """
    if (wanted := ranges.parse(request.get("Range", ""))) is None:
        return None
    start, end = wanted[0].within(_ANY_LENGTH)
    if len(wanted) == 1 and end - start <= SMALL_RANGE and not requests.is_conditional(request):
        return request["Range"]
    if wanted[0].first is None:  # Which slice that is depends on the length.
        return PROBE_RANGE
    start -= start % SLICE_BYTES
    return ranges.range_header(start, start + SLICE_BYTES)


def span_carried(head: Head) -> Span | None:
    """Return the bytes that a 206 has, if it is a single range."""
    stated = head.content_range()
    return None if stated is None else stated[0]


# Versions. `digest` is the one in the object's name, which says more than any validator.


def has_version(head: Head, digest: Digest | None) -> bool:
    """Whether another response could be shown to have the very same bytes."""
    is_object = head.status == 200 or head.fragment() is not None
    return is_object and _identity(head, digest) is not None


def same_bytes(old: Head, new: Head, digest: Digest | None) -> bool:
    """Whether two responses are of one version, so surely that their bytes may be put together."""
    if not has_version(new, digest) or _identity(old, digest) != _identity(new, digest):
        return False
    sizes = old.object_size, new.object_size
    return 0 in sizes or sizes[0] == sizes[1]  # 0 stands for unknown.


def is_unchanged(old: Head, new: Head, digest: Digest | None) -> bool:
    """Whether a new response leaves an old one valid. Here weak validators count too."""
    return old.same_as(new) or same_bytes(old, new, digest)


def can_slice(head: Head, digest: Digest | None) -> bool:
    return head.shareable and head.object_size > SLICE_BYTES and has_version(head, digest)


def outline_for(
    key: CacheKey, head: Head, digest: Digest | None, *, unverified: bool
) -> CacheEntry:
    """Return the outline that a response shows. Ask `can_slice` first."""
    # Some servers give all variants one validator. The coding is in the identity already.
    variant = [pair for pair in head.vary if pair[0] != "accept-encoding"]
    facts = ascii((_identity(head, digest), head.object_size, variant))
    version = xxhash.xxh3_128_hexdigest(facts.encode())
    return CacheEntry(key.outline, _as_a_200(head), version.encode(), None, [], unverified)


def slice_head(length: int, now: float) -> Head:
    """Return the head with which a slice is stored. All that a client gets is in the outline."""
    return Head(206, [], length, born=now, lifetime=FOR_EVER, vary=[], shareable=True)


def _identity(head: Head, digest: Digest | None) -> tuple[str, ...] | None:
    if digest is not None:
        return None if head.is_encoded else (str(digest),)
    if (validator := head.strong_validator) is None:
        return None
    # A validator says nothing of another file, to which a redirect may lead by now.
    path = (head.base_url or "").partition("://")[2].partition("/")[2]
    coding = (head.get("content-encoding") or "identity").lower()
    return validator, coding, path


def _as_a_200(head: Head) -> Head:
    if head.status != 206:
        return head
    headers = [
        (n, v) for n, v in head.headers if n.lower() != "content-range" and not is_checksum(n)
    ]
    if head.get("accept-ranges") is None:  # Some servers say so only in a 200, and clients look.
        headers.append(("Accept-Ranges", "bytes"))
    return replace(head, status=200, headers=headers, length=head.object_size, reason=None)
