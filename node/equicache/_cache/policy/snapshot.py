"""What a policy has learnt, in the form in which it is carried over a restart."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from equicache._model.arrays import Floats, Ints, Keys

BYTES_PER_OBJECT = 96  # at most, over all the arrays of a `PolicySnapshot`


class Holdings(NamedTuple):
    """The objects in a store, as columns."""

    names: list[str]
    keys: list[int]
    sizes: list[int]
    expires: list[float]


@dataclass(frozen=True)
class ForecastSnapshot:
    """A forecast: its life table, and columns with a row for each object.

    Both snapshots are saved by position, so the order of their fields must not change.
    """

    clock: int
    history: Floats
    key: Keys
    last: Ints
    count: Floats
    gap: Floats
    row: NDArray[np.int16]

    def best(self, most: int) -> "ForecastSnapshot":
        """Keep the objects that are most likely to be asked for again."""
        hotness = self.count / (self.clock - self.last + 1)
        at = np.flatnonzero(hotness)
        if len(at) > most:
            at = np.sort(np.argpartition(-hotness, most)[:most])
        columns = (self.key[at], self.last[at], self.count[at], self.gap[at], self.row[at])
        return ForecastSnapshot(self.clock, self.history, *columns)


@dataclass(frozen=True)
class PolicySnapshot:
    """A policy's two forecasts, and what it knows about its objects beyond the store's index."""

    own: ForecastSnapshot  # of the node's own requests
    heard: ForecastSnapshot  # of the group's, as far as the node hears of them
    pace: float  # how many requests it hears of for each of its own
    copies: Keys  # stored objects that came from a peer
    # How the shadow cache differs from the store: what it lacks, and what it has instead.
    extra: Keys
    shadow_only: Keys
    shadow_only_sizes: Ints
    shadow_only_expires: Floats

    def best(self, most: int) -> "PolicySnapshot":
        """Cut it down to about `most` objects in each part, to bound the size of its file."""
        return replace(
            self,
            own=self.own.best(most),
            heard=self.heard.best(most),
            copies=self.copies[:most],
            extra=self.extra[: most // 2],
            shadow_only=self.shadow_only[: most // 2],
            shadow_only_sizes=self.shadow_only_sizes[: most // 2],
            shadow_only_expires=self.shadow_only_expires[: most // 2],
        )
