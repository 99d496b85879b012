"""The store's SQLite database: every response's row, and what a node knows about each origin."""

import contextlib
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
from equicache._serving.storage.backlog import Kind
from equicache._serving.storage.database import BrokenIndexError, Database, TooLongError
from equicache._serving.storage.rows import SMALL_BODY

INDEX_FILE, BODIES_FOLDER, SPOOL_FOLDER = "index.sqlite", "bodies", "drafts"
ROW = "id, target, file, checksum, description, body"
_LENDABLE, _UNVERIFIED = 1, 2  # the bits of `flags`
_PAGE = 4096
_FILE_OVERHEAD = 2 * _PAGE  # a footer, and the rest of the last block
_KEYS_PER_QUERY = 2**60  # A start lists the objects in 16 ranges of their keys.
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
        self._file_bytes = 0  # `catalogue` counts them.
        self.database = Database(path, _SCHEMA)
        self._run, self._backlog = self.database.run, self.database.backlog
        try:
            self._origins: dict[str, int] = dict(self._run("SELECT name, id FROM origins"))
            self._own = self._id_of(origin)
            self.last_id: int = self._run("SELECT coalesce(max(id), 0) FROM responses")[0][0]
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.database.close()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        file_bytes = self._file_bytes
        self._leaving = []
        try:
            with self.database.transaction():
                yield
        except BaseException:
            self._file_bytes = file_bytes
            for name in self._leaving:
                with contextlib.suppress(OSError):
                    (self._spool / name).rename(self.bodies / name)
            raise
        for name in self._leaving:
            body_file.delete(self._spool / name)

    # Responses

    def catalogue(self, soft_purged_to: int) -> Catalogue:
        """List this origin's objects. Rows up to the id `soft_purged_to` count as expired."""
        names: list[str] = []
        flagged: list[str] = []
        seconds: list[str] = []
        for low in range(-(2**63), 2**63, _KEYS_PER_QUERY):
            for texts in self._columns(low, low + _KEYS_PER_QUERY - 1, soft_purged_to):
                names += texts[0].split("\n")
                flagged.append(texts[1])
                seconds.append(texts[2])
        keys = fingerprints(names).view(np.int64)
        try:
            flags, expires = (
                np.array(msgspec.json.decode(f"[{','.join(texts)}]", type=list[int]), np.int64)
                for texts in (flagged, seconds)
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
        place = (self._id_of(origin), _signed(key.fingerprint))
        found = self._select(ROW, "origin = ? AND key = ?", *place)
        for held in self._backlog.rows_of(*place):
            found.append(
                (held.id, held.target, held.file, held.checksum, held.description, held.body)
            )
        for row in found:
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
        self.database.change(
            Kind.ADD_ROW,
            *(entry.id, self._id_of(origin), key, entry.size, entry.head.expires, flags),
            *(entry.key.name, entry.file, *rows.pack(origin, entry), entry.body),
        )
        self.last_id = max(self.last_id, entry.id)
        self._file_bytes += _on_disk([entry.size] if entry.file else [])

    def delete(self, ids: Iterable[int], *, sparing: str | None = None) -> None:
        """Delete these rows, and their files but the one named."""
        for id_ in ids:
            found = self._select("id, file, size", "id = ?", id_)
            if held := self._backlog.added.get(id_):
                found.append((held.id, held.file, held.size))
            self._delete(found, sparing)

    def delete_objects(self, keys: Iterable[int]) -> None:
        for key in map(_signed, keys):
            found = self._select("id, file, size", "origin = ? AND key = ?", self._own, key)
            found += [(row.id, row.file, row.size) for row in self._backlog.rows_of(self._own, key)]
            self._delete(found, None)

    def expiring(self, after: tuple[float, int], until: float, most: int) -> list[Any]:
        """Return `expires, id, target` of rows that expire by `until`, in that order.

        `after` is the expiry and id of the last row that the caller has seen.
        """
        found = self._run(
            "SELECT expires, id, target FROM responses INDEXED BY by_expiry"
            " WHERE (expires, id) > (?, ?) AND expires <= ? ORDER BY expires, id LIMIT ?",
            *(*after, until, most),
        )
        for row in self._backlog.added.values():
            if (row.expires, row.id) > after and row.expires <= until:
                found.append((row.expires, row.id, row.target))
        return sorted(found)[:most] if self._backlog.added else found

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
        self.database.change(Kind.ADD_NOTE, self._id_of(origin or self._origin), kind, data)

    def clear_notes(self, kind: str) -> None:
        self.database.change(Kind.CLEAR_NOTES, self._own, kind)

    # The file

    def footprint(self) -> int:
        """Return the bytes that rows and files take, without free pages and the backlog."""
        pages: int = self._run("PRAGMA page_count")[0][0] - self._run("PRAGMA freelist_count")[0][0]
        return pages * _PAGE + self._file_bytes

    def shrink(self, *, keep: int, most: int) -> None:
        """Give back up to `most` bytes of free pages, beyond the `keep` that will soon be used."""
        spare = self._run("PRAGMA freelist_count")[0][0] - keep // _PAGE
        if spare > 0:
            # Only a script runs this pragma to its end.
            self.database.run_script(f"PRAGMA incremental_vacuum({min(spare, most // _PAGE)})")

    def _columns(self, low: int, high: int, soft_purged_to: int) -> Iterator[list[str]]:
        """Yield the names, flagged sizes and expiries of the rows with keys from `low` to `high`.

        Each column comes as one long text, which takes half the time of reading many rows. No name
        has a line break. The size and the two flags share a number.
        """
        try:
            [texts] = self._run(
                "SELECT group_concat(target, char(10)), group_concat(4 * size + flags),"
                " group_concat(CAST(expires AS INTEGER) * (id > ?))"
                " FROM responses INDEXED BY by_key WHERE origin = ? AND key BETWEEN ? AND ?",
                *(soft_purged_to, self._own, low, high),
            )
        except TooLongError:  # SQLite allows a text 10**9 bytes.
            if low == high:
                raise BrokenIndexError("its list of objects is damaged") from None
            middle = (low + high) // 2
            yield from self._columns(low, middle, soft_purged_to)
            yield from self._columns(middle + 1, high, soft_purged_to)
        else:
            if any(texts):
                yield [text or "" for text in texts]

    def _select(self, columns: str, condition: str, *values: object) -> list[Any]:
        """Return the rows that the backlog has not deleted. The first column must be the id."""
        found = self._run(f"SELECT {columns} FROM responses WHERE {condition}", *values)
        return [row for row in found if row[0] not in self._backlog.deleted]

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
            self.database.change(Kind.DELETE_ROW, id_)


def _on_disk(sizes: Sequence[int]) -> int:
    return sum(sizes) + _FILE_OVERHEAD * len(sizes)


def _signed(key: int) -> int:
    """SQLite's integers are signed, so return the one with the same 64 bits."""
    return key - 2**64 if key >= 2**63 else key
