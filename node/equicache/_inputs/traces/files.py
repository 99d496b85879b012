"""From files to batches of rows: rotated logs, NULs, and limits on blank lines and comments."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

from equicache._inputs.source import Source, wide_encoding
from equicache._inputs.traces import detect
from equicache._inputs.traces.batch import Batch, Blocks, Found, ReadOptions, Remedy, resolve
from equicache._inputs.traces.memory import MemorySource
from equicache._inputs.traces.oracle import is_oracle, read_oracle
from equicache._inputs.traces.parquet import is_parquet, read_parquet
from equicache._inputs.traces.wrappers import json_elements

log = logging.getLogger("equicache")

MAX_NULS = 2**32
# The limit on blank lines and comments in a file. Each row raises it by the amounts below.
MAX_IDLE_LINES, MAX_IDLE_CHARS = 4_000_000, 2**28
_LINES_PER_ROW, _CHARS_PER_ROW = 100, 2**20
_PACKED = re.compile(r"\.(gz|zst|bz2|xz|zip)$", re.IGNORECASE)
_DATE = r"[-._]\d{4}-?\d\d-?\d\d(?:[-_T]?\d[\d.-]*)?"
_ROTATED = re.compile(rf"(.+?)(?:({_DATE})(\.[a-z]+)?|\.(\d{{1,7}})|\.(old))")
_JSON_DOCUMENT = re.compile(r"\ufeff?\s*(?:\[\s*[{\]]|\{[ \t]*\r?\n)")
_TAR_MAGIC = (b"ustar\x0000", b"ustar  \0")  # at byte 257: of POSIX, and of GNU
_PADDING = re.compile(b"\0{16,}")


def join_rotated(sources: Sequence[Source]) -> list[Source]:
    """Make one source of a log and those of its rotated files that are given with it."""
    plain = {
        s.path.with_name(_PACKED.sub("", s.path.name)): s for s in sources if s.path and s.path.name
    }
    older: dict[Source, list[tuple[tuple[int, str], Source]]] = {}
    for path, source in plain.items():
        if match := _ROTATED.fullmatch(path.name):
            stem, date, ending, number, _ = match.groups()
            if (current := plain.get(path.with_name(stem + (ending or "")))) is not None:
                age = (-int(number or 0), re.sub(r"\D", "", date or ""))
                older.setdefault(current, []).append((age, source))
    joined = {source for parts in older.values() for _, source in parts} - older.keys()
    return [
        replace(
            source,
            earlier=tuple(
                s for _, s in sorted(older.get(source, []), key=lambda p: p[0]) if s in joined
            ),
        )
        if source in older
        else source
        for source in sources
        if source not in joined
    ]


def read_batches(source: Source, options: ReadOptions, *, quietly: bool = False) -> Iterator[Batch]:
    """Yield at least one batch. Unless `quietly`, say how each file is understood."""
    if isinstance(source, MemorySource):
        yield from source.batches()
        return
    parts = (*source.earlier, source)
    level = logging.DEBUG if quietly else logging.INFO
    empty = True
    if source.earlier:
        log.log(
            level,
            "%s: one rotated log, read from the oldest: %s",
            source.label,
            ", ".join(p.label for p in parts),
        )
    for part in parts:
        idle_limit = _IdleLimit(part)
        found = _open(part, options, idle_limit)
        if found is None:
            log.log(
                level if source.earlier else logging.DEBUG,
                "%s: skipped, as it is empty",
                part.label,
            )
            continue
        log.log(level, "%s: read as %s", part.label, found.description)
        for batch in found.batches:
            idle_limit.rows += len(batch.lines) + len(batch.broken) + batch.other
            batch.label, batch.remedy = part.label, found.remedy
            empty = False
            yield resolve(batch, options.ignored)
    if empty:
        raise source.error("the file is empty")


class _IdleLimit:
    """Refuses a file that has too many blank lines and comments for its number of rows."""

    def __init__(self, source: Source) -> None:
        self._source, self.rows = source, 0

    def watch(self, blocks: Blocks) -> Blocks:
        chars = 0
        for line, text in blocks:
            chars += len(text)
            if (
                line > MAX_IDLE_LINES + _LINES_PER_ROW * self.rows
                or chars > MAX_IDLE_CHARS + _CHARS_PER_ROW * self.rows
            ):
                limits = f"{MAX_IDLE_LINES:,} lines or {MAX_IDLE_CHARS:,} characters"
                raise self._source.error(
                    f"blank lines and comments pass the limit of {limits}", line
                )
            yield line, text


def _open(source: Source, options: ReadOptions, idle_limit: _IdleLimit) -> Found | None:
    chunks = source.chunks()
    head = next(chunks, b"")
    chunks = chain([head], chunks)
    if head[257:].startswith(_TAR_MAGIC):
        raise source.error(
            "this is a tar archive: unpack it, or pipe its files in with tar -xOf FILE | "
            "equicache COMMAND -"
        )
    if is_parquet(head):
        return read_parquet(source, chunks, options)
    if is_oracle(source, head):
        if options.columns or options.log_format:
            raise source.error(
                "this is an oracleGeneral trace, with a fixed layout: leave out --column and "
                "--log-format"
            )
        description = "an oracleGeneral trace: object, size"
        return Found(description, read_oracle(source, chunks), Remedy.NONE)
    encoding = options.encoding or wide_encoding(head)
    if encoding is None:
        if _PADDING.sub(b"", head.lstrip(b"\0")).count(b"\0", 0, 4096) > 3:
            raise source.error("this is a binary file, and not an oracleGeneral trace")
        chunks = _without_nuls(source, chunks)
    pieces = idle_limit.watch(
        source.blocks(chunks, options.encoding, whole_lines=_not_json(head, encoding))
    )
    if _not_json(head, encoding):
        return detect.from_blocks(source, pieces, options)
    return detect.from_lines(source, json_elements(source, pieces), options)


def _not_json(head: bytes, encoding: str | None) -> bool:
    """A JSON array or indented objects, unlike JSON lines, are not to be read by the line."""
    try:
        return not _JSON_DOCUMENT.match(head[:4096].decode(encoding or "utf-8", "replace"))
    except (LookupError, UnicodeError):
        return True  # `blocks` says what is wrong with the encoding.


def _without_nuls(source: Source, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """After `copytruncate` a server writes on at its old offset, and NULs fill the gap."""
    dropped = 0
    for chunk in chunks:
        kept = b"" if chunk == bytes(len(chunk)) else chunk.replace(b"\0", b"")  # for speed
        if (dropped := dropped + len(chunk) - len(kept)) > MAX_NULS:
            raise source.error(f"more than {MAX_NULS:,} NUL bytes, which is the limit")
        if kept:
            yield kept
