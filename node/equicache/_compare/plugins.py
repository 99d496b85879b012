"""The replacement policies that a user gives to `compare(policies=...)`."""

import logging
import reprlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER
from equicache._compare.caches import Cache
from equicache._compare.replay import Tally
from equicache._compare.rivals import HASH_COPIES, POLICIES, Hashed, Standalone
from equicache._model.errors import InputError
from equicache._model.rules import Entry
from equicache._model.setup import Requests

log = logging.getLogger("equicache")
WAYS = ("alone", "sibling", "hash")  # of running each policy, as the strategies' names begin
_TAKEN = {*POLICIES, "lru", "equicache"}


class UserPolicy(Protocol):
    """One cache. Sizes are in the unit of its capacity, and so 1 if that counts objects."""

    def request(self, key: str, size: int, /) -> bool:
        """Say whether this is a hit. On a miss it may store the object."""

    def __contains__(self, key: str, /) -> bool: ...


Policies = Mapping[str, Callable[[int], UserPolicy]]


def check_policies(policies: object) -> None:
    if not isinstance(policies, Mapping):
        raise InputError(f"policies must map names to classes, and is {reprlib.repr(policies)}")
    for name, make in policies.items():
        if not isinstance(name, str) or not name or not name.isprintable():
            raise InputError(f"a policy's name must be printable text, not {reprlib.repr(name)}")
        if name in _TAKEN:
            raise InputError(f"the policy {name!r} has the name of a built-in one: rename it")
        if not callable(make):
            raise InputError(
                f"the policy {name!r} must be a class or a function that takes the capacity, "
                f"not {reprlib.repr(make)}"
            )


class _Plugged(Cache):
    """A user's policy behind the interface of ours. Whatever it raises names it."""

    def __init__(
        self,
        name: str,
        make: Callable[[int], UserPolicy],
        keys: Sequence[str],
        capacity: int,
        sizes: Sequence[int],
    ) -> None:
        super().__init__(capacity, sizes)
        self._name, self._keys = name, keys
        # A policy need not handle a capacity of 0, nor an object that can never fit.
        try:
            self._policy: Any = make(capacity) if capacity > 0 else ()
        except Exception as error:
            raise self._failure(error, f"when it was made with the capacity {capacity}") from error

    def request(self, wanted: int) -> bool:
        key, size = self._keys[wanted], self._sizes[wanted]
        if size > self._capacity or not self._capacity:
            return False
        was_held = wanted in self
        try:
            hit = self._policy.request(key, size)
            if hit not in (True, False):
                raise TypeError(f"it must return True or False, not {reprlib.repr(hit)}")
            if hit and not was_held:
                raise ValueError("it claims a hit for an object that it did not contain")
        except Exception as error:
            raise self._failure(error, f"in request({reprlib.repr(key)}, {size})") from error
        return bool(hit)

    def __contains__(self, wanted: int) -> bool:
        key = self._keys[wanted]
        try:
            return key in self._policy
        except Exception as error:
            raise self._failure(error, f"in __contains__({reprlib.repr(key)})") from error

    def excess(self) -> int:
        """Return by how much it holds more than its capacity."""
        held = (size for wanted, size in enumerate(self._sizes) if wanted in self)
        return max(0, sum(held) - self._capacity)

    def _failure(self, error: Exception, where: str) -> InputError:
        cause = f"{type(error).__name__}: {error}"
        return InputError(f"the policy {self._name!r} failed {where}: {cause}")


class _AskingSiblings(Standalone):
    """As `Siblings`, but a miss asks each peer, since a user's policy does not report evictions."""

    def request(self, node: int, wanted: int) -> int:
        if not self._holds(node, wanted):
            for peer in range(len(self.entries)):
                if self._holds(peer, wanted):
                    self.tallies[peer].served += 1
                    hit = self._fetch_through(self.caches[peer], peer, wanted)
                    return PEER if hit else ORIGIN
        return LOCAL if self._fetch_through(self.caches[node], node, wanted) else ORIGIN

    def _holds(self, node: int, wanted: int) -> bool:
        cache = self.caches[node]
        assert isinstance(cache, _Plugged)
        return wanted in self.permanent[node] or wanted in cache


def replay_policies(
    policies: Policies,
    entries: Sequence[Entry],
    trace: Requests,
    warmup: int,
    progress: Callable[[str], None],
) -> dict[str, list[Tally]]:
    """Replay in this process: a class from a script or a notebook cannot be sent to another."""
    tallies = {}
    for name, make in policies.items():
        progress(f"replaying the policy {name}")
        policy = partial(_Plugged, name, make, trace.names)
        alone = Standalone(policy, entries, trace)
        tallies[f"alone-{name}"] = alone.replay(warmup)
        _warn_if_overfull(name, alone)
        tallies[f"sibling-{name}"] = _AskingSiblings(policy, entries, trace).replay(warmup)
        tallies[f"hash-{name}"] = Hashed(policy, HASH_COPIES, entries, trace).replay(warmup)
    return tallies


def _warn_if_overfull(name: str, group: Standalone) -> None:
    for entry, cache in zip(group.entries, group.caches, strict=True):
        if isinstance(cache, _Plugged) and (excess := cache.excess()):
            unit = "bytes" if entry.in_bytes else "objects"
            log.warning(
                "the policy %r holds %s %s more than fit at %s, so its figures are too good",
                name,
                f"{excess:,}",
                unit,
                entry.name,
            )
            return
