"""Tells news from duplicates and repeats."""

from collections import OrderedDict
from collections.abc import Hashable

MAX_RECENT = 16_384
RECENT_TICKS = 60  # What has not been heard for this long is news again.


class Recent:
    """The hashes of what was heard lately. It forgets the oldest first."""

    def __init__(self) -> None:
        self._heard: OrderedDict[int, int] = OrderedDict()

    def is_new(self, key: Hashable, tick: int) -> bool:
        """Remember `key`, and say whether it is news."""
        digest = hash(key)
        last = self._heard.pop(digest, None)
        self._heard[digest] = tick
        if len(self._heard) > MAX_RECENT:
            self._heard.popitem(last=False)
        return last is None or tick - last > RECENT_TICKS
