"""The connections to the index's SQLite file, and when its changes reach the disk.

The event loop's connection never syncs. SQLite would do so in a checkpoint, and in the first commit
after one, which restarts the write-ahead log. A thread does both on a second connection, while the
loop's changes are held in a backlog.

So no commit ever overlaps a checkpoint. That also rules out the WAL-reset bug of SQLite before
3.51.3, which needs one connection to restart the log just as another begins a checkpoint.

SQLite's errors leave here as OSError, and as BrokenIndexError if the file is proven damaged.
"""

import contextlib
import errno
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xxhash

from equicache._serving.storage import body_file
from equicache._serving.storage.backlog import Backlog, Kind

CHECKPOINT_BYTES = 2**20  # of the write-ahead log, before a checkpoint is due
# From these sizes on, no responses are stored. Invalidations may take as much again.
MAX_LOG_BYTES, MAX_BACKLOG_BYTES = 2**26, 2**25
_HIGHEST_VERSION = 99  # A higher number in the file's header is damage, and no later release.
_READER_WAIT_S = 0.05  # for which a checkpoint waits for readers to finish
_MERGED = "merged"  # a kind of note
_SETTINGS = f"""
PRAGMA synchronous = NORMAL;
PRAGMA wal_autocheckpoint = 0;
PRAGMA journal_size_limit = {CHECKPOINT_BYTES // 2};
PRAGMA temp_store = MEMORY;
PRAGMA cell_size_check = ON;
PRAGMA secure_delete = OFF;
"""
_STATEMENTS = {
    Kind.ADD_ROW: "INSERT OR REPLACE INTO responses VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
    Kind.DELETE_ROW: "DELETE FROM responses WHERE id = ?",
    Kind.ADD_NOTE: "INSERT INTO notes VALUES (?, ?, ?)",
    Kind.CLEAR_NOTES: "DELETE FROM notes WHERE origin = ? AND kind = ?",
}


class BrokenIndexError(body_file.DamageError):
    """The database file is proven damaged, and must be rebuilt."""


class TooLongError(OSError):
    """A query would have made a text that is longer than SQLite allows."""


