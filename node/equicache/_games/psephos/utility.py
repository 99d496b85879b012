"""How much a delay hurts a PSEPHOS user: U(t), and its mean at a given rate of service."""

import math

import numpy as np

from equicache._model.arrays import Floats
from equicache._model.rules import Utility

_MAX_EXPONENT = 700  # A little more would overflow a float.


def of_delay(utility: Utility, delay: float) -> float:
    if utility.shape == "linear":
        return -delay
    if utility.shape == "exponential":
        return math.exp(-utility.parameter * delay)
    return float(delay <= utility.parameter)


def urgency(utility: Utility, gap: float, slotted: bool) -> float:
    """Return -T·U'(T) of Eq. (12), its slotted form (Section 7.1), or G(T) of Section 7.2."""
    if slotted:
        return gap * (of_delay(utility, gap) - of_delay(utility, gap + 1))
    if utility.shape == "linear":
        return gap
    if utility.shape == "exponential":
        return gap * utility.parameter * math.exp(-utility.parameter * gap)
    return utility.parameter if gap >= utility.parameter else 0.0


def expected(utility: Utility, rate: Floats, slotted: bool) -> tuple[Floats, Floats]:
    """Return the mean utility of a request that waits for service, and its slope in `rate`."""
    p = utility.parameter
    # 1 where the rate is not capped at a probability of 1, and 0 where it is: the slope is 0 there.
    uncapped = rate < 1 if slotted else np.ones_like(rate)
    if slotted:  # The rate is a probability, and the wait is geometric on 1, 2, ...
        rate = np.minimum(rate, 1.0)
    if utility.shape == "linear":
        return -1 / rate, uncapped / rate**2
    if utility.shape == "exponential":
        k = math.expm1(min(p, _MAX_EXPONENT)) if slotted else p
        return rate / (rate + k), uncapped * (k / (rate + k)) / (rate + k)
    if not slotted:
        return -np.expm1(-rate * p), p * np.exp(-rate * p)
    slots = math.floor(p)
    return 1 - (1 - rate) ** slots, uncapped * slots * (1 - rate) ** max(0, slots - 1)
