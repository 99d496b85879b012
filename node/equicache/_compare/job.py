"""What every game's comparison is given."""

from collections.abc import Callable
from dataclasses import dataclass

from equicache._model.setup import Setup
from equicache._protocols.group.operator import Reports


@dataclass(frozen=True, kw_only=True)
class Job:
    """The scenario to compare on, with the callbacks that a comparison needs."""

    setup: Setup
    warmup: float  # the share of a trace that is not counted
    simulate: Callable[[Setup], Reports]  # plays the game on the simulated network
    progress: Callable[[str], None]
