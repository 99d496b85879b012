"""Replaces a damaged index by one with all that can still be read from it."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from equicache._serving.storage import body_file, rows
from equicache._serving.storage.index import ROW, Index

_LAST_ID = 2**62


def rebuild(path: Path, origin: str) -> None:
    """The old index stays until the new one is whole, so a kill meanwhile loses nothing.

    A body file describes itself. If its row is lost, it is moved to where `legacy.migrate` will
    index it again.
    """
    new_path = path.with_name(f"{path.name}.new")
    indexed_files = set()
    _delete_database(new_path)
    with (
        contextlib.closing(sqlite3.connect(path)) as old,
        contextlib.closing(Index(new_path, origin)) as new,
    ):
        origins = dict(_readable(old, "origins", "id, name"))
        with new.transaction():
            for _, origin_id, kind, data in _readable(old, "notes", "rowid, origin, kind, data"):
                if isinstance(name := origins.get(origin_id), str):
                    new.add_note(kind, data, name)
            for *row, origin_id in _readable(old, "responses", f"{ROW}, origin"):
                name = str(origins.get(origin_id, origin))
                with contextlib.suppress(body_file.DamageError):
                    entry = rows.unpack(name, tuple(row))
                    new.insert(entry, name)
                    indexed_files.add(entry.file)
    for file in new.bodies.iterdir():
        if file.name not in indexed_files:
            file.rename(path.with_name(file.name))
    _delete_database(path, ("-wal", "-shm"))
    new_path.replace(path)


def _readable(db: sqlite3.Connection, table: str, columns: str) -> Iterator[Any]:
    """Yield the rows of a table that can be read. The first column must be the row's id.

    A damaged page hides an unknown range of ids, which is skipped in ever longer strides.
    """
    query = f"SELECT {columns} FROM {table} WHERE rowid > ? ORDER BY rowid LIMIT 1"
    after, stride = 0, 1
    while after < _LAST_ID:
        try:
            row = db.execute(query, (after,)).fetchone()
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            primary_code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if primary_code in (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN):
                raise OSError(f"the index: {error}") from None  # This is no proof of damage.
        else:
            if row is None:
                return
            if row[0] > after:  # A damaged page may also give rows out of order.
                yield row
                after, stride = row[0], 1
                continue
        after += stride
        stride += 1 + stride // 8


def _delete_database(
    path: Path, endings: tuple[str, ...] = ("", "-wal", "-shm", "-backlog")
) -> None:
    for ending in endings:
        body_file.delete(path.with_name(path.name + ending))
