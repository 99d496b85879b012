"""The interface between a member and the game that it plays in one epoch."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

import xxhash

from equicache._model.demand import Demand
from equicache._model.rules import Entry, Rules, SummaryRules
from equicache._protocols.machine import Action, Retry
from equicache._protocols.recorder import Recorder
from equicache._wire.messages import MAX_AWAITED, GameBody, Outcome, OwedMessage, Wait
from equicache._wire.summaries import Summary, for_group


@dataclass(frozen=True)
class GameInputs:
    """A node's inputs to one epoch: its settings and its demand."""

    entry: Entry
    demand: Demand
    announced: int | None = None  # the capacity to announce, if not the entry's
    ignored: Collection[str] = ()  # peers whose holdings are of no use to this node


@dataclass(frozen=True, kw_only=True)
class GameContext:
    """What a node brings to one epoch. None of it changes while the game lasts."""

    rules: Rules
    inputs: GameInputs
    committed: Collection[str]  # the placement that the game starts from
    ballot: int  # the epoch's id, which each of its messages carries
    members: Sequence[str]
    outbox: list[Action]
    certify: bool = False  # whether to work out one's own cost and regret at the end
    lag: float = 0.0  # seconds for a round trip to the broker
    recorder: Recorder | None = None  # present if the operator wants the steps

    @property
    def entry(self) -> Entry:
        return self.inputs.entry

    @property
    def demand(self) -> Demand:
        return self.inputs.demand

    @property
    def helpers(self) -> list[str]:
        """The members whose holdings count for this node."""
        return [n for n in self.members if n != self.entry.name and n not in self.inputs.ignored]

    @property
    def summary_rules(self) -> SummaryRules:
        return for_group(self.rules.summary, len(self.members))

    def salt(self, step: int) -> int:
        """Return a filter's salt. It differs by node and step, so false positives do not recur."""
        return xxhash.xxh3_64_intdigest(f"{self.entry.name}/{step}".encode(), self.rules.seed)

    def check_codec(self, *summaries: Summary) -> None:
        if any(s.codec not in ("exact", self.rules.summary.codec) for s in summaries):
            raise ValueError("a summary is not in the group's codec")


def waiting(step: int, debt: OwedMessage, names: Iterable[str]) -> Wait:
    """Describe the message that a node lacks (`debt`, at `step`), and who should send it."""
    return Wait(step, debt, tuple(islice(names, MAX_AWAITED)))


class Game(Protocol):
    """One epoch's play. It appends what it sends to the outbox that it was given."""

    outcome: Outcome | None
    retry: Retry

    @property
    def progress(self) -> int:
        """Rises when the game gets further, and not when a message is only repeated."""

    @property
    def wait(self) -> Wait | None:
        """What this node needs from others before it can go on."""

    def receive(self, sender: str, body: GameBody, now: float) -> None:
        """Raises ValueError for a message that no honest peer would send."""

    def tick(self, now: float) -> None: ...


StartGame = Callable[[GameContext, float], Game]


@dataclass(frozen=True)
class Rulebook:
    """A group's rules, the checksums by which its members compare them, and their game."""

    rules: Rules
    digests: dict[str, int]
    start: StartGame
