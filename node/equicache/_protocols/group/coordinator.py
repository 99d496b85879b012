"""When does a long-lived group begin an epoch, and who plays?

The player with the least name leads: it announces epochs. An Epoch only lists who plays, each
with a seat, and decides no placement. The next name takes over when the leader goes or is left out.

A member asks for an epoch by raising its revision. The leader lets the epoch in progress finish
first, unless that cannot finish or has stalled.
"""

import logging
from math import inf

import xxhash

from equicache._protocols.game import waiting
from equicache._protocols.group import legacy
from equicache._protocols.group.blame import REASONS, Position, culprits
from equicache._protocols.group.epoch import Change, EpochState, Phase
from equicache._protocols.group.membership import Membership, Peer
from equicache._protocols.group.pauses import Pauses
from equicache._protocols.group.quarantine import Quarantine
from equicache._protocols.group.watchdog import Watchdog
from equicache._protocols.machine import Action, Note
from equicache._wire import messages as m
from equicache._wire.endpoint import Arriving, Foreign, Incoming, Send
from equicache._wire.topics import OPERATOR

DEBOUNCE_S = 0.05  # lets changes that come together share an epoch
# A member that finds itself at fault waits this much longer before it asks for a new epoch, so that
# the others have time to reach the same verdict.
OWN_FAULT_ECHOES = 5
_MAX_EPOCH_NUMBER = 2**53  # keeps the number in the wire's range, whatever a peer claims


