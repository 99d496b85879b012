"""Leaving out a member that is live but does not play, and taking it back.

A member is out while any live member's heartbeat accuses it, so all agree on that without a vote.
Seating it again just to see would stall the group each time. Instead its accuser sends it one
blank message of each kind that an epoch needs, and withdraws when all have been returned.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from equicache._protocols.group.blame import REASONS
from equicache._protocols.group.membership import Peer
from equicache._protocols.machine import Action, Note
from equicache._wire import messages as m
from equicache._wire.endpoint import Send
from equicache._wire.summaries import listed

FIRST_REST_S = 2.0  # before the trial; twice as long at each relapse
LONGEST_REST_S = 120.0
LAPSE_S = 600.0  # An accusation or a relapse is forgotten by then: the fault may be the accuser's.


@dataclass
class _Accusation:
    incarnation: int
    fault: m.Fault
    since: float
    trial_from: float
    returned: set[type] = field(default_factory=set)


class Quarantine:
    def __init__(self, name: str, incarnation: int, outbox: list[Action]) -> None:
        self._name, self._incarnation, self._outbox = name, incarnation, outbox
        self.out: dict[str, str] = {}  # each with the reason
        self._accusations: dict[str, _Accusation] = {}
        self._rests: dict[str, tuple[float, float]] = {}  # the next rest, and when it was last out

    @property
    def accuses(self) -> dict[str, tuple[int, m.Fault]]:
        return {name: (own.incarnation, own.fault) for name, own in self._accusations.items()}

    def accuse(self, name: str, incarnation: int, fault: m.Fault, now: float) -> None:
        rest = self._rests.get(name, (FIRST_REST_S, now))[0]
        self._accusations[name] = _Accusation(incarnation, fault, now, now + rest)

    def review(self, peers: Mapping[str, Peer], now: float) -> bool:
        """Work out who is left out, and say whether that has changed."""
        incarnations = {name: peer.incarnation for name, peer in peers.items()} | {
            self._name: self._incarnation
        }
        charges = [
            charge
            for peer in peers.values()
            if peer.beat.activity
            for charge in peer.beat.activity.accuses.items()
        ]
        released = not all(peer.beat.activity for peer in peers.values())
        # Whoever is accused may be the one at fault, and could then never pass another's trial.
        accused = any(
            (name, incarnation) == (self._name, self._incarnation)
            for name, (incarnation, _) in charges
        )
        self._accusations = {
            name: own
            for name, own in self._accusations.items()
            if incarnations.get(name) == own.incarnation and now < own.since + LAPSE_S
            if not released and not accused
        }
        out = {
            name: REASONS[fault]
            for name, (incarnation, fault) in (*charges, *self.accuses.items())
            if incarnations.get(name) == incarnation and not released  # Those would not follow.
        }
        before, self.out = self.out, out
        self._rests = {
            name: (rest, now if name in out else last)
            for name, (rest, last) in self._rests.items()
            if name in incarnations and now < last + LAPSE_S
        }
        for name in sorted(out.keys() - before.keys()):
            rest = self._rests.get(name, (FIRST_REST_S, now))[0]
            self._rests[name] = (min(2 * rest, LONGEST_REST_S), now)
            self._outbox.append(Note(logging.WARNING, f"{name} is left out: it {out[name]}"))
        for name in sorted((before.keys() - out.keys()) & incarnations.keys()):
            self._outbox.append(Note(logging.INFO, f"{name} is no longer left out"))
        return out.keys() != before.keys()

    def hold_trials(self, now: float) -> None:
        for name, own in self._accusations.items():
            if now >= own.trial_from:
                blanks = _blanks(self._name, self._incarnation)
                self._outbox += [Send(name, b) for b in blanks if type(b) not in own.returned]

    def receive(self, sender: str, peer: Peer, body: m.Epoch | m.GameBody) -> None:
        """A trial's ballot is the accuser's life, which tells a message from its return."""
        if body.ballot == self._incarnation and (own := self._accusations.get(sender)):
            own.returned.add(type(body))
            if own.returned >= set(map(type, _blanks(self._name, self._incarnation))):
                del self._accusations[sender]
        elif body.ballot == peer.incarnation and self._name in self.out:
            public = isinstance(body, m.Epoch | m.Opening | m.Turn)
            self._outbox.append(Send(None if public else sender, body))


def _blanks(name: str, ballot: int) -> list[m.Body]:
    nothing = listed(np.empty(0, dtype=np.uint64))
    return [
        m.Epoch(ballot, 0, 0, (m.Seat(name, 0, 0),)),  # Nobody plays an attempt 0.
        m.Opening(ballot, 0, 0.0, False, None, nothing),
        m.Turn(ballot, 0, 0, False, False, None),
        m.Ask(ballot, 0, 8, b"", b""),
        m.Answer(ballot, 0, b"", 0),
        m.Meet(ballot, 0, 0, nothing, {}),
    ]
