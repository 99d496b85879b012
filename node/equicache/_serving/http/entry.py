"""A cache entry: one stored response."""

from dataclasses import dataclass

from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey


@dataclass(slots=True, eq=False)
class CacheEntry:
    """One variant of a stored object, with its body or the name of the body's file."""

    key: CacheKey
    head: Head
    body: bytes | None  # if it is small
    file: str | None  # otherwise
    checksums: list[int]  # for each block of the file
    unverified: bool  # The body may rest on a peer's word alone.
    # It may have been invalidated. It answers no client, fresh or stale, until it is validated.
    soft_purged: bool = False
    id: int = 0  # of its row in the index; a later one is greater
    serialised: tuple[int, bytes] | None = None  # the fast path's last reply, and its Age

    @property
    def size(self) -> int:
        """The bytes that it takes. An outline's head has the length of the whole object."""
        return 0 if self.key.is_outline else self.head.length or 0

    @property
    def version(self) -> str:
        """Of an outline: the version whose slices make its body."""
        assert self.body is not None
        return self.body.decode()

    @property
    def expires(self) -> float:
        return 0.0 if self.soft_purged else self.head.expires

    def is_fresh(self, now: float) -> bool:
        return not self.soft_purged and now < self.head.expires

    @property
    def lendable(self) -> bool:
        """Whether a peer may take it when it is stale, to validate it with the origin."""
        return self.head.shareable and self.head.has_validator

    def replaces(self, other: "CacheEntry") -> bool:
        """Whether the two cannot be variants side by side."""
        return self.head.vary == other.head.vary or self.head.vary_names != other.head.vary_names
