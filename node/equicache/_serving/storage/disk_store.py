"""The store's folder: it opens and mends it, and makes each change last.

Only proven damage, an invalidation or an eviction deletes anything. A deletion that the disk
refuses for now is owed, and tried again until it is done.
"""

import asyncio
import logging
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path

from equicache._cache.peers.history import History
from equicache._model.arrays import fingerprint
from equicache._model.errors import InputError
from equicache._serving.storage import body_file, recovery
from equicache._serving.storage.clock import Clock
from equicache._serving.storage.index import (
    BODIES,
    DRAFTS,
    NAME,
    BrokenIndexError,
    Catalogue,
    Index,
)
from equicache._serving.storage.node_state import Accounts, Notes, Standing
from equicache._serving.storage.rows import Stored
from equicache._wire.messages import Run

log = logging.getLogger("equicache")

CONVICTION_S = 7 * 86_400.0
SLICE = 500  # objects that are deleted without letting a request in
_STANDING_S = 5.0  # between notes of the time, if nothing else is new
_CLOCK_SLACK_S = 0.5
_REBUILD_S = 60.0  # between attempts
_SPARE_BYTES, _SHRINK_BYTES = 2**18, 2**22


class Vault:
    def __init__(self, folder: Path, origin: str, history: History) -> None:
        """`history` is the node's own, which this journals. Call `open` next."""
        self.folder, self.origin, self._history = folder, origin, history
        self.drafts, self.bodies = folder / DRAFTS, folder / BODIES
        self.worker = ThreadPoolExecutor(1, "store")  # for writes that may keep a request waiting
        self.faults = 0
        self.clock = Clock()
        self.doubted_to = 0  # Rows up to this id must be validated before they are used.
        self.accounts: Accounts | None = None
        self.convicted: dict[str, float] = {}  # peers, each until a time
        self._owed: dict[int, None] = {}  # objects that count as gone, but still have rows
        self._owed_runs: list[Run] = []
        self._noted: object = None
        self._noted_at = self._rebuild_at = 0.0
        self._broken = self._unsynced = False

    def open(self) -> tuple[Catalogue, tuple[int, list[Run]]]:
        """Return the objects, and the horizon and runs of the invalidations."""
        try:
            for folder in (self.folder, self.drafts, self.bodies):
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            for draft in self.drafts.iterdir():
                body_file.delete(draft)
            try:
                return self._load()
            except BrokenIndexError as error:
                self.fault(f"rebuilding {self.folder / NAME}", error)
                recovery.rebuild(self.folder / NAME, self.origin)
                self._broken = False
                return self._load(rebuilt=True)
        except OSError as error:
            raise InputError(
                f"{self.folder}: cannot keep objects here: {error.strerror or error}"
            ) from None

    def close(self) -> None:
        self.worker.shutdown()
        try:
            self._pay(len(self._owed))
            self._note()
        except OSError as error:
            self.fault("cannot save the store", error)
        self.index.close()

    def fault(self, what: str, error: OSError) -> None:
        self.faults += 1
        self._broken |= isinstance(error, BrokenIndexError)
        if self.faults.bit_count() == 1:  # A full disk must not flood the log.
            log.warning(
                "%s: %s (store faults so far: %d)", what, error.strerror or error, self.faults
            )

    def read(self, target: str) -> list[Stored]:
        """Return a target's sound responses. Raises OSError."""
        variants, damaged = self.index.variants(target)
        if damaged:
            self.fault(f"dropping {target}", body_file.DamageError("its row is damaged"))
            with self.index.transaction():
                self.index.delete(damaged)
        for stored in variants:
            stored.doubted = stored.id <= self.doubted_to
        return variants

    def write(self, stored: Stored, replaced: Iterable[Stored], evicted: Iterable[int]) -> None:
        """Add a response in place of other variants and objects. Raises OSError."""
        key = fingerprint(stored.target)
        with self.index.transaction():
            self.index.delete_objects([*evicted, *([key] if key in self._owed else [])])
            self.index.delete((other.id for other in replaced), sparing=stored.file)
            self.index.insert(stored)
        self._owed.pop(key, None)

    def delete(self, keys: list[int], runs: list[Run] | None = None) -> bool:
        """Delete objects, then save the runs that asked for it. Say whether nothing is owed."""
        try:
            if len(keys) <= SLICE:
                with self.index.transaction():
                    self.index.delete_objects(keys)
                    if runs is not None:
                        self._journal(runs, settled=not (self._owed or self._owed_runs))
                return not (self._owed or self._owed_runs)
        except OSError as error:
            self.fault("cannot delete from the store yet", error)
        self._owed.update(dict.fromkeys(keys))
        self._owed_runs += runs or []
        if len(self._owed_runs) > SLICE:  # On a disk that stays full, say the same in less.
            self._owed_runs = self._history.whole()
        return False

    def convict(self, peer: str) -> None:
        self.convicted[peer], self._unsynced = self.clock.now() + CONVICTION_S, True
        try:
            self._note()
        except OSError as error:
            self.fault("cannot write to the store", error)

    def doubt_all(self) -> None:
        self.doubted_to = self.index.last_id

    async def tidy(self) -> None:
        """Call this a few times a second."""
        try:
            if self._broken and time.monotonic() >= self._rebuild_at:
                self._rebuild()
            # First, since a log that has been written back has room again even on a full disk.
            if self._unsynced or self._owed or self.index.log_is_long():
                self._unsynced, self._noted = False, None  # The next commit cuts the log short.
                await asyncio.wrap_future(self.worker.submit(self.index.write_back))
            self._note()
            while self._owed or self._owed_runs:
                self._pay(SLICE)
                await asyncio.sleep(0)
            self.index.shrink(keep=_SPARE_BYTES, most=_SHRINK_BYTES)
        except OSError as error:
            self._unsynced = True
            self.fault("cannot write to the store", error)

    def _load(self, *, rebuilt: bool = False) -> tuple[Catalogue, tuple[int, list[Run]]]:
        self.index = index = Index(self.folder / NAME, self.origin)
        try:
            self._notes = Notes(index)
            standing = self._notes.standing()
            has_run = standing is not None
            if standing is None:
                lost = rebuilt or bool(index.notes("standing"))  # Or else the store is new.
                standing = Standing(0.0, 0.0, 0)
            else:
                # If the clock went back while the node was down, nobody knows how long that was.
                lost = standing.wall > time.time() + _CLOCK_SLACK_S
            self.clock, self.accounts = Clock(standing.lead), standing.accounts
            self.doubted_to, self.convicted = standing.doubted_to, standing.convicted
            index.last_id = max(index.last_id, self.doubted_to)
            recovery.migrate(self.folder, index, self.clock.now(), self.fault, late=has_run)
            if lost:
                self.doubt_all()
            return index.catalogue(self.doubted_to), self._notes.invalidations()
        except BaseException:
            index.close()
            raise

    def _rebuild(self) -> None:
        """The store finds out by itself which objects were lost."""
        self._rebuild_at, last_id = time.monotonic() + _REBUILD_S, self.index.last_id
        log.warning("rebuilding %s", self.folder / NAME)
        self.index.close()
        recovery.rebuild(self.folder / NAME, self.origin)
        self.index = Index(self.folder / NAME, self.origin)
        self.index.last_id, self._notes, self._broken = last_id, Notes(self.index), False
        self._noted, self._owed_runs = None, self._history.whole()
        self.index.catalogue(self.doubted_to)  # to count the files again

    def _pay(self, most: int) -> None:
        keys = list(islice(self._owed, most))
        last = len(keys) == len(self._owed)
        with self.index.transaction():
            self.index.delete_objects(keys)
            if last:
                self._journal(self._owed_runs, settled=True)
        for key in keys:
            del self._owed[key]
        if last:
            self._owed_runs = []

    def _journal(self, runs: list[Run], *, settled: bool) -> None:
        self._notes.add_invalidations(runs, self._history if settled else None)
        self._save_standing()
        self._unsynced = True

    def _note(self) -> None:
        now = self.clock.now()
        for peer in [peer for peer, until in self.convicted.items() if until < now]:
            del self.convicted[peer]
        state = (self.accounts, len(self.convicted), self.doubted_to, round(now - time.time()))
        if state != self._noted or now > self._noted_at + _STANDING_S:
            with self.index.transaction():
                self._save_standing()
            self._noted, self._noted_at = state, now

    def _save_standing(self) -> None:
        wall = time.time()
        lead = max(0.0, self.clock.now() - wall)
        self._notes.save_standing(
            Standing(wall, lead, self.doubted_to, self.accounts, self.convicted)
        )
