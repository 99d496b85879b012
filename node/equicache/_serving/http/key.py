"""The cache key: which object a request is about."""

from msgspec import Struct

from equicache._model.arrays import fingerprint


class CacheKey(Struct, frozen=True):
    """Identifies one object, with all its variants. It is made once for a request and passed on.

    What an object is called is kept apart from how it is fetched. Anything else that tells objects
    apart, such as an upstream or a slice, belongs in `name`, and then reaches the store, the policy
    and the peers' listings without a change there.
    """

    name: str  # in the store, the policy, purges and injected demand
    fingerprint: int  # of the name; summaries and invalidations carry only this
    target: str  # the path and query to ask the origin or a peer for

    @classmethod
    def of(cls, target: str) -> "CacheKey":
        """With one origin, an object's name is its target. Stores and peers depend on that."""
        return cls(target, fingerprint(target), target)
