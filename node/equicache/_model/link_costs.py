"""Where the cost of a graph's link comes from. Pages say so; the game does not depend on it."""

from collections.abc import Mapping
from enum import Enum, auto


class CostBasis(Enum):
    """How a link got its cost."""

    GIVEN = auto()  # by the scenario, or as a weight in its file
    DISTANCE = auto()  # between the coordinates of its ends
    ESTIMATE = auto()  # a distance to a vertex that has no coordinates, and was placed by guess
    DEFAULT = auto()  # 1, for want of all those


CostBases = Mapping[tuple[str, str], CostBasis]  # by (asker, asked)
