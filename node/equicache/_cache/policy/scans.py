"""Notices a scan: a flood of new objects, which do not come back as earlier new objects did.

The life table averages over many turnovers of the cache, and a scan can flush the cache in one. So
what the table promises for objects that were seen once is checked against the latest turnover.
"""

from collections.abc import Callable

_FLOOD_SHARE = 0.75  # of the requests that must be for new objects
# The table is believed up to this many times the returns that were seen, and a few more.
_TOLERANCE = 10.0
_SLACK = 3.0


class ScanDetector:
    """Compares how many objects that were seen once have come back with how many should have."""

    def __init__(self) -> None:
        self.newcomers = 0  # requests for unknown objects since the last review
        self._observed = self._expected = 0.0  # returns; each turnover halves them

    @property
    def discount(self) -> float:
        """The factor for the rate of objects that were seen once. It is 1 outside a scan."""
        credible = _TOLERANCE * self._observed + _SLACK
        return credible / max(self._expected, credible)

    def review(
        self, turnovers: float, requests: int, returns: int, overdue: Callable[[], float]
    ) -> None:
        """Take in what has happened since the last review.

        `overdue` gives the returns that were expected of the objects that have not come back. It
        looks at many objects, so it is only called in a flood.
        """
        kept = 0.5**turnovers
        self._observed = self._observed * kept + returns
        self._expected = self._expected * kept + returns
        if self.newcomers > _FLOOD_SHARE * requests:
            self._expected += overdue()
        self.newcomers = 0
