"""The operator's machine. Its scripts deliver demand, start a run, and collect reports.

None of them sees a placement before it is final, or tells a node what to hold.
"""

from collections.abc import Generator
from math import inf
from typing import Generic, TypeVar

from equicache._model.errors import EquicacheError
from equicache._protocols.machine import Action, Connected, Event, Receiving, Retry
from equicache._wire import messages as m
from equicache._wire.endpoint import Arriving, Foreign, Incoming, Send

T = TypeVar("T")
Script = Generator[None, None, T]
Reports = dict[str, m.Report]

PATIENCE_S = 60.0  # how long a run or an injection may go without any progress


class Operator(Generic[T]):
    """Runs a script, which is resumed at every event and yields until what it waits for is true."""

    def __init__(self, nonce: int) -> None:
        self.finished = False
        self.activity = ""  # what the script is doing, for a progress line
        self.now = self.lag = 0.0
        self.message: Incoming | None = None  # the present event, if it is one
        self.arriving = False  # whether the present event is a piece of a longer message
        self.heard = False  # from any node at all
        self.foreign: int | None = None  # a wire version that it could not read
        self.timer = Retry(1.0, 1.0)
        self._result: T
        self._error: EquicacheError | None = None
        self._nonce = nonce
        self._outbox: list[Action] = []
        self._script: Script[T] | None = None

    @property
    def deadline(self) -> float:
        return inf if self.finished else self.timer.deadline

    def begin(self, script: Script[T]) -> None:
        self._script = script

    def outcome(self) -> T:
        """Return what the finished script returned, or raise what it raised."""
        if self._error is not None:
            raise self._error
        return self._result

    def step(self, event: Event, now: float) -> list[Action]:
        self.now = now
        self.message = event if isinstance(event, Incoming) else None
        body = None if self.message is None else self.message.body
        self.arriving = isinstance(event, Receiving) or isinstance(body, Arriving)
        if body is not None:
            self.heard = True
        if isinstance(event, Connected):
            self.lag = event.lag
            self.timer.restart(now)
        elif isinstance(body, Foreign):
            self.foreign = body.version
        if self._script is not None and not self.finished:
            try:
                next(self._script)
            except StopIteration as stop:
                self._result = stop.value
                self.finished = True
            except EquicacheError as error:
                self._error = error
                self.finished = True
        actions, self._outbox = self._outbox, []
        return actions

    def send(self, recipient: str | None, body: m.Body) -> None:
        self._outbox.append(Send(recipient, body))

    def nonce(self) -> int:
        """Return a number greater than any before."""
        self._nonce += 1
        return self._nonce

    def wake_every(self, seconds: float, slowing_to: float = 0.0) -> None:
        self.timer = Retry(seconds, max(seconds, slowing_to))
        self.timer.restart(self.now)

    def report(self) -> tuple[str, m.Report] | None:
        """Return the present event with its sender, if it is a Report."""
        message = self.message
        if message is not None and isinstance(message.body, m.Report):
            return message.sender, message.body
        return None
