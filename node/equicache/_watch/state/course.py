"""What has been overheard of one epoch."""

from typing import NamedTuple, TypeVar

from equicache._model.arrays import FINGERPRINT_BYTES
from equicache._wire import messages as m
from equicache._wire.summaries import Summary

T = TypeVar("T")
MAX_PLAYERS = 128  # Of a larger group, only the epoch's number and the latest turns are followed.
MAX_TURNS = 256  # the latest ones of the game, and as many moves of the pact
_STEPS_BEFORE_TURNS = 5  # of the pact: the pledges, and four of the masked sum


class Sent(NamedTuple):
    """The size of one or more sets, as they travelled."""

    objects: int
    size: int  # in bytes
    filtered: bool  # whether a Bloom filter is among them

    @classmethod
    def of(cls, *summaries: Summary) -> "Sent":
        return cls(
            sum(summary.count for summary in summaries),
            sum(len(summary.data) for summary in summaries),
            any(summary.codec != "exact" for summary in summaries),
        )

    @property
    def exact_size(self) -> int:
        return FINGERPRINT_BYTES * self.objects


class Opened(NamedTuple):
    """An Opening, without its summary's data."""

    capacity: int
    rate: float
    classic: bool
    watches: tuple[str, ...] | None
    placement: Sent


class Taken(NamedTuple):
    """A Turn, without its summaries' data."""

    node: str
    evicted: int
    inserted: int
    sent: Sent | None  # None if the node did not move
    digest: int
    more: bool
    can_add: bool

    @classmethod
    def of(cls, node: str, turn: m.Turn) -> "Taken":
        move, rest = turn.move, (turn.digest, turn.more, turn.can_add)
        if move is None:
            return cls(node, 0, 0, None, *rest)
        # The exact list would need no `kept`, which only corrects the filter of evictions.
        evicted, inserted = move.evicted.count, move.inserted.count
        sent = Sent.of(move.evicted, move.inserted, move.kept)._replace(objects=evicted + inserted)
        return cls(node, evicted, inserted, sent, *rest)


class Course:
    """One epoch's messages. They may come in any order, and any of them may be missing."""

    def __init__(self, ballot: int, began: float, tick: int) -> None:
        self.ballot = ballot
        self.began = began  # when the watcher first heard of it
        self.heard = tick  # of its latest message
        self.number: int | None = None  # These three are known from the Epoch.
        self.size = 0
        self.seats: dict[str, int] = {}  # the players' incarnations
        self.openings: dict[str, Opened] = {}
        self.turns: dict[int, Taken] = {}  # by index
        self.moves = 0  # of the game, with those that `turns` has dropped
        self.pact_moves: dict[int, Taken] = {}
        self.in_pact = False
        self.votes: dict[str, bool] = {}  # on the pact's latest attempt
        self.meets = 0
        self.awaited: dict[int, str] = {}  # whom members have asked for a Turn, by its index
        self.committed: set[str] = set()
        self._last_vote: int | None = None  # its index

    @property
    def over(self) -> bool:
        return bool(self.seats) and self.committed >= self.seats.keys()

    @property
    def places_nothing(self) -> bool:
        """Say whether all began empty and nobody has moved, as in a group without demand."""
        stored = any(own.placement.objects for own in self.openings.values())
        return bool(self.openings) and not (stored or self.moves)

    def round_of(self, index: int) -> int | None:
        """Return a Turn's round, from 1. Each attempt at the pact counts its own."""
        first = 0
        if index >= m.PACT_INDEX:
            vote = self._last_vote
            first = m.PACT_INDEX + _STEPS_BEFORE_TURNS if vote is None else vote + 1
        return (index - first) // self.size + 1 if self.size and index >= first else None

    def add(self, sender: str, recipient: str | None, body: m.Epoch | m.GameBody) -> None:
        if isinstance(body, m.Epoch):
            self.number, self.size = body.number, len(body.seats)
            if self.size <= MAX_PLAYERS:
                self.seats = {seat.name: seat.incarnation for seat in body.seats}
        elif isinstance(body, m.Opening):
            if len(self.openings) < MAX_PLAYERS:
                watches = body.watches and body.watches[:MAX_PLAYERS]
                self.openings[sender] = Opened(
                    body.capacity, body.rate, body.classic, watches, Sent.of(body.placement)
                )
        elif isinstance(body, m.Meet):
            self.meets += 1
        elif isinstance(body, m.Need):
            if recipient and body.index is not None and body.index < m.PACT_INDEX:
                _put(self.awaited, body.index, recipient)
        elif isinstance(body, m.PactBody):
            self.in_pact |= body.index >= m.PACT_INDEX
            if isinstance(body, m.Turn):
                self._add_turn(sender, body, direct=recipient is not None)
            elif isinstance(body, m.Vote):
                self._add_vote(sender, body)

    def note_commit(self, name: str, number: int) -> None:
        """Take in the last epoch that a member has finished, while it is still in this one."""
        if name in self.seats and number == self.number:
            self.committed.add(name)

    def _add_turn(self, sender: str, turn: m.Turn, *, direct: bool) -> None:
        of_pact = turn.index >= m.PACT_INDEX
        table = self.pact_moves if of_pact else self.turns
        # A copy for one member may have lists where the broadcast has filters.
        if (of_pact and turn.move is None) or (direct and turn.index in table):
            return
        is_new = turn.index not in table
        _put(table, turn.index, Taken.of(sender, turn))
        # A copy of a Turn that has been dropped is dropped again at once, and must not count.
        if is_new and turn.move is not None and turn.index in self.turns:
            self.moves += 1

    def _add_vote(self, sender: str, vote: m.Vote) -> None:
        if self._last_vote is None or vote.index > self._last_vote:
            self._last_vote, self.votes = vote.index, {}
        if vote.index == self._last_vote and len(self.votes) < MAX_PLAYERS:
            self.votes[sender] = vote.accepts


def _put(table: dict[int, T], index: int, value: T) -> None:
    """Add to a table by a Turn's index, and keep only the latest entries."""
    table[index] = value
    if len(table) > MAX_TURNS:
        del table[min(table)]
