"""What serving nodes have on disk right now, and what they are fetching."""

from collections import OrderedDict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from math import inf

import numpy as np

from equicache._cache.peers import legacy
from equicache._cache.peers.invalidations import Invalidations
from equicache._cache.peers.peer import MIN_EDITS_PER_SUMMARY, Peer
from equicache._model.arrays import Bools, Keys, fingerprint, where
from equicache._model.keyset import KeySet
from equicache._model.rules import MAX_NODES, SummaryRules
from equicache._protocols.machine import Action
from equicache._wire import messages as m
from equicache._wire.endpoint import Send
from equicache._wire.summaries import listed, pack_keys, plausible_count, summarise, unpack_keys

FLUSH_S = 0.01  # Changes are collected for this long before they are sent.
IDLE_DELTA_S = 1.0  # An empty SummaryDelta goes out this often, so that peers notice a lost one.
MAX_DELTA_CHANGES = 4096  # For more changes than this, a new StoreSummary is sent instead.
# A stale copy that has a validator is listed under its fingerprint XOR this, so that a lookup for a
# fresh copy does not find it.
STALE = 0x5354414C45434F50
CONVICTION = "sent other bytes than the digest that it had accepted"  # why a peer is distrusted
_RESYNC_S = 0.25  # between two Resyncs to one peer; a peer's are answered at up to twice that rate


