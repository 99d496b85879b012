"""How fast a peer or an origin is, and what follows for taking an object from that peer."""

from math import inf

DEFAULT_SLOWDOWN = 2.0
GRACE_S = 1.0  # A peer may take this much longer than `--peer-slowdown` allows.
FORGET_S = 300.0  # An origin's pace counts as unknown once it has not been measured for so long.
FASTEST_BYTES_PER_S = 2**28  # about as fast as a node can read
# A smaller or shorter transfer shows only the round trip, and not the pace.
MIN_SAMPLE_BYTES, MIN_SAMPLE_S = 2**17, 0.25


class Line:
    """Running measures of the way to one peer or origin. Each is None until it has been taken."""

    def __init__(self) -> None:
        self.round_trip_s: float | None = None  # from a request to its response's head
        self.bytes_per_s: float | None = None  # of one body, whatever else is on the line
        self._paced_at = -inf

    def note_round_trip(self, seconds: float) -> None:
        """A shorter time counts at once. A longer one may be a new connection or a slow request."""
        before = seconds if self.round_trip_s is None else self.round_trip_s
        self.round_trip_s = min(seconds, before + (seconds - before) / 4)

    def note_transfer(self, size: int, seconds: float, now: float) -> None:
        pace, before = size / max(seconds, 1e-4), self.recent_pace(now)
        self.set_pace(pace if before is None else (before + pace) / 2, now)

    def set_pace(self, bytes_per_s: float, now: float) -> None:
        self.bytes_per_s, self._paced_at = max(bytes_per_s, 1.0), now

    def recent_pace(self, now: float) -> float | None:
        return self.bytes_per_s if now < self._paced_at + FORGET_S else None

    def seconds_for(self, size: int, now: float, round_trips: int = 1) -> float:
        """Return how long so many bytes take, at best if the pace is unknown."""
        pace = self.recent_pace(now) or FASTEST_BYTES_PER_S
        return round_trips * (self.round_trip_s or 0.0) + size / pace


def allowed_s(origin_s: float, slowdown: float) -> float:
    """Return how long a peer may take for what the origin would send in so many seconds."""
    return inf if slowdown == inf else slowdown * origin_s + GRACE_S


def largest_worth_taking(peer: Line, origin: Line, slowdown: float, now: float) -> float:
    """Return the most bytes for which the peer is expected to be fast enough.

    While either pace is unknown there is no limit. The transfer itself then gives the measure.
    """
    spare_s = allowed_s(origin.round_trip_s or 0.0, slowdown) - (peer.round_trip_s or 0.0)
    if spare_s <= 0:
        return 0.0
    origin_pace = origin.recent_pace(now)
    if peer.bytes_per_s is None or origin_pace is None:
        return inf
    lost_per_byte_s = 1 / peer.bytes_per_s - slowdown / origin_pace
    return spare_s / lost_per_byte_s if lost_per_byte_s > 0 else inf
