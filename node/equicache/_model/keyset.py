"""A set of fingerprints that is also an array, so that it can be sampled or summarised at once."""

from array import array
from collections.abc import Sequence


class KeySet:
    """A set whose members also lie in `array`. Adding and removing take constant time."""

    def __init__(self, keys: Sequence[int] = ()) -> None:
        self.array = array("Q", keys)  # in no useful order
        self._positions = dict(zip(keys, range(len(keys)), strict=True))

    def copy(self) -> "KeySet":
        twin = KeySet()
        twin.array = self.array[:]
        twin._positions = self._positions.copy()
        return twin

    def __len__(self) -> int:
        return len(self.array)

    def __contains__(self, key: int) -> bool:
        return key in self._positions

    def add(self, key: int) -> None:
        if key not in self._positions:
            self._positions[key] = len(self.array)
            self.array.append(key)

    def remove(self, key: int) -> None:
        position = self._positions.pop(key)
        last = self.array.pop()
        if last != key:  # The last key fills the gap.
            self.array[position] = last
            self._positions[last] = position
