"""The store's SQLite database: every response's row, and what a node knows about each origin.

SQLite's errors leave here as OSError, and as BrokenIndexError if the file is proven damaged.
"""

import contextlib
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from equicache._cache.policy.snapshot import Holdings
from equicache._model.arrays import Bools, fingerprint, fingerprints
from equicache._serving.storage import body_file, rows
from equicache._serving.storage.rows import SMALL_BODY, Stored

NAME, BODIES, DRAFTS = "index.sqlite", "bodies", "drafts"
ROW = "id, target, file, checksum, description, body"
_CHECKABLE, _SECONDHAND = 1, 2  # in `flags`
_PAGE = 4096
_FILE_OVERHEAD = 2 * _PAGE  # a footer, and the rest of the last block
_LOG_BYTES = 2**20  # of the write-ahead log, before it is due to be written back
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
# A commit survives a kill at once, and a power cut after `write_back`, which a thread can do.
_SETTINGS = f"""
PRAGMA synchronous = NORMAL;
PRAGMA wal_autocheckpoint = 16384;
PRAGMA journal_size_limit = {_LOG_BYTES // 2};
PRAGMA temp_store = MEMORY;
PRAGMA cell_size_check = ON;
PRAGMA secure_delete = OFF;
"""


class BrokenIndexError(body_file.DamageError):
    pass


class Catalogue(NamedTuple):
    holdings: Holdings
    checkable: Bools
    secondhand: Bools


class Index:
    """`bodies` is the folder of the large bodies. A file leaves it before its row is deleted, and
    comes in after its row is there, so that a kill never leaves one that nothing knows of."""

    def __init__(self, path: Path, origin: str) -> None:
        self.path, self._origin = path, origin
        self.bodies, self.drafts = path.with_name(BODIES), path.with_name(DRAFTS)
        self._leaving: list[str] = []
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
                    (self.drafts / name).rename(self.bodies / name)
            raise
        for name in self._leaving:
            body_file.delete(self.drafts / name)

    # Responses

    def catalogue(self, doubted_to: int) -> Catalogue:
        """List this origin's objects. Rows up to the id `doubted_to` count as expired."""
        # A few long texts are read in half the time of many rows. No target has a line break.
        [(targets, flagged, seconds)] = self._run(
            "SELECT group_concat(target, char(10)), group_concat(4 * size + flags),"
            " group_concat(CAST(expires AS INTEGER) * (id > ?))"
            " FROM responses INDEXED BY by_key WHERE origin = ?",
            doubted_to,
            self._own,
        )
        names = targets.split("\n") if targets else []
        keys = fingerprints(names).view(np.int64)
        try:
            flags, expires = (
                np.array(msgspec.json.decode(f"[{text or ''}]", type=list[int]), np.int64)
                for text in (flagged, seconds)
            )
            # The index is in the order of the keys, which a damaged target would upset.
            if not len(keys) == len(flags) == len(expires) or (keys[1:] < keys[:-1]).any():
                raise ValueError
        except (ValueError, OverflowError):
            raise BrokenIndexError("its list of objects is damaged") from None
        sizes = (flags >> 2).clip(0)
        large = [
            *sizes[sizes > SMALL_BODY].tolist(),
            *(n for _, n in self.strangers() if n > SMALL_BODY),
        ]
        self._file_bytes = _on_disk(large)
        first = np.flatnonzero(np.diff(keys, prepend=keys[:1] ^ 1))  # of each object's variants
        if len(first) < len(keys):
            names, keys = [names[at] for at in first.tolist()], keys[first]
            sizes, expires = np.add.reduceat(sizes, first), np.maximum.reduceat(expires, first)
            flags = np.bitwise_or.reduceat(flags, first)
        holdings = Holdings(names, keys.view(np.uint64).tolist(), sizes.tolist(), expires.tolist())
        return Catalogue(holdings, flags & _CHECKABLE > 0, flags & _SECONDHAND > 0)

    def variants(self, target: str, origin: str | None = None) -> tuple[list[Stored], list[int]]:
        """Return a target's responses, the latest first, and the ids of its damaged rows."""
        origin, sound, damaged = origin or self._origin, [], []
        query = f"SELECT {ROW} FROM responses WHERE origin = ? AND key = ?"
        for row in self._run(query, self._id_of(origin), _signed(fingerprint(target))):
            try:
                sound.append(rows.unpack(origin, row))
            except body_file.DamageError:
                damaged.append(row[0])
        return sorted((s for s in sound if s.target == target), key=lambda s: -s.id), damaged

    def insert(self, stored: Stored, origin: str | None = None) -> None:
        origin, head = origin or self._origin, stored.head
        if not stored.id:
            self.last_id = stored.id = self.last_id + 1
        key = _signed(fingerprint(stored.target))
        flags = _CHECKABLE * (head.checkable and head.shareable) + _SECONDHAND * stored.secondhand
        self._run(
            "INSERT INTO responses VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            *(stored.id, self._id_of(origin), key, stored.size, head.expires, flags),
            *(stored.target, stored.file, *rows.pack(origin, stored), stored.body),
        )
        self.last_id = max(self.last_id, stored.id)
        self._file_bytes += _on_disk([stored.size] if stored.file else [])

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
        """Return `expires, id, target` of the rows that come after the first two of those."""
        return self._run(
            "SELECT expires, id, target FROM responses INDEXED BY by_expiry"
            " WHERE (expires, id) > (?, ?) AND expires <= ? ORDER BY expires, id LIMIT ?",
            *(*after, until, most),
        )

    def strangers(self) -> list[tuple[int, int]]:
        """Return the id and size of each response from another origin."""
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

    def write_back(self) -> bool:
        """Put all commits safely on the disk, and say whether that was so. For any one thread."""
        with _translated():
            _, logged, written = self._syncer.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
        return bool(written == logged >= 0)

    def _prepare(self) -> None:
        version = self._run("PRAGMA user_version")[0][0]
        if body_file.STORE_VERSION < version < 100:  # Any other number is damage.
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
                    try:  # A transaction that fails puts it back, and a start clears the drafts.
                        (self.bodies / file).rename(self.drafts / file)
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
    return key - (key >> 63 << 64)


@contextlib.contextmanager
def _translated() -> Iterator[None]:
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
