"""What every game's comparison is given."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

from equicache._compare.plugins import Policies
from equicache._model.sampling import Sampling
from equicache._model.setup import Setup
from equicache._protocols.group.operator import Reports

log = logging.getLogger("equicache")


@dataclass(frozen=True, kw_only=True)
class Job:
    """The scenario to compare on, with the callbacks that a comparison needs."""

    setup: Setup
    warmup: float  # the share of a trace that is not counted
    sampling: Sampling | None = None
    seeds: int | None = None
    policies: Policies = field(default_factory=dict)
    simulate: Callable[[Setup], Reports]  # plays the game on the simulated network
    progress: Callable[[str], None]
    # Logs each text once, though every seed and every capacity of a sweep may repeat it.
    warn: Callable[[str], None] = field(default_factory=lambda: cache(log.warning))
