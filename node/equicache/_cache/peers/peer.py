"""What a serving node knows about one of its peers."""

from dataclasses import dataclass, field
from math import inf

import numpy as np

from equicache._cache.peers.line import Line
from equicache._cache.peers.trust import Trust
from equicache._model.arrays import Bools, Keys
from equicache._protocols.machine import Retry
from equicache._wire.messages import StoreSummary
from equicache._wire.summaries import contains

# A node sends a new StoreSummary after this many edits, or a quarter of its size if that is more.
MIN_EDITS_PER_SUMMARY = 256
_SPARE_EDITS = 4 * MIN_EDITS_PER_SUMMARY  # kept for a peer, beyond the size of its summary
_FIRST_SYNC_RETRY_S = 0.25
_LONGEST_SYNC_RETRY_S = 4.0
SILENCE_S = 2.5  # A peer sends a delta each second. After this long without, news may be held up.
DISTANT_S = 0.05  # From this round trip on, `status` calls a peer distant.
SLOW_BELOW_BYTES = 2**27  # It calls a peer slow that is passed over for objects of this size.


@dataclass
class Peer:
    """A peer's store as far as we know: its last StoreSummary, and the edits since."""

    incarnation: int
    summary: StoreSummary | None = None
    version: int = 0  # of the last summary or delta that was applied
    count: float = 0  # how many entries it lists; an estimate, if the summary is a filter
    edits: dict[int, bool] = field(default_factory=dict)  # whether it now holds each key
    fetching: frozenset[int] = frozenset()  # what it is getting from the origin just now
    trust: Trust = field(default_factory=Trust)
    resync_sent_at: float = -inf
    resync_answered_at: float = -inf

    heard_at: float = -inf  # when its last delta came

    # The way to its address, which the shell measures
    line: Line = field(default_factory=Line)
    unreachable: str | None = None  # why the last probe has failed, if it has
    largest: float = inf  # the most bytes that would be taken from it, as last worked out

    # Invalidations
    applied: dict[int, int] = field(default_factory=dict)  # its position in each stream
    horizon: int = 0  # It has forgotten the streams up to this one.
    behind: set[int] = field(default_factory=set)  # streams in which it may be behind us
    ahead: set[int] = field(default_factory=set)  # streams in which it is ahead of us
    sync_retry: Retry = field(
        default_factory=lambda: Retry(_FIRST_SYNC_RETRY_S, _LONGEST_SYNC_RETRY_S)
    )
    awaiting_sync_reply: bool = False
    sync_answered_at: float = -inf
    purges: int = 0  # the highest count in any Purge from it

    # For `legacy.py`
    legacy: bool = False  # It is a node of the first release.
    reannounced: set[int] = field(default_factory=set)  # keys stored since their invalidation

    @property
    def serves(self) -> bool:
        """Whether it has announced an address to fetch from."""
        return self.summary is not None and bool(self.summary.address or self.summary.secure)

    @property
    def condition(self) -> str:
        """Its line in one word, for `status`. None of them says anything of its honesty."""
        if self.unreachable is not None:
            return "unreachable"
        if 0 < self.largest < SLOW_BELOW_BYTES:
            return "slow"
        if self.line.round_trip_s is None:
            return "unmeasured"
        return "distant" if self.line.round_trip_s >= DISTANT_S else "near"

    def holds(self, keys: Keys) -> Bools:
        """Say for each key whether it is listed: by its edit if it has one, else by the summary."""
        if self.summary is None:
            return np.zeros(len(keys), dtype=np.bool_)
        in_summary = contains(self.summary.stored, keys).tolist()
        return np.array([*map(self.edits.get, keys.tolist(), in_summary)], dtype=np.bool_)

    def holds_one(self, key: int) -> bool:
        """Like `holds`, but quicker. Each miss asks this several times."""
        if (edit := self.edits.get(key)) is not None:
            return edit
        if self.summary is None or self.summary.stored.count == 0:
            return False
        return bool(contains(self.summary.stored, np.array([key], dtype=np.uint64))[0])

    def denied(self, key: int, now: float) -> None:
        """It lacked an object that it seemed to list."""
        self.set(key, False)
        if now < self.heard_at + SILENCE_S:
            self.trust.denied(now)

    def heard(self, now: float, *, missed_any: bool) -> None:
        """A delta has come. If others were lost or late, its denials may all have been honest."""
        if missed_any or now >= self.heard_at + SILENCE_S:
            self.trust.excuse()
        else:
            self.trust.confirm(now)
        self.heard_at = now

    def set(self, key: int, held: bool) -> None:
        """Record an edit."""
        summarised = self.summary.stored.count if self.summary else 0
        if len(self.edits) > summarised + _SPARE_EDITS:
            # Start over, to bound the memory. Its next delta makes us ask for a new summary.
            self.summary = None
            self.edits = {}
        self.edits[key] = held


def pick_holder(holders: list[str], key: int) -> str:
    """All nodes ask the same holder for an object, so that its other copies fall out of use."""
    return sorted(holders)[key % len(holders)]
