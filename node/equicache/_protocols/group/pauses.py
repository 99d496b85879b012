"""Holds the next epoch back while an injection is under way, so that all of it enters one."""

from math import inf

PAUSE_S = 3.0  # unless the operator renews it
LONGEST_PAUSE_S = 90.0  # without a break; after that the group plays with what it has
MAX_BATCHES = 64


class Pauses:
    """The injections for which this node is paused, and how long the group has been."""

    def __init__(self) -> None:
        self.deadline = inf
        self._batches: set[int] = set()
        self._since = inf

    @property
    def own(self) -> bool:
        """Whether this node itself is paused."""
        return bool(self._batches)

    def set(self, batch: int, paused: bool, now: float) -> None:
        if paused and len(self._batches) < MAX_BATCHES:
            self._batches.add(batch)
            self.deadline = now + PAUSE_S
        elif not paused:
            self._batches.discard(batch)

    def expire(self, now: float) -> None:
        if now >= self.deadline:
            self.deadline = inf
            self._batches.clear()

    def hold(self, peers_paused: bool, now: float) -> bool:
        """Say whether the group must wait."""
        if not (self.own or peers_paused):
            self._since = inf
            return False
        self._since = min(self._since, now)
        return now < self._since + LONGEST_PAUSE_S
