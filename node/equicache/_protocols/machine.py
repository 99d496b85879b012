"""What a state machine and the shell that drives it say to each other."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple, Protocol

from equicache._model.demand import Demand
from equicache._wire.endpoint import Incoming, Send
from equicache._wire.messages import Run


@dataclass(frozen=True)
class Connected:
    """The shell has connected, or reconnected, and its subscriptions are in place."""

    lag: float = 0.0  # the seconds that a round trip to the broker took


@dataclass(frozen=True)
class Receiving:
    """Bytes are coming in, but the link is too thin to have brought a whole payload yet."""


@dataclass(frozen=True)
class Tick:
    """The machine's deadline has come."""


class Note(NamedTuple):
    level: int  # of the logging module
    text: str


class SaveDemand(NamedTuple):
    """If this cannot be saved, the shell must not send the acknowledgement that follows it."""

    demand: Demand
    batches: tuple[int, ...]


class SavePlacement(NamedTuple):
    epoch: int
    placement: list[str]
    fallback: list[str] | None = None


class Reconnect(NamedTuple):
    reason: str


class Refused(NamedTuple):
    """The group does not take this node. It must stop."""

    reason: str


class Evict(NamedTuple):
    """Drop a serving node's invalidated copies, spoil any fetch of them, and then save the runs.

    Until that is on the disk, the shell must not send an acknowledgement that follows it.
    """

    keys: list[int]  # fingerprints
    prefixes: tuple[str, ...]
    gap: bool  # Some were missed for good, so every copy must be validated before its next use.
    runs: list[Run]
    reported_by_peer: bool  # It rests on a peer's word.


class Prefetch(NamedTuple):
    """Bring an object into a serving node's store, in the background."""

    name: str
    size: int  # as far as it is known


Event = Incoming | Connected | Receiving | Tick
Action = Send | Note | SaveDemand | SavePlacement | Reconnect | Refused | Evict | Prefetch


class Machine(Protocol):
    def step(self, event: Event, now: float) -> list[Action]: ...

    @property
    def deadline(self) -> float: ...


class Retry:
    """A timer that doubles its wait, up to `longest`, until there is progress."""

    def __init__(self, first: float, longest: float) -> None:
        self._first, self._longest = first, longest
        self._wait = first
        self.deadline = inf

    def restart(self, now: float) -> None:
        self._wait = self._first
        self.deadline = now + self._wait

    def begin(self, now: float) -> bool:
        """Start the timer unless it is running, and say whether that was so."""
        if stopped := self.deadline == inf:
            self.restart(now)
        return stopped

    def postpone(self, now: float) -> None:
        """Something is on its way, and asking again would only put more behind it."""
        if now < self.deadline:
            self.deadline = max(self.deadline, now + self._first)

    def stop(self) -> None:
        self.deadline = inf

    def due(self, now: float) -> bool:
        if now < self.deadline:
            return False
        self._wait = min(2 * self._wait, self._longest)
        self.deadline = now + self._wait
        return True


def recovery_timer(members: int, lag: float) -> Retry:
    """Time requests for lost messages. A large group waits longer, as all would ask at once."""
    first = 0.25 + 0.02 * members + 3 * lag  # A turn with questions is three trips.
    return Retry(first, 4 * first)
