"""Parquet files, through the optional pyarrow. Messages count their rows as lines."""

import contextlib
import tempfile
from collections.abc import Iterator
from itertools import chain
from typing import IO, Any

from equicache._inputs.source import Source
from equicache._inputs.traces import detect, guess
from equicache._inputs.traces.batch import Batch, Found, ReadOptions, Remedy
from equicache._inputs.traces.log_format import LogFormat
from equicache._inputs.traces.names import envelope_of
from equicache._inputs.traces.wrappers import is_log_line
from equicache._model.cells import to_cell

_MAGIC = b"PAR1\x15"  # with the first byte of the Thrift structure that always follows
_BATCH_ROWS = 2**14
_BUFFER_BYTES = 2**20  # for each column; without it, pyarrow reads a whole row group's part

Columns = dict[str, list[str]]


def is_parquet(head: bytes) -> bool:
    return head.startswith(_MAGIC)


def read_parquet(source: Source, chunks: Iterator[bytes], options: ReadOptions) -> Found | None:
    try:
        import pyarrow.parquet  # noqa: F401
    except ImportError:
        raise source.error(
            "this is a Parquet file: install the extra with pip install 'equicache[parquet]', "
            "or save it as CSV"
        ) from None
    wanted: list[str] = []  # the columns to convert; all of them while this is empty
    blocks = _blocks(source, chunks, wanted)
    if (first := next(blocks, None)) is None:
        return None
    blocks = chain([first], blocks)
    header = list(first)
    sample = {name: cells[: detect.SAMPLE_LINES] for name, cells in first.items()}
    try:
        taken = guess.assign(header, sample, options, kind="table", envelope=envelope_of(header))
    except ValueError as error:
        raise source.error(str(error)) from None
    has_target = bool(taken.keys() & {"object", "request"})
    is_line = is_log_line if options.log_format is None else LogFormat(options.log_format).matches
    whole_lines = [name for name in header if any(map(is_line, sample[name]))]
    if has_target and not options.log_format:
        use_columns = options.columns or guess.outweigh_log_lines(header, taken)
        whole_lines = [
            n for n in whole_lines if not use_columns and detect.are_log_lines(sample[n])
        ]
    if options.log_format or whole_lines:
        wanted.append(name := (whole_lines or header)[0])
        lines = (zip(rows, block[name], strict=True) for rows, block in _numbered(blocks))
        found = detect.from_lines(source, lines, options)
        return found and found._replace(description=f"Parquet, with {found.description}")
    if not has_target:
        raise source.error(
            f"no column holds the object: name it with --column object=NAME, from {header[:30]}"
        )
    wanted += {header[at] for at in taken.values()}
    batches = (
        Batch({field: _cells(field, block[header[at]], taken) for field, at in taken.items()}, rows)
        for rows, block in _numbered(blocks)
    )
    return Found(f"Parquet: {guess.describe(header, taken)}", batches, Remedy.COLUMN)


def _cells(field: str, cells: list[str], taken: dict[str, int]) -> list[str]:
    """The reader of demand tables unescapes names, as a spreadsheet needs. So escape them first."""
    return [*map(to_cell, cells)] if "rate" in taken and field in ("node", "object") else cells


def _numbered(blocks: Iterator[Columns]) -> Iterator[tuple[range, Columns]]:
    first = 1
    for block in blocks:
        rows = range(first, first + len(next(iter(block.values()))))
        yield rows, block
        first = rows.stop


def _blocks(source: Source, chunks: Iterator[bytes], wanted: list[str]) -> Iterator[Columns]:
    """Yield the rows as text, some at a time. A nested column's name has dots."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with _seekable(source, chunks) as file:
            reader = pq.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
            for group in range(reader.num_row_groups):
                needed = [
                    top
                    for top in reader.schema_arrow.names
                    if not wanted or any(f"{name}.".startswith(f"{top}.") for name in wanted)
                ]
                for batch in reader.iter_batches(_BATCH_ROWS, [group], needed, use_threads=False):
                    table = pa.Table.from_batches([batch])
                    while any(pa.types.is_struct(field.type) for field in table.schema):
                        table = table.flatten()
                    columns = zip(table.column_names, table.columns, strict=True)
                    if block := {n: _text(c) for n, c in columns if n in wanted or not wanted}:
                        yield block
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise source.error(f"the Parquet file is truncated or damaged ({error})") from None


def _text(column: Any) -> list[str]:
    import pyarrow as pa

    try:
        cells: list[str] = column.cast(pa.large_string()).fill_null("").to_pylist()
    except pa.ArrowException:  # lists, maps, and bytes that are not UTF-8
        cells = [cell.hex() if isinstance(cell, bytes) else "" for cell in column.to_pylist()]
    if pa.types.is_floating(column.type):  # A data frame has NaN where a value is missing.
        return ["" if cell == "nan" else cell for cell in cells]
    return cells


@contextlib.contextmanager
def _seekable(source: Source, chunks: Iterator[bytes]) -> Iterator[IO[bytes]]:
    """Parquet's index is at its end, so a pipe or a compressed file is copied first."""
    if source.path is not None and source.path.is_file():
        with source.path.open("rb") as file:
            if is_parquet(file.read(len(_MAGIC))):
                yield file
                return
    with tempfile.TemporaryFile() as copy:
        copy.writelines(chunks)
        yield copy
