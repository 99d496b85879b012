"""An epoch's phases, as one member sees it. Every change of phase goes through `_NEXT`."""

from enum import Enum, auto

from equicache._protocols.game import Game
from equicache._wire.messages import Epoch, Wait


class Phase(Enum):
    """Where a member stands in its latest epoch."""

    IDLE = auto()  # not yet seated in any epoch
    PLAYING = auto()
    BLOCKED = auto()  # a player has gone or cannot join in, so another epoch may replace it
    ABANDONED = auto()  # it stalled, and this member has asked for another
    COMMITTED = auto()  # this member is done, and still answers those who are not


class Change(Enum):
    """What can move an epoch to another phase."""

    SEAT = auto()
    BLOCK = auto()
    UNBLOCK = auto()
    STALL = auto()
    COMMIT = auto()


# A game goes on until another replaces it, so a blocked or abandoned one may yet commit.
_NEXT: dict[Change, dict[Phase, Phase]] = {
    Change.SEAT: dict.fromkeys(Phase, Phase.PLAYING),
    Change.BLOCK: {Phase.PLAYING: Phase.BLOCKED},
    Change.UNBLOCK: {Phase.BLOCKED: Phase.PLAYING},
    Change.STALL: dict.fromkeys((Phase.PLAYING, Phase.BLOCKED), Phase.ABANDONED),
    Change.COMMIT: dict.fromkeys((Phase.PLAYING, Phase.BLOCKED, Phase.ABANDONED), Phase.COMMITTED),
}


class EpochState:
    """The epoch that a member plays, or last played."""

    def __init__(self, committed: int) -> None:
        self.phase = Phase.IDLE
        self.ballot = self.number = 0
        self.incarnations: dict[str, int] = {}  # of its players
        self.revisions: dict[str, int] = {}
        self.game: Game | None = None
        self.committed = committed  # the number of the last epoch that it committed
        self._earlier_steps = 0

    @property
    def unfinished(self) -> bool:
        return self.phase in _NEXT[Change.COMMIT]

    @property
    def steps(self) -> int:
        """Rises whenever this member gets further, over all its epochs."""
        return self._earlier_steps + (self.game.progress if self.game else 0)

    @property
    def wait(self) -> Wait | None:
        return self.game.wait if self.game and self.phase is Phase.PLAYING else None

    def change(self, change: Change) -> bool:
        """Apply a change if the present phase allows it, and say whether it did."""
        allowed = self.phase in _NEXT[change]
        if allowed:
            self.phase = _NEXT[change][self.phase]
            if change is Change.COMMIT:
                self.committed = self.number
        return allowed

    def seat(self, epoch: Epoch) -> None:
        self._earlier_steps = self.steps + 1
        self.ballot, self.number, self.game = epoch.ballot, epoch.number, None
        self.incarnations = {seat.name: seat.incarnation for seat in epoch.seats}
        self.revisions = {seat.name: seat.revision for seat in epoch.seats}
        self.change(Change.SEAT)

    def count_step(self) -> None:
        """Count progress that the game cannot see, such as a piece of a long message."""
        self._earlier_steps += 1
