"""The store's folder: opening and repairing it, and making each change durable.

Only proven damage, an invalidation or an eviction deletes anything. A deletion that the disk
refuses for now stays pending, and is tried again until it is done.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path

from equicache._cache.peers.history import History
from equicache._model.errors import InputError
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.key import CacheKey
from equicache._serving.storage import body_file, legacy, recovery
from equicache._serving.storage.clock import Clock
from equicache._serving.storage.database import BrokenIndexError
from equicache._serving.storage.index import (
    BODIES_FOLDER,
    INDEX_FILE,
    SPOOL_FOLDER,
    Catalogue,
    Index,
)
from equicache._serving.storage.node_state import LedgerTotals, NodeState, SavedState
from equicache._wire.messages import Run

log = logging.getLogger("equicache")

CONVICTION_S = 7 * 86_400.0  # for which a peer that sent wrong bytes is not relied on
BATCH = 500  # objects that are handled in one go, while requests wait
_SAVE_STATE_S = 5.0  # The state has the time in it, so it is saved this often even if unchanged.
_CLOCK_SLACK_S = 0.5
_REBUILD_S = 60.0  # between attempts
_SPARE_BYTES = 2**18  # of free pages, which the index keeps for the next rows
_SHRINK_BYTES = 2**22  # of free pages, at most, that are given back in one go


class DiskStore:
    """Reads and writes cache entries, invalidations and the node's state, and counts faults."""

    def __init__(self, folder: Path, origin: str, history: History) -> None:
        """`history` is the node's own, which this keeps a journal of. Call `open` next."""
        self.folder, self.origin, self._history = folder, origin, history
        self.spool_folder, self.bodies = folder / SPOOL_FOLDER, folder / BODIES_FOLDER
        self.worker = ThreadPoolExecutor(1, "store")  # for writes that would block the event loop
        self._syncer = ThreadPoolExecutor(1, "sync")  # A slow sync must not hold those up.
        self.faults = 0
        self.clock = Clock()
        self.ledger_totals: LedgerTotals | None = None
        self.convicted: dict[str, float] = {}  # peers, each until a time
        self._soft_purged_to = 0  # Every row up to this id is soft purged.
        self._pending: dict[int, None] = {}  # objects that count as gone, but still have rows
        self._pending_runs: list[Run] = []  # invalidations, to be saved once those rows are gone
        self._last_saved: object = None  # what the state was then
        self._saved_at = self._rebuild_at = 0.0
        self._broken = False
        self._unsynced = True  # A kill may have come between an invalidation and its sync.

    def open(self) -> tuple[Catalogue, tuple[int, list[Run]]]:
        """Return the objects, and the horizon and runs of the invalidations."""
        try:
            for folder in (self.folder, self.spool_folder, self.bodies):
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            for leftover in self.spool_folder.iterdir():
                body_file.delete(leftover)
            try:
                return self._load()
            except BrokenIndexError as error:
                self.fault(f"rebuilding {self.folder / INDEX_FILE}", error)
                recovery.rebuild(self.folder / INDEX_FILE, self.origin)
                self._broken = False
                return self._load(rebuilt=True)
        except OSError as error:
            raise InputError(
                f"{self.folder}: cannot keep objects here: {error.strerror or error}"
            ) from None

    def close(self) -> None:
        self.worker.shutdown()
        self._syncer.shutdown()
        try:
            self.index.database.release()
            self._delete_pending(len(self._pending))
            self._save_state_if_due()
        except OSError as error:
            self.fault("cannot save the store", error)
        if self._unsynced:  # Closing syncs nothing while another program has the index open.
            try:
                self.index.database.sync()
            except OSError as error:
                self.fault("cannot sync the store", error)
        self.index.close()

    def fault(self, what: str, error: OSError) -> None:
        self.faults += 1
        if isinstance(error, BrokenIndexError):
            self._broken = True
        # Log only the 1st, 2nd, 4th, 8th and so on, so that a full disk does not flood the log.
        if self.faults.bit_count() == 1:
            log.warning(
                "%s: %s (store faults so far: %d)", what, error.strerror or error, self.faults
            )

    def read(self, key: CacheKey) -> list[CacheEntry]:
        """Return an object's undamaged entries, the latest first. Raises OSError."""
        variants, damaged = self.index.variants(key)
        if damaged:
            self.fault(f"dropping {key.name}", body_file.DamageError("its row is damaged"))
            with self.index.transaction():
                self.index.delete(damaged)
        for entry in variants:
            if entry.id <= self._soft_purged_to:
                entry.soft_purged = True
        return variants

    def write(
        self, entry: CacheEntry, replaced: Iterable[CacheEntry], evicted: Iterable[int]
    ) -> None:
        """Add an entry in place of other variants and objects. Raises OSError."""
        fingerprint = entry.key.fingerprint
        self.index.database.require_space()
        with self.index.transaction():
            self.index.delete_objects(evicted)
            if fingerprint in self._pending:  # Later, that deletion would take the new row too.
                self.index.delete_objects([fingerprint])
            self.index.delete((other.id for other in replaced), sparing=entry.file)
            self.index.insert(entry)
        self._pending.pop(fingerprint, None)

    def delete(self, fingerprints: list[int], runs: list[Run] | None = None) -> bool:
        """Delete objects, then save the runs that asked for it. Say whether nothing is pending."""
        try:
            if len(fingerprints) <= BATCH:
                nothing_pending = not (self._pending or self._pending_runs)
                with self.index.transaction():
                    self.index.delete_objects(fingerprints)
                    if runs is not None:
                        self._journal(runs, complete=nothing_pending)
                return nothing_pending
        except OSError as error:
            self.fault("cannot delete from the store yet", error)
        self._pending.update(dict.fromkeys(fingerprints))
        self._pending_runs += runs or []
        if len(self._pending_runs) > BATCH:
            # The disk may stay full for long. The whole history says the same, and is bounded.
            self._pending_runs = self._history.as_runs()
        return False

    def soft_purge_all(self) -> None:
        self._soft_purged_to = self.index.last_id

    def convict(self, peer: str) -> None:
        self.convicted[peer] = self.clock.now() + CONVICTION_S
        self._unsynced = True
        try:
            self._save_state_if_due()
        except OSError as error:
            self.fault("cannot write to the store", error)

    async def keep_house(self) -> None:
        """Call this a few times a second."""
        try:
            if self._broken and time.monotonic() >= self._rebuild_at:
                self._rebuild()
            database = self.index.database
            await self._sync_if_due()
            if database.needs_checkpoint():
                self._unsynced |= database.holding  # What was synced in the backlog moves now.
                database.hold()
                # If this fails or is cancelled, the backlog is held until the next call or `close`.
                await self._in_thread(database.checkpoint)
                database.release()
            while self._pending or self._pending_runs:
                self._delete_pending(BATCH)
                await asyncio.sleep(0)
            if database.has_space():
                self._save_state_if_due()
                self.index.shrink(keep=_SPARE_BYTES, most=_SHRINK_BYTES)
        except OSError as error:
            self.fault("cannot write to the store", error)

    async def _sync_if_due(self) -> None:
        if self._unsynced:
            self._unsynced = False  # An invalidation during the sync sets it again.
            try:
                await self._in_thread(self.index.database.sync)
            except BaseException:
                self._unsynced = True
                raise

    async def _in_thread(self, work: Callable[[], None]) -> None:
        await asyncio.wrap_future(self._syncer.submit(work))

    def _load(self, *, rebuilt: bool = False) -> tuple[Catalogue, tuple[int, list[Run]]]:
        self.index = index = Index(self.folder / INDEX_FILE, self.origin)
        try:
            self._saved = SavedState(index)
            state = self._saved.node_state()
            has_run = state is not None
            if state is None:
                # Unless the store is new, the state was lost, and with it what was soft purged.
                distrust_all = rebuilt or self._saved.has_node_state()
                state = NodeState(wall=0.0, lead=0.0, soft_purged_to=0)
            else:
                # If the clock went back while the node was down, no entry's age is known.
                distrust_all = state.wall > time.time() + _CLOCK_SLACK_S
            self.clock, self.ledger_totals = Clock(state.lead), state.ledger
            self._soft_purged_to, self.convicted = state.soft_purged_to, state.convicted
            index.last_id = max(index.last_id, self._soft_purged_to)
            legacy.migrate(self.folder, index, self.clock.now(), self.fault, late=has_run)
            if distrust_all:
                self.soft_purge_all()
            return index.catalogue(self._soft_purged_to), self._saved.invalidations()
        except BaseException:
            index.close()
            raise

    def _rebuild(self) -> None:
        """Repair the index while the node runs. `Store.variants` notices which rows were lost."""
        self._rebuild_at = time.monotonic() + _REBUILD_S
        path, last_id = self.folder / INDEX_FILE, self.index.last_id
        log.warning("rebuilding %s", path)
        self.index.close()
        recovery.rebuild(path, self.origin)
        self.index = Index(path, self.origin)
        self.index.last_id = last_id
        self._saved, self._broken = SavedState(self.index), False
        # The state and the journal may have been lost too, so both are saved anew.
        self._last_saved, self._pending_runs = None, self._history.as_runs()
        self.index.catalogue(self._soft_purged_to)  # to count the files again

    def _delete_pending(self, most: int) -> None:
        fingerprints = list(islice(self._pending, most))
        is_last_batch = len(fingerprints) == len(self._pending)
        with self.index.transaction():
            self.index.delete_objects(fingerprints)
            if is_last_batch:
                self._journal(self._pending_runs, complete=True)
        for fingerprint in fingerprints:
            del self._pending[fingerprint]
        if is_last_batch:
            self._pending_runs = []

    def _journal(self, runs: list[Run], *, complete: bool) -> None:
        """With `complete`, every invalidation in the history has now been carried out."""
        self._saved.add_invalidations(runs, self._history if complete else None)
        self._save_state()
        self._unsynced = True

    def _save_state_if_due(self) -> None:
        now = self.clock.now()
        for peer in [peer for peer, until in self.convicted.items() if until < now]:
            del self.convicted[peer]
        lead = round(now - time.time())
        state = (self.ledger_totals, len(self.convicted), self._soft_purged_to, lead)
        if state != self._last_saved or now > self._saved_at + _SAVE_STATE_S:
            with self.index.transaction():
                self._save_state()
            self._last_saved, self._saved_at = state, now

    def _save_state(self) -> None:
        wall = time.time()
        lead = max(0.0, self.clock.now() - wall)
        self._saved.save_node_state(
            NodeState(wall, lead, self._soft_purged_to, self.ledger_totals, self.convicted)
        )
