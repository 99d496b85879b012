"""Reads the large bodies, each block only after checking it."""

import asyncio
import contextlib
import hashlib
import os
from collections import OrderedDict
from collections.abc import AsyncGenerator, Callable, Hashable
from pathlib import Path
from typing import BinaryIO
from weakref import WeakValueDictionary

from equicache._serving.http.entry import CacheEntry
from equicache._serving.storage.body_file import BLOCK, DamageError, read_blocks
from equicache._serving.storage.disk_store import DiskStore

MAX_INTACT = 65_536  # files that are remembered as checked
MAX_DIGESTS = 8192  # that are remembered
MAX_HASHING = 8  # digests that are worked out at a time


class BodyReader:
    """Opens, checks, streams and hashes body files. An entry whose file is damaged is removed."""

    def __init__(
        self,
        disk: DiskStore,
        remove: Callable[[CacheEntry], None],
        has_file: Callable[[CacheEntry], bool],
    ) -> None:
        self._disk, self._remove, self._has_file = disk, remove, has_file
        # Each file's modification time and size when it was last found intact.
        self._intact: OrderedDict[str, tuple[int, int]] = OrderedDict()
        self._checking: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._digests: OrderedDict[tuple[Hashable, str], asyncio.Task[bytes]] = OrderedDict()
        self._hashing: list[asyncio.Task[bytes]] = []

    async def close(self) -> None:
        for job in self._hashing:
            job.cancel()
        await asyncio.gather(*self._hashing, return_exceptions=True)

    def note_intact(self, path: Path) -> None:
        """A file that has just been written needs no check before its first use."""
        self._remember_intact(path.name, _stamp(path.stat()))

    async def open(self, entry: CacheEntry, *, check_first: bool) -> BinaryIO | None:
        """Return a large body's file; None if it is damaged, or cannot be read just now.

        Damage that is found halfway can only abort the response. So `check_first` reads the file
        through, unless it is known to be intact. A peer cannot wait for that, and does not need
        to: if its body breaks off, it gets the rest from the origin.
        """
        name, file = entry.file, None
        assert name is not None
        try:
            file = (self._disk.bodies / name).open("rb", buffering=0)
            stamp = _stamp(os.fstat(file.fileno()))
            if check_first and self._intact.get(name) != stamp:
                async with self._checking.setdefault(name, asyncio.Lock()):
                    if self._intact.get(name) != stamp:  # Another request may have checked it.
                        await asyncio.to_thread(_read_through, file, entry)
                        self._remember_intact(name, stamp)
        except OSError as error:
            if file is not None:
                file.close()
            self._failed(entry, error)
            return None
        return file

    async def stream(
        self, entry: CacheEntry, file: BinaryIO, start: int, end: int | None
    ) -> AsyncGenerator[bytes]:
        try:
            for block in read_blocks(file, entry.size, entry.checksums, start, end or entry.size):
                yield block
                if len(block) == BLOCK:  # There may be many more, so let other requests run.
                    await asyncio.sleep(0)
        except OSError as error:
            self._failed(entry, error)
            raise

    async def read(self, entry: CacheEntry, start: int, end: int | None) -> AsyncGenerator[bytes]:
        """Open and stream a body of any size. Raises OSError."""
        if entry.body is not None:
            yield entry.body[start:end]
            return
        if (file := await self.open(entry, check_first=False)) is None:
            raise OSError("the body cannot be read")
        with file:
            async with contextlib.aclosing(self.stream(entry, file, start, end)) as blocks:
                async for block in blocks:
                    yield block

    async def digest(self, entry: CacheEntry, algorithm: str, seconds: float) -> bytes | None:
        """Return a body's digest, or None if that takes longer. The work then goes on.

        The digest is empty, and so equal to no other, if the body cannot be read.
        """
        if entry.file is None:
            return hashlib.new(algorithm, entry.body or b"").digest()
        return await self.digest_of(entry.file, self.read(entry, 0, None), algorithm, seconds)

    async def digest_of(
        self, identity: Hashable, body: AsyncGenerator[bytes], algorithm: str, seconds: float
    ) -> bytes | None:
        """Like `digest`, for any bytes. They are not read if their `identity` is remembered."""
        if (job := self._digests.get((identity, algorithm))) is None:
            self._hashing = [other for other in self._hashing if not other.done()]
            if len(self._hashing) >= MAX_HASHING:
                return None
            job = asyncio.create_task(self._hash(identity, body, algorithm), name="digest")
            self._hashing.append(job)
            self._digests[identity, algorithm] = job
            if len(self._digests) > MAX_DIGESTS:
                self._digests.popitem(last=False)
        await asyncio.wait([job], timeout=seconds)
        return job.result() if job.done() else None

    async def _hash(self, identity: Hashable, body: AsyncGenerator[bytes], algorithm: str) -> bytes:
        hashed = hashlib.new(algorithm)
        try:
            async with contextlib.aclosing(body):
                async for block in body:
                    hashed.update(block)
        except OSError:
            self._digests.pop((identity, algorithm), None)  # The next request tries again.
            return b""
        return hashed.digest()

    def _remember_intact(self, name: str, stamp: tuple[int, int]) -> None:
        self._intact[name] = stamp
        self._intact.move_to_end(name)
        if len(self._intact) > MAX_INTACT:
            self._intact.popitem(last=False)

    def _failed(self, entry: CacheEntry, error: OSError) -> None:
        if not self._has_file(entry):  # It has been evicted or invalidated since it was found.
            return
        if isinstance(error, DamageError | FileNotFoundError):
            self._disk.fault(f"dropping {entry.key.name}", error)
            self._remove(entry)
        else:
            self._disk.fault(f"cannot read {entry.key.name}", error)


def _read_through(file: BinaryIO, entry: CacheEntry) -> None:
    """Raises DamageError if any block is wrong."""
    for _ in read_blocks(file, entry.size, entry.checksums, 0, entry.size):
        pass


def _stamp(status: os.stat_result) -> tuple[int, int]:
    return status.st_mtime_ns, status.st_size
