"""Makes a sound store of version 2 from one of version 1, or from one whose index is damaged.

A kill at any moment loses nothing: no file goes before its row is safely on the disk, and doing
a step twice does no harm.
"""

import contextlib
import logging
import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from msgspec.structs import replace
from multidict import CIMultiDict

from equicache._serving.http import fields
from equicache._serving.http.cacheability import Arrival, read_head
from equicache._serving.http.head import Head
from equicache._serving.storage import body_file, rows
from equicache._serving.storage.index import ROW, Index
from equicache._serving.storage.rows import SMALL_BODY, Stored

log = logging.getLogger("equicache")
Fault = Callable[[str, OSError], None]

_MARKER = f"version{body_file.SUFFIX}"
_BATCH, _BATCH_BYTES = 5000, 2**25
_LAST_ID = 2**62


def migrate(folder: Path, index: Index, now: float, fault: Fault, *, late: bool) -> None:
    """Take in the files that lie in the folder itself, as version 1 kept them.

    They are `late` if the node has run without them, and so may have missed their invalidation.
    """
    _mark(folder / _MARKER)
    with os.scandir(folder) as entries:
        names = [entry.name for entry in entries if entry.name.endswith(body_file.SUFFIX)]
    if _MARKER in names:
        names.remove(_MARKER)
    if names:
        log.info(
            "bringing %s files of the store to version %d",
            f"{len(names):,}",
            body_file.STORE_VERSION,
        )
    while names:
        done: list[tuple[Path, Stored]] = []
        room = _BATCH_BYTES
        with index.transaction():
            while names and len(done) < _BATCH and room > 0:
                path = folder / names.pop()
                if found := _read(path, now, fault):
                    if late:
                        found[1].head = found[1].head.doubted()
                    done.append((path, _take_in(index, *found)))
                    room -= len(found[1].body or b"")
        if not index.write_back():
            raise OSError("another program is reading the index")
        for path, stored in done:
            if stored.file == path.name:
                path.rename(index.bodies / path.name)
            else:
                path.unlink()


def rebuild(path: Path, origin: str) -> None:
    """Replace a damaged index by one with all that can still be read from it.

    Large bodies whose rows are lost describe themselves, and are left for `migrate`.
    """
    draft, files = path.with_name(f"{path.name}.new"), set()
    _delete_database(draft)
    with (
        contextlib.closing(sqlite3.connect(path)) as old,
        contextlib.closing(Index(draft, origin)) as new,
    ):
        origins = dict(_readable(old, "origins", "id, name"))
        with new.transaction():
            for _, owner, kind, data in _readable(old, "notes", "rowid, origin, kind, data"):
                if isinstance(name := origins.get(owner), str):
                    new.add_note(kind, data, name)
            for *row, owner in _readable(old, "responses", f"{ROW}, origin"):
                with contextlib.suppress(body_file.DamageError):
                    stored = rows.unpack(name := str(origins.get(owner, origin)), tuple(row))
                    new.insert(stored, name)
                    files.add(stored.file)
    for body in new.bodies.iterdir():
        if body.name not in files:
            body.rename(path.with_name(body.name))
    _delete_database(path, ("-wal", "-shm"))
    draft.replace(path)


def _mark(path: Path) -> None:
    """An older release stops at this file, and does not run beside a store that it cannot see."""
    marker = body_file.footer(b"", body_file.STORE_VERSION)
    with contextlib.suppress(OSError):
        if not path.exists() or path.read_bytes() != marker:
            path.write_bytes(marker)


def _read(path: Path, now: float, fault: Fault) -> tuple[str, Stored] | None:
    try:
        description = body_file.read_description(path)
        head, checksums = _by_todays_rules(description.head, now), description.checksums
        size, body = head.length or 0, None
        if size <= SMALL_BODY:
            with path.open("rb", buffering=0) as file:
                body, checksums = (
                    b"".join(body_file.read_blocks(file, size, checksums, 0, size)),
                    [],
                )
    except OSError as error:
        damaged = isinstance(error, body_file.DamageError)
        fault(f"dropping {path}" if damaged else f"leaving {path} for the next start", error)
        if damaged:
            body_file.delete(path)
        return None
    name = path.name if body is None else None
    return description.origin, Stored(description.target, head, body, name, checksums, True)


def _by_todays_rules(head: Head, now: float) -> Head:
    """A response that was given too long a life is kept, but validated sooner."""
    headers, today = CIMultiDict([*head.headers, ("Content-Length", str(head.length))]), head
    # Most responses have a plain max-age, which has always been read alike.
    if "CDN-Cache-Control" in headers or "max-age" not in fields.directives(headers):
        today = read_head(head.status, headers, CIMultiDict(), Arrival(now, time.time(), 0), None)
    lifetime = min(head.lifetime, today.lifetime) if today.shareable else 0.0
    return replace(
        head,
        born=head.born if head.born <= now else now - lifetime,  # The clock has been set back.
        lifetime=lifetime,
        shareable=today.shareable,
        vary=[(name, value and fields.normal_form(name, value)) for name, value in head.vary],
    )


def _take_in(index: Index, origin: str, stored: Stored) -> Stored:
    """Index a response unless a later one replaces it. Return whichever stays."""
    rivals = [other for other in index.variants(stored.target, origin)[0] if stored.replaces(other)]
    for other in rivals:
        if other.head.born >= stored.head.born:
            return other
    index.delete((other.id for other in rivals), sparing=stored.file)
    index.insert(stored, origin)
    return stored


def _readable(db: sqlite3.Connection, table: str, columns: str) -> Iterator[Any]:
    """Yield a table's rows, the first column being the id, and leap ever further over damage."""
    after, leap = 0, 1
    while after < _LAST_ID:
        query = f"SELECT {columns} FROM {table} WHERE rowid > ? ORDER BY rowid LIMIT 1"
        try:
            row = db.execute(query, (after,)).fetchone()
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in (
                sqlite3.SQLITE_IOERR,
                sqlite3.SQLITE_CANTOPEN,
            ):
                raise OSError(f"the index: {error}") from None
            row = (after,)
        if row is None:
            return
        if row[0] > after:
            yield row
            after, leap = row[0], 1
        else:
            after, leap = after + leap, leap + 1 + leap // 8


def _delete_database(path: Path, endings: tuple[str, ...] = ("", "-wal", "-shm")) -> None:
    for ending in endings:
        body_file.delete(path.with_name(path.name + ending))
