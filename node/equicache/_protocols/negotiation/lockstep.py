"""The pact's messages in lock step: each has an index, and a lost one is asked for by that."""

import contextlib
from collections.abc import Callable, Generator, Iterable, Mapping
from itertools import islice
from typing import TypeVar

from equicache._protocols.game import GameContext, waiting
from equicache._wire.endpoint import Send
from equicache._wire.messages import PACT_INDEX, Need, OwedMessage, PactBody, Wait

T = TypeVar("T", bound=PactBody)
MAX_NEEDS = 8  # messages asked for at a time
_EARLY = 4  # Messages are kept up to this many steps more than a round ahead.


class Lockstep:
    """Sends and collects one step's messages at a time, and keeps those that come early."""

    def __init__(self, context: GameContext) -> None:
        self._context = context
        self.index = PACT_INDEX
        self.progress = 0
        self._inbox: dict[tuple[int, str], PactBody] = {}
        self._sent: dict[int, Mapping[str | None, PactBody]] = {}
        self._awaited: dict[str, None] = {}
        self._debt: OwedMessage = "pledge"

    @property
    def wait(self) -> Wait | None:
        return waiting(self.index, self._debt, self._awaited) if self._awaited else None

    def send(self, bodies: Mapping[str | None, PactBody]) -> None:
        """Send this step's message to all, under None, or each member its own."""
        self._sent[self.index] = bodies
        self._context.outbox.extend(Send(name, body) for name, body in bodies.items())

    def collect(
        self,
        kind: type[T],
        senders: Iterable[str],
        debt: OwedMessage,
        take: Callable[[str, T], None],
    ) -> Generator[None, None, None]:
        """Wait for this step's message from each sender, and go on to the next step.

        `take` raises ValueError for a malformed one, which is then awaited as if it were lost.
        """
        self._awaited = dict.fromkeys(senders)
        self._debt = debt
        while True:
            for name in [name for name in self._awaited if (self.index, name) in self._inbox]:
                body = self._inbox.pop((self.index, name))
                with contextlib.suppress(ValueError):
                    if isinstance(body, kind):
                        take(name, body)
                        del self._awaited[name]
                        self.progress += 1
            if not self._awaited:
                break
            yield
        self._inbox = {key: body for key, body in self._inbox.items() if key[0] > self.index}
        self.index += 1

    def receive(self, sender: str, body: PactBody) -> bool:
        """Keep a message, and say whether it is awaited now."""
        # The others cannot get much more than a round of turns ahead, since they then need ours.
        if self.index <= body.index <= self.index + len(self._context.members) + _EARLY:
            self._inbox.setdefault((body.index, sender), body)
        return body.index == self.index and sender in self._awaited

    def repeat(self, asker: str, index: int) -> None:
        bodies = self._sent.get(index, {})
        if (body := bodies.get(None) or bodies.get(asker)) is not None:
            self._context.outbox.append(Send(asker, body))

    def ask_again(self) -> None:
        need = Need(self._context.ballot, self.index)
        self._context.outbox.extend(Send(name, need) for name in islice(self._awaited, MAX_NEEDS))
