"""The replacement policies that equicache is compared with. Objects are numbers."""

import heapq
from collections import OrderedDict, deque
from collections.abc import Sequence

_MAX_USES = 3  # S3-FIFO counts no further
_USES_TO_PROMOTE = 2  # from its small queue to the main one


class Cache:
    """The base of a replacement policy. `sizes` are in the same unit as `capacity`."""

    def __init__(self, capacity: int, sizes: Sequence[int]) -> None:
        self._capacity = self._free = capacity
        self._sizes = sizes

    def request(self, wanted: int) -> bool:
        """Say whether this is a hit, and store the object if it is not."""
        if self.use(wanted):
            return True
        self.store(wanted)
        return False

    def use(self, wanted: int) -> bool:
        """Say whether the object is here, and count that as a use."""
        raise NotImplementedError

    def store(self, wanted: int) -> list[int] | None:
        """Store an absent object and return those evicted for it, or None if it cannot fit."""
        size = self._sizes[wanted]
        if size > self._capacity:
            return None
        evicted = []
        while size > self._free:
            evicted.append(self._evict())
            self._free += self._sizes[evicted[-1]]
        self._free -= size
        self._insert(wanted)
        return evicted

    def _evict(self) -> int:
        raise NotImplementedError

    def _insert(self, wanted: int) -> None:
        raise NotImplementedError


class Lru(Cache):
    """Evicts the least recently used object."""

    def __init__(self, capacity: int, sizes: Sequence[int]) -> None:
        super().__init__(capacity, sizes)
        self._order: OrderedDict[int, None] = OrderedDict()

    def use(self, wanted: int) -> bool:
        if wanted not in self._order:
            return False
        self._order.move_to_end(wanted)
        return True

    def _evict(self) -> int:
        return self._order.popitem(last=False)[0]

    def _insert(self, wanted: int) -> None:
        self._order[wanted] = None


class S3Fifo(Cache):
    """Yang et al., "FIFO queues are all you need for cache eviction" (SOSP 2023).

    New objects pass through a small queue, with a tenth of the capacity. Those used twice there go
    on to the main queue. The names of the others stay in a ghost queue, from which a request leads
    straight to the main one. There each use, up to three, earns one reinsertion.
    """

    def __init__(self, capacity: int, sizes: Sequence[int]) -> None:
        super().__init__(capacity, sizes)
        self._uses: dict[int, int] = {}
        self._small: deque[int] = deque()
        self._main: deque[int] = deque()
        self._ghosts: OrderedDict[int, None] = OrderedDict()
        self._small_used = self._ghosts_used = 0
        self._returning = False

    def use(self, wanted: int) -> bool:
        uses = self._uses.get(wanted)
        if uses is None:
            return False
        if uses < _MAX_USES:
            self._uses[wanted] = uses + 1
        return True

    def store(self, wanted: int) -> list[int] | None:
        self._returning = wanted in self._ghosts  # Check now: an eviction may drop the ghost.
        if self._returning:
            del self._ghosts[wanted]
            self._ghosts_used -= self._sizes[wanted]
        return super().store(wanted)

    def _insert(self, wanted: int) -> None:
        self._uses[wanted] = 0
        if self._returning:
            self._main.append(wanted)
        else:
            self._small.append(wanted)
            self._small_used += self._sizes[wanted]

    def _evict(self) -> int:
        uses, sizes = self._uses, self._sizes
        while self._small and (10 * self._small_used >= self._capacity or not self._main):
            oldest = self._small.popleft()
            self._small_used -= sizes[oldest]
            if uses[oldest] < _USES_TO_PROMOTE:
                del uses[oldest]
                self._ghosts[oldest] = None
                self._ghosts_used += sizes[oldest]
                # The ghosts may stand for as much as the main queue holds: nine tenths.
                while 10 * self._ghosts_used > 9 * self._capacity:
                    self._ghosts_used -= sizes[self._ghosts.popitem(last=False)[0]]
                return oldest
            uses[oldest] = 0
            self._main.append(oldest)
        while uses[oldest := self._main.popleft()]:
            uses[oldest] -= 1
            self._main.append(oldest)
        del uses[oldest]
        return oldest


class Lfuda(Cache):
    """LFU with dynamic ageing, as in Squid (Arlitt et al., 2000). In a tie the older use goes.

    An object's key is its uses since it was stored, plus the key last evicted before its last use.
    """

    def __init__(self, capacity: int, sizes: Sequence[int]) -> None:
        super().__init__(capacity, sizes)
        self._age = 0.0
        self._clock = 0
        self._held: dict[int, tuple[float, int, int]] = {}  # key, time of last use, uses
        # Key, time of last use, object. A use does not update the heap: keys only rise, so `_evict`
        # can correct an outdated entry once it reaches the top.
        self._heap: list[tuple[float, int, int]] = []

    def use(self, wanted: int) -> bool:
        held = self._held.get(wanted)
        if held is not None:
            self._count(wanted, held[2] + 1)
        return held is not None

    def _weight(self, wanted: int) -> float:
        return 1.0

    def _count(self, wanted: int, uses: int) -> None:
        self._clock += 1
        self._held[wanted] = (self._age + uses * self._weight(wanted), self._clock, uses)

    def _insert(self, wanted: int) -> None:
        self._count(wanted, 1)
        heapq.heappush(self._heap, (*self._held[wanted][:2], wanted))

    def _evict(self) -> int:
        while True:
            _, queued_at, least = self._heap[0]
            key, used_at, _ = self._held[least]
            if used_at == queued_at:
                heapq.heappop(self._heap)
                del self._held[least]
                self._age = key
                return least
            heapq.heapreplace(self._heap, (key, used_at, least))


class Gdsf(Lfuda):
    """Greedy-Dual-Size-Frequency (Cherkasova, 1998): as LFUDA, with uses counted per byte."""

    def _weight(self, wanted: int) -> float:
        return 1 / max(1, self._sizes[wanted])
