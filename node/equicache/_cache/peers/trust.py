"""Whether to rely on one peer: backoff after a failure, and distrust after repeated denials.

This is the check on honesty of Laoutaris et al., Section 6. A peer that is slow, far away or out
of reach is only skipped.
"""

from enum import StrEnum
from math import inf

# How long a peer is skipped. After a failure that is FIRST_BACKOFF_S, and it doubles with each
# further one, up to LONGEST_BACKOFF_S. A success, or a restart of the peer, resets it.
FIRST_BACKOFF_S = 5.0
LONGEST_BACKOFF_S = 30.0  # Keep it at least as long as the first.
BUSY_BACKOFF_S = 1.0  # for a peer that is over its upload limit; this does not double

# A peer that collects this many strikes is distrusted, and not asked for anything for DISTRUST_S.
STRIKES = 8.0
DISTRUST_S = 600.0
DENIAL_STRIKES = 1.0  # It lacked an object that it listed.
WRONG_ANSWER_STRIKES = 3.0  # It proved that it is the member, and then sent what no node would.
# News of its evictions may only be held up at the broker. So at first it is just skipped, and
# distrusted if its deltas keep coming for CONFIRM_S. Without any, it is tried after SUSPECTED_S.
CONFIRM_S, SUSPECTED_S = 2.0, 10.0

# A peer is also distrusted if, in this many epochs in a row, it announces a capacity far above what
# it lists: more than so many times the number of its objects, plus the slack.
UNFILLED_EPOCHS = 3
_CAPACITY_FACTOR = 2
_CAPACITY_SLACK = 8


class TrustMode(StrEnum):
    """Whose word a node takes for an object's content. The values are those of `--trust`."""

    MEMBERS = "members"
    ORIGIN = "origin"  # A peer's body must have the digest that the origin states.


class Trust:
    """One peer's record of failures, which says whether it may be asked now."""

    def __init__(self) -> None:
        self._strikes = 0.0
        self._unfilled_epochs = 0
        self._next_backoff_s = FIRST_BACKOFF_S
        self._skipped_until = -inf
        self._distrusted_until = -inf
        self._suspected_at: float | None = None
        self._reason = ""

    def usable(self, now: float) -> bool:
        if self._suspected_at is not None and now < self._suspected_at + SUSPECTED_S:
            return False
        return now >= self._skipped_until and now >= self._distrusted_until

    def distrust(self, now: float) -> str | None:
        """Return the reason, if the peer is distrusted now."""
        return self._reason if now < self._distrusted_until else None

    def looked_up(self, false_positive_rate: float) -> None:
        """A lookup in its Bloom filter may cause a blameless denial. Excuse twice that chance."""
        self._strikes = max(0.0, self._strikes - 2 * false_positive_rate)

    def served(self) -> None:
        """It supplied an object, which halves its strikes and resets the backoff."""
        self._strikes /= 2
        self._next_backoff_s = FIRST_BACKOFF_S

    def busy(self, now: float) -> None:
        """It is over its upload limit, which earns no strike."""
        self._skipped_until = max(self._skipped_until, now + BUSY_BACKOFF_S)

    def back_off(self, now: float) -> None:
        """Skip it for a while, without a strike: the delay may be no fault of its own."""
        self._skipped_until = now + self._next_backoff_s
        self._next_backoff_s = min(2 * self._next_backoff_s, LONGEST_BACKOFF_S)

    def restarted(self) -> None:
        """Its outage is over, so end the backoff. Strikes and distrust stay."""
        self._next_backoff_s = FIRST_BACKOFF_S
        self._skipped_until = -inf

    def denied(self, now: float) -> None:
        """It lacked an object that it listed."""
        self._strike(DENIAL_STRIKES, now)

    def failed(self, now: float) -> None:
        """A request to it failed. Further failures during the backoff count as the same outage."""
        if now >= self._skipped_until:
            self.back_off(now)

    def answered_wrongly(self, now: float) -> None:
        if now >= self._skipped_until:
            self.back_off(now)
            self._strike(WRONG_ANSWER_STRIKES, now)

    def confirm(self, now: float) -> None:
        """Its news is reaching us."""
        if self._suspected_at is not None and now >= self._suspected_at + CONFIRM_S:
            self._suspected_at = None
            self._start_distrust("keeps failing to serve what it lists", now)

    def excuse(self) -> None:
        """Its news has been lost or held up. Distrust that has begun stays."""
        self._strikes, self._suspected_at = 0.0, None

    def announced(self, capacity: int, listed: float, now: float) -> None:
        """Check its capacity in an epoch. An honest peer announces as many objects as it lists."""
        if capacity > _CAPACITY_FACTOR * listed + _CAPACITY_SLACK:
            self._unfilled_epochs += 1
        else:
            self._unfilled_epochs = 0
        if self._unfilled_epochs >= UNFILLED_EPOCHS:
            self._start_distrust(f"announced a capacity of {capacity} but stores {listed:.0f}", now)

    def _strike(self, weight: float, now: float) -> None:
        self._strikes += weight
        if self._strikes >= STRIKES:
            self._strikes, self._suspected_at = 0.0, now

    def _start_distrust(self, reason: str, now: float) -> None:
        self._reason = reason
        self._distrusted_until = now + DISTRUST_S
