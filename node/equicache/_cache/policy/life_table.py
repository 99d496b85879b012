"""From how long objects have waited for a request, to the rate at which they are asked for.

Tables have a row per class of objects, and a column per age. An age is half an octave of waits:
the wait w is in column `((w + 2) ** 2).bit_length()`.
"""

from math import log

import numpy as np

from equicache._model.arrays import Floats, Ints

CLASSES = 16
AGES = 64
LAST_AGE = AGES - 2
LONGEST_WAIT = 2**31 - 4
CLASS_STEP = 1.5  # Each class has this many times the count of the one before.
# A fit corrects a prior. The prior weighs as much as this many requests:
_PRIOR_REQUESTS = 3.0  # in a whole row or column
_CELL_PRIOR_REQUESTS = 15.0  # around one cell
_PRIOR_SHARE = 0.15  # its least share in the result, which steadies the order of objects
# How much a cell's neighbours count when it is smoothed.
_NEXT_AGE_WEIGHT = 0.5
_NEXT_CLASS_WEIGHT = 0.3

_EDGES = np.ceil(2 ** (np.arange(-1, AGES) / 2) - 2).clip(1)  # each age's shortest wait
_WIDTH = np.diff(_EDGES)  # how many waits an age has
_MIDDLE = _EDGES[:-1] + _WIDTH / 2
COUNTS = CLASS_STEP ** np.arange(CLASSES)[:, None]  # each class's typical count


def class_of(count: float) -> int:
    return min(CLASSES - 1, round(log(max(count, 1), CLASS_STEP)))


def fit(ended: Floats, waiting: Ints, memory: float) -> Floats:
    """Return the requests per object and unit of time.

    `ended` counts the waits that ended at each age, and `waiting` those that still go on.
    `memory` is the time over which the classes' counts were taken.
    """
    # A cell's exposure is the time that objects spent in it: all of its width for those that went
    # on to a greater age, and about half for those that got no further.
    reached = ended + waiting
    beyond = reached[:, ::-1].cumsum(axis=1)[:, ::-1] - reached
    exposure = beyond * _WIDTH + reached * (_WIDTH + 1) / 2
    # Most cells have few requests. So begin with a prior: the class's mean rate, which fades once
    # an object is overdue. Scale it by observed over expected requests: in whole columns, then in
    # whole rows, then in each cell's neighbourhood.
    rate = prior = (COUNTS - 0.7) / (memory + COUNTS * _MIDDLE / 4)
    for axis in (0, 1):
        expected = (exposure * rate).sum(axis, keepdims=True)
        observed = ended.sum(axis, keepdims=True)
        rate = rate * (observed + _PRIOR_REQUESTS) / (expected + _PRIOR_REQUESTS)
    observed, expected = _smoothed(ended), _smoothed(exposure * rate)
    rate *= (observed + _CELL_PRIOR_REQUESTS) / (expected + _CELL_PRIOR_REQUESTS)
    # At the same age, a higher class must not have a lower rate. So take the geometric mean of the
    # nearest such tables above and below.
    upper = np.maximum.accumulate(rate, axis=0)
    lower = np.minimum.accumulate(rate[::-1], axis=0)[::-1]
    fitted: Floats = np.sqrt(upper * lower) ** (1 - _PRIOR_SHARE) * prior**_PRIOR_SHARE
    return fitted


def expected_requests(rates: Floats, waits: Ints, latest: int) -> float:
    """Return the requests that one class's rates predict for the `latest` part of these waits."""
    so_far = np.append(0, (rates * _WIDTH).cumsum())  # at the start of each age
    ends = waits + 1
    return float((np.interp(ends, _EDGES, so_far) - np.interp(ends - latest, _EDGES, so_far)).sum())


def _smoothed(table: Floats) -> Floats:
    wide = table.copy()
    wide[:, 1:] += _NEXT_AGE_WEIGHT * table[:, :-1]
    wide[:, :-1] += _NEXT_AGE_WEIGHT * table[:, 1:]
    tall = wide.copy()
    tall[1:] += _NEXT_CLASS_WEIGHT * wide[:-1]
    tall[:-1] += _NEXT_CLASS_WEIGHT * wide[1:]
    return tall
