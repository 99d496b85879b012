"""Saves what the policy has learnt about demand, so that it outlasts a restart."""

import asyncio
import contextlib
import io
import logging
import time
from concurrent.futures import Executor
from dataclasses import fields
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import xxhash

from equicache._cache.policy.policy import Policy
from equicache._cache.policy.snapshot import BYTES_PER_OBJECT, ForecastSnapshot, PolicySnapshot

log = logging.getLogger("equicache")

MAX_OBJECTS = 400_000
_LEAST_BYTES = 2**19  # of the file's allowance; a capacity in bytes adds a quarter of itself
# The wait between two saves grows with the file, to spare the disk.
_SHORTEST_WAIT_S, _LONGEST_WAIT_S = 1.0, 600.0
_BYTES_PER_S = 100_000
_CHECKSUM_BYTES = 8  # at the file's start


class SnapshotFile:
    """The file with the policy snapshot: msgpack arrays, with the fields in their order."""

    def __init__(self, path: Path, policy: Policy, worker: Executor) -> None:
        self._path, self._policy, self._worker = path, policy, worker
        self._most = MAX_OBJECTS
        if policy.entry.in_bytes:
            allowance = _LEAST_BYTES + policy.entry.capacity // 4
            self._most = min(MAX_OBJECTS, allowance // BYTES_PER_OBJECT)
        self.size = 0
        self._saved_at = time.monotonic()
        self._saved_clock = -1  # the count of requests in the last snapshot

    def load(self) -> PolicySnapshot | None:
        try:
            data = self._path.read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            log.warning("%s: %s; demand is learnt anew", self._path, error.strerror)
            return None
        body = memoryview(data)[_CHECKSUM_BYTES:]
        if data[:_CHECKSUM_BYTES] != xxhash.xxh3_64_digest(body):
            log.warning("%s: the file is damaged; demand is learnt anew", self._path)
            return None
        own, heard, *rest = msgspec.msgpack.Decoder(ext_hook=_array).decode(body)
        self.size, self._saved_clock = len(data), own[0]
        return PolicySnapshot(ForecastSnapshot(*own), ForecastSnapshot(*heard), *rest)

    async def save(self, *, at_once: bool = False) -> None:
        """Save if there have been requests, and it is time or `at_once`. Raises OSError."""
        clock = self._policy.shadow.forecast.clock
        wait = min(_SHORTEST_WAIT_S + self.size / _BYTES_PER_S, _LONGEST_WAIT_S)
        due = at_once or time.monotonic() > self._saved_at + wait
        if due and clock not in (0, self._saved_clock):
            self._saved_at = time.monotonic()
            await asyncio.wrap_future(self._worker.submit(self._write, self._policy.snapshot()))
            self._saved_clock = clock

    def _write(self, snapshot: PolicySnapshot) -> None:
        """There is no fsync: a file that a power cut has torn only costs some learning."""
        own, heard, *rest = _values(snapshot.best(self._most))
        body = msgspec.msgpack.encode([_values(own), _values(heard), *rest], enc_hook=_extension)
        new_file = self._path.with_suffix(".new")
        try:
            self.size = new_file.write_bytes(xxhash.xxh3_64_digest(body) + body)
            new_file.replace(self._path)
        finally:
            with contextlib.suppress(FileNotFoundError):
                new_file.unlink()


def _values(record: PolicySnapshot | ForecastSnapshot) -> list[Any]:
    return [getattr(record, field.name) for field in fields(record)]


def _extension(array: Any) -> msgspec.msgpack.Ext:
    np.save(out := io.BytesIO(), array, allow_pickle=False)
    return msgspec.msgpack.Ext(1, out.getvalue())


def _array(_: int, data: memoryview) -> Any:
    return np.load(io.BytesIO(data), allow_pickle=False)
