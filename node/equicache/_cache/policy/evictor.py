"""A cache of fingerprints that can name its least valuable objects quickly, at any size.

Values change with time, so no order can be kept. Instead a sample is valued all at once, and its
cheapest part becomes the candidates for the next evictions.
"""

from collections.abc import Callable, Iterable
from math import ceil

import numpy as np

from equicache._model.arrays import Floats
from equicache._model.keyset import KeySet
from equicache._model.rules import Costs, Entry

MAX_STORED = 1_000_000  # objects, whatever the capacity
SAMPLE = 4096  # objects that are valued at once
SAMPLED_PER_CANDIDATE = 16  # One in this many of a sample becomes a candidate.
_SAMPLED_PER_DISK_VICTIM = 64  # likewise, for `cheapest_on_disk`
_TYPICAL_SIZE = 65_536  # stands in for the mean size while the cache is nearly empty
_DECISIONS_PER_CANDIDATE = 4  # After so many, the values are too old and a new sample is taken.


class SampledEvictor:
    """Tracks the sizes of a cache's objects, and picks which to evict.

    Space is counted in the unit of the capacity: bytes, or objects.
    """

    def __init__(self, entry: Entry, costs: Costs, values: Callable[[list[int]], Floats]) -> None:
        """`values` returns what each of some objects saves: per byte, if costs are."""
        self.capacity, self.in_bytes = entry.capacity, entry.in_bytes
        self._per_byte = costs.per == "byte"
        self.sizes: dict[int, int] = {}
        self.bytes = 0
        self.candidates: dict[int, float] = {}  # cheapest first, with the value per unit of space
        self._values = values
        self._keys = KeySet()
        self._samples = self._decisions_left = 0

    def need(self, size: int) -> int:
        """Return the space that an object of this size takes."""
        return size if self.in_bytes else 1

    @property
    def used(self) -> int:
        return self.bytes if self.in_bytes else len(self.sizes)

    @property
    def slots(self) -> float:
        """How many objects of the present mean size would fit."""
        if not self.in_bytes:
            return self.capacity
        mean = (self.bytes + _TYPICAL_SIZE) / (len(self.sizes) + 1)
        return min(self.capacity / mean, MAX_STORED)

    def horizon(self, size: int) -> float:
        """Return how many requests ahead a new object of this size is valued.

        An object's rate is highest just after its request, but what it displaces is lost for
        longer. So it is valued two requests ahead for each object that it displaces.
        """
        if not self.in_bytes:
            return 2
        return 2 * size * len(self.sizes) / (self.capacity or 1)

    def excess(self, key: int, size: int) -> int:
        """Return the space that must be freed to hold the object; 0 or less if it fits."""
        if not self.in_bytes:
            count = len(self.sizes) if key in self.sizes else len(self.sizes) + 1
            return count - min(self.capacity, MAX_STORED)
        too_many = len(self.sizes) >= MAX_STORED and key not in self.sizes
        lacking = self.bytes - self.sizes.get(key, 0) + size - self.capacity
        return max(lacking, 1) if too_many else lacking

    def add(self, key: int, size: int) -> None:
        self._keys.add(key)
        self.bytes += size - self.sizes.get(key, 0)
        self.sizes[key] = size

    def fill(self, keys: list[int], sizes: list[int]) -> None:
        """Begin with these objects. This is much faster than adding each."""
        self.sizes = dict(zip(keys, sizes, strict=True))
        self.bytes = sum(sizes)
        self._keys = KeySet(keys)

    def fill_like(self, other: "SampledEvictor") -> None:
        self.sizes = other.sizes.copy()
        self.bytes = other.bytes
        self._keys = other._keys.copy()

    def remove(self, key: int) -> None:
        if key in self.sizes:
            self.bytes -= self.sizes.pop(key)
            self.candidates.pop(key, None)
            self._keys.remove(key)

    def cheapest(self, excess: int, spared: int) -> tuple[list[int], float]:
        """Return objects that free this much space, if any do, and the value that is lost.

        The object `spared` is never among them.
        """
        self._decisions_left -= 1
        if self._decisions_left >= 0 and (found := self._take(excess, spared)):
            return found
        # The sample must be large enough that what is needed is only its cheapest part.
        longest_stride = self.used // (SAMPLED_PER_CANDIDATE * excess)
        stride = max(1, min(self._usual_stride(), longest_stride))
        spared_space = self.need(self.sizes[spared]) if spared in self.sizes else 0
        # If the sample does not free enough, value every object.
        for step in (stride, 1) if stride > 1 else (1,):
            self._pick_candidates(step, excess + spared_space)
            if found := self._take(excess, spared):
                return found
        return [], np.inf

    def overflow(self) -> list[int]:
        """Return the cheapest objects that must go if the cache holds more than its capacity."""
        excess = self.used - self.capacity
        if excess <= 0:
            return []
        victims, _ = self.cheapest(excess, spared=0)
        if victims:
            return victims
        # The permanent objects alone are too much, so go by the order of arrival.
        return self.first(self.sizes, excess) or []

    def cheapest_on_disk(self, overhead: int) -> list[int]:
        """Return a few objects that are worth least per byte on disk: their size and `overhead`."""
        keys = self._sample(self._usual_stride())
        sizes = np.fromiter(map(self.sizes.__getitem__, keys), np.float64, len(keys))
        values = self._values(keys)
        if self._per_byte:
            values = values * sizes.clip(1)
        density = values / (sizes + overhead)
        order = density.argsort(kind="stable")[: 1 + len(keys) // _SAMPLED_PER_DISK_VICTIM]
        return [keys[at] for at in order.tolist() if density[at] < np.inf]

    def first(self, keys: Iterable[int], excess: int) -> list[int] | None:
        """Return the first of these objects that together free this much space, or else None."""
        taken = []
        for key in keys:
            taken.append(key)
            excess -= self.need(self.sizes[key])
            if excess <= 0:
                return taken
        return None

    def _take(self, excess: int, spared: int) -> tuple[list[int], float] | None:
        """Do what `cheapest` does with the present candidates, or return None if too few."""
        taken = []
        value = 0.0
        for key, density in self.candidates.items():
            if key != spared:
                need = self.sizes[key] if self.in_bytes else 1
                taken.append(key)
                if need >= excess:
                    # Only the part that is needed counts as lost. Later objects will use the rest.
                    return taken, value + density * excess
                value += density * need
                excess -= need
        return None

    def _usual_stride(self) -> int:
        """Return the stride that gives a sample of at most SAMPLE objects."""
        return max(1, ceil(len(self._keys) / SAMPLE))

    def _sample(self, stride: int) -> list[int]:
        """Return one key in every `stride`, from a different offset each time."""
        self._samples += 1
        return self._keys.array[self._samples % stride :: stride].tolist()

    def _pick_candidates(self, stride: int, space: int) -> None:
        """Value a sample, and keep its cheapest part: enough to free at least this much space."""
        keys = self._sample(stride)
        density = self._values(keys)
        if self.in_bytes or self._per_byte:
            sizes = np.fromiter(map(self.sizes.__getitem__, keys), np.float64, len(keys))
            # Convert the values to the unit of the capacity.
            if not self.in_bytes:
                density *= sizes.clip(1)
            elif not self._per_byte:
                density *= 1 / sizes.clip(1)
        order = density.argsort(kind="stable")
        count = max(space, len(keys) // SAMPLED_PER_CANDIDATE)
        if self.in_bytes:
            freed = sizes[order].cumsum()
            count = 1 + int(freed.searchsorted(max(space, sizes.sum() / SAMPLED_PER_CANDIDATE)))
        order = order[:count]
        cheapest = zip(order.tolist(), density[order].tolist(), strict=True)
        self.candidates = {keys[at]: value for at, value in cheapest if value < np.inf}
        usual_count = 1 + len(keys) // SAMPLED_PER_CANDIDATE
        self._decisions_left = _DECISIONS_PER_CANDIDATE * min(len(self.candidates), usual_count)
