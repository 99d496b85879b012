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
# How many requests it takes to weigh as much as the guess: for a whole row or column, for a cell.
_DOUBT, _CELL_DOUBT = 3.0, 15.0
_GUESS_SHARE = 0.15  # It always keeps this much say, which steadies the order of objects.

_EDGES = np.ceil(2 ** (np.arange(-1, AGES) / 2) - 2).clip(1)
_WIDTH = np.diff(_EDGES)  # how many waits an age has
_MIDDLE = _EDGES[:-1] + _WIDTH / 2
COUNTS = CLASS_STEP ** np.arange(CLASSES)[:, None]


def class_of(count: float) -> int:
    return min(CLASSES - 1, round(log(max(count, 1), CLASS_STEP)))


def fit(ended: Floats, waiting: Ints, memory: float) -> Floats:
    """Return the requests per object and unit of time.

    `ended` counts the waits that ended at each age, and `waiting` those that still go on.
    `memory` is the time over which the classes' counts were taken.
    """
    reached = ended + waiting
    beyond = reached[:, ::-1].cumsum(axis=1)[:, ::-1] - reached
    exposure = beyond * _WIDTH + reached * (_WIDTH + 1) / 2
    # Most cells have few requests. So begin with a guess: the class's mean rate, which fades once
    # an object is overdue. Correct it by whole columns, then by whole rows, then by each cell's
    # neighbourhood, each as far as its requests bear out.
    rate = guess = (COUNTS - 0.7) / (memory + COUNTS * _MIDDLE / 4)
    for axis in (0, 1):
        expected = (exposure * rate).sum(axis, keepdims=True)
        rate = rate * (ended.sum(axis, keepdims=True) + _DOUBT) / (expected + _DOUBT)
    rate *= (_blurred(ended) + _CELL_DOUBT) / (_blurred(exposure * rate) + _CELL_DOUBT)
    # At the same age, more requests cannot be a worse sign: take the middle of the two envelopes.
    upper = np.maximum.accumulate(rate, axis=0)
    lower = np.minimum.accumulate(rate[::-1], axis=0)[::-1]
    fitted: Floats = np.sqrt(upper * lower) ** (1 - _GUESS_SHARE) * guess**_GUESS_SHARE
    return fitted


def _blurred(table: Floats) -> Floats:
    wide = table.copy()
    wide[:, 1:] += 0.5 * table[:, :-1]
    wide[:, :-1] += 0.5 * table[:, 1:]
    tall = wide.copy()
    tall[1:] += 0.3 * wide[:-1]
    tall[:-1] += 0.3 * wide[1:]
    return tall
