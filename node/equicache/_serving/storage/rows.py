"""One stored response, and its row in the index."""

import zlib
from dataclasses import dataclass

import msgspec
import xxhash
from msgspec import Struct

from equicache._serving.http.head import Head
from equicache._serving.storage.body_file import DamageError

SMALL_BODY = 2**16  # Up to this size a body is in its row, and above it in a file.
# Descriptions are deflated against this text, which halves a typical one. It is part of the format.
_COMMON = (
    b"Accept-RangesbytesAccess-Control-Allow-OriginContent-EncodinggzipContent-LanguageExpires"
    b"X-Content-Type-OptionsnosniffStrict-Transport-SecurityVaryAccept-Encodingaccept-encoding"
    b"application/octet-streamapplication/javascriptapplication/jsonimage/pngimage/jpegtext/css"
    b"text/plaintext/html; charset=utf-8Mon, Tue, Wed, Thu, Fri, Sat, Sun, Jan Feb Mar Apr May "
    b"Jun Jul Aug Sep Oct Nov Dec 20immutablenginxApache\x92\xa4ETag\x92\xadLast-Modified"
    b"\x92\xacContent-Type\x93\x87\xa6status\xcc\xc8\xa7headers\x92\xa6Server\x92\xa4Date\xbd"
    b" GMT\x92\xadCache-Controlpublic, max-age=\xa6length\xa4born\xcb\x41\xa8lifetime"
    b"\xa4vary\x90\xa9shareable\xc3\x90\xc2"
)
_WINDOW_BITS = -11  # raw deflate; a small window makes each call cheap


class _Description(Struct, array_like=True):
    head: Head
    checksums: list[int]
    secondhand: bool


@dataclass(slots=True, eq=False)
class Stored:
    target: str
    head: Head
    body: bytes | None  # if it is small
    file: str | None  # otherwise, with a checksum for each block
    checksums: list[int]
    secondhand: bool  # It may have come from a peer.
    id: int = 0  # of its row; a later one is greater
    doubted: bool = False  # An invalidation may have been missed, so it must be validated.
    reply: tuple[int, bytes] | None = None  # a plain hit, and the age that it states

    @property
    def size(self) -> int:
        return self.head.length or 0

    @property
    def expires(self) -> float:
        return 0.0 if self.doubted else self.head.expires

    def replaces(self, other: "Stored") -> bool:
        """Whether the two cannot be variants side by side."""
        own, theirs = self.head.vary, other.head.vary
        return own == theirs or [name for name, _ in own] != [name for name, _ in theirs]


def pack(origin: str, stored: Stored) -> tuple[bytes, bytes]:
    """Return a row's checksum and description."""
    data = msgspec.msgpack.encode(_Description(stored.head, stored.checksums, stored.secondhand))
    deflater = zlib.compressobj(wbits=_WINDOW_BITS, memLevel=4, zdict=_COMMON)
    description = deflater.compress(data) + deflater.flush()
    return _checksum(origin, stored.target, stored.file, description, stored.body), description


def unpack(origin: str, row: tuple[object, ...]) -> Stored:
    """From `id, target, file, checksum, description, body`. Raises DamageError."""
    match row:
        case (
            int(id_),
            str(target),
            str() | None as file,
            checksum,
            bytes(data),
            bytes() | None as body,
        ):
            if checksum == _checksum(origin, target, file, data, body):
                data = zlib.decompressobj(_WINDOW_BITS, _COMMON).decompress(data)
                own = msgspec.msgpack.decode(data, type=_Description)
                return Stored(target, own.head, body, file, own.checksums, own.secondhand, id_)
    raise DamageError("its row is damaged")


def _checksum(origin: str, target: str, file: str | None, data: bytes, body: bytes | None) -> bytes:
    digest = xxhash.xxh3_64(f"{origin}\n{target}\n{file}\n".encode() + data)
    digest.update(body or b"")
    return digest.digest()
