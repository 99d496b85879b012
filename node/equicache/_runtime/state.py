"""`--state DIR`: what a node must not lose. docs/formats.md describes the format."""

import os
import sys
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import TypeVar

import msgspec
import xxhash
from msgspec import Struct

from equicache._model.errors import InputError
from equicache._protocols.group.member import Memory
from equicache._protocols.machine import SaveDemand, SavePlacement
from equicache._wire.messages import Rows

STATE_VERSION = 1
_MAGIC = b"equicache-state "
_BINARY = getattr(os, "O_BINARY", 0)  # Only Windows has it.


class _Owned(Struct):
    """The fields of every state file, which say whose it is."""

    group: str
    node: str


class _DemandFile(_Owned):
    """The content of `demand.state`."""

    rows: Rows
    batches: tuple[int, ...]


class _PlacementFile(_Owned, omit_defaults=True):
    """The content of `placement.state`."""

    epoch: int
    placement: list[str]
    fallback: list[str] | None = None


T = TypeVar("T", bound=_Owned)


class StateDirectory:
    """Locks a node's state directory, and saves its demand and placement there atomically."""

    def __init__(self, path: Path, group: str, node: str) -> None:
        self.path, self._group, self._node = path, group, node
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(path / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise InputError(f"{path}: cannot keep state here: {error.strerror}") from None
        try:
            _lock(self._lock)
        except OSError:
            os.close(self._lock)
            raise InputError(f"{path}: another node is using this state directory") from None

        self._placement: object = None  # the placement and its fallback, as they are on the disk
        self._writer = ThreadPoolExecutor(1, thread_name_prefix="state")
        self._writing: Future[None] | None = None

    def close(self) -> None:
        self._writer.shutdown()
        os.close(self._lock)

    def load(self, initial: Memory) -> Memory:
        """Overwrite `initial` with whatever was saved, and return it."""
        if demand := self._read("demand.state", _DemandFile):
            initial.demand, initial.batches = demand.rows.demand(), demand.batches
        if placement := self._read("placement.state", _PlacementFile):
            initial.epoch, initial.placement = placement.epoch, placement.placement
            initial.fallback = placement.fallback
        return initial

    def save(self, action: SaveDemand | SavePlacement) -> None:
        """Return once the demand or the placement is on the disk. Raises OSError."""
        placement = self._placement
        if isinstance(action, SavePlacement):
            placement = (action.placement, action.fallback)
        if isinstance(action, SavePlacement) and placement == self._placement:
            # Only the epoch's number is new. A busy disk must not hold up traffic for that.
            if self._writing is None or self._writing.done():
                self._writing = self._writer.submit(self._replace, action)
            return
        if self._writing is not None:
            wait([self._writing])
        # If the write raises, this stays None. The next save then waits for the disk too, and so
        # reports whether the failure persists.
        self._placement = None
        self._replace(action)
        self._placement = placement

    def _replace(self, action: SaveDemand | SavePlacement) -> None:
        record: _Owned
        if isinstance(action, SaveDemand):
            name = "demand.state"
            record = _DemandFile(self._group, self._node, Rows.of(action.demand), action.batches)
        else:
            name = "placement.state"
            record = _PlacementFile(self._group, self._node, *action)
        body = msgspec.msgpack.encode(record)
        temporary = self.path / f"{name}.new"
        checksum = xxhash.xxh3_64_hexdigest(body).encode()
        descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | _BINARY, 0o600)
        with os.fdopen(descriptor, "wb") as out:
            out.write(b"%s%d %s\n" % (_MAGIC, STATE_VERSION, checksum))
            out.write(body)
            out.flush()
            os.fsync(out.fileno())
        temporary.replace(self.path / name)
        if sys.platform != "win32":
            directory = os.open(self.path, os.O_RDONLY)
            try:
                os.fsync(directory)
            finally:
                os.close(directory)

    def _read(self, name: str, kind: type[T]) -> T | None:
        file = self.path / name
        try:
            header, _, body = file.read_bytes().partition(b"\n")
        except FileNotFoundError:
            return None
        except OSError as error:
            raise InputError(f"{file}: {error.strerror}") from None
        version, _, checksum = header.removeprefix(_MAGIC).partition(b" ")
        if header.startswith(_MAGIC) and version.isdigit() and version != b"%d" % STATE_VERSION:
            raise InputError(
                f"{file}: the state has version {version[:9].decode()}; "
                f"this release reads {STATE_VERSION}"
            )
        try:
            if not header.startswith(_MAGIC) or not version.isdigit():
                raise ValueError("its header is wrong")
            if checksum != xxhash.xxh3_64_hexdigest(body).encode():
                raise ValueError("its checksum is wrong")
            record = msgspec.msgpack.decode(body, type=kind)
        except (ValueError, msgspec.DecodeError) as error:
            raise InputError(
                f"{file}: the state is damaged ({error}). The file is kept as it is: "
                "restore it, or move it away to start without it"
            ) from None
        if (record.group, record.node) != (self._group, self._node):
            raise InputError(
                f"{file}: this is the state of node {record.node!r} in group {record.group!r}"
            )
        return record


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
