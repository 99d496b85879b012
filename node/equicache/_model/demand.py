"""One node's demand, given as rows or computed from a seed."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import overload

import numpy as np
from msgspec import Struct

from equicache._model.arrays import Floats, Ints, Keys, fingerprints, where
from equicache._model.rules import Entry

MAX_OBJECTS = 10_000_000
MAX_OBJECT_CHARS = 16_384
MAX_VALUE = 1e60  # Three of these multiply, and ten million add, without overflow.
MAX_SIZE = 2**50
UNKNOWN_SIZE = -1
_MAX_DIGITS = 9  # of a numbered object's name; enough for MAX_OBJECTS


class Numbered(Sequence[str]):
    """The names "1", "2", ..., without a string per object."""

    def __init__(self, count: int) -> None:
        self._numbers = range(1, count + 1)

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[str]:
        return map(str, self._numbers)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return list(map(str, self._numbers[index]))
        return str(self._numbers[index])

    @cached_property
    def keys(self) -> Keys:
        return fingerprints(self)

    def locate(self, names: Collection[str]) -> Ints:
        last = len(self)
        # 0 stands for a name that is not a number as `str` would write it, and becomes -1 below.
        numbers = [
            int(n) if n.isdigit() and n.isascii() and n[0] != "0" and len(n) <= _MAX_DIGITS else 0
            for n in names
        ]
        found = np.array(numbers, dtype=np.int64)
        return np.where(found <= last, found, 0) - 1


numbered = lru_cache(maxsize=1)(Numbered)


@dataclass(frozen=True, eq=False)
class Demand:
    """One node's request rate for each object, with optional sizes, weights and costs.

    Arrays have one value per name. `costs` has the rows local, remote and origin.
    """

    names: Sequence[str]
    rate: Floats
    size: Ints | None = None
    weight: Floats | None = None
    costs: Floats | None = None  # NaN stands for the group's cost.

    @classmethod
    def empty(cls) -> "Demand":
        return cls([], np.empty(0))

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def keys(self) -> Keys:
        return self.names.keys if isinstance(self.names, Numbered) else fingerprints(self.names)

    @cached_property
    def _index(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.names)}

    def locate(self, names: Collection[str]) -> Ints:
        """Return the index of each name, or -1 for a name without a row."""
        if isinstance(self.names, Numbered):
            return self.names.locate(names)
        return np.array([self._index.get(name, -1) for name in names], dtype=np.int64)

    def known(self, names: Collection[str]) -> Ints:
        """Return the indices of those names that have a row."""
        found = self.locate(names)
        return found[found >= 0]

    def named(self, objects: Ints) -> list[str]:
        if isinstance(self.names, Numbered):
            return list(map(str, (objects + 1).tolist()))
        return [self.names[i] for i in objects.tolist()]

    def sizes(self) -> Ints:
        return np.full(len(self), UNKNOWN_SIZE) if self.size is None else self.size

    def sizes_of(self, names: Collection[str]) -> Ints:
        """Return the size of each name, which is unknown for a name without a row."""
        # `locate` gives -1 for such a name, which selects the appended value.
        return np.append(self.sizes(), UNKNOWN_SIZE)[self.locate(names)]

    def plus(self, other: "Demand") -> "Demand":
        """Add rates and keep the larger size; `other`'s weights and costs win."""
        if not len(self) or not len(other):
            return self if len(self) else other
        at = self.locate(other.names)
        new = where(at < 0)
        at[new] = len(self) + np.arange(len(new))
        total = replace(
            self,
            names=[*self.names, *other.named(new)],
            rate=np.concatenate([self.rate, np.zeros(len(new))]),
        )
        total.rate[at] += other.rate
        size = weight = costs = None
        if self.size is not None or other.size is not None:
            size = np.concatenate([self.sizes(), np.full(len(new), UNKNOWN_SIZE)])
            size[at] = np.maximum(size[at], other.sizes())
        if self.weight is not None or other.weight is not None:
            weight = _overlay(np.ones(len(total)), self.weight, other.weight, at)
        if self.costs is not None or other.costs is not None:
            costs = _overlay(np.full((3, len(total)), np.nan), self.costs, other.costs, at)
        return replace(total, size=size, weight=weight, costs=costs)

    def free_capacity(self, entry: Entry) -> int:
        """Return the capacity that permanent objects leave."""
        if not entry.in_bytes:
            return entry.capacity - len(entry.permanent)
        return entry.capacity - int(self.sizes()[self.known(entry.permanent)].clip(0).sum())


def _overlay(blank: Floats, old: Floats | None, new: Floats | None, at: Ints) -> Floats:
    if old is not None:
        blank[..., : old.shape[-1]] = old
    if new is not None:
        blank[..., at] = new
    return blank


@lru_cache(maxsize=1)
def _popularity(exponent: float, objects: int) -> Floats:
    return np.arange(1, objects + 1, dtype=np.float64) ** -exponent


class Zipf(Struct, frozen=True):
    """The settings that generate Zipf-distributed demand for the node at `index`."""

    exponent: float
    objects: int
    noise: float = 0.0
    seed: int = 0
    index: int = 0
    rate: float = 1.0

    def preload(self) -> None:
        """Compute what all nodes have in common, so that forked processes share it."""
        _popularity(self.exponent, self.objects)
        _ = numbered(self.objects).keys

    def generate(self) -> Demand:
        popularity = _popularity(self.exponent, self.objects)
        if self.noise:
            rate = np.random.RandomState([self.seed, self.index]).standard_normal(self.objects)
            rate *= self.noise
            np.exp(rate, out=rate)
            rate *= popularity
        else:
            rate = popularity.copy()
        rate *= self.rate / rate.sum()
        return Demand(numbered(self.objects), rate)
