"""What serving nodes have on disk right now, and what they are fetching."""

from collections import OrderedDict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from math import inf

import numpy as np

from equicache._cache.peers.invalidations import Invalidations
from equicache._cache.peers.peer import LEAST_EDITS, Peer
from equicache._model.arrays import Bools, Keys, fingerprint, where
from equicache._model.keyset import KeySet
from equicache._model.rules import MAX_NODES, SummaryRules
from equicache._protocols.machine import Action
from equicache._wire import messages as m
from equicache._wire.endpoint import Send
from equicache._wire.summaries import listed, pack_keys, plausible_count, summarise, unpack_keys

FLUSH_S = 0.01
REMINDER_S = 1.0  # An empty Restock lets peers notice a lost one.
MAX_LISTED = 4096  # changes in one Restock; a Stock stands in for more
# A stale copy that can be validated is listed under its fingerprint XOR this, where a released
# node never looks.
STALE = 0x5354414C45434F50
CONVICTION = "sent other bytes than the digest that it had accepted"
_RESYNC_S = 0.25
_NO_PURGES = 2**62  # in a Resync: send none


class Directory:
    """Tells the peers of this node's store, and follows theirs."""

    def __init__(
        self, rules: SummaryRules, incarnation: int, key: bytes, outbox: list[Action]
    ) -> None:
        self.address, self.key = "", key
        self.certificate: bytes | None = None  # its SHA-256, if the address speaks HTTPS
        self.peers: dict[str, Peer] = {}
        self.convicted: Collection[str] = ()  # of sending wrong bytes; the shell keeps these
        self.distrusted: dict[str, str] = {}  # each with the reason
        self.invalidations = Invalidations(incarnation, self.peers, outbox)
        self.listed = KeySet()
        self._departed: OrderedDict[str, Peer] = OrderedDict()
        self._rules, self._outbox = rules, outbox
        self._changes: dict[int, bool] = {}  # whether each was listed before
        self._fetching: dict[int, int] = {}  # how many fetches each object has
        self._version = 0
        self._summary: m.StoreSummary | None = None  # the last one sent
        self._edits = inf  # since the last Stock; infinite if only a new one will do
        self._due, self._sent_at = 0.0, -inf

    @property
    def deadline(self) -> float:
        if self.invalidations.unsent:
            return 0.0
        return min(self._due, self._sent_at + FLUSH_S if self.invalidations.untold else inf)

    def offer(self, key: int, now: float, *, fresh: bool, stale: bool = False) -> None:
        """Say whether the store has a fresh copy of an object, or else one to validate."""
        for entry, held in ((key, fresh), (key ^ STALE, stale and not fresh)):
            if (entry in self.listed) != held:
                (self.listed.add if held else self.listed.remove)(entry)
                self._changes.setdefault(entry, not held)
                self._due = min(self._due, now + FLUSH_S)

    def offer_only(self, fresh: list[int], stale: list[int]) -> None:
        """Replace all that is listed."""
        self.listed = KeySet([*fresh, *(key ^ STALE for key in stale)])
        self._edits, self._due = inf, 0.0

    def use_certificate(self, digest: bytes) -> None:
        self.certificate, self._edits, self._due = digest, inf, 0.0

    def fetching(self, key: int, begun: bool, now: float) -> None:
        """Say that a fetch from the origin has begun or ended. Peers can join it meanwhile."""
        if count := self._fetching.pop(key, 0) + (1 if begun else -1):
            self._fetching[key] = count
        if self.peers and self.address:
            self._due = min(self._due, now + FLUSH_S)

    def holders(self, key: int, name: str, now: float, *, stale: bool = False) -> list[str]:
        """Return the peers to ask for a fresh copy, or else for one that needs validating."""
        entry, found = key ^ STALE if stale else key, []
        entries = np.array([entry], dtype=np.uint64)
        for peer_name, peer in self._usable(key, name, now).items():
            assert peer.summary is not None
            if stale and peer.legacy:
                continue
            if peer.summary.stored.codec != "exact" and entry not in peer.edits:
                peer.trust.looked_up(self._rules.false_positive_rate)
            if peer.holds(entries)[0]:
                found.append(peer_name)
        return found

    def fetchers(self, key: int, name: str, now: float) -> list[str]:
        return [n for n, peer in self._usable(key, name, now).items() if key in peer.fetching]

    def suppliers(self) -> dict[str, Peer]:
        """Return the peers that upload and are not distrusted."""
        return {
            n: peer for n, peer in self.peers.items() if peer.serves and n not in self.distrusted
        }

    def supplied(self, keys: Sequence[int]) -> list[bool]:
        wanted, found = np.array(keys, dtype=np.uint64), np.zeros(len(keys), dtype=np.bool_)
        for peer in self.suppliers().values():
            found |= self._offers(peer, wanted)
        return [*found.tolist()]

    def review_trust(self, now: float) -> None:
        peers = self.peers.items()
        self.distrusted = {name: why for name, peer in peers if (why := peer.trust.distrust(now))}
        self.distrusted |= {name: CONVICTION for name in self.convicted if name in self.peers}

    def follow(self, incarnations: Mapping[str, int]) -> None:
        """Keep an entry for exactly these peers. Leaving and returning wipes no record."""
        for name in [
            name for name, peer in self.peers.items() if incarnations.get(name) != peer.incarnation
        ]:
            self._departed[name] = replace(self.peers.pop(name), summary=None, edits={})
            if len(self._departed) > MAX_NODES:
                self._departed.popitem(last=False)
        for name in (name for name in incarnations if name not in self.peers):
            self.peers[name] = peer = Peer(incarnations[name])
            self.invalidations.meet(peer)
            self._due = 0.0
            if (before := self._departed.pop(name, None)) is not None:
                peer.trust = before.trust
                if before.incarnation == peer.incarnation:
                    peer.purges = before.purges
                else:
                    peer.trust.restarted()

    def tick(self, now: float) -> None:
        if now < self.deadline:
            return
        self._due, self._sent_at = now + REMINDER_S, now
        self.invalidations.flush()
        changes, self._changes = self._changes, {}
        if len(changes) > MAX_LISTED or self._edits == inf:
            changes, self._version = {}, self._version + 1
            self._renew_stock()
        self._send_changes(changes)
        if self._edits > max(LEAST_EDITS, len(self.listed) // 4):
            self._renew_stock()

    def receive(self, sender: str, body: m.ServingBody, now: float) -> list[int]:
        """Return the objects that a trusted peer has just stored.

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
            stored = self._restock(sender, peer, body, now)
            return [] if sender in self.distrusted else stored[:MAX_LISTED]
        elif isinstance(body, m.Purge):
            invalidations.purged(peer, body)
        elif isinstance(body, m.SyncRequest):
            invalidations.answer(sender, peer, body, now)
        elif isinstance(body, m.SyncReply):
            invalidations.recalled(peer, body)
        elif now - peer.answered_at >= _RESYNC_S / 2:
            peer.answered_at = self._due = now
            self.tick(now)
            invalidations.answer_released(sender, body.purges)
            self._send_stock(sender)
        return []

    def _restock(self, sender: str, peer: Peer, body: m.SummaryDelta, now: float) -> list[int]:
        if body.added.codec != "exact" or body.removed.codec != "exact":
            raise ValueError("changes must be sent as lists")
        added: list[int] = []
        removed: set[int] = set()
        if body.version == peer.version + 1 and body.added.count + body.removed.count:
            peer.version = body.version
            peer.count += body.added.count - body.removed.count
            added, removed = (
                unpack_keys(body.added.data).tolist(),
                set(unpack_keys(body.removed.data).tolist()),
            )
            for keys, held in ((added, True), (removed, False)):
                for key in keys:
                    peer.set(key, held)
        peer.fetching = frozenset(unpack_keys(body.fetching).tolist())
        self.invalidations.hear(sender, peer, body, added, now)
        purges = self.invalidations.heard_from(peer) if peer.legacy else _NO_PURGES
        behind = peer.summary is None or body.version > peer.version or body.purges > purges
        if behind and now - peer.asked_at >= _RESYNC_S:
            peer.asked_at = now
            self._outbox.append(Send(sender, m.Resync(purges)))
        return [key for key in added if key ^ STALE not in removed]  # Going stale is no request.

    def _usable(self, key: int, name: str, now: float) -> dict[str, Peer]:
        """Return the peers that may be asked for this object, and cannot have it from before."""
        invalidations = self.invalidations
        return {
            peer_name: peer
            for peer_name, peer in self.peers.items()
            if peer.serves
            and peer_name not in self.convicted
            and peer.trust.usable(now)
            and invalidations.cleared(key, peer)
            and not (peer.legacy and invalidations.history.purged(key, name))
        }

    def _offers(self, peer: Peer, keys: Keys) -> Bools:
        held = peer.holds(keys)
        if peer.behind:
            at = where(held)
            held[at] = [self.invalidations.cleared(key, peer) for key in keys[at].tolist()]
        return held

    def _send_changes(self, changes: dict[int, bool]) -> None:
        # An object that went and came back is announced again, since released peers have struck it.
        added = [key for key in changes if key in self.listed]
        removed = [key for key, before in changes.items() if before and key not in self.listed]
        self._version += bool(added or removed)
        self._edits += len(added) + len(removed)
        invalidations = self.invalidations
        fetching = islice(self._fetching, m.MAX_FETCHING if self.address else 0)
        restock = m.SummaryDelta(
            version=self._version,
            added=listed(np.array(added, dtype=np.uint64)),
            removed=listed(np.array(removed, dtype=np.uint64)),
            purges=invalidations.count,
            applied=invalidations.news(),
            tally=invalidations.tally,
            horizon=invalidations.history.horizon,
            fetching=pack_keys(np.fromiter(fetching, np.uint64)),
        )
        self._outbox.append(Send(None, restock))

    def _renew_stock(self) -> None:
        self._edits = 0
        self._send_stock(None)

    def _send_stock(self, recipient: str | None) -> None:
        summary = self._summary
        secure = (
            m.Secure(self.address, self.certificate) if self.certificate and self.address else None
        )
        address = "" if secure else self.address
        if summary is None or (summary.version, summary.address, summary.secure) != (
            self._version,
            address,
            secure,
        ):
            keys = np.array(self.listed.array, dtype=np.uint64)
            stored = summarise(keys, self._rules, fingerprint(f"{self.address}/{self._version}"))
            summary = self._summary = m.StoreSummary(
                self._version, address, self.key, stored, secure
            )
        self._outbox.append(Send(recipient, summary))
