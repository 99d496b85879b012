"""Devices that wander over a torus and look for files within range (Guo et al., Section V-B)."""

import math

import numpy as np
from scipy.spatial import KDTree

from equicache._games.d2d.groups import InterestGroups
from equicache._model.arrays import Floats, Ints

USUAL_DEVICES = 6000
MAX_DEVICES = 200_000
_MIN_AREA = 16.0  # in square ranges
_SPARSEST_DEVICES = 300  # The area grows to give the sparsest group this many devices,
_MAX_GROWN_DEVICES = 50_000  # but only until there are this many in all.
_ASKERS = 2000  # per group and slot
_STEP = 0.2  # of the range: the paper's 1 m a slot against a range of 5 m


def walk(
    groups: InterestGroups, caching: Floats, slots: int, seed: int, *, sharing: bool
) -> Floats | None:
    """Return each group's share of requests that found their file; None if that is too crowded."""
    random = np.random.RandomState(seed)
    density = groups.mu / math.pi  # Lengths are in ranges.
    grown = min(_SPARSEST_DEVICES / density.min(), _MAX_GROWN_DEVICES / density.sum())
    area = max(_MIN_AREA, USUAL_DEVICES / density.sum(), grown)
    if area * density.sum() > MAX_DEVICES:
        return None
    side = math.sqrt(area)
    counts = np.maximum(1, np.round(area * density)).astype(np.int64)
    group = np.arange(len(counts)).repeat(counts)
    cached = np.concatenate([_draw(random, c, n) for c, n in zip(caching, counts, strict=True)])
    firsts = counts.cumsum() - counts  # each group's first device
    asking = np.minimum(counts, _ASKERS)
    position = random.random_sample((len(group), 2)) * side
    # A third coordinate keeps different files, and groups that do not share, out of range.
    layer = np.zeros(len(group)) if sharing else group * float(caching.shape[1])
    found = np.zeros(len(counts))
    box = np.array([side, side, 0])  # The third coordinate does not wrap around.
    for _ in range(slots):
        angle = random.random_sample(len(group)) * 2 * math.pi
        step = _STEP * np.column_stack([np.cos(angle), np.sin(angle)])
        position = (position + step + side) % side
        points = np.column_stack([position, 2 * (layer + cached)])
        tree = KDTree(points, boxsize=box, balanced_tree=False, compact_nodes=False)
        for k, number in enumerate(asking):
            askers = firsts[k] + random.permutation(counts[k])[:number]
            wanted = _draw(random, groups.requests[k], number)
            queries = np.column_stack([position[askers], 2 * (layer[askers] + wanted)])
            found[k] += np.isfinite(tree.query(queries, distance_upper_bound=1.0)[0]).mean()
    return found / slots


def _draw(random: np.random.RandomState, distribution: Floats, count: int) -> Ints:
    """Draw by systematic sampling, which keeps each file's share close to its probability."""
    marks = (random.permutation(count) + random.random_sample()) / count
    return distribution.cumsum()[:-1].searchsorted(marks, side="right")
