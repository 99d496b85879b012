"""A count-min sketch: numbers per object that can be summed without naming any object."""

import numpy as np
import xxhash
from numpy.typing import NDArray

from equicache._model.arrays import Floats, Ints, Keys

CELL = np.dtype("<u4")
Cells = NDArray[np.uint32]
ROWS = 3
_CELLS_PER_ENTRY = 6
_SPARE_CELLS = 256
# A large sketch is limited by the group's capacity. One of up to _AMPLE_CELLS is cheap enough.
_CELLS_PER_PLACE = 6
_AMPLE_CELLS = 2**17
MAX_CELLS = 2**23
# The total is clamped, so that a forged one cannot overflow the scale. Honest entries are <= 1.
_MIN_TOTAL = 1e-30
_MAX_TOTAL = 1e30
# The scaled total, and so a whole row, is half of what one cell holds. The rest is for rounding.
_SCALED_TOTAL = 2**31


class Sketch:
    """The layout, which all members derive from the same numbers."""

    def __init__(self, entries: int, places: int, total: float, seed: int) -> None:
        """`entries` and `total` are the number and the sum of all members' values.

        `places` is how many objects the whole group can hold.
        """
        most = min(max(_CELLS_PER_PLACE * places, _AMPLE_CELLS), MAX_CELLS)
        self._width = min(_CELLS_PER_ENTRY * entries + _SPARE_CELLS, most) // ROWS
        self.size = ROWS * self._width
        self._scale = _SCALED_TOTAL / min(max(total, _MIN_TOTAL), _MAX_TOTAL)
        self._seed = seed

    def fill(self, keys: Keys, values: Floats) -> Cells:
        # The clip matters only if a member has lied about `total`.
        units = np.rint(values * self._scale).clip(0, _SCALED_TOTAL)
        cells = np.bincount(self._cell_indices(keys).ravel(), np.tile(units, ROWS), self.size)
        return cells.astype(np.int64).astype(CELL)

    def read(self, cells: Cells, keys: Keys) -> Floats:
        """Return each object's number. Objects that share its cells can only make it larger."""
        least: Floats = cells[self._cell_indices(keys)].min(axis=0) / self._scale
        return least

    def _cell_indices(self, keys: Keys) -> Ints:
        """Return each key's cell in each row, by multiply-shift hashing."""
        rows = np.arange(ROWS)[:, None]
        odd = [xxhash.xxh3_64_intdigest(bytes([row]), self._seed) | 1 for row in range(ROWS)]
        mixed = keys * np.array(odd, np.uint64)[:, None] >> np.uint64(32)
        columns: Ints = (mixed * np.uint64(self._width) >> np.uint64(32)).view(np.int64)
        return columns + rows * self._width
