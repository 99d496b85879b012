"""A cache of fingerprints that can name its least valuable objects quickly, at any size.

Values change with time, so no order can be kept. Instead a sample is valued all at once, and its
cheapest part is lined up for the next evictions.
"""

from collections.abc import Callable, Iterable

import numpy as np

from equicache._model.arrays import Floats
from equicache._model.keyset import KeySet
from equicache._model.rules import Costs, Entry

MAX_STORED = 1_000_000  # objects, whatever the capacity
SAMPLE = 4096
LINED_UP = 16  # One in this many of a sample is lined up.
_TYPICAL_SIZE = 65_536
_DECISIONS = 4  # for each object in a line, before its values are too old


class SampledEvictor:
    def __init__(self, entry: Entry, costs: Costs, values: Callable[[list[int]], Floats]) -> None:
        """`values` returns what each of some objects saves: per byte, if costs are."""
        self.capacity, self.in_bytes = entry.capacity, entry.in_bytes
        self._per_byte = costs.per == "byte"
        self.sizes: dict[int, int] = {}
        self.bytes = 0
        self.candidates: dict[int, float] = {}  # cheapest first, with the value per unit of room
        self._values = values
        self._keys = KeySet()
        self._samples = self._decisions_left = 0

    def need(self, size: int) -> int:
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
        """Return how many requests ahead a newcomer of this size is valued.

        Just after its request an object is at its best, but what it displaces is lost for longer:
        for about as many requests as it displaces objects.
        """
        return 2 * size * len(self.sizes) / (self.capacity or 1) if self.in_bytes else 2

    def excess(self, key: int, size: int) -> int:
        """Return the room that is lacking to hold the object at this size."""
        if not self.in_bytes:
            return len(self.sizes) + (key not in self.sizes) - min(self.capacity, MAX_STORED)
        crowded = len(self.sizes) >= MAX_STORED and key not in self.sizes
        lacking = self.bytes - self.sizes.get(key, 0) + size - self.capacity
        return max(lacking, 1) if crowded else lacking

    def add(self, key: int, size: int) -> None:
        self._keys.add(key)
        self.bytes += size - self.sizes.get(key, 0)
        self.sizes[key] = size

    def fill(self, keys: list[int], sizes: list[int]) -> None:
        """Begin with these objects. This is much faster than adding each."""
        self.sizes, self.bytes = dict(zip(keys, sizes, strict=True)), sum(sizes)
        self._keys = KeySet(keys)

    def fill_like(self, other: "SampledEvictor") -> None:
        self.sizes, self.bytes, self._keys = other.sizes.copy(), other.bytes, other._keys.copy()

    def remove(self, key: int) -> None:
        if key in self.sizes:
            self.bytes -= self.sizes.pop(key)
            self.candidates.pop(key, None)
            self._keys.remove(key)

    def cheapest(self, excess: int, spared: int) -> tuple[list[int], float]:
        """Return objects that free this much room, if any do, and the value that is lost."""
        self._decisions_left -= 1
        if self._decisions_left >= 0 and (found := self._take(excess, spared)):
            return found
        # The sample must be large enough that what is needed is only its cheapest part.
        stride = max(1, min(-(-len(self._keys) // SAMPLE), self.used // (LINED_UP * excess)))
        own = self.need(self.sizes[spared]) if spared in self.sizes else 0
        for step in dict.fromkeys((stride, 1)):
            self._line_up(step, excess + own)
            if found := self._take(excess, spared):
                return found
        return [], np.inf

    def overflow(self) -> list[int]:
        """Return the cheapest objects that must go if the shelf holds more than its capacity."""
        excess = self.used - self.capacity
        if excess <= 0:
            return []
        return self.cheapest(excess, spared=0)[0] or self.first(self.sizes, excess) or []

    def cheapest_on_disk(self, overhead: int) -> list[int]:
        """Return a few objects that are worth least for their size with this much added."""
        keys = self._sample(-(-len(self._keys) // SAMPLE) or 1)
        sizes = np.fromiter(map(self.sizes.__getitem__, keys), np.float64, len(keys))
        density = self._values(keys) * (sizes.clip(1) if self._per_byte else 1) / (sizes + overhead)
        order = density.argsort(kind="stable")[: 1 + len(keys) // (4 * LINED_UP)]
        return [keys[at] for at in order.tolist() if density[at] < np.inf]

    def first(self, keys: Iterable[int], excess: int) -> list[int] | None:
        """Return as many of these objects as free this much room, or None if all do not."""
        taken = []
        for key in keys:
            taken.append(key)
            if (excess := excess - self.need(self.sizes[key])) <= 0:
                return taken
        return None

    def _take(self, excess: int, spared: int) -> tuple[list[int], float] | None:
        taken, value = [], 0.0
        for key, density in self.candidates.items():
            if key != spared:
                need = self.sizes[key] if self.in_bytes else 1
                taken.append(key)
                if need >= excess:  # The rest of its room will serve the next objects.
                    return taken, value + density * excess
                value, excess = value + density * need, excess - need
        return None

    def _sample(self, stride: int) -> list[int]:
        self._samples += 1
        return self._keys.array[self._samples % stride :: stride].tolist()

    def _line_up(self, stride: int, room: int) -> None:
        keys = self._sample(stride)
        density = self._values(keys)
        if self.in_bytes or self._per_byte:
            sizes = np.fromiter(map(self.sizes.__getitem__, keys), np.float64, len(keys))
            if self._per_byte != self.in_bytes:
                density *= sizes.clip(1) if self._per_byte else 1 / sizes.clip(1)
        order = density.argsort(kind="stable")
        count = max(room, len(keys) // LINED_UP)
        if self.in_bytes:
            freed = sizes[order].cumsum()
            count = 1 + int(freed.searchsorted(max(room, sizes.sum() / LINED_UP)))
        order = order[:count]
        lined_up = zip(order.tolist(), density[order].tolist(), strict=True)
        self.candidates = {keys[at]: value for at, value in lined_up if value < np.inf}
        self._decisions_left = _DECISIONS * min(len(self.candidates), 1 + len(keys) // LINED_UP)
