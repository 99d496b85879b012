"""Demand that a Python program holds: rows, columns, or a matrix of rates.

Rows and columns go through the readers of files, so the same rules hold for them.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from equicache._inputs.source import Source
from equicache._inputs.traces.batch import DEMAND_FIELDS, Batch
from equicache._model.arrays import Floats
from equicache._model.cells import to_cell
from equicache._model.demand import MAX_VALUE, Demand, numbered
from equicache._model.errors import InputError

_LABEL = "demand"
_COLUMNS = ("node", "client", "object", "size", *DEMAND_FIELDS)
_BY_POSITION = ("node", "object", "rate", "size", "weight")
_BATCH_ROWS = 2**14
_SHAPES = "rows, a mapping of columns, or a numpy matrix of rates"


@dataclass(frozen=True, eq=False)
class MemorySource(Source):
    """Demand from a Python caller, in place of a file.

    Either `columns` or `rates` is filled. Both are copies, which the caller cannot change.
    """

    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    rates: Floats | None = None  # a row per node, a column per object

    def error(self, cause: str, line: int | None = None) -> InputError:
        return _error(cause, line)

    def batches(self) -> Iterator[Batch]:
        rows = range(1, len(self.columns["object"]) + 1)
        for start in range(0, len(rows), _BATCH_ROWS):
            part = slice(start, start + _BATCH_ROWS)
            columns = {name: cells[part] for name, cells in self.columns.items()}
            yield Batch(columns, rows[part], label=self.label)

    def by_node(self, nodes: Sequence[str]) -> dict[str, Demand]:
        assert self.rates is not None
        count, objects = self.rates.shape
        if count != len(nodes):
            raise _error(f"the matrix has {count} rows of rates, and there are {len(nodes)} nodes")
        return {n: Demand(numbered(objects), row) for n, row in zip(nodes, self.rates, strict=True)}


def from_memory(demand: Any) -> MemorySource:
    if isinstance(demand, np.ndarray) and demand.ndim == 2 and demand.dtype.kind in "iuf":
        return MemorySource(None, _LABEL, rates=_checked_rates(demand))
    if not _has_values(demand):
        raise _error(f"must be {_SHAPES}, not {type(demand).__name__}")
    given: Any = demand
    if hasattr(given, "keys"):  # A data frame has `keys` too, but is not a Mapping.
        columns = {name: given[name] for name in given.keys()}  # noqa: SIM118
    elif record := getattr(getattr(given, "dtype", None), "names", None):
        columns = {name: given[name] for name in record}
    else:
        columns = _transposed(given)
    for name, values in columns.items():
        if name not in _COLUMNS:
            raise _error(f"unknown column {name!r}; the columns are {', '.join(_COLUMNS)}")
        if not _has_values(values) or isinstance(values, Mapping) or not isinstance(values, Sized):
            raise _error(f"the column {name!r} must have a value for each row")
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"{name} {len(values):,}" for name, values in columns.items())
        raise _error(f"the columns differ in length: {lengths}")
    if "object" not in columns or not len(columns["object"]):
        raise _error("there are no rows with an object")
    if "rate" not in columns and (priced := columns.keys() & DEMAND_FIELDS):
        raise _error(f"the column {min(priced)!r} needs the column 'rate'")
    for number, name in enumerate(columns["object"], 1):
        if isinstance(name, float | np.floating) and name % 1 > 0:
            cause = f"{name} is no name for an object; a matrix of rates has two dimensions"
            raise _error(cause, number)
    cells = {name: [*map(_text, values)] for name, values in columns.items()}
    if "rate" in cells:  # The reader of demand tables unescapes names, so escape them first.
        for name in cells.keys() & {"node", "object"}:
            cells[name] = [*map(to_cell, cells[name])]
    return MemorySource(None, _LABEL, columns=cells)


def _has_values(given: object) -> bool:
    single = isinstance(given, str | bytes) or getattr(given, "ndim", 1) == 0
    return isinstance(given, Iterable) and not single


def _transposed(rows: Iterable[Any]) -> dict[str, list[object]]:
    columns: dict[str, list[object]] = {}
    for number, row in enumerate(rows, 1):
        if not _has_values(row):
            row = {"object": row}
        elif hasattr(row, "_asdict"):  # a named tuple
            row = row._asdict()
        elif not isinstance(row, Mapping):
            values = list(row)
            if not 2 <= len(values) <= len(_BY_POSITION):
                raise _error(f"a row has the first two or more of {_BY_POSITION}", number)
            row = dict(zip(_BY_POSITION, values, strict=False))
        for name in [name for name in row if name not in columns]:
            columns[name] = [None] * (number - 1)
        for name, values in columns.items():
            values.append(row.get(name))
    return columns


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if value is None or (isinstance(value, float | np.floating) and np.isnan(value)):
        return ""
    return str(value).encode(errors="replace").decode()  # A lone surrogate cannot be sent.


def _checked_rates(matrix: Any) -> Floats:
    rates = np.array(matrix, dtype=np.float64)
    if not rates.size:
        raise _error("the matrix is empty")
    for row, column in np.argwhere(~((rates >= 0) & (rates <= MAX_VALUE)))[:1]:
        cause = f"the rate of object {column + 1} must be from 0 to {MAX_VALUE:g}"
        raise _error(f"{cause}, and is {rates[row, column]:g}", row + 1)
    return rates


def _error(cause: str, row: int | None = None) -> InputError:
    return InputError(f"{_LABEL}{'' if row is None else f', row {row}'}: {cause}")
