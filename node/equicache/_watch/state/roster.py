"""Who is in the group, and how each is doing, by their heartbeats.

Silence is counted in ticks, which are answers from the broker. So a watcher that is frozen or cut
off does not take its own trouble for the members' departure.
"""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Literal

from equicache._model.wording import listed
from equicache._protocols.group.blame import REASONS
from equicache._protocols.group.membership import MAX_COMPUTING_S, SILENT_ECHOES
from equicache._wire import messages as m

MAX_MEMBERS = 1024  # Beyond that, the one that was heard longest ago is forgotten.
MAX_ACCUSED = 16  # kept for each accuser
GONE_TICKS = 3600  # how long a member that has gone stays listed
AWAITED: dict[m.OwedMessage, str] = {
    "epoch": "the next epoch",
    "opening": "the opening",
    "turn": "the turn",
    "answer": "an answer",
    "contact": "a contact",
    "pledge": "the pledge or vote",
    "share": "a share of the pact's sum",
}


@dataclass
class Member:
    """One node, as of its latest heartbeat."""

    incarnation: int
    heard: int  # the tick of its last message
    sequence: int = -1
    joined: bool = False
    rules: dict[str, int] = field(default_factory=dict)
    paused: bool = False
    ballot: int = 0
    committed: int = 0
    playing: bool = False
    computing: int = 0
    wait: m.Wait | None = None
    accuses: dict[str, tuple[int, m.Fault]] = field(default_factory=dict)
    gone: Literal["left", "fell silent"] | None = None

    @property
    def waiting(self) -> str | None:
        if self.wait is None:
            return None
        return f"waits for {AWAITED[self.wait.debt]} from {listed(self.wait.names)}"

    def update(self, beat: m.Beat, tick: int) -> None:
        activity = beat.activity or m.Activity(False, 0, None, 0, {})
        self.heard, self.sequence, self.gone = tick, beat.sequence, None
        self.joined, self.rules, self.paused = beat.joined, beat.rules, beat.paused
        self.ballot, self.committed = beat.ballot, beat.committed
        self.playing, self.wait = activity.playing, activity.wait
        self.computing = min(activity.computing, MAX_COMPUTING_S)
        self.accuses = dict(islice(activity.accuses.items(), MAX_ACCUSED))


class Roster:
    """Follows the members. Its methods return what has changed, in words."""

    def __init__(self) -> None:
        self.members: OrderedDict[str, Member] = OrderedDict()

    def live(self) -> dict[str, Member]:
        return {name: own for name, own in self.members.items() if own.joined and not own.gone}

    def left_out(self) -> dict[str, str]:
        """Return the members that another accuses, each with the reason."""
        live = self.live()
        return {
            name: REASONS[fault]
            for accuser in live.values()
            for name, (incarnation, fault) in accuser.accuses.items()
            if name in live and live[name].incarnation == incarnation
        }

    def heard(self, name: str, incarnation: int, tick: int) -> None:
        member = self.members.get(name)
        if member and member.incarnation == incarnation and not member.gone:
            member.heard = tick

    def beat(self, name: str, incarnation: int, beat: m.Beat, tick: int) -> list[str]:
        known = self.members.get(name)
        if known and _is_outdated(known, incarnation, beat, tick):
            return []
        before = known if known and known.incarnation == incarnation else None
        member = Member(incarnation, tick)
        member.update(beat, tick)
        self.members[name] = member
        self.members.move_to_end(name)
        if len(self.members) > MAX_MEMBERS:
            self.members.popitem(last=False)
        return [*_arrival(before, member), *_changes(before, member)]

    def bye(self, name: str, incarnation: int, tick: int) -> list[str]:
        member = self.members.get(name)
        if member is None:
            return ["left"]
        if member.incarnation != incarnation or member.gone == "left":
            return []
        member.gone, member.heard = "left", tick
        return ["left"]

    def tick(self, tick: int) -> list[str]:
        """Return the names of those who have just fallen silent."""
        silent = []
        for name, member in list(self.members.items()):
            if tick - member.heard > GONE_TICKS:
                del self.members[name]
            elif not member.gone and tick - member.heard > SILENT_ECHOES + member.computing:
                member.gone = "fell silent"
                silent.append(name)
        return silent


def _is_outdated(known: Member, incarnation: int, beat: m.Beat, tick: int) -> bool:
    if incarnation == known.incarnation:
        # A heartbeat just after the Bye was overtaken by it. A later one is a reconnection.
        just_left = known.gone == "left" and tick == known.heard
        return beat.sequence <= known.sequence or just_left
    if known.gone:
        return False
    # A live member keeps its name against an older process, and against one that is still joining.
    return incarnation < known.incarnation or (known.joined and not beat.joined)


def _arrival(before: Member | None, now: Member) -> Iterator[str]:
    if not now.joined:
        if before is None or before.gone:
            yield "is joining"
    elif before is None:
        yield f"is a member, at epoch {now.committed:,}"
    elif not before.joined:
        yield "joined"
    elif before.gone:
        yield "is back"


def _changes(before: Member | None, now: Member) -> Iterator[str]:
    if before and now.committed != before.committed:
        yield f"committed epoch {now.committed:,}"
    if now.waiting and now.waiting != (before and before.waiting):
        yield now.waiting
    accused = before.accuses if before else {}
    for name, (_, fault) in now.accuses.items():
        if name not in accused:
            yield f"accuses {name}: it {REASONS[fault]}"
    for name in accused:
        if name not in now.accuses:
            yield f"no longer accuses {name}"