class Database:
    """Runs queries and transactions. A commit survives a kill, and after `sync` a power cut.

    To empty the log, call `hold`, then `checkpoint` in a thread, and then `release`. Meanwhile
    queries do not see the changes in `backlog`.
    """

    def __init__(self, path: Path, schema: str) -> None:
        self.holding = False  # whether changes go to the backlog
        self._failing = False  # whether a write has failed since the last checkpoint that worked
        with contextlib.ExitStack() as opened, _translated():
            self._db = opened.enter_context(_connection(path, wait_s=1))
            version = self.run("PRAGMA user_version")[0][0]
            if body_file.STORE_VERSION < version <= _HIGHEST_VERSION:
                raise body_file.too_new(path, version)
            self._db.executescript(_SETTINGS + ("" if version else schema))
            # All files are opened now, so that running out of descriptors stops no sync.
            self._syncer = opened.enter_context(_connection(path, _READER_WAIT_S))
            self._syncer.executescript(_SETTINGS + "SELECT 1 FROM origins;")
            # SQLite has no locks on the log, which closing another descriptor would drop.
            log = path.with_name(f"{path.name}-wal")
            if not log.exists():
                raise BrokenIndexError("the index: it has no write-ahead log")
            self._log = opened.enter_context(log.open("r+b", buffering=0))
            self.backlog = Backlog(path.with_name(f"{path.name}-backlog"))
            opened.callback(self.backlog.close)
            self.hold()
            with contextlib.suppress(OSError):  # A store on a full disk still opens.
                self.checkpoint()
            self.release()
            self._opened = opened.pop_all()

    def close(self) -> None:
        with contextlib.suppress(OSError):  # Otherwise the next start applies the backlog.
            self.release()
        with contextlib.suppress(sqlite3.Error):
            self._opened.close()
        self.holding = False

    def run(self, statement: str, *values: object) -> list[Any]:
        try:
            return self._db.execute(statement, values).fetchall()
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise _as_os_error(error) from None

    def run_script(self, script: str) -> None:
        with _translated():
            self._db.executescript(script)

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        if self._fullness() >= 2:
            raise self._no_space()
        with self._in_backlog() if self.holding else self._in_database():
            yield

    def change(self, kind: Kind, *values: object) -> None:
        """Call this within a transaction."""
        if self.holding:
            self.backlog.add((kind, values))
        else:
            self.run(_STATEMENTS[kind], *values)

    def has_space(self) -> bool:
        """Whether there is space for changes other than invalidations."""
        return self._fullness() < 1 and not (self.holding and self._failing)

    def require_space(self) -> None:
        if not self.has_space():
            raise self._no_space()

    # Reaching the disk

    def sync(self) -> None:
        """Put all commits on the disk. Unlike a checkpoint, no reader can prevent this."""
        os.fsync(self._log_descriptor())
        if self.backlog.size:
            os.fsync(self.backlog.file.fileno())

    def needs_checkpoint(self) -> bool:
        """After a failed write it does: on a full disk, that frees the space in the log."""
        return self.holding or self._failing or self._log_bytes() > CHECKPOINT_BYTES

    def hold(self) -> None:
        if not self.holding:
            # The latest note identifies the index's state: each merge adds a unique one, and so
            # does each run of a release that knows no backlog.
            latest = self.run("SELECT data FROM notes ORDER BY rowid DESC LIMIT 1")
            self.backlog.begin(xxhash.xxh3_64_intdigest(repr(latest).encode()))
            self.holding = True

    def checkpoint(self) -> None:
        """Empty the log, as far as readers allow. Nothing else may commit meanwhile."""
        try:
            _, logged, copied = self._syncer.execute("PRAGMA wal_checkpoint(RESTART)").fetchone()
            if copied == logged:
                # The next commit will restart the log and sync its header, so make it here.
                self._syncer.execute(f"PRAGMA user_version = {body_file.STORE_VERSION}")
        except sqlite3.Error as error:
            self._failing = True
            raise _as_os_error(error) from None

    def release(self) -> None:
        """Apply the backlog, and stop holding. If that fails, it goes on holding."""
        if not self.holding:
            return
        if self.backlog.changes:
            with self._in_database():
                for kind, values in self.backlog.changes:
                    self.run(_STATEMENTS[kind], *values)
                [(origin,)] = self.run("SELECT min(id) FROM origins")
                self.run(_STATEMENTS[Kind.CLEAR_NOTES], origin, _MERGED)
                self.run(_STATEMENTS[Kind.ADD_NOTE], origin, _MERGED, os.urandom(8))
        self.backlog.clear()
        self.holding = self._failing = False

    @contextlib.contextmanager
    def _in_database(self) -> Iterator[None]:
        try:
            self.run("BEGIN IMMEDIATE")
            yield
            self.run("COMMIT")
        except BaseException as error:
            self._failing |= isinstance(error, OSError)
            with contextlib.suppress(sqlite3.Error):
                self._db.rollback()
            raise

    @contextlib.contextmanager
    def _in_backlog(self) -> Iterator[None]:
        try:
            yield
            self.backlog.commit()
        except BaseException:
            self.backlog.rollback()
            raise

    def _log_bytes(self) -> int:
        return os.fstat(self._log_descriptor()).st_size

    def _log_descriptor(self) -> int:
        if self._log.closed:  # A rebuild has failed.
            raise BrokenIndexError("the index: it is closed")
        return self._log.fileno()

    def _fullness(self) -> float:
        """Return the share of its limit that the log or the backlog takes, whichever is more."""
        return max(self._log_bytes() / MAX_LOG_BYTES, self.backlog.size / MAX_BACKLOG_BYTES)

    def _no_space(self) -> OSError:
        if self._log_bytes() >= MAX_LOG_BYTES:
            reason = "its write-ahead log is full; is another program reading the index?"
        elif self._failing:
            reason = "the disk refuses writes"
        else:
            reason = "the disk is too slow"
        return OSError(errno.ENOSPC, f"the index: {reason}")


def _connection(path: Path, wait_s: float) -> contextlib.closing[sqlite3.Connection]:
    return contextlib.closing(
        sqlite3.connect(path, timeout=wait_s, isolation_level=None, check_same_thread=False)
    )


@contextlib.contextmanager
def _translated() -> Iterator[None]:
    """Turn SQLite's errors into OSError."""
    try:
        yield
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise _as_os_error(error) from None


def _as_os_error(error: Exception) -> OSError:
    # Our statements are fixed, so one that SQLite cannot run shows a damaged schema. An error
    # without a code is text that is not UTF-8.
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
    message = f"the index: {str(error)[:200]}"
    if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
        return BrokenIndexError(message)
    return TooLongError(message) if code == sqlite3.SQLITE_TOOBIG else OSError(message)
