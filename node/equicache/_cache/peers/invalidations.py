"""Spreads invalidations, and keeps a node from taking an invalidated copy back from a peer.

A node broadcasts its own invalidations at once, in a Purge. Its SummaryDeltas say how far it has
got in every stream of the history. When a peer is further, the node sends it a SyncRequest for the
rest. Nodes of the first release know no streams; `legacy.py` has the rules for them.
"""

from collections.abc import Iterable, Mapping, Sequence
from math import inf
from statistics import median_low

from equicache._cache.peers import legacy
from equicache._cache.peers.history import History, Mark
from equicache._cache.peers.peer import Peer
from equicache._protocols.machine import Action, Evict
from equicache._wire.endpoint import INCARNATION_SHIFT, Send
from equicache._wire.messages import (
    MAX_STREAMS,
    Positions,
    Purge,
    Run,
    SummaryDelta,
    SyncReply,
    SyncRequest,
)
from equicache._wire.summaries import unpack_keys

_REPLY_INTERVAL_S = 0.1  # the least time between two SyncReplies to one peer
_MAX_CLOCK_SKEW = 3_600_000 << INCARNATION_SHIFT  # an hour, as a difference of stream numbers


class Invalidations:
    """Applies invalidations from any source, and keeps the history in step with the peers'.

    Its messages, and an `Evict` for whatever the store must drop, go to `outbox`.
    """

    def __init__(self, incarnation: int, peers: Mapping[str, Peer], outbox: list[Action]) -> None:
        self.history = History()
        self.unannounced: set[int] = set()  # streams whose position the peers have yet to hear
        self.count_echoed = 0  # the `count` in our last Purge that the broker has sent back to us
        self._peers, self._outbox = peers, outbox
        self._incarnation = incarnation
        self._stream = incarnation  # the one that this node's own invalidations go into
        self._log = legacy.CountedLog()
        self._started_at = inf
        self._stream_if_new = incarnation  # the number of a stream that began now

    @property
    def count(self) -> int:
        """The sequence number for this node's Purges: how many keys it has counted so far."""
        return self._log.count

    @property
    def unsent(self) -> bool:
        """Whether `flush` has anything to send."""
        return self._log.unsent > 0

    @property
    def position_sum(self) -> int:
        return _position_sum(self.history.positions)

    def set_time(self, now: float) -> None:
        self._started_at = min(self._started_at, now)
        uptime_ms = int(1000 * (now - self._started_at))
        self._stream_if_new = self._incarnation + (uptime_ms << INCARNATION_SHIFT)

    def restore(self, horizon: int, runs: Iterable[Run]) -> None:
        """Load the history that was saved before a restart."""
        history = self.history
        history.forget(horizon)
        keys = []
        for run in runs:
            if run.marks and history.gap_before(run):
                continue  # It was saved before its predecessors, and a peer will send it again.
            if history.lacks(run.stream, run.sequence):
                keys += _keys_in(history.add(run).marks)
        self._tell_legacy_peers(legacy.to_repeat_after_restart(keys))

    def make(self, keys: list[int], *, reported_by_peer: bool = False) -> None:
        """Invalidate objects, in this node's own stream. `flush` then tells the peers."""
        positions = self.history.positions
        if self.history.horizon and not self.unsent:
            # The oldest streams are being forgotten. Move to a new one before that reaches ours.
            middle = median_low(positions or [self.history.horizon])
            if self._stream <= middle < self._stream_if_new:
                self._stream = self._stream_if_new
        self._log.add(keys)
        last = positions.get(self._stream, 0) + len(keys)
        run = Run(self._stream, last, [*keys], by_operator=False)
        self._apply([run], always_evict=keys, reported_by_peer=reported_by_peer)

    def apply_order(self, run: Run) -> str | None:
        """Apply the operator's purge. Return the reason if it cannot be acknowledged."""
        if self.history.lacks(run.stream, run.sequence):
            self._tell_legacy_peers(_keys_in(run.marks))
        # Evict even if the run is known: so far we may have only a peer's word for it, and the
        # operator repeats an Order that we failed to save.
        self._apply([run], always_evict=run.marks, reported_by_peer=False)
        if run.stream <= self.history.horizon:
            return "it cannot tell absent members, as the operator's clock is too far behind"
        return None

    def flush(self) -> None:
        """Broadcast this node's own invalidations that have not been sent yet."""
        if self.unsent:
            position = (self._stream, self.history.positions.get(self._stream, 0))
            self._outbox.append(Send(None, self._log.take_unsent(position)))

    def take_unannounced(self) -> Positions:
        """Return the positions for the next SummaryDelta."""
        positions = self.history.positions
        streams, self.unannounced = self.unannounced, set()
        return [(stream, positions[stream]) for stream in streams if stream in positions]

    def add_peer(self, peer: Peer) -> None:
        """Assume that a new peer is behind in every stream, and tell it all our positions."""
        peer.behind = set(self.history.positions)
        self.unannounced.update(self.history.positions)

    def copy_is_current(self, key: int, peer: Peer) -> bool:
        """Say whether the peer's copy, if any, is newer than every known invalidation of it."""
        if peer.legacy:
            return legacy.copy_is_current(peer, key, self.history)
        return not peer.behind or self.history.unaffected(key, peer.applied, peer.behind)

    # Messages from peers

    def on_delta(
        self, sender: str, peer: Peer, delta: SummaryDelta, added: list[int], now: float
    ) -> None:
        """Follow the peer's positions, and ask for what it has and we lack."""
        peer.legacy = legacy.is_legacy(delta)
        if peer.legacy:
            legacy.note_announced(peer, added, self.history)
            return
        if delta.horizon > peer.horizon:
            self._advance_horizon(peer, delta.horizon)
        self._update_positions(peer, delta.applied or [])
        # If the sums differ, we have missed a delta, and do not know all of the peer's positions.
        announce_all = delta.position_sum != _position_sum(peer.applied)
        if not (peer.ahead or announce_all):
            if now >= peer.sync_retry.deadline:
                peer.sync_retry.stop()
        elif peer.sync_retry.begin(now) or peer.sync_retry.due(now):
            peer.awaiting_sync_reply = True
            ours = self.history.positions
            wanted = [(stream, ours.get(stream, 0)) for stream in sorted(peer.ahead)]
            self._outbox.append(Send(sender, SyncRequest(wanted, announce_all)))

    def on_sync_request(self, sender: str, peer: Peer, request: SyncRequest, now: float) -> None:
        if now - peer.sync_answered_at >= _REPLY_INTERVAL_S:
            peer.sync_answered_at = now
            if request.announce_all:
                self.unannounced.update(self.history.positions)
            if runs := self.history.after(dict(request.positions)):
                self._outbox.append(Send(sender, SyncReply(runs)))

    def on_sync_reply(self, peer: Peer, reply: SyncReply) -> None:
        if any(len(run.marks) > run.sequence for run in reply.runs):
            raise ValueError("a run is longer than its stream")
        # A prefix costs a pass over the whole store, so a reply that we did not ask for is ignored.
        if peer.awaiting_sync_reply:
            peer.awaiting_sync_reply = False
            runs = [run for run in reply.runs if self._accepts(run.stream, run.sequence)]
            self._apply(runs, reported_by_peer=True)

    def on_resync(self, sender: str, count: int) -> None:
        """Repeat our invalidations after `count`. Only legacy peers ask for any."""
        if (purge := self._log.missed_since(count)) is not None:
            self._outbox.append(Send(sender, purge))

    def on_purge(self, peer: Peer, purge: Purge) -> None:
        keys = unpack_keys(purge.keys).tolist()
        stream, last = purge.position or legacy.position_of(peer, purge)
        if len(keys) > min(last, legacy.MAX_COUNTED):
            raise ValueError("a Purge has too many keys")
        run = Run(stream, last, keys, by_operator=False)
        unseen = purge.sequence - peer.purges
        new_keys = keys[max(0, len(keys) - unseen) :]
        peer.purges = max(peer.purges, purge.sequence)
        if purge.position is not None:
            # Another member may have lied about this stream, so that the run seems known. Nobody
            # can forge the sender's count, so whatever is new by that count is evicted regardless.
            fits = self._accepts(stream, last) and not self.history.gap_before(run)
            self._apply([run] if fits else [], always_evict=new_keys, reported_by_peer=True)
        elif legacy.must_adopt(run, self.history):
            self.make(new_keys, reported_by_peer=True)
        elif legacy.can_apply(run, self.history):
            self._apply([run], reported_by_peer=True)

    def _advance_horizon(self, peer: Peer, horizon: int) -> None:
        """The peer has forgotten the streams up to `horizon`."""
        peer.horizon = horizon
        peer.applied = {stream: last for stream, last in peer.applied.items() if stream > horizon}
        if self._accepts(horizon, 0):
            # We never saw the last of them, so we have missed invalidations for good.
            self._apply([Run(horizon, 0, [], by_operator=False)], gap=True, reported_by_peer=True)

    def _update_positions(self, peer: Peer, positions: Positions) -> None:
        """Record the peer's positions, and in which streams it is behind us or ahead of us."""
        ours, theirs = self.history.positions, peer.applied
        for stream, last in positions:
            if stream > peer.horizon and (stream in theirs or len(theirs) < MAX_STREAMS):
                theirs[stream] = max(last, theirs.get(stream, 0))  # Deltas can come out of order.
                peer.ahead.add(stream)
        peer.behind = {
            stream
            for stream in peer.behind
            if stream > peer.horizon and theirs.get(stream, 0) < ours.get(stream, 0)
        }
        peer.ahead = {
            stream
            for stream in peer.ahead
            if theirs.get(stream) and self._accepts(stream, theirs[stream])
        }

    def _accepts(self, stream: int, sequence: int) -> bool:
        """Say whether a position that a peer reports is new to us, and credible.

        We know our own stream best. Streams from the future are refused because the lowest numbers
        are forgotten first, so forged ones would push all real ones out.
        """
        credible = stream != self._stream and stream < self._stream_if_new + _MAX_CLOCK_SKEW
        return credible and self.history.lacks(stream, sequence)

    def _apply(
        self,
        runs: list[Run],
        *,
        reported_by_peer: bool,
        always_evict: Sequence[Mark] = (),
        gap: bool = False,
    ) -> None:
        """Add what is new in the runs to the history, and have the store evict and save it.

        `gap` says that invalidations were missed for good, so that all copies must be validated.
        """
        history = self.history
        added = []
        for run in runs:
            if history.lacks(run.stream, run.sequence):
                if history.gap_before(run):
                    gap = True
                    # An empty run records the gap, so that `restore` accepts the run after it.
                    gap_end = run.sequence - len(run.marks)
                    added.append(history.add(Run(run.stream, gap_end, [], by_operator=False)))
                added.append(history.add(run))
        marks = dict.fromkeys([*always_evict, *(mark for run in added for mark in run.marks)])
        keys = _keys_in(marks)
        streams = {run.stream for run in added}
        self.unannounced |= streams
        for peer in self._peers.values():
            peer.behind |= streams
        legacy.note_invalidated(self._peers, keys)
        if added or marks:
            prefixes = tuple(mark for mark in marks if isinstance(mark, str))
            self._outbox.append(Evict(keys, prefixes, gap, added, reported_by_peer))

    def _tell_legacy_peers(self, keys: list[int]) -> None:
        self.flush()
        self._log.add_without_broadcast(keys)


def _keys_in(marks: Iterable[Mark]) -> list[int]:
    """Return the fingerprints, without the prefixes."""
    return [mark for mark in marks if isinstance(mark, int)]


def _position_sum(positions: Mapping[int, int]) -> int:
    return sum(positions.values()) % 2**64
