"""Spreads invalidations, and keeps a node from taking a stale copy back from a peer.

A node announces its own at once. It also says how far it has got in every stream of the history,
and fetches what it lacks from any peer that is further. A released node does neither: it hears each
life's own invalidations from that life alone, by a count that runs beside the stream.
"""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from math import inf
from statistics import median_low

import numpy as np

from equicache._cache.peers.history import History, Mark
from equicache._cache.peers.peer import Peer
from equicache._protocols.machine import Action, Evict
from equicache._wire.endpoint import INCARNATION_SHIFT, Send
from equicache._wire.messages import (
    MAX_MARKS,
    MAX_STREAMS,
    Purge,
    Run,
    SummaryDelta,
    SyncReply,
    SyncRequest,
)
from equicache._wire.summaries import pack_keys, unpack_keys

COUNTED = 4096  # A released node keeps so many of its own, and drops its store if it lacks more.
_ANSWER_S = 0.1
_HOUR = 3_600_000 << INCARNATION_SHIFT


class Invalidations:
    def __init__(self, incarnation: int, peers: Mapping[str, Peer], outbox: list[Action]) -> None:
        self.history = History()
        self.untold: set[int] = set()  # streams whose position the peers have yet to hear
        self.count = self.count_echoed = 0
        self._peers, self._outbox = peers, outbox
        self._incarnation = self._stream = incarnation
        self._counted: deque[int] = deque(maxlen=COUNTED)
        self._count_sent = 0
        self._born, self._young = (
            inf,
            incarnation,
        )  # `_young` is the number of a life that began now

    @property
    def tally(self) -> int:
        return _tally(self.history.positions)

    @property
    def unsent(self) -> bool:
        return self._count_sent < self.count

    def set_time(self, now: float) -> None:
        self._born = min(self._born, now)
        self._young = self._incarnation + (int(1000 * (now - self._born)) << INCARNATION_SHIFT)

    def restore(self, horizon: int, runs: Iterable[Run]) -> None:
        """Take in what an earlier life saved."""
        history, keys = self.history, []
        history.forget(horizon)
        for run in runs:
            # A run with a hole before it was saved ahead of its turn, and will be fetched again.
            if history.lacks(run.stream, run.sequence) and not (
                run.marks and history.gap_before(run)
            ):
                keys += [mark for mark in history.add(run).marks if isinstance(mark, int)]
        self._tell_released(keys[-(COUNTED - 1) :])  # They may have been away at the time.

    def make(self, keys: list[int], *, reported_by_peer: bool = False) -> None:
        """Invalidate objects. `flush` then tells the peers."""
        positions = self.history.positions
        if self.history.horizon and not self.unsent:
            # Old streams are forgotten, so go on under a young number.
            if self._stream <= median_low(positions or [self.history.horizon]) < self._young:
                self._stream = self._young
        self._counted.extend(keys)
        self.count += len(keys)
        last = positions.get(self._stream, 0) + len(keys)
        self._apply(
            [Run(self._stream, last, [*keys], ordered=False)],
            anyway=keys,
            reported_by_peer=reported_by_peer,
        )

    def order(self, run: Run) -> str | None:
        """Apply the operator's purge, or say why not."""
        if self.history.lacks(run.stream, run.sequence):
            self._tell_released([mark for mark in run.marks if isinstance(mark, int)])
        # A peer may have passed it on already, and a repeat may mean that it was not saved.
        self._apply([run], anyway=run.marks, reported_by_peer=False)
        if run.stream <= self.history.horizon:
            return "it cannot tell absent members, as the operator's clock is too far behind"
        return None

    def flush(self) -> None:
        if self.unsent:
            position = self._stream, self.history.positions.get(self._stream, 0)
            self._outbox.append(
                Send(None, Purge(self.count, self._since(self._count_sent), position))
            )
            self._count_sent = self.count

    def news(self) -> list[tuple[int, int]]:
        positions, streams, self.untold = self.history.positions, self.untold, set()
        return [(stream, positions[stream]) for stream in streams if stream in positions]

    def meet(self, peer: Peer) -> None:
        peer.behind = set(self.history.positions)
        self.untold.update(self.history.positions)

    def cleared(self, key: int, peer: Peer) -> bool:
        """Say whether the peer's copy of an object, if it has one, is from after the last news."""
        if peer.legacy:
            return key not in self.history or key in peer.announced
        return not peer.behind or self.history.spared(key, peer.applied, peer.behind)

    # From peers

    def hear(
        self, sender: str, peer: Peer, body: SummaryDelta, added: list[int], now: float
    ) -> None:
        history = self.history
        peer.legacy = body.applied is None
        if body.applied is None:
            if len(peer.announced) > 2 * MAX_MARKS:
                peer.announced.clear()
            peer.announced.update(key for key in added if key in history)
            return
        if body.horizon > peer.horizon:
            peer.horizon = body.horizon
            peer.applied = {s: last for s, last in peer.applied.items() if s > peer.horizon}
            if self._open_to(body.horizon, 0):  # It has forgotten streams that we never saw.
                self._apply(
                    [Run(body.horizon, 0, [], ordered=False)], gap=True, reported_by_peer=True
                )
        for stream, last in body.applied:  # Messages can overtake each other.
            if stream > peer.horizon and (
                stream in peer.applied or len(peer.applied) < MAX_STREAMS
            ):
                peer.applied[stream] = max(last, peer.applied.get(stream, 0))
                peer.ahead.add(stream)
        ours, theirs = history.positions, peer.applied
        peer.behind = {
            s for s in peer.behind if s > peer.horizon and theirs.get(s, 0) < ours.get(s, 0)
        }
        peer.ahead = {s for s in peer.ahead if theirs.get(s) and self._open_to(s, theirs[s])}
        overview = body.tally != _tally(theirs)
        if not (peer.ahead or overview):
            if now >= peer.asking.deadline:
                peer.asking.stop()
        elif peer.asking.begin(now) or peer.asking.due(now):
            peer.awaited = True
            wanted = [(stream, ours.get(stream, 0)) for stream in sorted(peer.ahead)]
            self._outbox.append(Send(sender, SyncRequest(wanted, overview)))

    def answer(self, sender: str, peer: Peer, want: SyncRequest, now: float) -> None:
        if now - peer.recalled_at >= _ANSWER_S:
            peer.recalled_at = now
            if want.overview:
                self.untold.update(self.history.positions)
            if runs := self.history.after(dict(want.positions)):
                self._outbox.append(Send(sender, SyncReply(runs)))

    def answer_released(self, sender: str, after: int) -> None:
        if after < self.count:
            self._outbox.append(Send(sender, Purge(self.count, self._since(after))))

    def recalled(self, peer: Peer, recall: SyncReply) -> None:
        if any(len(run.marks) > run.sequence for run in recall.runs):
            raise ValueError("a run is longer than its stream")
        if peer.awaited:  # A prefix costs a pass over the store, so we set the pace.
            peer.awaited = False
            self._apply(
                [r for r in recall.runs if self._open_to(r.stream, r.sequence)],
                reported_by_peer=True,
            )

    def purged(self, peer: Peer, purge: Purge) -> None:
        keys = unpack_keys(purge.keys).tolist()
        stream, last = purge.position or (peer.incarnation, purge.sequence)
        if len(keys) > min(last, COUNTED):
            raise ValueError("a Purge has too many keys")
        run, history = Run(stream, last, keys, ordered=False), self.history
        new = keys[max(0, len(keys) - (purge.sequence - peer.purges)) :]
        peer.purges = max(peer.purges, purge.sequence)
        if purge.position is not None:
            # Another member may have lied about this stream, but not about the sender's count.
            fits = self._open_to(stream, last) and not history.gap_before(run)
            self._apply([run] if fits else [], anyway=new, reported_by_peer=True)
        elif stream <= history.horizon:
            self.make(new, reported_by_peer=True)  # A released node cannot move to a new stream.
        elif not history.gap_before(run) or len(keys) == COUNTED:
            self._apply([run], reported_by_peer=True)  # Otherwise the rest is asked for.

    def heard_from(self, peer: Peer) -> int:
        """Return how many of a released peer's own invalidations have been applied."""
        return self.history.positions.get(peer.incarnation, peer.purges)

    def _open_to(self, stream: int, sequence: int) -> bool:
        """Whether to take a peer's word for a stream. One from the future would bury all others."""
        credible = stream != self._stream and stream < self._young + _HOUR
        return credible and self.history.lacks(stream, sequence)

    def _apply(
        self,
        runs: list[Run],
        *,
        reported_by_peer: bool,
        anyway: Sequence[Mark] = (),
        gap: bool = False,
    ) -> None:
        history, saved = self.history, []
        for run in runs:
            if history.lacks(run.stream, run.sequence):
                if history.gap_before(run):
                    gap = True
                    saved.append(
                        history.add(Run(run.stream, run.sequence - len(run.marks), [], False))
                    )
                saved.append(history.add(run))
        marks = dict.fromkeys([*anyway, *(mark for run in saved for mark in run.marks)])
        keys = [mark for mark in marks if isinstance(mark, int)]
        streams = {run.stream for run in saved}
        self.untold |= streams
        for peer in self._peers.values():
            peer.behind |= streams
            peer.announced.difference_update(keys)
        if saved or marks:
            prefixes = tuple(mark for mark in marks if isinstance(mark, str))
            self._outbox.append(Evict(keys, prefixes, gap, saved, reported_by_peer))

    def _tell_released(self, keys: list[int]) -> None:
        """Count these, but announce nothing: a released peer sees the count rise, and asks."""
        self.flush()
        self._counted.extend(keys)
        self.count = self._count_sent = self.count + len(keys)

    def _since(self, count: int) -> bytes:
        keys = islice(self._counted, max(0, len(self._counted) - (self.count - count)), None)
        return pack_keys(np.fromiter(keys, np.uint64))


def _tally(positions: Mapping[int, int]) -> int:
    return sum(positions.values()) % 2**64
