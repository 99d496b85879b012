"""A cache entry as a row of the index."""

import zlib

import msgspec
import xxhash
from msgspec import Struct
from msgspec.structs import replace

from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey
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
    """The part of an entry that has no column of its own."""

    head: Head
    checksums: list[int]
    unverified: bool


def mark_soft_purged(head: Head) -> Head:
    """Return the head with which a soft-purged entry is saved. The format has no flag for that."""
    return replace(head, lifetime=0.0, shareable=False)


def is_marked(head: Head) -> bool:
    return not head.shareable


def pack(origin: str, entry: CacheEntry) -> tuple[bytes, bytes]:
    """Return a row's checksum and description."""
    data = msgspec.msgpack.encode(_Description(entry.head, entry.checksums, entry.unverified))
    deflater = zlib.compressobj(wbits=_WINDOW_BITS, memLevel=4, zdict=_COMMON)
    description = deflater.compress(data) + deflater.flush()
    return _checksum(origin, entry.key.name, entry.file, description, entry.body), description


def unpack(origin: str, row: tuple[object, ...]) -> CacheEntry:
    """Read `id, target, file, checksum, description, body`. Raises DamageError."""
    match row:  # In a damaged row, any column can have any type.
        case (
            int(id_),
            str(name),
            str() | None as file,
            checksum,
            bytes(description),
            bytes() | None as body,
        ) if checksum == _checksum(origin, name, file, description, body):
            data = zlib.decompressobj(_WINDOW_BITS, _COMMON).decompress(description)
            own = msgspec.msgpack.decode(data, type=_Description)
            return CacheEntry(
                key=CacheKey.from_name(name),
                head=own.head,
                body=body,
                file=file,
                checksums=own.checksums,
                unverified=own.unverified,
                soft_purged=is_marked(own.head),
                id=id_,
            )
    raise DamageError("its row is damaged")


def _checksum(origin: str, name: str, file: str | None, data: bytes, body: bytes | None) -> bytes:
    digest = xxhash.xxh3_64(f"{origin}\n{name}\n{file}\n".encode() + data)
    digest.update(body or b"")
    return digest.digest()
