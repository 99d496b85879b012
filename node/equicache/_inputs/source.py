"""Bytes and text out of files as people store them: compressed, zipped, in any usual encoding."""

import bz2
import codecs
import contextlib
import gzip
import logging
import lzma
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import IO, Any

from equicache._model.errors import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

log = logging.getLogger("equicache")

BLOCK_BYTES = 2**16
MAX_LINE_CHARS = 2**20
MAX_DOCUMENT_BYTES = 2**26  # for files that are read whole: scenarios, topologies, contacts
_ARCHIVE_ERRORS = (EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError, zipfile.BadZipFile)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Source:
    """A file, or standard input where `path` is None. `label` names it in messages."""

    path: Path | None
    label: str
    earlier: tuple["Source", ...] = ()  # a log's rotated files, the oldest first

    @classmethod
    def of(cls, name: str | Path) -> "Source":
        return cls(None, "standard input") if str(name) == "-" else cls(Path(name), str(name))

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self.label}{'' if line is None else f', line {line}'}: {cause}")

    def chunks(self) -> Iterator[bytes]:
        """Yield the decompressed content; only the last chunk is shorter than BLOCK_BYTES."""
        try:
            with contextlib.ExitStack() as stack:
                raw = (
                    sys.stdin.buffer
                    if self.path is None
                    else stack.enter_context(self.path.open("rb"))
                )
                stream = self._unpack(_Peeked(raw), stack)
                while chunk := stream.read(BLOCK_BYTES):
                    yield chunk
        except (*_ARCHIVE_ERRORS, OSError) as error:
            reason = getattr(error, "strerror", None)
            raise self.error(reason or f"the archive is truncated or damaged ({error})") from None

    def _unpack(self, raw: Any, stack: contextlib.ExitStack) -> Any:
        """Recognise an archive by its magic number, and return a stream of its content."""
        head = raw.head
        if head.startswith(b"\x1f\x8b"):
            return gzip.GzipFile(fileobj=raw, mode="rb")
        if head.startswith(b"BZh") and head[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
            return bz2.BZ2File(raw)
        if head.startswith(b"\xfd7zXZ\0"):
            return lzma.LZMAFile(raw)
        # A zstd file may also begin with a skippable frame.
        if head.startswith(b"\x28\xb5\x2f\xfd") or head[1:4] == b"\x2a\x4d\x18":
            return zstd.ZstdFile(raw)
        if not head.startswith((b"PK\3\4", b"PK\5\6")):
            return raw
        seekable: IO[bytes] = raw.stream
        if not seekable.seekable():
            seekable = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(raw, seekable)
        archive = stack.enter_context(zipfile.ZipFile(seekable))
        files = [
            n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX/")
        ]
        if "[Content_Types].xml" in files or "mimetype" in files:
            raise self.error("this is a spreadsheet or office document: save it as CSV")
        if len(files) != 1:
            raise self.error(f"a zip must hold one file, and this holds {len(files)}")
        try:
            return stack.enter_context(archive.open(files[0]))
        except (RuntimeError, NotImplementedError) as error:
            raise self.error(f"the zip cannot be opened ({error})") from None

    def blocks(
        self,
        chunks: Iterator[bytes],
        encoding: str | None,
        longest: int = MAX_LINE_CHARS,
        *,
        whole_lines: bool = True,
    ) -> Iterator[tuple[int, str]]:
        """Yield runs of whole lines that end in LF, each with the number of its first line.

        Without `whole_lines`, a run may end anywhere, and lines may be of any length.
        """
        head = next(chunks, b"")
        encoding = encoding or wide_encoding(head)
        try:
            factory = codecs.getincrementaldecoder(encoding or "utf-8")
            # This fails for a codec that does not decode to text, such as base64.
            b"\0\0\0\0".decode(encoding or "utf-8", "replace")
        except (LookupError, ValueError):
            raise self.error(f"{encoding!r} is not a known text encoding") from None
        decoder = factory("strict" if encoding else "surrogateescape")
        line = 1
        rest = ""  # the unfinished last line of the chunk before
        warned = False
        for chunk in chain([head], chunks, [b""]):
            try:
                text = rest + decoder.decode(chunk, final=not chunk)
            except UnicodeError:
                raise self.error(f"this line or a later one is not {encoding}", line) from None
            pending = "\r" if chunk and text.endswith("\r") else ""  # It may be half of a CRLF.
            if "\r" in text:
                text = text.removesuffix(pending).replace("\r\n", "\n").replace("\r", "\n")
            if not chunk:
                text = text.removesuffix("\x1a")  # the end-of-file mark of DOS
                if text:
                    text += "\n"
            end = text.rfind("\n") + 1 if whole_lines else len(text)
            text, rest = text[:end], text[end:] + pending
            if max(len(rest), text.find("\n")) > longest:
                raise self.error(f"the line is longer than {longest:,} characters", line)
            if not text.isascii():
                text = text.removeprefix("\ufeff").replace("\n\ufeff", "\n")
                stray = _STRAY.search(text)
                if stray and not warned:
                    warned = True
                    log.warning(
                        "%s, line %d: not UTF-8, so read as Windows-1252; --encoding names another",
                        self.label,
                        line + text.count("\n", 0, stray.start()),
                    )
                if stray:
                    text = text.translate(_WINDOWS_1252)
            if text:
                yield line, text
                line += text.count("\n")

    def text(self, limit: int = MAX_DOCUMENT_BYTES, encoding: str | None = None) -> str:
        """Read a document whole. Its lines may be of any length."""
        content = bytearray()
        for chunk in self.chunks():
            content += chunk
            if len(content) > limit:
                raise self.error(f"the file is larger than {limit:,} bytes")
        return "".join(text for _, text in self.blocks(iter([bytes(content)]), encoding, limit))


def wide_encoding(head: bytes) -> str | None:
    """Recognise UTF-16 or UTF-32 by its byte order mark, or UTF-16 by its alternating NULs."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:32:2], head[1:32:2]
    if odd and not any(odd) and all(even):
        return "utf-16-le"
    return "utf-16-be" if odd and not any(even) and all(odd) else None


_STRAY = re.compile("[\udc80-\udcff]")  # how the decoder marks a byte that is not UTF-8
_WINDOWS_1252 = {
    0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)
}


class _Peeked:
    """A stream whose first bytes have been looked at; it need not be seekable."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream = stream
        self.head = stream.read(16)

    def read(self, size: int = -1) -> bytes:
        taken = self.head if size < 0 else self.head[:size]
        self.head = self.head[len(taken) :]
        return taken + self.stream.read(size if size < 0 else size - len(taken))
