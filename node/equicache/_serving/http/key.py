"""The cache key: which object a request is about."""

from msgspec import Struct

from equicache._model.arrays import fingerprint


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
