"""Leaving out a member that is live but does not play, and taking it back.

A member is out while any live member's heartbeat accuses it, so all agree on that without a vote.
Letting it into an epoch to see whether it has recovered would stall the group each time. Instead,
after a backoff, its accuser probes it with one empty message of each kind that an epoch needs, and
withdraws the accusation when all have been returned.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from equicache._protocols.group import legacy
from equicache._protocols.group.blame import REASONS
from equicache._protocols.group.membership import Peer
from equicache._protocols.machine import Action, Note
from equicache._wire import messages as m
from equicache._wire.endpoint import Send
from equicache._wire.summaries import listed

FIRST_BACKOFF_S = 2.0  # before the first probe; doubles each time the member is left out again
MAX_BACKOFF_S = 120.0
# An accusation lapses after this long, since the fault may be the accuser's. So does a backoff.
EXPIRY_S = 600.0


@dataclass
class _Accusation:
    """This node's accusation of one incarnation of a peer."""

    incarnation: int
    fault: m.Fault
    since: float
    probe_from: float
    returned: set[type] = field(default_factory=set)  # the kinds of probe that came back


class Quarantine:
    """Tracks who is left out, makes this node's accusations, and sends and returns probes."""

    def __init__(self, name: str, incarnation: int, outbox: list[Action]) -> None:
        self._name, self._incarnation, self._outbox = name, incarnation, outbox
        self.out: dict[str, str] = {}  # each with the reason
        self._accusations: dict[str, _Accusation] = {}
        # For each member that has been out: its next backoff, and when it was last out.
        self._backoffs: dict[str, tuple[float, float]] = {}

    @property
    def accuses(self) -> dict[str, tuple[int, m.Fault]]:
        return {name: (own.incarnation, own.fault) for name, own in self._accusations.items()}

    def accuse(self, name: str, incarnation: int, fault: m.Fault, now: float) -> None:
        self._accusations[name] = _Accusation(incarnation, fault, now, now + self._backoff(name))

    def review(self, peers: Mapping[str, Peer], now: float) -> bool:
        """Work out who is left out, and say whether that has changed."""
        incarnations = {name: peer.incarnation for name, peer in peers.items()}
        incarnations[self._name] = self._incarnation
        by_peers = [
            accusation
            for peer in peers.values()
            if peer.beat.activity
            for accusation in peer.beat.activity.accuses.items()
        ]
        has_legacy = legacy.any_legacy(peer.beat for peer in peers.values())
        # An accused node withdraws its own accusations. If the fault is its own, its probes would
        # never come back, and a healthy member would stay out.
        accused = any(
            (name, incarnation) == (self._name, self._incarnation)
            for name, (incarnation, _) in by_peers
        )
        self._accusations = {
            name: own
            for name, own in self._accusations.items()
            if incarnations.get(name) == own.incarnation and now < own.since + EXPIRY_S
            if not has_legacy and not accused
        }
        out = {
            name: REASONS[fault]
            for name, (incarnation, fault) in (*by_peers, *self.accuses.items())
            if incarnations.get(name) == incarnation and not has_legacy
        }
        before, self.out = self.out, out
        self._backoffs = {
            name: (backoff, now if name in out else last)
            for name, (backoff, last) in self._backoffs.items()
            if name in incarnations and now < last + EXPIRY_S
        }
        for name in sorted(out.keys() - before.keys()):
            self._backoffs[name] = (min(2 * self._backoff(name), MAX_BACKOFF_S), now)
            self._outbox.append(Note(logging.WARNING, f"{name} is left out: it {out[name]}"))
        for name in sorted((before.keys() - out.keys()) & incarnations.keys()):
            self._outbox.append(Note(logging.INFO, f"{name} is no longer left out"))
        return out.keys() != before.keys()

    def send_probes(self, now: float) -> None:
        for name, own in self._accusations.items():
            if now >= own.probe_from:
                probes = _probes(self._name, self._incarnation)
                self._outbox += [Send(name, b) for b in probes if type(b) not in own.returned]

    def receive(self, sender: str, peer: Peer, body: m.Epoch | m.GameBody) -> None:
        """Count a probe that has come back, or return an accuser's probe.

        A probe's ballot is the accuser's incarnation, which tells the two cases apart.
        """
        if body.ballot == self._incarnation and (own := self._accusations.get(sender)):
            own.returned.add(type(body))
            if own.returned >= set(map(type, _probes(self._name, self._incarnation))):
                del self._accusations[sender]
        elif body.ballot == peer.incarnation and self._name in self.out:
            public = isinstance(body, m.Epoch | m.Opening | m.Turn)
            self._outbox.append(Send(None if public else sender, body))

    def _backoff(self, name: str) -> float:
        if name not in self._backoffs:
            return FIRST_BACKOFF_S
        backoff, _ = self._backoffs[name]
        return backoff


def _probes(name: str, ballot: int) -> list[m.Body]:
    nothing = listed(np.empty(0, dtype=np.uint64))
    return [
        m.Epoch(ballot, 0, 0, (m.Seat(name, 0, 0),)),  # Nobody plays an attempt 0.
        m.Opening(ballot, 0, 0.0, False, None, nothing),
        m.Turn(ballot, 0, 0, False, False, None),
        m.Ask(ballot, 0, 8, b"", b""),
        m.Answer(ballot, 0, b"", 0),
        m.Meet(ballot, 0, 0, nothing, {}),
    ]
