"""Array types, and the fingerprints that stand for objects between nodes."""

from collections.abc import Collection

import numpy as np
import xxhash
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Keys = NDArray[np.uint64]
FINGERPRINT_BYTES = 8


def fingerprint(name: str) -> int:
    return xxhash.xxh3_64_intdigest(name.encode())


def fingerprints(names: Collection[str]) -> Keys:
    digests = map(xxhash.xxh3_64_intdigest, map(str.encode, names))
    return np.fromiter(digests, dtype=np.uint64, count=len(names))


def where(mask: Bools) -> Ints:
    return mask.nonzero()[0]


def no_ints() -> Ints:
    return np.empty(0, dtype=np.int64)
