"""The time by which stored responses age."""

import time


class Clock:
    """The wall clock, except that it never steps back, which would make stale objects fresh.

    When the wall clock is set back, this one runs on, and is ahead of it from then on by a `lead`.
    """

    def __init__(self, lead: float = 0.0) -> None:
        self._offset = time.time() + lead - time.monotonic()

    def now(self) -> float:
        # A step forward is followed, since the monotonic clock stands still in a suspended machine.
        wall = time.time()
        steady = time.monotonic()
        if wall - steady > self._offset:
            self._offset = wall - steady
        return steady + self._offset
