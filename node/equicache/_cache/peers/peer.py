"""What a serving node knows about one of its peers."""

from dataclasses import dataclass, field
from math import inf

import numpy as np

from equicache._cache.peers.trust import Trust
from equicache._model.arrays import Bools, Keys
from equicache._protocols.machine import Retry
from equicache._wire.messages import StoreSummary
from equicache._wire.summaries import contains

LEAST_EDITS = 256  # A new Stock is sent after this many edits, or a quarter of its size.


@dataclass
class Peer:
    """A peer's store as far as we know: its last Stock, and the edits since."""

    incarnation: int
    summary: StoreSummary | None = None
    version: int = 0
    count: float = 0
    edits: dict[int, bool] = field(default_factory=dict)
    fetching: frozenset[int] = frozenset()  # what it is getting from the origin just now
    trust: Trust = field(default_factory=Trust)
    asked_at: float = -inf
    answered_at: float = -inf
    # Invalidations: its positions, and the streams in which they may differ from ours.
    applied: dict[int, int] = field(default_factory=dict)
    horizon: int = 0
    behind: set[int] = field(default_factory=set)
    ahead: set[int] = field(default_factory=set)
    asking: Retry = field(default_factory=lambda: Retry(0.25, 4.0))
    awaited: bool = False  # a Recall from it
    recalled_at: float = -inf
    purges: int = 0  # the count of its own, as far as it has told us itself
    # A released peer gives no positions, so only announcing an object shows that its copy is new.
    legacy: bool = False
    announced: set[int] = field(default_factory=set)

    @property
    def serves(self) -> bool:
        return self.summary is not None and bool(self.summary.address or self.summary.secure)

    def holds(self, keys: Keys) -> Bools:
        if self.summary is None:
            return np.zeros(len(keys), dtype=np.bool_)
        found = contains(self.summary.stored, keys).tolist()
        return np.array([*map(self.edits.get, keys.tolist(), found)], dtype=np.bool_)

    def denied(self, key: int, now: float) -> None:
        """It lacked an object that it seemed to list."""
        self.set(key, False)
        self.trust.denied(now)

    def set(self, key: int, held: bool) -> None:
        if len(self.edits) > 4 * LEAST_EDITS + (self.summary.stored.count if self.summary else 0):
            self.summary, self.edits = None, {}  # Its next reminder brings a fresh Stock.
        self.edits[key] = held


def pick_holder(holders: list[str], key: int) -> str:
    """All nodes ask the same holder for an object, so that its other copies fall out of use."""
    return sorted(holders)[key % len(holders)]
