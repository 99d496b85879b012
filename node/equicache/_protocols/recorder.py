"""What a node notes of its own play under `run --explain`. It tells only the operator."""

from collections import Counter

from equicache._model.result import Step, VoteCounts
from equicache._wire.messages import Move, Transcript

# A run's limits on the turns that are told singly, and on the names in them. Each node has an
# equal share.
MAX_TURNS = 20_000
MAX_NAMES = 2_000_000


def move_bytes(move: Move | None) -> int:
    """Return the size of the filters and lists that announce a move."""
    if move is None:
        return 0
    return len(move.evicted.data) + len(move.inserted.data) + len(move.kept.data)


class Recorder:
    """Keeps a node's steps up to its share of the limits, and only counts those after that."""

    def __init__(self, node: str, members: int) -> None:
        self._node = node
        self._turns_left = MAX_TURNS // members
        self._names_left = MAX_NAMES // members
        self._steps: list[Step] = []
        self._cut: tuple[str, int] | None = None
        self._turns = Counter[str]()  # by phase, whether they were kept or not
        self._bytes = Counter[str]()
        self.voting: VoteCounts | None = None

    def announce(self, capacity: int, rate: float) -> None:
        self._steps.append(Step(phase="DT", node=self._node, capacity=capacity, rate=rate))

    def start(self, placement: list[str], size: int) -> None:
        step = Step(phase="0", node=self._node, inserted=placement, evicted=[], bytes=size)
        self._steps.append(step)

    def turn(self, step: Step) -> None:
        self.count(step.phase, turns=1, size=step.bytes or 0)
        if self._turns_left > 0 and self._names_left > 0:
            self._steps.append(step)
            self._turns_left -= 1
            self._names_left -= len(step.inserted or ()) + len(step.evicted or ())
        elif self._cut is None:
            self._cut = (step.phase, step.round or 1)

    def count(self, phase: str, *, turns: int, size: int) -> None:
        """Add to a phase's totals, from which the operator works out what was not kept."""
        self._turns[phase] += turns
        self._bytes[phase] += size

    def transcript(self) -> Transcript:
        totals = {phase: (turns, self._bytes[phase]) for phase, turns in self._turns.items()}
        return Transcript(self._steps, self._cut, totals, self.voting)
