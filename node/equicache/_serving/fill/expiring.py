"""A bounded set whose members expire."""

import time
from collections import OrderedDict
from collections.abc import Hashable


class ExpiringSet:
    """Each member stays for its own time. When the set is full, the oldest one goes early."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._until: OrderedDict[Hashable, float] = OrderedDict()

    def __contains__(self, member: Hashable) -> bool:
        return member in self._until and time.monotonic() < self._until[member]

    def add(self, member: Hashable, seconds: float) -> None:
        self._until[member] = time.monotonic() + seconds
        self._until.move_to_end(member)
        if len(self._until) > self._limit:
            self._until.popitem(last=False)

    def discard(self, member: Hashable) -> None:
        self._until.pop(member, None)
