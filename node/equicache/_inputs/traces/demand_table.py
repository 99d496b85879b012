"""Demand tables, read and written. Unlike a log, a table with one bad row is refused."""

import csv
import math
from collections.abc import Iterable, Mapping
from typing import TextIO

import numpy as np

from equicache._inputs import numbers
from equicache._inputs.source import Source
from equicache._inputs.traces.batch import Batch
from equicache._inputs.traces.requests import check_node
from equicache._model.cells import from_cell, to_cell
from equicache._model.demand import MAX_OBJECT_CHARS, MAX_OBJECTS, UNKNOWN_SIZE, Demand
from equicache._model.rules import Costs

_COSTS = ("local", "remote", "origin")
_DEFAULTS = {"size": UNKNOWN_SIZE, "weight": 1.0, **dict.fromkeys(_COSTS, math.nan)}
UNNAMED = ""  # the node of a table that has no node column


def read_demand_table(
    source: Source, batches: Iterable[Batch], costs: Costs | None
) -> tuple[dict[str, Demand], dict[str, int]]:
    """Return each node's demand, and the line at which each node first appears."""
    tables: dict[str, dict[str, list[float]]] = {}
    first_lines: dict[str, int] = {}
    sizes: dict[str, float] = {}
    fields: set[str] = set()
    for batch in batches:
        if batch.broken:
            line, cause = batch.broken[0]
            raise source.error(cause, line)
        fields = set(batch.columns)
        for line, *cells in zip(batch.lines, *batch.columns.values(), strict=True):
            row = dict(zip(batch.columns, map(str.strip, cells), strict=True))
            if not any(row.values()):
                continue
            node, name = from_cell(row.get("node", UNNAMED)), from_cell(row["object"])
            if "node" in row and node not in first_lines:
                first_lines[node] = line
                check_node(source, node, line, len(first_lines))
            try:
                if not name or len(name) > MAX_OBJECT_CHARS:
                    raise ValueError(f"an object needs 1 to {MAX_OBJECT_CHARS:,} characters")
                rate, size, *settings = _values(row, batch.semicolons, costs)
                sizes[name] = max(size, sizes.get(name, UNKNOWN_SIZE))
                if len(sizes) > MAX_OBJECTS:
                    raise ValueError(f"more than {MAX_OBJECTS:,} distinct objects")
                known = tables.setdefault(node, {}).setdefault(name, [0.0, *settings])
                if known[1:] != settings:
                    raise ValueError(f"{name!r} is listed again with another weight or cost")
                known[0] += rate
            except ValueError as error:
                raise source.error(str(error), line) from None
    if not tables:
        raise source.error("the demand table is empty")
    demands = {}
    for node, table in tables.items():
        rates, weights, *own = np.array(list(table.values())).T.copy()
        demands[node] = Demand(
            list(table),
            rates,
            np.array([sizes[name] for name in table], dtype=np.int64) if "size" in fields else None,
            weights if "weight" in fields else None,
            None if np.isnan(own).all() else np.array(own),
        )
    return demands, first_lines


def _values(row: Mapping[str, str], semicolons: bool, costs: Costs | None) -> list[float]:
    values = []
    for field in ("rate", *_DEFAULTS):
        try:
            is_unknown = field == "size" and row.get(field) == str(UNKNOWN_SIZE)
            if field == "rate" or (row.get(field) and not is_unknown):
                values.append(
                    numbers.amount(row[field], semicolons=semicolons, whole=field == "size")
                )
            else:
                values.append(_DEFAULTS[field])
        except ValueError as error:
            raise ValueError(f"the {field} {error}") from None
    own = values[3:]
    if costs is not None:
        own = [getattr(costs, f) if math.isnan(v) else v for f, v in zip(_COSTS, own, strict=True)]
    given = [value for value in own if not math.isnan(value)]
    if given != sorted(given):
        shown = ", ".join(f"{value:g}" for value in given)
        raise ValueError(f"the costs must keep local <= remote <= origin, and are {shown}")
    return values


def write_demand_table(demands: Mapping[str, Demand], out: TextIO) -> None:
    """Write each node's rows by falling rate, in a form that reads back the same."""
    weights = any(demand.weight is not None for demand in demands.values())
    costs = any(demand.costs is not None for demand in demands.values())
    writer = csv.writer(out, lineterminator="\n")
    header = ["node", "object", "rate", "size"]
    if weights:
        header.append("weight")
    if costs:
        header += _COSTS
    writer.writerow(header)
    for node, demand in demands.items():
        order = np.argsort(-demand.rate, kind="stable")
        columns = [demand.rate, np.where(demand.sizes() < 0, np.nan, demand.sizes())]
        if weights:
            columns.append(np.ones(len(demand)) if demand.weight is None else demand.weight)
        if costs:
            columns += list(
                np.full((3, len(demand)), np.nan) if demand.costs is None else demand.costs
            )
        cells = []
        for column in columns:
            distinct, index = np.unique(column[order], return_inverse=True)
            cells.append(np.array([*map(_number, distinct.tolist())], dtype=object)[index].tolist())
        names = map(to_cell, demand.named(order))
        writer.writerows(zip([to_cell(node)] * len(order), names, *cells, strict=True))


def _number(value: float) -> str:
    if math.isnan(value):
        return ""
    return str(int(value)) if value.is_integer() else repr(value)