class Coordinator:
    """Decides, for a long-lived member, when an epoch begins and who plays in it.

    `receive` and `tick` return True when the member has got a seat, and must start a game.
    """

    def __init__(
        self,
        name: str,
        incarnation: int,
        rules: dict[str, int],
        epoch: EpochState,
        outbox: list[Action],
    ) -> None:
        self._name, self._incarnation = name, incarnation
        self._epoch, self._outbox = epoch, outbox
        self.membership = Membership(name, incarnation, rules, outbox)
        self.quarantine = Quarantine(name, incarnation, outbox)
        self.watchdog = Watchdog()
        self._pauses = Pauses()
        self._leader: tuple[str, int] | None = (name, incarnation)
        self._revision = 0
        self._wants_epoch = False  # and has not yet raised its revision to say so
        self._accepted = 0  # the leader's last attempt that we played
        self._proposal: m.Epoch | None = None
        self._attempts = 0
        self._propose_at = inf
        self._computing = 0  # the seconds for which the peers should tolerate its silence
        self._last_news: object = None  # `_news()` at the last heartbeat

    @property
    def deadline(self) -> float:
        return min(self.membership.next_beat, self._propose_at, self._pauses.deadline)

    def players(self) -> dict[str, int]:
        """Return the incarnations of the members that are not left out."""
        return {
            n: incarnation
            for n, incarnation in self.membership.incarnations().items()
            if n not in self.quarantine.out
        }

    def want_epoch(self, now: float) -> None:
        self._wants_epoch = True
        self.review(now)

    def pause(self, batch: int, paused: bool, now: float) -> None:
        self._pauses.set(batch, paused, now)
        self.review(now)

    def expect_silence(self, seconds: int, now: float) -> bool:
        """Say how long this node may be computing. Return whether the peers had to be warned."""
        warning, self._computing = seconds > self._computing, seconds
        if warning:
            self._beat(now)
        return warning

    def committed(self, now: float) -> None:
        self.watchdog.reset()
        self.review(now)

    def receive(self, message: Incoming, now: float) -> bool:
        """Return whether the message has seated this member in a new epoch."""
        sender, incarnation, body = message
        membership, echoes = self.membership, self.membership.echoes
        membership.heard(sender, incarnation)
        if isinstance(body, m.Beat):
            if membership.beat(sender, incarnation, body, now):
                if membership.echoes > echoes and membership.joined:
                    self.review(now)
                    self._watch(now)
                self.review(now)
        elif isinstance(body, m.Epoch) and self._accepts(sender, incarnation, body):
            self._seat(body)
            return True
        elif isinstance(body, m.Epoch | m.GameBody):
            peer = membership.peers.get(sender)
            if peer is not None and peer.incarnation == incarnation:
                self.quarantine.receive(sender, peer, body)
        elif isinstance(body, m.Pause):
            self.pause(body.batch, body.paused, now)
        elif isinstance(body, m.Bye):
            membership.bye(sender, incarnation)
            self.review(now)
        elif isinstance(body, m.Taken):
            membership.taken(sender, body)
        elif isinstance(body, Arriving):
            membership.receiving()
        elif isinstance(body, Foreign) and sender != OPERATOR:
            membership.foreign(sender, body)
        return False

    def tick(self, now: float) -> bool:
        """Return whether this member has just announced an epoch, and so is seated in it."""
        if now >= self._pauses.deadline:
            self._pauses.expire(now)
            self.review(now)
        if self.membership.beat_due(now):
            self._beat(now)
            self._repeat_proposal()
            self.quarantine.send_probes(now)
        if now < self._propose_at:
            return False
        self._propose_at = inf
        return self._propose(now)

    def review(self, now: float) -> None:
        """Update the quarantine, the leader and the epoch's phase, and send any urgent news."""
        epoch = self._epoch
        if self.quarantine.review(self.membership.peers, now):
            self.watchdog.reset()
        leader = min(self.players().items(), default=None)
        if leader != self._leader:
            # With a new revision, no epoch that was announced earlier can seat us again.
            self._leader, self._accepted, self._proposal = leader, 0, None
            self._revision += 1
        epoch.change(Change.BLOCK if self._blocked() else Change.UNBLOCK)
        # A legacy leader would abort the epoch in progress, so it is asked only afterwards.
        if self._wants_epoch and not (self._leader_is_legacy() and self._in_progress()):
            self._wants_epoch = False
            # Raise the revision only once for each epoch played. A second rise would outdate an
            # Epoch that may already be on its way to us.
            if epoch.revisions.get(self._name) == self._revision:
                self._revision += 1
        if self.membership.joined and self._news() != self._last_news:
            self._beat(now)
        if self._leads():
            self._propose_at = min(self._propose_at, now + DEBOUNCE_S)

    # Seating

    def _leads(self) -> bool:
        return self._leader == (self._name, self._incarnation)

    def _leader_is_legacy(self) -> bool:
        peer = self.membership.peers.get(self._leader[0]) if self._leader else None
        return peer is not None and legacy.is_legacy(peer.beat)

    def _playing_peers(self) -> dict[str, Peer]:
        return {
            n: peer for n, peer in self.membership.peers.items() if n not in self.quarantine.out
        }

    def _accepts(self, sender: str, incarnation: int, epoch: m.Epoch) -> bool:
        seated = m.Seat(self._name, self._incarnation, self._revision) in epoch.seats
        fresh = (sender, incarnation) == self._leader and epoch.attempt > self._accepted
        return self.membership.joined and seated and fresh

    def _seat(self, epoch: m.Epoch) -> None:
        """Enter an epoch. The leader calls this too, so it ignores the echo of its own Epoch."""
        self._accepted = epoch.attempt
        self._wants_epoch = False
        self._epoch.seat(epoch)

    def _propose(self, now: float) -> bool:
        if not self._leads() or not self.membership.in_touch:
            return False
        if self._paused(now) or self._in_progress():
            return False
        peers = sorted(self._playing_peers().items())
        others = (m.Seat(name, peer.incarnation, peer.beat.revision) for name, peer in peers)
        seats = (m.Seat(self._name, self._incarnation, self._revision), *others)
        if self._proposal is not None and self._proposal.seats == seats:
            return False
        self._attempts += 1
        ballot = xxhash.xxh3_64_intdigest(
            f"{self._name}/{self._attempts}".encode(), self._incarnation
        )
        latest = max([self._epoch.committed, *(peer.beat.committed for _, peer in peers)])
        number = min(_MAX_EPOCH_NUMBER, latest + 1)
        self._proposal = m.Epoch(ballot, self._attempts, number, seats)
        self._outbox.append(Send(None, self._proposal))
        self._seat(self._proposal)
        return True

    def _repeat_proposal(self) -> None:
        if (epoch := self._proposal) is not None:
            for name, peer in self._playing_peers().items():
                if name in self._epoch.incarnations and peer.beat.ballot != epoch.ballot:
                    self._outbox.append(Send(name, epoch))

    def _paused(self, now: float) -> bool:
        return self._pauses.hold(any(p.beat.paused for p in self._playing_peers().values()), now)

    # The epoch in progress

    def _blocked(self) -> bool:
        """Whether one of the epoch's players has gone, or will never begin it."""
        epoch, players, peers = self._epoch, self.players(), self.membership.peers
        if any(
            players.get(name) != incarnation for name, incarnation in epoch.incarnations.items()
        ):
            return True
        return any(
            peers[name].beat.ballot != epoch.ballot and peers[name].beat.revision > revision
            for name, revision in epoch.revisions.items()
            if name != self._name
        )

    def _in_progress(self) -> bool:
        """Whether there is an epoch that should be left to finish."""
        epoch, peers = self._epoch, self._playing_peers()
        if epoch.phase is Phase.PLAYING:
            return True
        if self.watchdog.stalled() or self.watchdog.timed_out:
            return False
        if self._leads() and self._proposal is None and _any_playing(peers):
            return True  # They are still playing an epoch that the previous leader announced.
        if epoch.phase is not Phase.COMMITTED or self._blocked():
            return False
        return not all(self._finished(peers[n].beat) for n in epoch.incarnations if n != self._name)

    def _finished(self, beat: m.Beat) -> bool:
        if beat.ballot != self._epoch.ballot:
            return False
        if beat.activity is None:
            return legacy.has_finished(beat, self._epoch.number)
        return not beat.activity.playing

    def _wait(self, now: float) -> m.Wait | None:
        """Return what this member is waiting for: a message of its game, or an Epoch."""
        epoch, peers = self._epoch, self._playing_peers()
        if self._name in self.quarantine.out:
            return None
        if self._leader is None or self._leads():
            return epoch.wait
        name = self._leader[0]
        beat = peers[name].beat
        waits_for_us = legacy.is_legacy(beat) or _waits_for(beat, self._name)
        missed = beat.ballot != epoch.ballot and waits_for_us  # The leader's Epoch was lost.
        outdated = (
            epoch.revisions.get(self._name) != self._revision
            or epoch.incarnations != self.players()
        )
        can_begin = not (self._paused(now) or self._in_progress() or _any_playing(peers))
        if missed or (outdated and can_begin):
            return waiting(0, "epoch", [name])
        return epoch.wait

    def _watch(self, now: float) -> None:
        """Check for progress at each echo. Report a stall, then quarantine someone or restart."""
        epoch, watchdog, peers = self._epoch, self.watchdog, self._playing_peers()
        wait = self._wait(now)
        activities = [peer.beat.activity for peer in peers.values() if peer.beat.activity]
        pending = wait or self._in_progress() or any(a.playing or a.wait for a in activities)
        if self._name in self.quarantine.out or not (pending or epoch.unfinished):
            watchdog.reset()
            return
        echoes = self.membership.echoes
        computing = any(peer.computing and echoes - peer.heard > 1 for peer in peers.values())
        watchdog.echo(epoch.steps, sum(a.steps for a in activities), computing=computing)
        overdue = wait is not None and watchdog.timed_out
        if not (watchdog.looks_stuck() or overdue):
            return
        positions = {name: Position.of(peer.beat) for name, peer in peers.items()}
        faults = culprits(positions | {self._name: Position(epoch.ballot, epoch.committed, wait)})
        stuck = {name: REASONS[fault] for name, fault in sorted(faults.items())}
        if stuck != watchdog.stuck:
            self._outbox.append(Note(logging.WARNING, describe_stuck(stuck)))
        watchdog.stuck = stuck
        own_fault = self._name in faults
        grace = OWN_FAULT_ECHOES if own_fault else 0
        if not (watchdog.stalled(grace) or overdue):
            return
        if faults and not own_fault and not legacy.any_legacy(p.beat for p in peers.values()):
            for name, fault in faults.items():
                self.quarantine.accuse(name, peers[name].incarnation, fault, now)
        else:
            # No culprit is known, or it is this member, or a legacy member would not follow an
            # accusation. All that is left is to ask for a new epoch.
            epoch.change(Change.STALL)
            self._revision += 1
            watchdog.restarted()

    # Heartbeats

    def _news(self) -> object:
        """What the peers should hear of at once, and not with the next heartbeat."""
        ended_ballot = 0 if self._epoch.phase is Phase.PLAYING else self._epoch.ballot
        return (
            self.membership.joined,
            self._revision,
            self._pauses.own,
            ended_ballot,
            self.quarantine.accuses,
        )

    def _beat(self, now: float) -> None:
        epoch = self._epoch
        self._last_news = self._news()
        activity = m.Activity(
            playing=epoch.phase is Phase.PLAYING,
            steps=epoch.steps,
            wait=self._wait(now) if self.watchdog.reports_wait else None,
            computing=self._computing,
            accuses=self.quarantine.accuses,
        )
        self.membership.send_beat(
            now,
            revision=self._revision,
            paused=self._pauses.own,
            ballot=epoch.ballot,
            committed=epoch.committed,
            activity=activity,
        )


def describe_stuck(reasons: dict[str, str]) -> str:
    causes = "; ".join(f"{name} {reason}" for name, reason in reasons.items())
    return f"the epoch is stuck: {causes}" if causes else "the epoch is stuck"


def _waits_for(beat: m.Beat, name: str) -> bool:
    wait = beat.activity.wait if beat.activity else None
    return wait is not None and name in wait.names


def _any_playing(peers: dict[str, Peer]) -> bool:
    return any(peer.beat.activity and peer.beat.activity.playing for peer in peers.values())
