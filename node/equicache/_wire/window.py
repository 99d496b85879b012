"""How much may be on its way at once, so that a thin link queues for about a second at most."""

from collections import OrderedDict

QUEUE_S = 1.0  # The window aims at what the link carries in this time.
MAX_WINDOW_BYTES = 2**22
_GROWTH = 4  # at most, per round trip: a link that was fast for a small burst may not stay so


class Window:
    """A send window. The sender follows its bytes with numbered marks, confirmed in order."""

    def __init__(self, least: int) -> None:
        self.least = self._size = least
        self.unmarked = 0  # bytes sent since the last mark
        self._in_flight = 0
        # For each unconfirmed mark: the bytes that it covers, all bytes then in flight, its time.
        self._marks: OrderedDict[int, tuple[int, int, float]] = OrderedDict()

    @property
    def open(self) -> bool:
        return self._in_flight < self._size

    def sent(self, size: int) -> None:
        self._in_flight += size
        self.unmarked += size

    def mark(self, number: int, now: float) -> None:
        self._marks[number] = (self.unmarked, self._in_flight, now)
        self.unmarked = 0

    def confirm(self, number: int, now: float) -> list[int]:
        """Count all up to this mark as delivered. Return the earlier marks that got no reply."""
        if number not in self._marks:
            return []
        _, in_flight, sent_at = self._marks[number]
        passed: list[int] = []
        while number in self._marks:
            earlier, (size, _, _) = self._marks.popitem(last=False)
            self._in_flight -= size
            passed.append(earlier)
        fitting = int(in_flight * QUEUE_S / max(now - sent_at, 1e-6))
        if len(passed) > 1:  # Some of it was lost, so its time says nothing about the link.
            self._size = self.least
        elif fitting < in_flight:
            self._size = max(self.least, fitting)
        elif size:  # The link kept up, so the window may grow, and does not shrink.
            self._size = max(self._size, min(fitting, _GROWTH * in_flight, MAX_WINDOW_BYTES))
        return passed[:-1]
