"""The cache key: which object a request is about."""

from msgspec import Struct

from equicache._cache.naming import PART_MARK
from equicache._model.arrays import fingerprint

_OUTLINE = f"{PART_MARK}outline"


class CacheKey(Struct, frozen=True):
    """Identifies one object, with all its variants. It is made once for a request and passed on.

    It does not say where to fetch the object, since several mirrors may have it. That is in a
    `routing.route.Route`, and `routing/route.py` says how names are chosen.
    """

    name: str  # in the store and the policy
    fingerprint: int  # of the name; summaries and invalidations carry only this

    @classmethod
    def from_name(cls, name: str) -> "CacheKey":
        return cls(name, fingerprint(name))

    # `slices.py` explains outlines, versions and slices.

    @property
    def outline(self) -> "CacheKey":
        return CacheKey.from_name(self.name + _OUTLINE)

    def slice(self, version: str, number: int) -> "CacheKey":
        return CacheKey.from_name(f"{self.name}{PART_MARK}{version}/{number}")

    @property
    def is_outline(self) -> bool:
        return is_outline_name(self.name)


def is_outline_name(name: str) -> bool:
    return name.endswith(_OUTLINE)


def slice_version(name: str) -> str:
    return name.partition(PART_MARK)[2].partition("/")[0]
