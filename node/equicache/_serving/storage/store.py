"""The objects that a node has: on disk, chosen by its policy, and listed for its peers."""

import asyncio
import contextlib
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from pathlib import Path

import msgspec
import numpy as np

from equicache._cache.node import CacheNode
from equicache._cache.peers.trust import TrustMode
from equicache._model.arrays import fingerprint
from equicache._protocols.machine import Evict
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.storage import body_file, node_state
from equicache._serving.storage.bodies import Bodies
from equicache._serving.storage.disk_store import SLICE, Vault
from equicache._serving.storage.index import Catalogue
from equicache._serving.storage.policy_snapshot import LearntFile
from equicache._serving.storage.rows import Stored
from equicache._wire.messages import Run

MAX_VARIANTS = 8
MEMORY_BYTES = 2**26  # for the responses that were last used
WITHDRAW_S = 0.3  # A fresh object leaves the peers' view this long before it goes stale.
_MEMORY_OVERHEAD = 2048
# Twice a capacity in bytes and this much is the most that rows, files and learnt demand may take.
_DISK_SLACK = 5 * 2**19
_ROW_BYTES = 256  # what a typical row adds to its body


class Store:
    def __init__(
        self, folder: Path, origin: str, node: CacheNode, wake: Callable[[], None]
    ) -> None:
        """`poke` is called whenever the peers have something new to hear."""
        self.policy, self._directory, self._wake = node.policy, node.directory, wake
        self.vault = vault = Vault(folder, origin, node.directory.invalidations.history)
        self.bodies = Bodies(vault, self.remove_variant)
        self.recent: OrderedDict[str, list[Stored]] = OrderedDict()  # read or written lately
        self.evictions = 0
        self.arriving = 0  # bytes in drafts
        self._memory = 0
        self._crowded = False
        self._loop_time = asyncio.get_running_loop().time
        self._learnt = LearntFile(folder / "learnt", self.policy, vault.worker)

        catalogue, invalidations = vault.open()
        self.now = vault.clock.now
        self._directory.invalidations.restore(*invalidations)
        node_state.reopen(self.policy.ledger, self.policy.prices.costs, vault.accounts)
        self._strangers = vault.index.strangers()
        self._strangers_room = sum(self.policy.evictor.need(size) for _, size in self._strangers)
        self._folder_bytes = folder.stat().st_size  # It stays as large as version 1 made it.
        self._list_all(catalogue)
        gone = set(self.policy.restore(catalogue.holdings, self._learnt.load()))
        unwanted = [name for name in catalogue.holdings.names if fingerprint(name) in gone]
        self.evictions += len(unwanted)
        if node.trust_mode is TrustMode.ORIGIN:  # What a peer once sent unverified may be anything.
            unwanted += compress(catalogue.holdings.names, catalogue.secondhand.tolist())
        self._remove(unwanted)
        self._directory.convicted = vault.convicted

    async def close(self) -> None:
        await self.bodies.close()
        await self._save(now=True)
        self.vault.close()

    # Reading

    def variants(self, target: str) -> list[Stored]:
        """Return a target's responses, the latest first."""
        if (variants := self.recent.get(target)) is not None:
            self.recent.move_to_end(target)
            return variants
        if target not in self.policy.stored:
            return []
        try:
            variants = self.vault.read(target)
        except OSError as error:
            self.vault.fault(f"cannot read {target}", error)
            return []
        if not variants:
            self._remove([target])
        else:
            self._remember(target, variants)
        return variants

    def find(self, target: str, request: Headers) -> Stored | None:
        return next((s for s in self.variants(target) if s.head.matches(request)), None)

    def current(self, stored: Stored) -> Stored | None:
        """Return the response as it is now, or None if it has been invalidated or replaced."""
        return next((s for s in self.variants(stored.target) if s.id == stored.id), None)

    # Changing

    def keep(
        self,
        target: str,
        head: Head,
        body: bytes | body_file.Draft,
        *,
        from_peer: bool,
        secondhand: bool,
    ) -> bool:
        """Store a response if the policy wants it, and say whether it did."""
        try:
            if isinstance(body, bytes):
                head = msgspec.structs.replace(head, length=len(body))
                return self._insert(Stored(target, head, body, None, [], secondhand), from_peer)
            sealed = body.seal(self.vault.origin, target, head)
            stored = Stored(target, sealed.head, None, body.path.name, sealed.checksums, secondhand)
            if kept := self._insert(stored, from_peer):
                self.bodies.move_in(body.path, stored)
        except OSError as error:
            self.vault.fault(f"cannot store {target}", error)
            return False
        return kept

    def refresh(self, old: Stored) -> None:
        """Take a response back with the head that the origin has just given it."""
        if old.head.shareable:
            self._rewrite(old)
        else:  # That head is for one client.
            self.doubt(old)

    def doubt(self, old: Stored) -> None:
        """Keep a response, but let nobody have it before the origin has confirmed it."""
        if (held := self.current(old)) and held.head.shareable:
            if not self._rewrite(replace(held, head=held.head.doubted())):
                self.remove_variant(held)

    def remove(self, target: str) -> None:
        if target in self.policy.stored:
            self._remove([target])

    def remove_variant(self, stored: Stored) -> None:
        variants = self.variants(stored.target)
        others = [other for other in variants if other.id != stored.id]
        if len(others) == len(variants):
            return
        if others:
            with contextlib.suppress(OSError):
                with self.vault.index.transaction():
                    self.vault.index.delete([stored.id])
                self._hold(stored.target, others, from_peer=False)
                return
        self._remove([stored.target])

    def invalidate(self, evict: Evict, *, surely: bool) -> bool:
        """Drop the objects, or unless `surely`, have them validated before their next use.

        Say whether all invalidations so far are on the disk.
        """
        names = self.policy.names
        targets = [names[key] for key in dict.fromkeys(evict.keys) if key in names]
        if evict.gap or not (surely or self._doubt_each(targets)):
            self.vault.doubt_all()
            self.recent.clear()
            self._memory = 0
            self._directory.offer_only([], [])
        return self._remove(targets if surely else [], evict.runs)

    async def tidy(self) -> None:
        """Call this a few times a second."""
        await self._save()
        await self.vault.tidy()
        try:
            while self._withdraw_expiring() or self._crowded:
                self._crowded = self._crowded and self._make_room()
                await asyncio.sleep(0)
        except OSError as error:
            self.vault.fault("cannot tidy the store", error)

    def _doubt_each(self, targets: list[str]) -> bool:
        """Say whether that has worked. For very many, it is cheaper to doubt the whole store."""
        if len(targets) > SLICE:
            return False
        found = [self.variants(target) for target in targets]
        usable = (s for variants in found for s in variants if s.head.shareable and not s.doubted)
        return all(found) and all(self._rewrite(replace(s, head=s.head.doubted())) for s in usable)

    def _rewrite(self, old: Stored) -> bool:
        """Save a response's new head. If that fails, the older one stays."""
        if self.current(old) is None:
            return True
        stored, variants = replace(old, id=0, doubted=False, reply=None), self.variants(old.target)
        gone = [s for s in variants if s.id == old.id or stored.replaces(s)]
        try:
            self.vault.write(stored, gone, ())
        except OSError as error:
            self.vault.fault(f"cannot update {old.target}", error)
            return False
        self._hold(old.target, [stored, *(s for s in variants if s not in gone)], from_peer=False)
        return True

    def _insert(self, stored: Stored, from_peer: bool) -> bool:
        target, old = stored.target, self.variants(stored.target)
        if not old:
            self.remove(target)  # If it could not be read, its rows must not come back later.
        variants = [stored, *(other for other in old if not stored.replaces(other))][:MAX_VARIANTS]
        size = sum(variant.size for variant in variants)
        keys = self.policy.victims(fingerprint(target), size, from_peer=from_peer)
        if keys is None:
            return False
        victims = [self.policy.names[key] for key in keys]
        self.vault.write(stored, [other for other in old if other not in variants], keys)
        self.evictions += len(victims)
        self._forget(victims)
        self._hold(target, variants, from_peer=from_peer)
        self._crowded = self._make_room()
        return True

    def _make_room(self) -> bool:
        """Take one step towards the limits that the policy does not see. Say if one was needed."""
        evictor, vault = self.policy.evictor, self.vault
        overfull = evictor.in_bytes and (
            vault.index.footprint() + self._learnt.size + self._folder_bytes
            > 2 * evictor.capacity + _DISK_SLACK
        )
        if self._strangers and (overfull or evictor.used + self._strangers_room > evictor.capacity):
            # What another origin left behind is worth nothing, so it goes first.
            id_, size = self._strangers[-1]
            with vault.index.transaction():
                vault.index.delete([id_])
            self._strangers.pop()
            self._strangers_room -= evictor.need(size)
            self.evictions += 1
            return True
        keys = self.policy.crowded_out(_ROW_BYTES) if overfull else []
        victims = [self.policy.names[key] for key in keys]
        self.evictions += len(victims)
        return bool(victims) and self._remove(victims)

    def _hold(self, target: str, variants: list[Stored], *, from_peer: bool) -> None:
        self.policy.add(
            fingerprint(target),
            target,
            sum(variant.size for variant in variants),
            from_peer=from_peer,
        )
        self._remember(target, variants)
        self._list(target, variants)

    def _remove(self, targets: list[str], runs: list[Run] | None = None) -> bool:
        self._forget(targets)
        return self.vault.delete([*map(fingerprint, targets)], runs)

    def _forget(self, targets: list[str]) -> None:
        now = self._loop_time()
        for target in targets:
            self._memory -= _weight(self.recent.pop(target, []))
            self.policy.remove(fingerprint(target))
            self._directory.offer(fingerprint(target), now, fresh=False)
        self._wake()

    def _remember(self, target: str, variants: list[Stored]) -> None:
        self._memory += _weight(variants) - _weight(self.recent.pop(target, []))
        self.recent[target] = variants
        while self._memory > MEMORY_BYTES:
            self._memory -= _weight(self.recent.popitem(last=False)[1])

    # What the peers see

    def _list(self, target: str, variants: list[Stored]) -> None:
        fresh = any(s.expires > self.now() + WITHDRAW_S for s in variants)
        stale = not fresh and any(s.head.checkable and s.head.shareable for s in variants)
        self._directory.offer(fingerprint(target), self._loop_time(), fresh=fresh, stale=stale)
        self._wake()

    def _list_all(self, catalogue: Catalogue) -> None:
        self._withdrawn_to = (self.now() + WITHDRAW_S, 0)  # an expiry and an id
        keys = catalogue.holdings.keys
        fresh = np.array(catalogue.holdings.expires) > self._withdrawn_to[0]
        stale = catalogue.checkable & ~fresh
        self._directory.offer_only(*([*compress(keys, mask.tolist())] for mask in (fresh, stale)))

    def _withdraw_expiring(self) -> bool:
        """Say whether there may be more to do."""
        rows = self.vault.index.expiring(self._withdrawn_to, self.now() + WITHDRAW_S, SLICE)
        for expires, id_, target in rows:
            self._withdrawn_to = (expires, id_)
            if target in self.policy.stored:
                self._list(target, self.recent.get(target) or self.vault.read(target))
        return len(rows) == SLICE

    async def _save(self, *, now: bool = False) -> None:
        self.vault.accounts = node_state.accounts_of(self.policy.ledger, self.policy.prices.costs)
        try:
            await self._learnt.save(now=now)
        except OSError as error:
            self.vault.fault("cannot save what was learnt", error)


def _weight(variants: list[Stored]) -> int:
    """A small body is held twice: as it is, and in a whole reply. So are the headers."""
    return sum(
        _MEMORY_OVERHEAD
        + 2 * (len(s.body or b"") + len(s.target) + sum(100 + len(v) for _, v in s.head.headers))
        + 40 * len(s.checksums)
        for s in variants
    )
