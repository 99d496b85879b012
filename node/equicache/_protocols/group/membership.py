"""Who is live?

Silence is measured in echoes of a node's own heartbeat, not in seconds. A node that was frozen,
cut off or swamped hears no echoes, so it never takes its own trouble for its peers' departure.
"""

import logging
from collections import deque
from dataclasses import dataclass
from math import inf

from equicache._model.rules import MAX_NODES
from equicache._protocols.machine import Action, Note, Reconnect, Refused
from equicache._wire.endpoint import WIRE_VERSION, Foreign, Send
from equicache._wire.messages import Activity, Beat, Taken

BEAT_S = 1.0
JOINING_BEAT_S = 0.3
JOINING_ECHOES = 5  # long enough to hear every member
SILENT_ECHOES = 4
UNHEARD_BEATS = 4
MAX_COMPUTING_S = 120  # the most that a peer can add to its allowed silence
_TIMED_BEATS = 8


@dataclass
class Peer:
    """Another live member, and its latest heartbeat."""

    incarnation: int
    beat: Beat
    heard: int  # the count of own echoes at its last message

    @property
    def computing(self) -> int:
        return min(self.beat.activity.computing, MAX_COMPUTING_S) if self.beat.activity else 0


class Membership:
    """Joins the group, times this node's heartbeats, and follows everyone else's."""

    def __init__(
        self, name: str, incarnation: int, rules: dict[str, int], outbox: list[Action]
    ) -> None:
        self._name, self._incarnation, self._rules, self._outbox = name, incarnation, rules, outbox
        self.joined = False
        self.peers: dict[str, Peer] = {}
        self.echoes = 0
        self.next_beat = inf
        self._strangers: dict[str, str] = {}  # name: how it differs
        self._alike: set[str] = set()  # heard while joining
        self._sequence = self._unheard = self._starved = 0
        self._last_echo = -inf
        self._sent: deque[tuple[int, float]] = deque(maxlen=_TIMED_BEATS)
        self._lags: deque[float] = deque(maxlen=_TIMED_BEATS)

    @property
    def in_touch(self) -> bool:
        return self.joined and self._starved <= 2

    @property
    def behind(self) -> bool:
        """Whether its own heartbeats are late in coming back."""
        return self._unheard > 1

    @property
    def lag(self) -> float:
        """A round trip to the broker. The quickest of late, as a busy processor slows the rest."""
        return min(self._lags, default=0.0)

    def incarnations(self) -> dict[str, int]:
        return {name: peer.incarnation for name, peer in self.peers.items()} | {
            self._name: self._incarnation
        }

    def connected(self, now: float) -> None:
        self._unheard = self._starved = 0
        self.next_beat = now

    def receiving(self) -> None:
        """Our echoes are queued behind a long message. Reconnecting would only lose it."""
        self._starved = 0

    def beat_due(self, now: float) -> bool:
        if now < self.next_beat:
            return False
        self.next_beat = now + (BEAT_S if self.joined else JOINING_BEAT_S)
        self._unheard += 1
        self._starved += 1
        if self._starved > UNHEARD_BEATS * (1 if self.joined else 4):
            self.next_beat = inf
            self._outbox.append(Reconnect("it does not return our heartbeats"))
            return False
        return True

    def send_beat(
        self,
        now: float,
        *,
        revision: int,
        paused: bool,
        ballot: int,
        committed: int,
        activity: Activity,
    ) -> None:
        self._sequence += 1
        self._sent.append((self._sequence, now))
        beat = Beat(
            self._sequence, self.joined, self._rules, revision, paused, ballot, committed, activity
        )
        self._outbox.append(Send(None, beat))

    def heard(self, sender: str, incarnation: int) -> None:
        peer = self.peers.get(sender)
        if peer is not None and peer.incarnation == incarnation:
            peer.heard = self.echoes

    def beat(self, sender: str, incarnation: int, beat: Beat, now: float) -> bool:
        """Take in a heartbeat, and say whether it may bear on the next epoch."""
        if sender == self._name:
            if incarnation == self._incarnation:
                return self._echo(beat, now)
            if (self.joined, incarnation) > (
                beat.joined,
                self._incarnation,
            ):  # A member, or else the elder.
                self._outbox.append(Send(None, Taken(incarnation)))
            return False
        differing = [
            key for key, value in self._rules.items() if beat.rules.get(key, value) != value
        ]
        if differing:
            if beat.joined:
                self._stranger(sender, f"has other group rules ({', '.join(differing)})")
            return False
        if not self.joined and len(self._alike) < MAX_NODES:
            self._alike.add(sender)
        self._strangers.pop(sender, None)
        peer = self.peers.get(sender)
        if not beat.joined or (peer is None and len(self.peers) >= MAX_NODES - 1):
            return False
        if peer is not None and (incarnation, beat.sequence) <= (
            peer.incarnation,
            peer.beat.sequence,
        ):
            return False
        self.peers[sender] = Peer(incarnation, beat, self.echoes)
        if peer is None or peer.incarnation != incarnation:
            self._outbox.append(Note(logging.INFO, f"{sender} is a member"))
            return True
        return _gist(peer.beat) != _gist(beat)

    def foreign(self, sender: str, message: Foreign) -> None:
        self._stranger(sender, f"speaks wire version {message.version}, not {WIRE_VERSION}")

    def taken(self, sender: str, message: Taken) -> None:
        if (sender, message.incarnation) == (self._name, self._incarnation):
            self._outbox.append(Refused(f"another node named {self._name!r} is live in this group"))

    def bye(self, sender: str, incarnation: int) -> None:
        if sender in self.peers and self.peers[sender].incarnation == incarnation:
            self._remove(sender, "left")

    def _stranger(self, sender: str, difference: str) -> None:
        if self._strangers.get(sender) != difference and len(self._strangers) < MAX_NODES:
            self._strangers[sender] = difference
            if self.joined:
                self._outbox.append(Note(logging.WARNING, f"ignoring {sender}: it {difference}"))

    def _echo(self, beat: Beat, now: float) -> bool:
        self._unheard = self._starved = 0
        self._lags.extend(now - at for sequence, at in self._sent if sequence == beat.sequence)
        # Echoes that were held up arrive in a burst, and must not count as time passing.
        if now - self._last_echo < 0.75 * (BEAT_S if self.joined else JOINING_BEAT_S):
            return False
        self._last_echo = now
        self.echoes += 1
        for name, peer in list(self.peers.items()):
            if self.echoes - peer.heard > SILENT_ECHOES + peer.computing:
                self._remove(name, "fell silent")
        if not self.joined and self.echoes >= JOINING_ECHOES:
            self._join()
        return True

    def _join(self) -> None:
        if len(self._strangers) > len(self._alike):
            name, difference = min(self._strangers.items())
            self._outbox.append(Refused(f"the group's member {name!r} {difference}"))
            return
        self.joined = True
        self._strangers.clear()
        for peer in self.peers.values():
            peer.heard = self.echoes

    def _remove(self, name: str, how: str) -> None:
        del self.peers[name]
        self._outbox.append(Note(logging.INFO, f"{name} {how}"))


def _gist(beat: Beat) -> object:
    activity = beat.activity and (beat.activity.playing, beat.activity.accuses)
    return beat.revision, beat.paused, beat.ballot, beat.committed, activity
