"""Reads the large bodies, each block only after checking it."""

import asyncio
import contextlib
import hashlib
import os
from collections import OrderedDict, deque
from collections.abc import AsyncGenerator, Callable
from pathlib import Path
from typing import BinaryIO
from weakref import WeakValueDictionary

from equicache._serving.storage import body_file
from equicache._serving.storage.disk_store import Vault
from equicache._serving.storage.rows import Stored

MAX_CHECKED = 65_536
MAX_DIGESTS, MAX_HASHING = 8192, 8  # that are remembered, and being worked out


class Bodies:
    def __init__(self, vault: Vault, discard: Callable[[Stored], None]) -> None:
        self._vault, self._discard = vault, discard
        # Each file's time and size when it was last found sound.
        self._checked: OrderedDict[str, tuple[int, int]] = OrderedDict()
        self._looking: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._digests: OrderedDict[tuple[str, str], asyncio.Task[bytes]] = OrderedDict()
        self._hashing: list[asyncio.Task[bytes]] = []

    def move_in(self, draft: Path, stored: Stored) -> None:
        assert stored.file is not None
        self._found_sound(
            stored.file, _stamp(draft.rename(self._vault.bodies / stored.file).stat())
        )

    async def open(self, stored: Stored, *, look_first: bool) -> BinaryIO | None:
        """Return a large body's file; None if it is damaged, or cannot be read just now.

        Damage that is found halfway can only abort the response, so `look_first` reads a file
        through, once. A peer has no time for that, and gets the rest from the origin.
        """
        assert stored.file is not None
        file = None
        try:
            file = (self._vault.bodies / stored.file).open("rb", buffering=0)
            stamp = _stamp(os.fstat(file.fileno()))
            if look_first and self._checked.get(stored.file) != stamp:
                async with self._looking.setdefault(stored.file, asyncio.Lock()):
                    if self._checked.get(stored.file) != stamp:
                        blocks = body_file.read_blocks(
                            file, stored.size, stored.checksums, 0, stored.size
                        )
                        await asyncio.to_thread(deque, blocks, 0)
                        self._found_sound(stored.file, stamp)
        except OSError as error:
            if file is not None:
                file.close()
            self._failed(stored, error)
            return None
        return file

    async def digest(self, stored: Stored, algorithm: str, seconds: float) -> bytes | None:
        """Return a body's digest: empty if it cannot be read, and None if that takes longer."""
        if stored.file is None:
            return hashlib.new(algorithm, stored.body or b"").digest()
        if (job := self._digests.get((stored.file, algorithm))) is None:
            self._hashing = [other for other in self._hashing if not other.done()]
            if len(self._hashing) >= MAX_HASHING:
                return None
            job = self._digests[stored.file, algorithm] = asyncio.create_task(
                self._hash(stored, algorithm), name="digest"
            )
            self._hashing.append(job)
            if len(self._digests) > MAX_DIGESTS:
                self._digests.popitem(last=False)
        await asyncio.wait([job], timeout=seconds)
        return job.result() if job.done() else None

    async def close(self) -> None:
        for job in self._hashing:
            job.cancel()
        await asyncio.gather(*self._hashing, return_exceptions=True)

    async def _hash(self, stored: Stored, algorithm: str) -> bytes:
        hashed = hashlib.new(algorithm)
        with contextlib.suppress(OSError):
            if file := await self.open(stored, look_first=False):
                with file:
                    async for block in self.stream(stored, file, 0, None):
                        hashed.update(block)
                return hashed.digest()
        self._digests.pop((stored.file or "", algorithm), None)
        return b""

    async def stream(
        self, stored: Stored, file: BinaryIO, start: int, end: int | None
    ) -> AsyncGenerator[bytes]:
        try:
            for block in body_file.read_blocks(
                file, stored.size, stored.checksums, start, end or stored.size
            ):
                yield block
                if len(block) == body_file.BLOCK:
                    await asyncio.sleep(0)
        except OSError as error:
            self._failed(stored, error)
            raise

    def _found_sound(self, name: str, stamp: tuple[int, int]) -> None:
        self._checked[name] = stamp
        self._checked.move_to_end(name)
        if len(self._checked) > MAX_CHECKED:
            self._checked.popitem(last=False)

    def _failed(self, stored: Stored, error: OSError) -> None:
        lost = isinstance(error, body_file.DamageError | FileNotFoundError)
        self._vault.fault(f"{'dropping' if lost else 'cannot read'} {stored.target}", error)
        if lost:
            self._discard(stored)


def _stamp(status: os.stat_result) -> tuple[int, int]:
    return status.st_mtime_ns, status.st_size
