"""Who moves when."""

from collections.abc import Collection, Mapping, Sequence
from math import isclose

from equicache._games.response import TOLERANCE
from equicache._model.rules import Merit


def as_given(members: Collection[str], given: Sequence[str]) -> list[str]:
    """A newcomer that the order does not name moves first, which is the worse place."""
    return [*sorted(set(members) - set(given)), *(name for name in given if name in members)]


def by_merit(pairs: Mapping[str, tuple[int, float]], rule: Merit) -> list[str]:
    """Order nodes by their (capacity, total rate): greater merit moves later, ties by name.

    Section 6.1 of Laoutaris et al. says both later and first; its examples need later.
    """
    merit = {
        name: {"capacity": capacity, "rate": rate, "hybrid": capacity * rate}[rule]
        for name, (capacity, rate) in pairs.items()
    }
    # Merits that differ only by rounding get one level, the least of them, and so count as a tie.
    level: dict[str, float] = {}
    least = -1.0
    for name in sorted(merit, key=merit.__getitem__):
        if not isclose(merit[name], least, rel_tol=TOLERANCE):
            least = merit[name]
        level[name] = least
    return sorted(merit, key=lambda name: (level[name], name))
