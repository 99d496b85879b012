"""A sample of a trace's objects, chosen by hash.

Replayed with capacities that are scaled alike, it behaves nearly as the whole trace does
(Waldspurger et al., "Cache Modeling and Optimization using Miniature Simulations", 2017).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat
from numbers import Real

import numpy as np
import xxhash

from equicache._model.arrays import Bools, Floats, Ints
from equicache._model.errors import InputError

RANKS = 2**63  # An object's rank is below this.
LOAD_POINTS = 1025  # the places in a trace, at equal distances, at which requests are counted
SIZE_DIGITS = 64
# Added to the seed. Fingerprints have the seed 0, and a sample must not depend on them.
_SEED_OFFSET = 2**32


@dataclass(frozen=True)
class Sampling:
    """Which sample is wanted."""

    share: float | None  # of the objects; None for what replays in about half a minute
    seed: int = 0

    @classmethod
    def of(cls, given: object) -> "Sampling":
        """Take the value of `--sample`."""
        if given == "auto":
            return cls(None)
        try:
            is_number = isinstance(given, str | Real) and not isinstance(given, bool)
            share = float(str(given)) if is_number else 0.0
        except ValueError:
            share = 0.0
        if not 0 < share <= 1:
            raise InputError(f"--sample must be auto, or above 0 and at most 1, not {given!r}")
        return cls(share)

    def ranks(self, names: Sequence[str]) -> Ints:
        """Return a hash of each name. A sample has the objects whose rank is below a bound."""
        seed = repeat(self.seed + _SEED_OFFSET)
        hashes = map(xxhash.xxh3_64_intdigest, map(str.encode, names), seed)
        return (np.fromiter(hashes, np.uint64, len(names)) >> np.uint64(1)).view(np.int64)


def in_sample(ranks: Ints, share: float) -> Bools:
    return ranks <= int(share * RANKS) - 1


@dataclass(frozen=True)
class Sample:
    """How the requests that were kept relate to the whole trace."""

    sampling: Sampling
    share: float
    position: Floats  # of each request, as a share of the whole trace
    load: Floats  # shape (LOAD_POINTS, nodes): all of each node's requests up to that place
    by_size: Floats  # entry n: the share of all requests for a size of n binary digits

    def share_larger(self, size: float) -> float:
        """Return at least the share of the whole trace's requests that are for more bytes."""
        return float(self.by_size[int(size).bit_length() :].sum())

    def requests_after(self, position: float) -> Floats:
        """Return how many requests each node makes in the whole trace from this place on."""
        places = np.linspace(0, 1, LOAD_POINTS)
        return np.array([own[-1] - np.interp(position, places, own) for own in self.load.T])
