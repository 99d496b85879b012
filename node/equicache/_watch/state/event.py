"""What a watcher tells its reader."""

from typing import NamedTuple

from equicache._model.result import StepPhase


class Line(NamedTuple):
    """What a node did, as the rest of a sentence that begins with its name."""

    text: str
    phase: StepPhase | None = None
    private: str = ""  # follows the text; it may name objects, so the page leaves it out


class Event(NamedTuple):
    """A line, with its node and the time at which the watcher heard of it."""

    time: float  # Unix seconds
    node: str
    text: str
    phase: StepPhase | None = None
    private: str = ""

    @property
    def full_text(self) -> str:
        return self.text + self.private

    @property
    def phase_name(self) -> str:
        return f"phase {self.phase}" if self.phase in ("0", "1") else self.phase or ""
