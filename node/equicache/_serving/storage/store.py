"""The store: the objects that a node has, as the rest of the serving code sees them."""

import asyncio
import contextlib
from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import compress
from pathlib import Path

import msgspec

from equicache._cache.naming import PART_MARK, object_name
from equicache._cache.node import CacheNode
from equicache._cache.peers.trust import TrustMode
from equicache._protocols.machine import Evict
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey, is_outline_name, slice_version
from equicache._serving.storage import node_state
from equicache._serving.storage.bodies import BodyReader
from equicache._serving.storage.disk_store import BATCH, DiskStore
from equicache._serving.storage.index import Catalogue
from equicache._serving.storage.listing import Listing
from equicache._serving.storage.memory import MemoryCache
from equicache._serving.storage.policy_snapshot import SnapshotFile
from equicache._serving.storage.rows import is_marked, mark_soft_purged
from equicache._serving.storage.slice_index import SliceIndex
from equicache._serving.storage.spool import Spool, SpoolFile
from equicache._wire.messages import Run

MAX_VARIANTS = 8
# Rows, files and the policy snapshot together may take twice a capacity in bytes, and this much.
_DISK_SLACK = 5 * 2**19
_ROW_BYTES = 256  # what a typical row adds to its body


class Store:
    """Keeps four things in step: the disk, the memory cache, the policy and the peers' listing.

    The policy decides what is admitted and evicted, and `policy.stored` says what is here. Only
    outlines are not the policy's: they are in `sliced`.
    """

    def __init__(
        self, folder: Path, origin: str, node: CacheNode, wake: Callable[[], None]
    ) -> None:
        """`wake` is called whenever the peers have something new to hear."""
        self.policy = policy = node.policy
        directory, self._naming = node.directory, node.naming
        self.disk = disk = DiskStore(folder, origin, directory.invalidations.history)
        self.memory, self.sliced = MemoryCache(), SliceIndex()
        self.bodies = BodyReader(disk, self.remove_variant, self._has_file)
        spool_limit = policy.entry.capacity if policy.entry.in_bytes else None
        self.spool = Spool(disk.spool_folder, spool_limit, disk.fault)
        self.evictions = self.invalidations = 0
        self._may_be_overfull = False
        self._snapshot = SnapshotFile(folder / "learnt", policy, disk.worker)

        catalogue, invalidations = disk.open()
        self.now = disk.clock.now
        directory.invalidations.restore(*invalidations)
        node_state.restore_ledger(policy.ledger, policy.prices.costs, disk.ledger_totals)
        # Rows that a node with another origin left here. They are never served.
        self._foreign = disk.index.foreign_rows()
        self._foreign_use = sum(policy.evictor.need(size) for _, size in self._foreign)
        self._folder_bytes = folder.stat().st_size  # It stays as large as version 1 made it.
        self._listing = Listing(directory, node.naming, self.now, wake)
        self._restore(catalogue)
        if node.trust_mode is TrustMode.ORIGIN:  # What a peer once sent unverified may be anything.
            self._delete([*compress(catalogue.holdings.keys, catalogue.unverified.tolist())])
        if self._naming.by_url:
            self._recall_sources()
        directory.convicted = disk.convicted

    async def close(self) -> None:
        await self.bodies.close()
        await self._save_policy(at_once=True)
        self.disk.close()

    async def keep_house(self) -> None:
        """Call this a few times a second."""
        await self._save_policy()
        await self.disk.keep_house()
        try:
            database = self.disk.index.database
            while self._relist_expiring() or (self._may_be_overfull and not database.holding):
                if self._may_be_overfull:
                    self._may_be_overfull = self._trim()
                await asyncio.sleep(0)
        except OSError as error:
            self.disk.fault("cannot tidy the store", error)

    # Reading

    def has(self, key: CacheKey) -> bool:
        return key.name in self.policy.stored or key.fingerprint in self.sliced.outlines

    def has_good_copy(self, key: CacheKey) -> bool:
        """Whether it has the object in slices, or a variant of it that is not an error."""
        is_sliced = key.fingerprint in self.sliced.objects
        return is_sliced or any(not entry.head.is_error for entry in self.variants(key))

    def size_of(self, entry: CacheEntry) -> int:
        """Return the size of an entry's object, as the policy sees it: with all its variants."""
        return self.policy.stored.get(entry.key.name, entry.size)

    def variants(self, key: CacheKey) -> list[CacheEntry]:
        """Return an object's entries, the latest first."""
        if (variants := self.memory.get(key.name)) is not None:
            return variants
        if not self.has(key):
            return []
        try:
            variants = self.disk.read(key)
        except OSError as error:
            self.disk.fault(f"cannot read {key.name}", error)
            return []
        if variants:
            self.memory.put(key.name, variants)
        else:
            self.remove(key)
        return variants

    def find(self, key: CacheKey, request: Headers) -> CacheEntry | None:
        """Return the variant that matches a request, whether it is fresh or not."""
        for entry in self.variants(key):
            if entry.head.matches(request):
                return entry
        return None

    def find_outline(self, key: CacheKey, request: Headers) -> CacheEntry | None:
        """Return the outline that matches a request, if the object is stored in slices."""
        sliced = self.sliced.objects.get(key.fingerprint)
        return None if sliced is None else self.find(sliced.outline, request)

    def slices(self, outline: CacheEntry) -> Collection[int]:
        """Return the fingerprints of the slices that are stored of an outline's version."""
        sliced = self.sliced.outlines.get(outline.key.fingerprint)
        return () if sliced is None else sliced.slices.get(outline.version, ())

    def latest_head(self, name: str) -> Head | None:
        variants = self.variants(CacheKey.from_name(name))
        return variants[0].head if variants else None

    def current(self, entry: CacheEntry) -> CacheEntry | None:
        """Return an entry as it is now, or None if it has been removed or replaced."""
        return next((other for other in self.variants(entry.key) if other.id == entry.id), None)

    # Changing

    def keep(
        self,
        key: CacheKey,
        head: Head,
        body: bytes | SpoolFile,
        *,
        from_peer: bool,
        unverified: bool,
        soft_purged: bool,
    ) -> bool:
        """Store a response if the policy wants it, and say whether it did."""
        if soft_purged:
            head = mark_soft_purged(head)
        try:
            if isinstance(body, bytes):
                head = msgspec.structs.replace(head, length=len(body))
                entry = CacheEntry(key, head, body, None, [], unverified, soft_purged)
                return self._insert(entry, from_peer=from_peer)
            file, sealed = body.seal(self.disk.origin, head)
            entry = CacheEntry(
                key, sealed.head, None, file, sealed.checksums, unverified, soft_purged
            )
            if not self._insert(entry, from_peer=from_peer):
                return False
            self.bodies.note_intact(body.move_to(self.disk.bodies))
        except OSError as error:
            self.disk.fault(f"cannot store {key.name}", error)
            return False
        return True

    def keep_outline(self, outline: CacheEntry, *, soft_purged: bool) -> None:
        """Store an outline. The slices of a version that it replaces go."""
        head = mark_soft_purged(outline.head) if soft_purged else outline.head
        entry = replace(outline, head=head, soft_purged=soft_purged)
        old = self.variants(entry.key)
        variants = _with(entry, old)
        try:
            self.disk.write(entry, [other for other in old if other not in variants], ())
        except OSError as error:
            self.disk.fault(f"cannot store {object_name(entry.key.name)}", error)
            return
        self._publish(entry.key, variants, from_peer=False)
        if surplus := self.sliced.surplus():
            self._delete(surplus)

    def has_outline_for(self, slice_key: CacheKey) -> bool:
        """Whether a slice is of a version that the store still has the outline of."""
        sliced = self.sliced.owner(slice_key.name)
        outlines = self.variants(sliced.outline) if sliced else []
        return any(outline.version == slice_version(slice_key.name) for outline in outlines)

    def refresh(self, entry: CacheEntry) -> None:
        """Save an entry with the head that the origin has just given it."""
        if entry.head.shareable:
            self._rewrite(entry, entry.head, soft_purged=False)
        else:  # The new head is for one client, so the next must validate the old one again.
            self.soft_purge(entry)

    def soft_purge(self, entry: CacheEntry) -> None:
        """Keep an entry, but let nobody have it before the origin has confirmed it."""
        held = self.current(entry)
        if held is None or is_marked(held.head):
            return
        if not self._mark(held):
            self.remove_variant(held)

    def remove(self, key: CacheKey) -> None:
        if self.has(key):
            self.memory.drop(key.name)
            self._delete([key.fingerprint])

    def remove_slices(self, key: CacheKey) -> None:
        if outlines := self.sliced.outlines_of([key.fingerprint], ()):
            self._delete(outlines)

    def remove_variant(self, entry: CacheEntry) -> None:
        variants = self.variants(entry.key)
        others = [other for other in variants if other.id != entry.id]
        if len(others) == len(variants):
            return
        if others:
            with contextlib.suppress(OSError):  # If the disk refuses, the whole object must go.
                with self.disk.index.transaction():
                    self.disk.index.delete([entry.id])
                self._publish(entry.key, others, from_peer=False)
                return
        self.remove(entry.key)

    def invalidate(self, evict: Evict, *, soft: bool) -> bool:
        """Drop the objects, or with `soft`, have them validated before their next use.

        Say whether all invalidations so far are on the disk.
        """
        self.invalidations += 1
        stored = [key for key in dict.fromkeys(evict.keys) if key in self.policy.names]
        stored += dict.fromkeys(self.sliced.outlines_of(evict.keys, evict.prefixes))
        if evict.gap or (soft and not self._soft_purge_each(stored)):
            self.disk.soft_purge_all()
            self.memory.clear()  # Entries learn of it as they are read from the disk again.
            self._listing.clear()
        return self._delete([] if soft else stored, evict.runs)

    def _soft_purge_each(self, fingerprints: list[int]) -> bool:
        """Return False if that fails, or if there are so many that marking all is cheaper."""
        if len(fingerprints) > BATCH:
            return False
        keys = [CacheKey(self._name_of(key) or "", key) for key in fingerprints]
        objects = [self.variants(key) for key in keys]
        if not all(objects):
            return False
        entries = [entry for variants in objects for entry in variants if not entry.soft_purged]
        return all(self._mark(entry) for entry in entries)

    def _mark(self, entry: CacheEntry) -> bool:
        return self._rewrite(entry, mark_soft_purged(entry.head), soft_purged=True)

    def _rewrite(self, old: CacheEntry, head: Head, *, soft_purged: bool) -> bool:
        """Give an entry another head. Return False if the disk refuses: the old one then stays."""
        if self.current(old) is None:
            return True
        new = replace(old, head=head, soft_purged=soft_purged, id=0, serialised=None)
        variants = self.variants(old.key)
        replaced = [entry for entry in variants if entry.id == old.id or new.replaces(entry)]
        try:
            self.disk.write(new, replaced, evicted=())
        except OSError as error:
            self.disk.fault(f"cannot update {old.key.name}", error)
            return False
        others = [entry for entry in variants if entry not in replaced]
        self._publish(old.key, [new, *others], from_peer=False)
        return True

    def _insert(self, entry: CacheEntry, *, from_peer: bool) -> bool:
        key, old = entry.key, self.variants(entry.key)
        if not old:
            self.remove(key)  # If it has rows that could not be read, they must not come back.
        variants = _with(entry, old)
        size = sum(variant.size for variant in variants)
        victims = self.policy.victims(key.fingerprint, size, from_peer=from_peer)
        if victims is None:
            return False
        self.disk.write(entry, [other for other in old if other not in variants], victims)
        self.evictions += len(victims)
        self._forget(victims)
        self._publish(key, variants, from_peer=from_peer)
        self._may_be_overfull = self._trim()
        return True

    def _trim(self) -> bool:
        """Take one step towards the limits that the policy does not see. Say if one was needed."""
        evictor, index = self.policy.evictor, self.disk.index
        if index.database.holding:  # The footprint is not known until the checkpoint has ended.
            return True
        overfull = False
        if evictor.in_bytes:
            on_disk = index.footprint() + self._snapshot.size + self._folder_bytes
            overfull = on_disk > 2 * evictor.capacity + _DISK_SLACK
        if self._foreign and (overfull or evictor.used + self._foreign_use > evictor.capacity):
            id_, size = self._foreign[-1]  # These are worth nothing, so they go first.
            with index.transaction():
                index.delete([id_])
            self._foreign.pop()
            self._foreign_use -= evictor.need(size)
            self.evictions += 1
            return True
        victims = self.policy.crowded_out(_ROW_BYTES) if overfull else []
        self.evictions += len(victims)
        return bool(victims) and self._delete(victims)

    def _publish(self, key: CacheKey, variants: list[CacheEntry], *, from_peer: bool) -> None:
        """Tell the policy, the memory cache and the peers what the disk now has of an object."""
        self.memory.put(key.name, variants)
        self._note_source(key, variants)
        if key.is_outline:
            sliced = self.sliced.add_outline(key)
            if outdated := sliced.slices_but([outline.version for outline in variants]):
                self.policy.invalidated(outdated)
                self._delete(outdated)
            self._listing.update_sliced(sliced)
            return
        size = sum(variant.size for variant in variants)
        self.policy.add(key.fingerprint, key.name, size, from_peer=from_peer)
        self._listing.update(key, variants)
        if PART_MARK in key.name and (owner := self.sliced.add_slice(key)):
            self._listing.update_sliced(owner)

    def _restore(self, catalogue: Catalogue) -> None:
        """Tell the policy and the peers what is on the disk, and drop what may not stay."""
        parts = [name for name in catalogue.holdings.names if PART_MARK in name]
        if parts:
            catalogue = catalogue.only([not is_outline_name(n) for n in catalogue.holdings.names])
        self._listing.start_with(catalogue)
        unwanted = self.policy.restore(catalogue.holdings, self._snapshot.load())
        self.evictions += len(unwanted)
        for name in filter(is_outline_name, parts):
            self.sliced.add_outline(CacheKey.from_name(name))
        for key in (CacheKey.from_name(name) for name in parts if name in self.policy.stored):
            if self.sliced.add_slice(key) is None:
                unwanted.append(key.fingerprint)
        for sliced in self.sliced.objects.values():
            self._listing.update_sliced(sliced)
        banned = self.sliced.outlines_of(self.policy.prices.blacklist, ())
        self._delete(unwanted + banned + self.sliced.surplus(0))

    def _has_file(self, entry: CacheEntry) -> bool:
        return any(other.file == entry.file for other in self.variants(entry.key))

    def _name_of(self, fingerprint: int) -> str | None:
        sliced = self.sliced.outlines.get(fingerprint)
        return sliced.outline.name if sliced else self.policy.names.get(fingerprint)

    def _note_source(self, key: CacheKey, variants: list[CacheEntry]) -> None:
        if variants and variants[0].head.source_url is not None:
            self._naming.source_urls[object_name(key.name)] = variants[0].head.source_url

    def _recall_sources(self) -> None:
        """Read where each digest came from, and drop what its owner no longer wants to share."""
        names = {key: name for key, name in self.policy.names.items() if PART_MARK not in name}
        names |= {key: sliced.outline.name for key, sliced in self.sliced.outlines.items()}
        for name in filter(self._naming.hides_source, names.values()):
            key = CacheKey.from_name(name)
            with contextlib.suppress(OSError):  # Its first use reports the fault.
                self._note_source(key, self.disk.read(key))
        is_withdrawn = self._naming.is_withdrawn
        self._delete([key for key, name in names.items() if is_withdrawn(object_name(name))])

    def _delete(self, fingerprints: list[int], runs: list[Run] | None = None) -> bool:
        if slices := self.sliced.slices_of(fingerprints):
            self.policy.invalidated(slices)  # Alone, it would have lost the outline too.
            fingerprints = slices + fingerprints
        self._forget(fingerprints)
        return self.disk.delete(fingerprints, runs)

    def _forget(self, fingerprints: list[int]) -> None:
        """Tell the policy, the memory cache and the peers that these objects are gone."""
        for fingerprint in fingerprints:
            if (name := self._name_of(fingerprint)) is None:
                continue
            self.memory.drop(name)
            self.policy.remove(fingerprint)
            key, whole = CacheKey(name, fingerprint), object_name(name)
            if key.is_outline:
                self.sliced.remove_outline(key)
            elif name != whole and (owner := self.sliced.remove_slice(key)) and not owner.slices:
                self._listing.update_sliced(owner)
            if whole not in self.policy.stored and self.sliced.owner(whole) is None:
                self._naming.source_urls.pop(whole, None)
        self._listing.remove(fingerprints)

    def _relist_expiring(self) -> bool:
        """Stop listing as fresh what is about to go stale. Say whether there may be more."""
        count = 0
        for name in self._listing.expiring(self.disk.index, BATCH):
            count += 1
            if name in self.policy.stored:
                key = CacheKey.from_name(name)
                variants = self.memory.peek(name) or self.disk.read(key)
                self._listing.update(key, variants)
        return count == BATCH

    async def _save_policy(self, *, at_once: bool = False) -> None:
        policy = self.policy
        self.disk.ledger_totals = node_state.totals_of(policy.ledger, policy.prices.costs)
        try:
            await self._snapshot.save(at_once=at_once)
        except OSError as error:
            self.disk.fault("cannot save what was learnt", error)


def _with(entry: CacheEntry, old: list[CacheEntry]) -> list[CacheEntry]:
    """Return an object's variants once this one is among them."""
    return [entry, *(other for other in old if not entry.replaces(other))][:MAX_VARIANTS]
