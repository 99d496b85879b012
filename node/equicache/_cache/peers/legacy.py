"""Working with legacy peers: serving nodes of the first release.

A legacy node lists its fresh copies, supplies them, and announces its own invalidations. It differs
from a current node in these ways:

- It knows no streams of invalidations (see `history.py`). It only counts each peer's own
  invalidations, and asks that peer by a Resync for those that it has missed. So every node keeps a
  `CountedLog` beside its history.
- It does not say which invalidations it has applied. Its copy of an invalidated object is known to
  be new only once it announces that object again.
- It does not take the operator's purge. It learns exact targets from its peers' counts, and never
  learns of a prefix. So it is not asked for anything that the operator has purged.
- It does not list or supply stale copies, and does not look at the entries that list ours.
- When it hears of an invalidation, it removes the object from its view of every peer's store. A
  node that fetches the object again must announce it again.
"""

from collections import deque
from collections.abc import Iterable, Mapping
from itertools import islice

import numpy as np

from equicache._cache.peers.history import History
from equicache._cache.peers.peer import Peer
from equicache._wire.messages import MAX_MARKS, Purge, Run, SummaryDelta
from equicache._wire.summaries import pack_keys

# A legacy node keeps this many of its own invalidations, and drops its whole store if it has missed
# more than this many of a peer's. It is also the most keys in any Purge.
MAX_COUNTED = 4096
_NO_PURGES = 2**62  # A Resync with this count asks for no invalidations.
_MAX_REANNOUNCED = 2 * MAX_MARKS  # for each peer


# What we tell legacy peers


class CountedLog:
    """This node's latest invalidations, numbered from 1 since its start. Purges are built from it.

    Current peers read the same Purges, but use the count only to recognise repeats.
    """

    def __init__(self) -> None:
        self.count = 0
        self.unsent = 0  # how many of the latest have yet to be broadcast
        self._keys: deque[int] = deque(maxlen=MAX_COUNTED)

    def add(self, keys: list[int]) -> None:
        self._keys.extend(keys)
        self.count += len(keys)
        self.unsent += len(keys)

    def add_without_broadcast(self, keys: list[int]) -> None:
        """Count invalidations that only legacy peers need. They see the count rise, and ask.

        Call `take_unsent` first, if there are any.
        """
        self._keys.extend(keys)
        self.count += len(keys)

    def take_unsent(self, position: tuple[int, int]) -> Purge:
        """Return the Purge to broadcast. `position` is that of its last key in our stream."""
        purge = Purge(self.count, self._latest(self.unsent), position)
        self.unsent = 0
        return purge

    def missed_since(self, count: int) -> Purge | None:
        """Return what a peer has missed that has seen this count, as far as it is still kept."""
        if count >= self.count:
            return None
        return Purge(self.count, self._latest(self.count - count))

    def _latest(self, number: int) -> bytes:
        keys = islice(self._keys, max(0, len(self._keys) - number), None)
        return pack_keys(np.fromiter(keys, np.uint64))


def to_repeat_after_restart(keys: list[int]) -> list[int]:
    """Return the saved invalidations to count again, for legacy peers that were away at the time.

    They are fewer than `MAX_COUNTED`, so that no legacy peer drops its store over them.
    """
    return keys[-(MAX_COUNTED - 1) :]


# What legacy peers tell us


def is_legacy(delta: SummaryDelta) -> bool:
    """Say whether the sender is a legacy node, which gives no positions in streams."""
    return delta.applied is None


def position_of(peer: Peer, purge: Purge) -> tuple[int, int]:
    """Give a legacy Purge a position: its sender's incarnation as the stream, and its count."""
    return peer.incarnation, purge.sequence


def must_adopt(run: Run, history: History) -> bool:
    """Say whether to pass on a legacy peer's invalidations as our own.

    That is needed once its stream has been forgotten, since it cannot move to a new one.
    """
    return run.stream <= history.horizon


def can_apply(run: Run, history: History) -> bool:
    """Say whether to apply a legacy peer's invalidations now.

    After a gap we wait for a Resync to fill it, unless the peer has sent all that it keeps.
    """
    return not history.gap_before(run) or len(run.marks) == MAX_COUNTED


def resync_count(peer: Peer, history: History) -> int:
    """Return the count for a Resync, after which the peer is to repeat its own invalidations.

    A current peer is asked for none, since a SyncRequest fetches them.
    """
    if not peer.legacy:
        return _NO_PURGES
    return history.positions.get(peer.incarnation, peer.purges)


# When a legacy peer's copy may be used


def note_announced(peer: Peer, added: Iterable[int], history: History) -> None:
    """Remember which invalidated objects a legacy peer has stored again."""
    if len(peer.reannounced) > _MAX_REANNOUNCED:
        peer.reannounced.clear()
    peer.reannounced.update(key for key in added if key in history)


def note_invalidated(peers: Mapping[str, Peer], keys: list[int]) -> None:
    """Copies that legacy peers announced before this invalidation no longer count as new."""
    for peer in peers.values():
        peer.reannounced.difference_update(keys)


def copy_is_current(peer: Peer, key: int, history: History) -> bool:
    """Say whether a legacy peer's copy is newer than every known invalidation of the object."""
    return key not in history or key in peer.reannounced


def may_ask(key: int, name: str, history: History, *, stale: bool) -> bool:
    """Say whether any legacy peer may be asked for an object; with `stale`, for a stale copy."""
    return not stale and not history.purged_by_operator(key, name)
