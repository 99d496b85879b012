"""The store's SQLite database: every response's row, and what a node knows about each origin.

SQLite's errors leave here as OSError, and as BrokenIndexError if the file is proven damaged.
"""

import contextlib
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from equicache._cache.policy.snapshot import Holdings
from equicache._model.arrays import Bools, fingerprints
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.key import CacheKey
from equicache._serving.storage import body_file, rows
from equicache._serving.storage.rows import SMALL_BODY

INDEX_FILE, BODIES_FOLDER, SPOOL_FOLDER = "index.sqlite", "bodies", "drafts"
ROW = "id, target, file, checksum, description, body"
_LENDABLE, _UNVERIFIED = 1, 2  # the bits of `flags`
_HIGHEST_VERSION = 99  # A higher number in the file's header is damage, and no later release.
_PAGE = 4096
_FILE_OVERHEAD = 2 * _PAGE  # a footer, and the rest of the last block
_LOG_BYTES = 2**20  # of the write-ahead log, before a checkpoint is due
_SCHEMA = f"""
PRAGMA page_size = {_PAGE};
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA journal_mode = WAL;
BEGIN;
CREATE TABLE origins (id INTEGER PRIMARY KEY, name TEXT);
CREATE TABLE notes (origin INTEGER, kind TEXT, data BLOB);
CREATE INDEX notes_by_kind ON notes (origin, kind);
CREATE TABLE responses (
    id INTEGER PRIMARY KEY, origin INTEGER, key INTEGER, size INTEGER, expires REAL,
    flags INTEGER, target TEXT, file TEXT, checksum BLOB, description BLOB, body BLOB
);
-- This one has all that a start needs, so that a start reads no body.
CREATE INDEX by_key ON responses (origin, key, size, expires, flags, target);
CREATE INDEX by_expiry ON responses (expires);
PRAGMA user_version = {body_file.STORE_VERSION};
COMMIT;
"""
# A commit survives a kill at once, and a power cut after `checkpoint`, which a thread can do.
_SETTINGS = f"""
PRAGMA synchronous = NORMAL;
PRAGMA wal_autocheckpoint = 16384;
PRAGMA journal_size_limit = {_LOG_BYTES // 2};
PRAGMA temp_store = MEMORY;
PRAGMA cell_size_check = ON;
PRAGMA secure_delete = OFF;
"""


class BrokenIndexError(body_file.DamageError):
    """The database file is proven damaged, and must be rebuilt."""


class Catalogue(NamedTuple):
    """What a start needs to know of the stored objects, as columns."""

    holdings: Holdings
    lendable: Bools
    unverified: Bools

    def only(self, wanted: list[bool]) -> "Catalogue":
        columns: list[Any] = [list(compress(column, wanted)) for column in self.holdings]
        holdings = Holdings(*columns)
        return Catalogue(holdings, self.lendable[wanted], self.unverified[wanted])


