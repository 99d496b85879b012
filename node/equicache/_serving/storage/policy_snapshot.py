"""Keeps what the policy has learnt in a file, so that a restart does not make it a novice."""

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
_REST_S = (1.0, 600.0)  # between two saves
_BYTES_PER_S = 100_000  # A large file is saved seldom, to spare the disk.


class LearntFile:
    def __init__(self, path: Path, policy: Policy, worker: Executor) -> None:
        self._path, self._policy, self._worker = path, policy, worker
        self._most = MAX_OBJECTS
        if policy.entry.in_bytes:
            allowance = _LEAST_BYTES + policy.entry.capacity // 4
            self._most = min(MAX_OBJECTS, allowance // BYTES_PER_OBJECT)
        self.size = 0
        self._saved_at, self._saved_clock = time.monotonic(), -1

    def load(self) -> PolicySnapshot | None:
        try:
            data = self._path.read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            log.warning("%s: %s; demand is learnt anew", self._path, error.strerror)
            return None
        body = memoryview(data)[8:]
        if data[:8] != xxhash.xxh3_64_digest(body):
            log.warning("%s: the file is damaged; demand is learnt anew", self._path)
            return None
        own, heard, *rest = msgspec.msgpack.Decoder(ext_hook=_array).decode(body)
        self.size, self._saved_clock = len(data), own[0]
        return PolicySnapshot(ForecastSnapshot(*own), ForecastSnapshot(*heard), *rest)

    async def save(self, *, now: bool = False) -> None:
        """Save if there is news, and it is time or `now`. Raises OSError."""
        clock = self._policy.shadow.forecast.clock
        rest = min(_REST_S[0] + self.size / _BYTES_PER_S, _REST_S[1])
        if (
            clock
            and clock != self._saved_clock
            and (now or time.monotonic() > self._saved_at + rest)
        ):
            self._saved_at = time.monotonic()
            await asyncio.wrap_future(self._worker.submit(self._write, self._policy.snapshot()))
            self._saved_clock = clock

    def _write(self, learnt: PolicySnapshot) -> None:
        """There is no fsync: a file that a power cut has torn only costs some learning."""
        own, heard, *rest = _values(learnt.best(self._most))
        body = msgspec.msgpack.encode([_values(own), _values(heard), *rest], enc_hook=_extension)
        draft = self._path.with_suffix(".new")
        try:
            self.size = draft.write_bytes(xxhash.xxh3_64_digest(body) + body)
            draft.replace(self._path)
        finally:
            with contextlib.suppress(FileNotFoundError):
                draft.unlink()


def _values(record: PolicySnapshot | ForecastSnapshot) -> list[Any]:
    return [getattr(record, field.name) for field in fields(record)]


def _extension(array: Any) -> msgspec.msgpack.Ext:
    np.save(out := io.BytesIO(), array, allow_pickle=False)
    return msgspec.msgpack.Ext(1, out.getvalue())


def _array(_: int, data: memoryview) -> Any:
    return np.load(io.BytesIO(data), allow_pickle=False)
