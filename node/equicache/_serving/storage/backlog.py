"""Changes to the index that wait while a thread checkpoints it.

A checkpoint can only empty the write-ahead log if nothing commits until its syncs are done. The
event loop must not wait for those, so its transactions are appended to a file meanwhile.
"""

import contextlib
from collections.abc import Iterator
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import xxhash

from equicache._serving.storage import body_file

_LENGTH_BYTES, _CHECKSUM_BYTES = 4, 8  # in front of each transaction


class Kind(IntEnum):
    """What a change does. The numbers are stored."""

    ADD_ROW = 0
    DELETE_ROW = 1
    ADD_NOTE = 2
    CLEAR_NOTES = 3


Change = tuple[Kind, tuple[Any, ...]]  # with the values for its statement


class Row(NamedTuple):
    """The columns of the table `responses`."""

    id: int
    origin: int
    key: int
    size: int
    expires: float
    flags: int
    target: str
    file: str | None
    checksum: bytes
    description: bytes
    body: bytes | None


class Backlog:
    """Transactions in a file, which survives a kill, and their effect on the rows, for readers.

    The checksums are seeded with a `base`, which stands for the state of the index that the
    transactions follow. So a file that has been applied, or that is outdated, reads as empty.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        path.touch()
        self.file = path.open("r+b", buffering=0)
        self.size = 0  # of the committed transactions in the file
        self.changes: list[Change] = []
        self.added: dict[int, Row] = {}  # by id
        self.deleted: set[int] = set()  # ids
        self._ids_by_key: dict[tuple[int, int], list[int]] = {}
        self._base = 0
        self._committed = 0  # how many of `changes`

    def close(self) -> None:
        self.file.close()
        with contextlib.suppress(OSError):
            if not self._path.stat().st_size:
                body_file.delete(self._path)

    def begin(self, base: int) -> None:
        """Follow this state of the index, with any transactions that a kill left for it."""
        self._base = base
        self.file.seek(0)
        for size, changes in _transactions(self.file.readall(), base):
            self.size += size
            self.changes += changes
        self._committed = len(self.changes)
        self._recompute_rows()

    def add(self, change: Change) -> None:
        self.changes.append(change)
        self._apply(change)

    def rows_of(self, origin: int, key: int) -> list[Row]:
        ids = self._ids_by_key.get((origin, key), ())
        return [self.added[id_] for id_ in ids if id_ in self.added]

    def commit(self) -> None:
        """Raises OSError. The next commit then overwrites whatever part was written."""
        if self._committed == len(self.changes):
            return
        data = msgspec.msgpack.encode(self.changes[self._committed :])
        record = len(data).to_bytes(_LENGTH_BYTES) + xxhash.xxh3_64_digest(data, self._base) + data
        self.file.seek(self.size)
        written = 0
        while written < len(record):
            written += self.file.write(record[written:])
        self.size += written
        self._committed = len(self.changes)

    def rollback(self) -> None:
        if self._committed < len(self.changes):
            del self.changes[self._committed :]
            self._recompute_rows()

    def clear(self) -> None:
        """Call this once the index has all the changes."""
        self.changes, self.size, self._committed = [], 0, 0
        self._recompute_rows()
        with contextlib.suppress(OSError):  # What stays has an outdated base.
            self.file.truncate(0)

    def _recompute_rows(self) -> None:
        self.added, self.deleted, self._ids_by_key = {}, set(), {}
        for change in self.changes:
            self._apply(change)

    def _apply(self, change: Change) -> None:
        kind, values = change
        if kind is Kind.ADD_ROW:
            row = Row(*values)
            self.added[row.id] = row
            self._ids_by_key.setdefault((row.origin, row.key), []).append(row.id)
        elif kind is Kind.DELETE_ROW:
            self.added.pop(values[0], None)
            self.deleted.add(values[0])


def _transactions(file: bytes, base: int) -> Iterator[tuple[int, list[Change]]]:
    """Yield each transaction's size and changes, up to the first that is torn or outdated."""
    rest, start = memoryview(file), _LENGTH_BYTES + _CHECKSUM_BYTES
    while rest:
        end = start + int.from_bytes(rest[:_LENGTH_BYTES])
        if rest[_LENGTH_BYTES:start] != xxhash.xxh3_64_digest(rest[start:end], base):
            return
        yield end, msgspec.msgpack.decode(rest[start:end], type=list[Change])
        rest = rest[end:]
