"""The cache key: which object a request is about."""

from msgspec import Struct

from equicache._model.arrays import fingerprint


class CacheKey(Struct, frozen=True):
    """Identifies one object, with all its variants. It is made once for a request and passed on.

    What an object is called is kept apart from how it is fetched. Anything else that tells objects
    apart, such as an upstream or a slice, belongs in `name`, which is all that the store, the
    policy and the peers' listings go by. The two constructors are then the place to change, and
    `server/fast_path.py`, which takes a target for a name to save time.
    """

    name: str  # in the store, the policy, purges and injected demand
    fingerprint: int  # of the name; summaries and invalidations carry only this
    target: str  # the path and query to ask the origin or a peer for

    @classmethod
    def from_target(cls, target: str) -> "CacheKey":
        """For a request. With one origin the name is the target, as stores and peers expect."""
        return cls(target, fingerprint(target), target)

    @classmethod
    def from_name(cls, name: str) -> "CacheKey":
        """For an object that the store, the policy or injected demand names."""
        return cls.from_target(name)
