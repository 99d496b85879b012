"""The events that the I/O shell gives a state machine, and the actions that it gets back."""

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
    """Bytes are coming in, but the link is slow and no whole payload has arrived yet."""


@dataclass(frozen=True)
class Tick:
    """The machine's deadline has come."""


class Note(NamedTuple):
    """Write a line to the log."""

    level: int  # of the logging module
    text: str


class SaveDemand(NamedTuple):
    """Save the node's demand. If that fails, the shell must not send the Ack that follows."""

    demand: Demand
    batches: tuple[int, ...]  # the injections that it includes


class SavePlacement(NamedTuple):
    """Save the placement that an epoch has committed."""

    epoch: int
    placement: list[str]
    fallback: list[str] | None = None  # under a pact, the placement at the equilibrium


class Reconnect(NamedTuple):
    """Drop the connection to the broker, and make a new one."""

    reason: str


class Refused(NamedTuple):
    """The group does not take this node. It must stop."""

    reason: str


class Evict(NamedTuple):
    """Drop a serving node's invalidated copies, invalidate any fetch of them, and save the runs.

    Until that is on the disk, the shell must not send an acknowledgement that follows it.
    """

    keys: list[int]  # fingerprints
    prefixes: tuple[str, ...]
    gap: bool  # Some invalidations were lost, so every copy must be validated before its next use.
    runs: list[Run]  # the invalidations, as they go into the node's history
    reported_by_peer: bool  # It comes from a peer, and is unverified.


class Prefetch(NamedTuple):
    """Bring an object into a serving node's store, in the background."""

    label: str  # as users name it
    size: int  # as far as it is known


Event = Incoming | Connected | Receiving | Tick
Action = Send | Note | SaveDemand | SavePlacement | Reconnect | Refused | Evict | Prefetch


class Machine(Protocol):
    """A protocol without I/O. The shell calls `step` for each event, and at `deadline`."""

    def step(self, event: Event, now: float) -> list[Action]: ...

    @property
    def deadline(self) -> float: ...


class Retry:
    """A backoff timer: it doubles its wait, up to `longest`, until there is progress."""

    def __init__(self, first: float, longest: float) -> None:
        self._first, self._longest = first, longest
        self._wait = first
        self.deadline = inf

    def restart(self, now: float) -> None:
        self._wait = self._first
        self.deadline = now + self._wait

    def begin(self, now: float) -> bool:
        """Start the timer unless it is running, and say whether this call started it."""
        stopped = self.deadline == inf
        if stopped:
            self.restart(now)
        return stopped

    def postpone(self, now: float) -> None:
        """Delay the next retry while data is arriving. A repeat would only queue behind it."""
        if now < self.deadline:
            self.deadline = max(self.deadline, now + self._first)

    def stop(self) -> None:
        self.deadline = inf

    def due(self, now: float) -> bool:
        """Say whether the deadline has come. If so, set the next one."""
        if now < self.deadline:
            return False
        self._wait = min(2 * self._wait, self._longest)
        self.deadline = now + self._wait
        return True


def recovery_timer(members: int, lag: float) -> Retry:
    """Time requests for lost messages. A large group waits longer, as all would ask at once."""
    first = 0.25 + 0.02 * members + 3 * lag  # A turn with an Ask takes three trips to the broker.
    return Retry(first, 4 * first)
