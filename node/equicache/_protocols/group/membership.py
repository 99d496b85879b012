"""Who is live?

An echo is a node's own heartbeat, returned by the broker. A peer's silence is measured in echoes,
not in seconds. A node that was frozen, cut off or overloaded hears no echoes, so it never takes its
own trouble for its peers' departure.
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
SILENT_ECHOES = 4  # A peer that is silent for more is dropped.
RECONNECT_BEATS = 4  # After more heartbeats without an echo, the node reconnects.
JOINING_RECONNECT_BEATS = 16  # the same while it joins, when heartbeats are more frequent
IN_TOUCH_BEATS = 2  # After more heartbeats without an echo, it is out of touch with the group.
MAX_COMPUTING_S = 120  # the most that a peer can add to its allowed silence
_TIMED_BEATS = 8  # the latest heartbeats, whose round trips give the lag
_MIN_ECHO_GAP = 0.75  # of the time between heartbeats; echoes that are closer count once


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
        self._name, self._incarnation = name, incarnation
        self._rules, self._outbox = rules, outbox
        self.joined = False
        self.peers: dict[str, Peer] = {}
        self.echoes = 0
        self.next_beat = inf
        self._incompatible: dict[str, str] = {}  # members with other rules, and how they differ
        self._compatible: set[str] = set()  # nodes with the same rules, heard while joining
        self._sequence = 0
        self._unechoed = 0  # heartbeats since the last echo
        self._silent_beats = 0  # heartbeats since the last echo or piece of a long message
        self._last_echo = -inf
        self._sent: deque[tuple[int, float]] = deque(maxlen=_TIMED_BEATS)
        self._lags: deque[float] = deque(maxlen=_TIMED_BEATS)

    @property
    def in_touch(self) -> bool:
        return self.joined and self._silent_beats <= IN_TOUCH_BEATS

    @property
    def behind(self) -> bool:
        """Whether its own heartbeats are late in coming back."""
        return self._unechoed > 1

    @property
    def lag(self) -> float:
        """A round trip to the broker. The least of the recent ones, since load inflates others."""
        return min(self._lags, default=0.0)

    def incarnations(self) -> dict[str, int]:
        peers = {name: peer.incarnation for name, peer in self.peers.items()}
        return peers | {self._name: self._incarnation}

    def connected(self, now: float) -> None:
        self._unechoed = self._silent_beats = 0
        self.next_beat = now

    def receiving(self) -> None:
        """Put off reconnecting: the echoes are queued behind a long message that is arriving."""
        self._silent_beats = 0

    def beat_due(self, now: float) -> bool:
        if now < self.next_beat:
            return False
        self.next_beat = now + (BEAT_S if self.joined else JOINING_BEAT_S)
        self._unechoed += 1
        self._silent_beats += 1
        if self._silent_beats > (RECONNECT_BEATS if self.joined else JOINING_RECONNECT_BEATS):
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
            # Another process has our name. A member keeps it against one that is still joining,
            # and otherwise the older process does.
            if self.joined == beat.joined:
                keeps_name = self._incarnation < incarnation
            else:
                keeps_name = self.joined
            if keeps_name:
                self._outbox.append(Send(None, Taken(incarnation)))
            return False
        differing = [
            key for key, value in self._rules.items() if beat.rules.get(key, value) != value
        ]
        if differing:
            if beat.joined:
                self._note_incompatible(sender, f"has other group rules ({', '.join(differing)})")
            return False
        if not self.joined and len(self._compatible) < MAX_NODES:
            self._compatible.add(sender)
        self._incompatible.pop(sender, None)
        peer = self.peers.get(sender)
        if not beat.joined or (peer is None and len(self.peers) >= MAX_NODES - 1):
            return False
        if peer is not None:
            if (incarnation, beat.sequence) <= (peer.incarnation, peer.beat.sequence):
                return False  # A duplicate, or a later heartbeat has overtaken it.
        self.peers[sender] = Peer(incarnation, beat, self.echoes)
        if peer is None or peer.incarnation != incarnation:
            self._outbox.append(Note(logging.INFO, f"{sender} is a member"))
            return True
        return _epoch_fields(peer.beat) != _epoch_fields(beat)

    def foreign(self, sender: str, message: Foreign) -> None:
        self._note_incompatible(
            sender, f"speaks wire version {message.version}, not {WIRE_VERSION}"
        )

    def taken(self, sender: str, message: Taken) -> None:
        if (sender, message.incarnation) == (self._name, self._incarnation):
            self._outbox.append(Refused(f"another node named {self._name!r} is live in this group"))

    def bye(self, sender: str, incarnation: int) -> None:
        if sender in self.peers and self.peers[sender].incarnation == incarnation:
            self._remove(sender, "left")

    def _note_incompatible(self, sender: str, difference: str) -> None:
        if self._incompatible.get(sender) != difference and len(self._incompatible) < MAX_NODES:
            self._incompatible[sender] = difference
            if self.joined:
                self._outbox.append(Note(logging.WARNING, f"ignoring {sender}: it {difference}"))

    def _echo(self, beat: Beat, now: float) -> bool:
        self._unechoed = self._silent_beats = 0
        self._lags.extend(now - at for sequence, at in self._sent if sequence == beat.sequence)
        # Echoes that were held up arrive in a burst, and must not count as time passing.
        if now - self._last_echo < _MIN_ECHO_GAP * (BEAT_S if self.joined else JOINING_BEAT_S):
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
        if len(self._incompatible) > len(self._compatible):
            name, difference = min(self._incompatible.items())
            self._outbox.append(Refused(f"the group's member {name!r} {difference}"))
            return
        self.joined = True
        self._incompatible.clear()
        for peer in self.peers.values():
            peer.heard = self.echoes

    def _remove(self, name: str, how: str) -> None:
        del self.peers[name]
        self._outbox.append(Note(logging.INFO, f"{name} {how}"))


def _epoch_fields(beat: Beat) -> object:
    """Return the parts of a heartbeat that bear on the next epoch."""
    activity = (beat.activity.playing, beat.activity.accuses) if beat.activity else None
    return beat.revision, beat.paused, beat.ballot, beat.committed, activity