class Directory:
    """Tells the peers of this node's store, and follows theirs."""

    def __init__(
        self, rules: SummaryRules, incarnation: int, key: bytes, outbox: list[Action]
    ) -> None:
        self.address = ""  # where peers fetch from this node; empty if it uploads nothing
        self.key = key  # with which peers sign their requests to this node
        self.certificate: bytes | None = None  # its SHA-256, if the address speaks HTTPS
        self.peers: dict[str, Peer] = {}
        self.convicted: Collection[str] = ()  # peers that sent a wrong body; set by the store
        self.distrusted: dict[str, str] = {}  # each with the reason
        self.invalidations = Invalidations(incarnation, self.peers, outbox)
        self.listed = KeySet()  # what this node offers: fingerprints, XOR STALE for stale copies
        self._departed: OrderedDict[str, Peer] = OrderedDict()
        self._rules, self._outbox = rules, outbox
        self._changes: dict[int, bool] = {}  # unsent, each with whether it was listed before
        self._fetching: dict[int, int] = {}  # how many fetches each object has
        self._version = 0
        self._summary: m.StoreSummary | None = None  # the last one sent
        self._summary_due = True  # The next tick must send a whole summary.
        self._edits = 0  # since the last summary
        self._due = 0.0  # when the next delta goes out
        self._sent_at = -inf

    @property
    def deadline(self) -> float:
        if self.invalidations.unsent:
            return 0.0
        if self.invalidations.unannounced:
            return min(self._due, self._sent_at + FLUSH_S)
        return self._due

    def offer(self, key: int, now: float, *, fresh: bool, stale: bool = False) -> None:
        """Say whether the store has a fresh copy of an object, or else one to validate."""
        for entry, held in ((key, fresh), (key ^ STALE, stale and not fresh)):
            was_listed = entry in self.listed
            if held != was_listed:
                if held:
                    self.listed.add(entry)
                else:
                    self.listed.remove(entry)
                self._changes.setdefault(entry, was_listed)
                self._due = min(self._due, now + FLUSH_S)

    def offer_only(self, fresh: list[int], stale: list[int]) -> None:
        """Replace all that is listed."""
        self.listed = KeySet([*fresh, *(key ^ STALE for key in stale)])
        self._schedule_summary()

    def use_certificate(self, digest: bytes) -> None:
        self.certificate = digest
        self._schedule_summary()

    def fetching(self, key: int, begun: bool, now: float) -> None:
        """Say that a fetch from the origin has begun or ended. Peers can join it meanwhile."""
        count = self._fetching.pop(key, 0) + (1 if begun else -1)
        if count:
            self._fetching[key] = count
        if self.peers and self.address:
            self._due = min(self._due, now + FLUSH_S)

    def holders(
        self, key: int, name: str, now: float, *, stale: bool = False, part: int | None = None
    ) -> list[str]:
        """Return the peers to ask for a fresh copy; with `stale`, for one that needs validating.

        With `part`, it is those that list this slice of the object, or its outline.
        """
        entry = key if part is None else part
        if stale:
            entry ^= STALE
        found = []
        for peer_name, peer in self._usable(key, name, now, stale).items():
            assert peer.summary is not None
            if peer.summary.stored.codec != "exact" and entry not in peer.edits:
                peer.trust.looked_up(self._rules.false_positive_rate)
            if peer.holds_one(entry):
                found.append(peer_name)
        return found

    def fetchers(self, key: int, name: str, now: float, *, part: int | None = None) -> list[str]:
        """Return the peers that are fetching the object, or this slice, from the origin."""
        entry = key if part is None else part
        return [n for n, peer in self._usable(key, name, now).items() if entry in peer.fetching]

    def suppliers(self) -> dict[str, Peer]:
        """Return the peers that upload, are within reach and are not distrusted."""
        return {
            name: peer
            for name, peer in self.peers.items()
            if peer.serves and not peer.unreachable and peer.largest and name not in self.distrusted
        }

    def supplied(self, keys: Sequence[int], size_of: Callable[[int], int]) -> list[bool]:
        """Say for each key whether a supplier has a valid, fresh copy, and is fast enough."""
        wanted = np.array(keys, dtype=np.uint64)
        found = np.zeros(len(keys), dtype=np.bool_)
        for peer in self.suppliers().values():
            offered = self._offers(peer, wanted)
            if peer.largest < inf:
                offered &= np.array([size_of(key) <= peer.largest for key in keys], dtype=np.bool_)
            found |= offered
        return [*found.tolist()]

    def review_trust(self, now: float) -> None:
        """Bring `distrusted` up to date."""
        peers = self.peers.items()
        self.distrusted = {name: why for name, peer in peers if (why := peer.trust.distrust(now))}
        self.distrusted |= {name: CONVICTION for name in self.convicted if name in self.peers}

    def follow(self, incarnations: Mapping[str, int]) -> None:
        """Keep an entry for exactly these peers. One that returns gets its trust record back."""
        gone = [n for n, peer in self.peers.items() if incarnations.get(n) != peer.incarnation]
        for name in gone:
            self._departed[name] = replace(self.peers.pop(name), summary=None, edits={})
            if len(self._departed) > MAX_NODES:
                self._departed.popitem(last=False)
        for name in (name for name in incarnations if name not in self.peers):
            self.peers[name] = peer = Peer(incarnations[name])
            self.invalidations.add_peer(peer)
            self._due = 0.0
            if (before := self._departed.pop(name, None)) is not None:
                peer.trust = before.trust
                if before.incarnation == peer.incarnation:
                    peer.purges = before.purges
                else:
                    peer.trust.restarted()

    def tick(self, now: float) -> None:
        """Send what is due: invalidations, a delta, and now and then a whole summary."""
        if now < self.deadline:
            return
        self._due = now + IDLE_DELTA_S
        self._sent_at = now
        self.invalidations.flush()
        changes, self._changes = self._changes, {}
        if len(changes) > MAX_DELTA_CHANGES or self._summary_due:
            changes = {}  # The summary includes them.
            self._version += 1
            self._broadcast_summary()
        self._send_delta(changes)
        if self._edits > max(MIN_EDITS_PER_SUMMARY, len(self.listed) // 4):
            self._broadcast_summary()

    def receive(self, sender: str, body: m.ServingBody, now: float) -> list[int]:
        """Handle a peer's message. Return the objects that it has just stored, if it is trusted.

        Raises ValueError for a message that no honest peer would send.
        """
        peer, invalidations = self.peers[sender], self.invalidations
        if isinstance(body, m.StoreSummary):
            if body.stored.codec not in ("exact", self._rules.codec):
                raise ValueError("a summary is not in the group's codec")
            if body.version >= peer.version:
                if peer.summary is not None and peer.summary.secure != body.secure:
                    peer.trust.restarted()  # It may have failed for its new certificate.
                peer.summary, peer.version, peer.edits = body, body.version, {}
                peer.count = plausible_count(body.stored)
        elif isinstance(body, m.SummaryDelta):
            stored = self._apply_delta(sender, peer, body, now)
            return [] if sender in self.distrusted else stored[:MAX_DELTA_CHANGES]
        elif isinstance(body, m.Purge):
            invalidations.on_purge(peer, body)
        elif isinstance(body, m.SyncRequest):
            invalidations.on_sync_request(sender, peer, body, now)
        elif isinstance(body, m.SyncReply):
            invalidations.on_sync_reply(peer, body)
        else:
            self._answer_resync(sender, peer, body, now)
        return []

    def _answer_resync(self, sender: str, peer: Peer, body: m.Resync, now: float) -> None:
        if now - peer.resync_answered_at < _RESYNC_S / 2:
            return
        peer.resync_answered_at = now
        # Send the pending changes first, so that the summary matches its version.
        self._due = now
        self.tick(now)
        self.invalidations.on_resync(sender, body.purges)
        self._send_summary(sender)

    def _apply_delta(self, sender: str, peer: Peer, body: m.SummaryDelta, now: float) -> list[int]:
        """Apply the delta if it is the next one, and ask for a summary if we have missed any."""
        if body.added.codec != "exact" or body.removed.codec != "exact":
            raise ValueError("changes must be sent as lists")
        added: list[int] = []
        removed: set[int] = set()
        if body.version == peer.version + 1 and (body.added.count or body.removed.count):
            peer.version = body.version
            peer.count += body.added.count - body.removed.count
            added = unpack_keys(body.added.data).tolist()
            removed = set(unpack_keys(body.removed.data).tolist())
            for key in added:
                peer.set(key, True)
            for key in removed:
                peer.set(key, False)
        peer.fetching = frozenset(unpack_keys(body.fetching).tolist())
        self.invalidations.on_delta(sender, peer, body, added, now)
        purges = legacy.resync_count(peer, self.invalidations.history)
        behind = peer.summary is None or body.version > peer.version or body.purges > purges
        peer.heard(now, missed_any=body.version > peer.version)
        if behind and now - peer.resync_sent_at >= _RESYNC_S:
            peer.resync_sent_at = now
            self._outbox.append(Send(sender, m.Resync(purges)))
        # A copy that only changed between fresh and stale was not newly stored.
        return [key for key in added if key ^ STALE not in removed]

    def _usable(self, key: int, name: str, now: float, stale: bool = False) -> dict[str, Peer]:
        """Return the peers that may be asked now, and cannot hold an invalidated copy."""
        invalidations = self.invalidations
        return {
            peer_name: peer
            for peer_name, peer in self.peers.items()
            if peer.serves
            and not peer.unreachable
            and peer_name not in self.convicted
            and peer.trust.usable(now)
            and invalidations.copy_is_current(key, peer)
            and (not peer.legacy or legacy.may_ask(key, name, invalidations.history, stale=stale))
        }

    def _offers(self, peer: Peer, keys: Keys) -> Bools:
        held = peer.holds(keys)
        if peer.behind:
            at = where(held)
            held[at] = [self.invalidations.copy_is_current(key, peer) for key in keys[at].tolist()]
        return held

    def _send_delta(self, changes: dict[int, bool]) -> None:
        # An object that was removed and stored again counts as added; `legacy.py` says why.
        added = [key for key in changes if key in self.listed]
        removed = [key for key, before in changes.items() if before and key not in self.listed]
        if added or removed:
            self._version += 1
        self._edits += len(added) + len(removed)
        invalidations = self.invalidations
        fetching = islice(self._fetching, m.MAX_FETCHING if self.address else 0)
        delta = m.SummaryDelta(
            version=self._version,
            added=listed(np.array(added, dtype=np.uint64)),
            removed=listed(np.array(removed, dtype=np.uint64)),
            purges=invalidations.count,
            applied=invalidations.take_unannounced(),
            position_sum=invalidations.position_sum,
            horizon=invalidations.history.horizon,
            fetching=pack_keys(np.fromiter(fetching, np.uint64)),
        )
        self._outbox.append(Send(None, delta))

    def _schedule_summary(self) -> None:
        self._summary_due = True
        self._due = 0.0

    def _broadcast_summary(self) -> None:
        self._summary_due = False
        self._edits = 0
        self._send_summary(None)

    def _send_summary(self, recipient: str | None) -> None:
        """Send the summary to one peer, or with None to all. It is rebuilt only after a change."""
        address = self.address
        secure = None
        if self.certificate and self.address:
            secure = m.Secure(self.address, self.certificate)
            address = ""
        summary = self._summary
        if (
            summary is None
            or summary.version != self._version
            or summary.address != address
            or summary.secure != secure
        ):
            keys = np.array(self.listed.array, dtype=np.uint64)
            salt = fingerprint(f"{self.address}/{self._version}")
            stored = summarise(keys, self._rules, salt)
            summary = m.StoreSummary(self._version, address, self.key, stored, secure)
            self._summary = summary
        self._outbox.append(Send(recipient, summary))
