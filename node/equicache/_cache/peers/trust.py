"""The check on honesty (Laoutaris et al., Section 6): whether to rely on one peer."""

from enum import StrEnum
from math import inf

STRIKES = 8.0
OUTAGE_STRIKES = 3.0
UNFILLED_EPOCHS = 3
FIRST_REST_S = 5.0
LONGEST_REST_S = 30.0
BUSY_REST_S = 1.0
DISTRUST_S = 600.0


class TrustMode(StrEnum):
    """Whose word a node takes for an object's content. The values are those of `--trust`."""

    MEMBERS = "members"
    ORIGIN = "origin"  # A peer's body must have the digest that the origin states.


class Trust:
    """One peer's record. A failure earns it a short rest, and repeated ones our distrust."""

    def __init__(self) -> None:
        self._strikes = 0.0
        self._unfilled = 0
        self._rest = FIRST_REST_S
        self._resting_until = self._distrusted_until = -inf
        self._reason = ""

    def usable(self, now: float) -> bool:
        return now >= self._resting_until and now >= self._distrusted_until

    def distrust(self, now: float) -> str | None:
        return self._reason if now < self._distrusted_until else None

    def looked_up(self, false_positive_rate: float) -> None:
        """Excuse twice the denials that the peer's filter is expected to cause."""
        self._strikes = max(0.0, self._strikes - 2 * false_positive_rate)

    def served(self) -> None:
        self._strikes /= 2
        self._rest = FIRST_REST_S

    def busy(self, now: float) -> None:
        self._resting_until = max(self._resting_until, now + BUSY_REST_S)

    def back_off(self, now: float) -> None:
        """It has wasted our time, which may be no fault of its own."""
        self._resting_until = now + self._rest
        self._rest = min(2 * self._rest, LONGEST_REST_S)

    def restarted(self) -> None:
        """The outage that earned it a rest is over. Strikes and distrust stay."""
        self._rest, self._resting_until = FIRST_REST_S, -inf

    def denied(self, now: float) -> None:
        self._strike(1.0, now)

    def failed(self, now: float) -> None:
        if now >= self._resting_until:  # Requests that fail together are one outage.
            self.back_off(now)
            self._strike(OUTAGE_STRIKES, now)

    def announced(self, capacity: int, listed: float, now: float) -> None:
        """A serving node announces as its capacity the number of objects that it lists."""
        self._unfilled = self._unfilled + 1 if capacity > 2 * listed + 8 else 0
        if self._unfilled >= UNFILLED_EPOCHS:
            self._condemn(f"announced a capacity of {capacity} but stores {listed:.0f}", now)

    def _strike(self, weight: float, now: float) -> None:
        self._strikes += weight
        if self._strikes >= STRIKES:
            self._strikes = 0.0
            self._condemn("keeps failing to serve what it lists", now)

    def _condemn(self, reason: str, now: float) -> None:
        self._reason, self._distrusted_until = reason, now + DISTRUST_S
