"""A count-min sketch: numbers per object that can be summed without naming any object."""

import numpy as np
import xxhash
from numpy.typing import NDArray

from equicache._model.arrays import Floats, Ints, Keys

CELL = np.dtype("<u4")
Cells = NDArray[np.uint32]
ROWS = 3
_CELLS_PER_ENTRY, _CELLS_PER_PLACE = 6, 6
_AMPLE_CELLS = 2**17  # Up to here, the bytes do not matter.
MAX_CELLS = 2**23
_TOTALS = (1e-30, 1e30)  # An honest entry is at most 1.


class Sketch:
    """The layout, which all members derive from the same numbers."""

    def __init__(self, entries: int, places: int, total: float, seed: int) -> None:
        """For so many `entries` of all members, worth `total`, in a group with so many `places`."""
        most = min(max(_CELLS_PER_PLACE * places, _AMPLE_CELLS), MAX_CELLS)
        self._width = min(_CELLS_PER_ENTRY * entries + 256, most) // ROWS
        self.size = ROWS * self._width
        # A whole row adds up to half of what one cell holds. The other half is for rounding.
        self._scale, self._seed = 2**31 / min(max(total, _TOTALS[0]), _TOTALS[1]), seed

    def fill(self, keys: Keys, values: Floats) -> Cells:
        units = np.rint(values * self._scale).clip(
            0, 2**31
        )  # A member may have lied about `total`.
        cells = np.bincount(self._places(keys).ravel(), np.tile(units, ROWS), self.size)
        return cells.astype(np.int64).astype(CELL)

    def read(self, cells: Cells, keys: Keys) -> Floats:
        """Return each object's number. Objects that share its cells can only make it larger."""
        least: Floats = cells[self._places(keys)].min(axis=0) / self._scale
        return least

    def _places(self, keys: Keys) -> Ints:
        rows = np.arange(ROWS)[:, None]
        odd = [xxhash.xxh3_64_intdigest(bytes([row]), self._seed) | 1 for row in range(ROWS)]
        mixed = keys * np.array(odd, np.uint64)[:, None] >> np.uint64(32)
        places: Ints = (mixed * np.uint64(self._width) >> np.uint64(32)).view(np.int64)
        return places + rows * self._width
