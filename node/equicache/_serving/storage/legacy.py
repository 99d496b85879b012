"""Stores of version 1, which kept every response as a body file in the store's folder itself.

A kill at any moment of a migration loses nothing: no file goes before its row is safely on the
disk, and doing a step twice does no harm.
"""

import contextlib
import logging
import os
import time
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace
from multidict import CIMultiDict

from equicache._serving.http import fields
from equicache._serving.http.cacheability import Arrival, read_head
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey
from equicache._serving.storage import body_file
from equicache._serving.storage.body_file import STORE_VERSION, SUFFIX
from equicache._serving.storage.index import Index
from equicache._serving.storage.rows import SMALL_BODY, mark_soft_purged

log = logging.getLogger("equicache")
OnFault = Callable[[str, OSError], None]

_MARKER = f"version{SUFFIX}"
_BATCH, _BATCH_BYTES = 5000, 2**25  # of files and of small bodies, in one transaction


def migrate(folder: Path, index: Index, now: float, on_fault: OnFault, *, late: bool) -> None:
    """Index the body files that lie in the folder itself. `recovery.rebuild` leaves some there too.

    They are `late` if the node has run without them, and so may have missed their invalidation.
    """
    _write_marker(folder / _MARKER)
    with os.scandir(folder) as files:
        names = [file.name for file in files if file.name.endswith(SUFFIX) and file.name != _MARKER]
    if names:
        log.info("bringing %s files of the store to version %d", f"{len(names):,}", STORE_VERSION)
    while names:
        done: list[tuple[Path, CacheEntry]] = []
        batch_bytes = 0
        with index.transaction():
            while names and len(done) < _BATCH and batch_bytes < _BATCH_BYTES:
                path = folder / names.pop()
                if (found := _read(path, now, on_fault)) is None:
                    continue
                origin, entry = found
                if late:
                    entry.head = mark_soft_purged(entry.head)
                done.append((path, _insert_if_latest(index, origin, entry)))
                batch_bytes += len(entry.body or b"")
        index.database.sync()
        index.database.checkpoint()
        for path, entry in done:
            if entry.file == path.name:
                path.rename(index.bodies / path.name)
            else:  # Its body is now in its row, or a later response has replaced it.
                path.unlink()


def _write_marker(path: Path) -> None:
    """The first release stops at this file. Otherwise it would run on a store that seems empty."""
    marker = body_file.footer(b"", STORE_VERSION)
    with contextlib.suppress(OSError):
        if not path.exists() or path.read_bytes() != marker:
            path.write_bytes(marker)


def _read(path: Path, now: float, on_fault: OnFault) -> tuple[str, CacheEntry] | None:
    """Return a file's origin and entry, or None if it cannot be read."""
    try:
        description = body_file.read_description(path)
        head, checksums = _by_todays_rules(description.head, now), description.checksums
        size, body = head.length or 0, None
        if size <= SMALL_BODY:
            with path.open("rb", buffering=0) as file:
                body = b"".join(body_file.read_blocks(file, size, checksums, 0, size))
            checksums = []
    except body_file.DamageError as error:
        on_fault(f"dropping {path}", error)
        body_file.delete(path)
        return None
    except OSError as error:
        on_fault(f"leaving {path} for the next start", error)
        return None
    key, name = CacheKey.from_name(description.target), path.name if body is None else None
    # The file does not say whether the body came from a peer.
    return description.origin, CacheEntry(key, head, body, name, checksums, unverified=True)


def _by_todays_rules(head: Head, now: float) -> Head:
    """A response that was given too long a lifetime is kept, but validated sooner."""
    headers, today = CIMultiDict([*head.headers, ("Content-Length", str(head.length))]), head
    # Most responses have a plain max-age, which both versions read alike.
    if "CDN-Cache-Control" in headers or "max-age" not in fields.directives(headers):
        today = read_head(head.status, headers, CIMultiDict(), Arrival(now, time.time(), 0), None)
    lifetime = min(head.lifetime, today.lifetime) if today.shareable else 0.0
    # If it seems to come from the future, the clock has been set back. It then counts as stale.
    born = head.born if head.born <= now else now - lifetime
    vary = [
        (name, fields.normal_form(name, value) if value else value) for name, value in head.vary
    ]
    return replace(head, born=born, lifetime=lifetime, shareable=today.shareable, vary=vary)


def _insert_if_latest(index: Index, origin: str, entry: CacheEntry) -> CacheEntry:
    """Index an entry unless a later one replaces it. Return whichever stays."""
    variants, _ = index.variants(entry.key, origin)
    rivals = [other for other in variants if entry.replaces(other)]
    for other in rivals:
        if other.head.born >= entry.head.born:
            return other
    index.delete((other.id for other in rivals), sparing=entry.file)
    index.insert(entry, origin)
    return entry