class Index:
    """The rows of cache entries and of notes. Deleting a row deletes its body file too.

    A file leaves the folder `bodies` before its row is deleted, and comes in after its row is
    there, so that a kill never leaves one that nothing knows of. The column `target` holds an
    object's name, and `key` its fingerprint.
    """

    def __init__(self, path: Path, origin: str) -> None:
        self.path, self._origin = path, origin
        self.bodies, self._spool = path.with_name(BODIES_FOLDER), path.with_name(SPOOL_FOLDER)
        self._leaving: list[str] = []  # the files whose rows this transaction deletes
        self.last_id = 0
        self._origins: dict[str, int] = {}
        self._file_bytes = 0  # `catalogue` counts them.
        with _translated():
            self._db = self._connect()
            self._syncer = self._connect()
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        for connection in (self._syncer, self._db):
            with contextlib.suppress(sqlite3.Error):
                connection.close()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        file_bytes = self._file_bytes
        self._run("BEGIN IMMEDIATE")
        self._leaving = []
        try:
            yield
            self._run("COMMIT")
        except BaseException:
            self._file_bytes = file_bytes
            with contextlib.suppress(sqlite3.Error):
                self._db.rollback()
            for name in self._leaving:
                with contextlib.suppress(OSError):
                    (self._spool / name).rename(self.bodies / name)
            raise
        for name in self._leaving:
            body_file.delete(self._spool / name)

    # Responses

    def catalogue(self, soft_purged_to: int) -> Catalogue:
        """List this origin's objects. Rows up to the id `soft_purged_to` count as expired."""
        # Each column comes as one long text, which takes half the time of reading many rows. No
        # name has a line break. The size and the two flags share a number.
        [(joined_names, flagged, seconds)] = self._run(
            "SELECT group_concat(target, char(10)), group_concat(4 * size + flags),"
            " group_concat(CAST(expires AS INTEGER) * (id > ?))"
            " FROM responses INDEXED BY by_key WHERE origin = ?",
            soft_purged_to,
            self._own,
        )
        names = joined_names.split("\n") if joined_names else []
        keys = fingerprints(names).view(np.int64)
        try:
            flags, expires = (
                np.array(msgspec.json.decode(f"[{text or ''}]", type=list[int]), np.int64)
                for text in (flagged, seconds)
            )
            # The index is in the order of the keys, which a damaged name would upset.
            if not len(keys) == len(flags) == len(expires) or (keys[1:] < keys[:-1]).any():
                raise ValueError
        except (ValueError, OverflowError):
            raise BrokenIndexError("its list of objects is damaged") from None
        sizes = (flags >> 2).clip(0)
        large = sizes[sizes > SMALL_BODY].tolist()
        large += [size for _, size in self.foreign_rows() if size > SMALL_BODY]
        self._file_bytes = _on_disk(large)
        # An object's variants are neighbours. They are merged into the first one.
        is_first = np.ones(len(keys), dtype=np.bool_)
        is_first[1:] = keys[1:] != keys[:-1]
        first = np.flatnonzero(is_first)
        if len(first) < len(keys):
            names, keys = [names[at] for at in first.tolist()], keys[first]
            sizes, expires = np.add.reduceat(sizes, first), np.maximum.reduceat(expires, first)
            flags = np.bitwise_or.reduceat(flags, first)
        holdings = Holdings(names, keys.view(np.uint64).tolist(), sizes.tolist(), expires.tolist())
        return Catalogue(holdings, (flags & _LENDABLE) != 0, (flags & _UNVERIFIED) != 0)

    def variants(
        self, key: CacheKey, origin: str | None = None
    ) -> tuple[list[CacheEntry], list[int]]:
        """Return an object's entries, the latest first, and the ids of its damaged rows."""
        origin = origin or self._origin
        entries, damaged = [], []
        query = f"SELECT {ROW} FROM responses WHERE origin = ? AND key = ?"
        for row in self._run(query, self._id_of(origin), _signed(key.fingerprint)):
            try:
                entries.append(rows.unpack(origin, row))
            except body_file.DamageError:
                damaged.append(row[0])
        own = [entry for entry in entries if entry.key == key]  # Fingerprints can collide.
        return sorted(own, key=lambda entry: -entry.id), damaged

    def insert(self, entry: CacheEntry, origin: str | None = None) -> None:
        """Add a row. An entry that has no id yet gets the next one."""
        origin = origin or self._origin
        if not entry.id:
            self.last_id = entry.id = self.last_id + 1
        key = _signed(entry.key.fingerprint)
        flags = (_LENDABLE if entry.lendable else 0) | (_UNVERIFIED if entry.unverified else 0)
        self._run(
            "INSERT INTO responses VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            *(entry.id, self._id_of(origin), key, entry.size, entry.head.expires, flags),
            *(entry.key.name, entry.file, *rows.pack(origin, entry), entry.body),
        )
        self.last_id = max(self.last_id, entry.id)
        self._file_bytes += _on_disk([entry.size] if entry.file else [])

    def delete(self, ids: Iterable[int], *, sparing: str | None = None) -> None:
        """Delete these rows, and their files but the one named."""
        for id_ in ids:
            self._delete(
                self._run("SELECT id, file, size FROM responses WHERE id = ?", id_), sparing
            )

    def delete_objects(self, keys: Iterable[int]) -> None:
        query = "SELECT id, file, size FROM responses WHERE origin = ? AND key = ?"
        for key in keys:
            self._delete(self._run(query, self._own, _signed(key)), None)

    def expiring(self, after: tuple[float, int], until: float, most: int) -> list[Any]:
        """Return `expires, id, target` of rows that expire by `until`, in that order.

        `after` is the expiry and id of the last row that the caller has seen.
        """
        return self._run(
            "SELECT expires, id, target FROM responses INDEXED BY by_expiry"
            " WHERE (expires, id) > (?, ?) AND expires <= ? ORDER BY expires, id LIMIT ?",
            *(*after, until, most),
        )

    def foreign_rows(self) -> list[tuple[int, int]]:
        """Return the id and size of each response from another origin."""
        # Unlike `!=`, two ranges let SQLite skip this origin's part of the index.
        query = "SELECT id, size FROM responses INDEXED BY by_key WHERE origin < ?1 OR origin > ?1"
        return self._run(query, self._own) if len(self._origins) > 1 else []

    # Notes: small records about this origin

    def notes(self, kind: str) -> list[object]:
        query = "SELECT data FROM notes WHERE origin = ? AND kind = ? ORDER BY rowid"
        return [data for (data,) in self._run(query, self._own, kind)]

    def add_note(self, kind: str, data: bytes, origin: str | None = None) -> None:
        self._run(
            "INSERT INTO notes VALUES (?, ?, ?)", self._id_of(origin or self._origin), kind, data
        )

    def clear_notes(self, kind: str) -> None:
        self._run("DELETE FROM notes WHERE origin = ? AND kind = ?", self._own, kind)

    # The file

    def footprint(self) -> int:
        """Return the bytes that rows and files take, once the free pages are given back."""
        pages: int = self._run("PRAGMA page_count")[0][0] - self._run("PRAGMA freelist_count")[0][0]
        return pages * _PAGE + self._file_bytes

    def shrink(self, *, keep: int, most: int) -> None:
        """Give back up to `most` bytes of free pages, beyond the `keep` that will soon be used."""
        spare = self._run("PRAGMA freelist_count")[0][0] - keep // _PAGE
        if spare > 0:
            with _translated():  # Only a script runs this pragma to its end.
                self._db.executescript(f"PRAGMA incremental_vacuum({min(spare, most // _PAGE)})")

    def log_is_long(self) -> bool:
        return self.path.with_name(f"{self.path.name}-wal").stat().st_size > _LOG_BYTES

    def checkpoint(self) -> bool:
        """Sync all commits to the disk, and say whether that worked. It may run in a thread."""
        with _translated():
            _, logged, written = self._syncer.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
        return bool(written == logged >= 0)

    def _prepare(self) -> None:
        version = self._run("PRAGMA user_version")[0][0]
        if body_file.STORE_VERSION < version <= _HIGHEST_VERSION:
            raise body_file.too_new(self.path, version)
        with _translated():
            self._db.executescript(_SETTINGS + ("" if version else _SCHEMA))
            self._syncer.execute("SELECT 1 FROM origins").fetchall()  # It opens its files now.
        self._origins = dict(self._run("SELECT name, id FROM origins"))
        self._own = self._id_of(self._origin)
        self.last_id = self._run("SELECT coalesce(max(id), 0) FROM responses")[0][0]

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(self.path, timeout=1, isolation_level=None, check_same_thread=False)

    def _id_of(self, origin: str) -> int:
        if origin not in self._origins:
            self._run("INSERT INTO origins (name) VALUES (?)", origin)
            self._origins[origin] = self._run("SELECT last_insert_rowid()")[0][0]
        return self._origins[origin]

    def _delete(self, rows: list[Any], sparing: str | None) -> None:
        for id_, file, size in rows:
            if isinstance(file, str) and isinstance(size, int):
                self._file_bytes -= _on_disk([size])
                if file != sparing and Path(file).name == file:
                    # The file waits in the spool's folder, which a start clears. A commit deletes
                    # it from there, and a rollback puts it back.
                    try:
                        (self.bodies / file).rename(self._spool / file)
                        self._leaving.append(file)
                    except OSError:
                        body_file.delete(self.bodies / file)
            self._run("DELETE FROM responses WHERE id = ?", id_)

    def _run(self, statement: str, *values: object) -> list[Any]:
        try:
            return self._db.execute(statement, values).fetchall()
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise _as_os_error(error) from None


def _on_disk(sizes: Sequence[int]) -> int:
    return sum(sizes) + _FILE_OVERHEAD * len(sizes)


def _signed(key: int) -> int:
    """SQLite's integers are signed, so return the one with the same 64 bits."""
    return key - 2**64 if key >= 2**63 else key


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
    broken = code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
    return (BrokenIndexError if broken else OSError)(f"the index: {str(error)[:200]}")
