"""Whose fault is a stalled epoch? Every member works this out from the same heartbeats."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from equicache._wire.messages import Beat, Fault, Wait

REASONS: dict[Fault, str] = {
    "epoch": "does not announce the epoch",
    "opening": "does not send its opening",
    "turn": "does not take its turn",
    "answer": "does not answer questions",
    "contact": "does not keep its contacts",
    "pledge": "does not do its part in the pact",
    "share": "does not send its share of the pact's sum",
    "link": "loses messages to or from the others",
}


class Position(NamedTuple):
    """How far a member has got, according to its heartbeat."""

    ballot: int
    committed: int
    wait: Wait | None

    @classmethod
    def of(cls, beat: Beat) -> "Position":
        return cls(beat.ballot, beat.committed, beat.activity.wait if beat.activity else None)


class _Dispute(NamedTuple):
    """A missing message, where it is not known whether its sender or its receiver is at fault."""

    waiter: str
    debtor: str  # who should have sent it
    debt: Fault  # the kind of message


def culprits(positions: Mapping[str, Position]) -> dict[str, Fault]:
    """Return a few members without whom nobody would be waiting."""
    found: dict[str, Fault] = {}
    disputes: list[_Dispute] = []
    for name, (_, _, wait) in positions.items():
        if wait is None:
            continue
        for debtor in (other for other in wait.names if other in positions and other != name):
            own = positions[debtor].wait
            if own is not None and own.step < wait.step:
                continue  # It cannot send this before it gets what it is waiting for itself.
            if _others_got_it(positions, name, debtor, wait):
                found[name] = "link"
            else:
                disputes.append(_Dispute(name, debtor, wait.debt))
    # One side of each dispute must be left out. Whoever is in most of them goes first, and in a tie
    # the debtor. So a member that hears nobody does not get all the others blamed.
    while disputes := [d for d in disputes if d.waiter not in found and d.debtor not in found]:
        involved = Counter(name for d in disputes for name in (d.waiter, d.debtor))
        debts = Counter(d.debtor for d in disputes)
        worst = max(involved, key=lambda name: (involved[name], debts[name], name))
        found[worst] = min((d.debt for d in disputes if d.debtor == worst), default="link")
    return found


def _others_got_it(positions: Mapping[str, Position], waiter: str, debtor: str, wait: Wait) -> bool:
    """Whether the message went to all, and a third member is past it."""
    if wait.debt in ("answer", "contact", "share"):  # These go to one member only.
        return False
    for name, third in positions.items():
        if name not in (waiter, debtor) and third.ballot == positions[debtor].ballot:
            finished = wait.debt != "epoch" and third.committed > positions[waiter].committed
            if finished or (third.wait is not None and third.wait.step > wait.step):
                return True
    return False
