"""A bounded set whose members leave by themselves."""

import time
from collections import OrderedDict
from collections.abc import Hashable


class Expiring:
    def __init__(self, most: int) -> None:
        self._most = most
        self._until: OrderedDict[Hashable, float] = OrderedDict()

    def __contains__(self, member: Hashable) -> bool:
        return member in self._until and time.monotonic() < self._until[member]

    def add(self, member: Hashable, seconds: float) -> None:
        self._until[member] = time.monotonic() + seconds
        self._until.move_to_end(member)
        if len(self._until) > self._most:
            self._until.popitem(last=False)

    def discard(self, member: Hashable) -> None:
        self._until.pop(member, None)
