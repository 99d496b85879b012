"""A large response in one file: the body, a description, and a footer that makes it valid.

The file's name is random, so no target ever becomes a path. The footer is written last, and every
block has a checksum, so a crash or a bad disk can lose an object but never change one.
"""

import contextlib
import os
import secrets
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import msgspec
import xxhash
from msgspec import Struct
from msgspec.structs import replace

from equicache._model.errors import InputError
from equicache._serving.http.head import Head

STORE_VERSION = 2
_FILE_VERSION = 1
BLOCK = 2**18
SUFFIX = ".object"
# The version, the length of the description, and its checksum seeded by the version.
_FOOTER = struct.Struct("<IIQ")
_MAX_DESCRIPTION = 2**26


class DamageError(OSError):
    """The bytes on the disk are proven wrong. Any other OSError may be temporary."""


class Description(Struct, frozen=True):
    """What follows the body, so that its row can be made again. It is stored by field name."""

    origin: str
    target: str  # the object's name
    head: Head
    checksums: list[int]


class BodyWriter:
    """Writes one body file. It can be read meanwhile, and even after the file was deleted."""

    def __init__(self, directory: Path) -> None:
        self.path = directory / f"{secrets.token_hex(12)}{SUFFIX}"
        self.size = 0
        self._file = self.path.open("x+b", buffering=0)
        self._checksums: list[int] = []
        self._block = xxhash.xxh3_64()

    def write(self, chunk: bytes) -> None:
        self._file.seek(self.size)
        _write_all(self._file, chunk)
        rest = memoryview(chunk)
        while rest:
            part = rest[: BLOCK - self.size % BLOCK]
            self._block.update(part)
            self.size += len(part)
            rest = rest[len(part) :]
            if self.size % BLOCK == 0:
                self._checksums.append(self._block.intdigest())
                self._block.reset()

    def read(self, offset: int) -> bytes:
        self._file.seek(offset)
        return self._file.read(min(BLOCK, self.size - offset))

    def seal(self, origin: str, name: str, head: Head) -> Description:
        """Append the description and the footer."""
        last = [self._block.intdigest()] if self.size % BLOCK else []
        description = Description(
            origin, name, replace(head, length=self.size), self._checksums + last
        )
        data = msgspec.msgpack.encode(description)
        self._file.seek(self.size)
        _write_all(self._file, data + footer(data, _FILE_VERSION))
        return description

    def close(self) -> None:
        self._file.close()


def footer(description: bytes, version: int) -> bytes:
    return _FOOTER.pack(version, len(description), xxhash.xxh3_64_intdigest(description, version))


def too_new(path: Path, version: int) -> InputError:
    return InputError(
        f"{path}: the store has version {version}; this release reads {STORE_VERSION}"
    )


def read_description(path: Path) -> Description:
    with path.open("rb") as file:
        end = file.seek(0, os.SEEK_END) - _FOOTER.size
        if end < 0:
            raise DamageError("it has no footer")
        file.seek(end)
        version, length, checksum = _FOOTER.unpack(file.read(_FOOTER.size))
        if length > min(end, _MAX_DESCRIPTION):
            raise DamageError("its footer is wrong")
        file.seek(end - length)
        data = file.read(length)
    if xxhash.xxh3_64_intdigest(data, version) != checksum:
        raise DamageError("its description is damaged")
    if version != _FILE_VERSION:
        raise too_new(path, version)
    description = msgspec.msgpack.decode(data, type=Description)
    if description.head.length != end - length:
        raise DamageError("its length is wrong")
    return description


def read_blocks(
    file: BinaryIO, length: int, checksums: list[int], start: int, end: int
) -> Iterator[bytes]:
    """Yield the bytes from `start` to `end`, each block only after checking it."""
    file.seek(start - start % BLOCK)
    for number in range(start // BLOCK, (end + BLOCK - 1) // BLOCK):
        first = number * BLOCK
        block = file.read(min(BLOCK, length - first))
        if xxhash.xxh3_64_intdigest(block) != checksums[number]:
            raise DamageError(f"block {number} is damaged")
        yield block[max(0, start - first) : end - first]


def delete(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _write_all(file: BinaryIO, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]
