"""What a watcher tells its reader."""

from typing import Literal, NamedTuple

Phase = Literal["DT", "0", "1", "pact"]


class Line(NamedTuple):
    """What a node did, as the rest of a sentence that begins with its name."""

    text: str
    phase: Phase | None = None
    private: str = ""  # follows the text; it may name objects, so the page leaves it out


class Event(NamedTuple):
    """A line, with its node and the time at which the watcher heard of it."""

    time: float  # Unix seconds
    node: str
    text: str
    phase: Phase | None = None
    private: str = ""

    @property
    def full_text(self) -> str:
        return self.text + self.private

    @property
    def phase_name(self) -> str:
        return f"phase {self.phase}" if self.phase in ("0", "1") else self.phase or ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
