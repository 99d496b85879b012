"""A trace's objects: a number for each name, and the largest size that each was seen with."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from equicache._model.arrays import Ints
from equicache._model.demand import MAX_OBJECT_CHARS, UNKNOWN_SIZE

BAD = -2  # the number of a cell that cannot be read


class Catalogue(Protocol):
    """What a RequestReader needs to know about objects."""

    def __len__(self) -> int:
        """Return how many objects it keeps."""

    def numbers(self, cells: Sequence[str]) -> Ints:
        """Return each name's number, or BAD for a name that is empty or too long."""

    def note_sizes(self, numbers: Ints, sizes: Ints) -> None: ...

    def describe(self) -> str:
        """Finish the sentence "There were so many requests ..."."""


class AllObjects(dict[str, int]):
    """Numbers every object, in the order of first appearance."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._sizes = np.full(1024, UNKNOWN_SIZE)

    def __missing__(self, cell: str) -> int:
        name = cell.strip()
        if not name or len(name) > MAX_OBJECT_CHARS:
            return BAD
        if name != cell:
            return self[name]
        self[name] = len(self.names)
        self.names.append(name)
        return len(self.names) - 1

    @property
    def sizes(self) -> Ints:
        return self._sizes[: len(self)]

    def numbers(self, cells: Sequence[str]) -> Ints:
        numbers = np.fromiter(map(self.__getitem__, cells), np.int64, len(cells))
        if len(self) > len(self._sizes):
            self._sizes = np.concatenate([self._sizes, np.full(len(self), UNKNOWN_SIZE)])
        return numbers

    def note_sizes(self, numbers: Ints, sizes: Ints) -> None:
        np.maximum.at(self._sizes, numbers, sizes)

    def describe(self) -> str:
        return f"for {len(self):,} objects"
