"""Turns batches of text into numbered requests, and keeps count of what was left out."""

import logging
import zlib
from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np

from equicache._inputs import numbers
from equicache._inputs.source import Source
from equicache._inputs.traces.addresses import client_of
from equicache._inputs.traces.batch import Batch
from equicache._inputs.traces.catalogue import BAD, Catalogue
from equicache._inputs.traces.doubts import Doubts
from equicache._model.arrays import Bools, Floats, Ints, where
from equicache._model.demand import MAX_OBJECT_CHARS, MAX_OBJECTS, MAX_SIZE, UNKNOWN_SIZE
from equicache._model.errors import InputError
from equicache._model.rules import MAX_NODES, name_problem

log = logging.getLogger("equicache")

_MAX_MEMO = 65_536
_EXAMPLES = 5
_DOUBTFUL_SHARE = 0.1  # With more unreadable rows, the layout may have been misjudged.
_GIVE_UP_AFTER = 100_000  # rows, if nine in ten of them were unreadable


class _Memo(dict[str, int]):
    """Converts each distinct cell once, so that a column is converted without a Python loop."""

    def __init__(self, convert: Callable[[str], int]) -> None:
        self._convert = convert

    def __missing__(self, cell: str) -> int:
        if len(self) >= _MAX_MEMO:
            self.clear()
        value = self[cell] = self._convert(cell.strip())
        return value

    def column(self, cells: Sequence[str]) -> Ints:
        return np.fromiter(map(self.__getitem__, cells), np.int64, len(cells))


def _status(cell: str) -> int:
    try:
        return cell != "-" and numbers.amount(cell.partition(" ")[0], whole=True) in (200, 206, 304)
    except ValueError:
        return BAD


class RequestReader:
    """Validates a trace's batches, and gives each request a node and an object number."""

    def __init__(
        self, source: Source, spread: Sequence[str], with_host: bool, objects: Catalogue
    ) -> None:
        """A trace that names no nodes is spread over `spread`."""
        self.source, self._with_host = source, with_host
        self._spread = spread
        self.named: dict[str, int] = {}  # the nodes that the trace names, each with its first line
        self._objects = objects
        self._nodes = _Memo(self._node)
        self._methods = _Memo(lambda cell: cell.upper() == "GET" if cell else BAD)
        self._statuses = _Memo(_status)
        self._sizes = _Memo(self._parse_size)
        self._hosts: set[str] = set()
        self._batch = Batch({}, ())
        self._counts = _Memo(self._parse_count)
        self.summed = False  # whether rows stand for several requests, and so are in no order
        self.counted = self._kept = self._rows = self._unreadable = 0
        self._examples_in = ""
        self._doubts = Doubts(len(spread))
        self._examples: list[tuple[int, str]] = []

    @property
    def nodes(self) -> Sequence[str]:
        return list(self.named) or self._spread

    def read(self, batch: Batch) -> tuple[Ints, Ints, Floats | None]:
        """Return the node and object of each row that counts, and how often if the rows say so."""
        self._batch, columns = batch, batch.columns
        if self.counted and batch.lines and bool(self.named) != ("node" in columns):
            raise InputError(
                f"{batch.label}, line {batch.lines[0]}: only some of the rows name a node"
            )
        self._rows += len(batch.lines) + len(batch.broken) + batch.other
        valid = np.ones(len(batch.lines), dtype=np.bool_)
        wanted = valid.copy()
        broken = list(batch.broken)
        values = {}
        converters = (("method", self._methods.column), ("status", self._statuses.column))
        for field, convert in (
            *converters,
            ("size", self._size_column),
            ("count", self._counts.column),
            ("node", self._nodes.column),
        ):
            if field in columns:
                values[field] = convert(columns[field])
                broken += self._faults(field, where(valid & (values[field] == BAD)))
                valid &= values[field] != BAD
        for field, _ in converters:
            if field in values:
                wanted &= values[field] == 1
        keep = valid & wanted & (values["count"] > 0 if "count" in values else True)

        objects = self._objects.numbers(self._targets(keep))
        if objects.min(initial=0) == BAD:
            lost = where(keep)[objects == BAD]
            broken += self._faults("object", lost)
            keep[lost], objects = False, objects[objects != BAD]
        if len(self._objects) > MAX_OBJECTS:
            cause = f"more than {MAX_OBJECTS:,} distinct objects, which is the limit"
            raise self.source.error(cause, batch.lines[-1])
        if "size" in values:
            self._objects.note_sizes(objects, values["size"][keep])

        times = values["count"][keep] if "count" in values else None
        self._kept += len(objects)
        self._doubts.note(objects, values["size"][keep] if "size" in values else None)
        if "node" in values:
            nodes = values["node"][keep]
        elif len(self._spread) == 1:
            nodes = np.zeros(len(objects), dtype=np.int64)
        elif "client" in columns:
            nodes = _hashed(columns["client"])[keep] % len(self._spread)
            self._doubts.note_spread(nodes, times)
        elif times is None:
            nodes = (self.counted + np.arange(len(objects))) % len(self._spread)
        else:
            nodes, objects, times = _dealt(objects, times, self.counted, len(self._spread))
        self.counted += len(objects) if times is None else sum(times.tolist())
        self.summed |= times is not None
        self._unreadable += len(broken)
        if not self._examples or self._examples_in == batch.label:
            self._examples = sorted(self._examples + broken)[:_EXAMPLES]
            self._examples_in = batch.label
        if self._rows > _GIVE_UP_AFTER and self._unreadable > 0.9 * self._rows:
            self.finish()
        return nodes, objects, None if times is None else times.astype(np.float64)

    def finish(self) -> None:
        """Refuse a trace that is mostly unreadable or has no request, and report on any other."""
        source = self.source
        left_out = self._rows - self._kept - self._unreadable
        text = (
            f"{self._rows:,} rows read: {self.counted:,} requests {self._objects.describe()}, "
            f"{left_out:,} left out, {self._unreadable:,} unreadable"
        )
        if self._examples:
            lines = ", ".join(str(line) for line, _ in self._examples)
            file = f" of {self._examples_in}" if source.earlier else ""
            text += f" (first at line {lines}{file}: {self._examples[0][1]})"
        remedy = self._batch.remedy
        if 2 * self._unreadable > self._rows:
            raise source.error(f"mostly unreadable: {text}.{remedy.advice()}")
        if not self.counted:
            advice = remedy.advice() if self._rows else ""
            raise source.error(f"the trace is empty of cacheable requests: {text}.{advice}")
        if self._unreadable > _DOUBTFUL_SHARE * self._rows:
            text += f".{remedy.advice()}"
        log.log(logging.WARNING if self._examples else logging.INFO, "%s: %s", source.label, text)
        for doubt in self._doubts.warnings(remedy):
            log.warning("%s: %s", source.label, doubt)
        if len(self._hosts) > 1:
            hosts = ", ".join(map(repr, sorted(self._hosts)[:3]))
            log.warning(
                "%s: requests are for several hosts (%s), and equal paths count as one object; "
                "--with-host keeps them apart",
                source.label,
                hosts,
            )

    def _targets(self, keep: Bools) -> Sequence[str]:
        columns = self._batch.columns
        targets, hosts = columns["object"], columns.get("host")
        if not keep.all():
            flags = keep.tolist()
            targets, hosts = list(compress(targets, flags)), hosts and list(compress(hosts, flags))
        if hosts and self._with_host:
            pairs = zip(map(str.strip, hosts), map(str.strip, targets), strict=True)
            return [host + target if target and host != "-" else target for host, target in pairs]
        if hosts and len(self._hosts) < 2:
            self._hosts |= {*map(str.strip, hosts)} - {"", "-"}
        return targets

    def _faults(self, field: str, rows: Ints) -> list[tuple[int, str]]:
        lines, cells = self._batch.lines, self._batch.columns[field]
        return [(lines[row], _fault(field, cells[row])) for row in rows.tolist()]

    def _size_column(self, cells: Sequence[str]) -> Ints:
        try:
            sizes = np.fromiter(map(int, cells), np.int64, len(cells))
        except (ValueError, OverflowError):
            return self._sizes.column(cells)
        return np.where((sizes < UNKNOWN_SIZE) | (sizes > MAX_SIZE), BAD, sizes)

    def _parse_size(self, cell: str) -> int:
        if cell in ("", "-1"):
            return UNKNOWN_SIZE
        return self._parse_count(cell)

    def _parse_count(self, cell: str) -> int:
        if cell in ("", "-"):
            return 0 if cell else 1
        try:
            return int(numbers.amount(cell, semicolons=self._batch.semicolons, whole=True))
        except ValueError:
            return BAD

    def _node(self, name: str) -> int:
        if not name:
            return BAD
        if name not in self.named:
            cells = [cell.strip() for cell in self._batch.columns["node"]]
            self.named[name] = line = self._batch.lines[cells.index(name)]
            check_node(self.source, name, line, len(self.named))
        return list(self.named).index(name)


def _fault(field: str, cell: str) -> str:
    if field == "object" and cell.strip():  # It may be too long only with its host in front.
        return f"the object {cell[:40]!r}... passes the limit of {MAX_OBJECT_CHARS:,} characters"
    return f"the {field} is {cell[:40]!r}"


def _hashed(clients: Sequence[str]) -> Ints:
    joined = "".join(clients)
    plain = map(client_of if ":" in joined or "," in joined else str.strip, clients)
    return np.fromiter(map(zlib.crc32, map(str.encode, plain)), np.int64, len(clients))


def _dealt(objects: Ints, times: Ints, dealt: int, count: int) -> tuple[Ints, Ints, Ints]:
    """Deal each row's requests to the nodes round-robin, as if they had a row each."""
    takers = times.clip(max=count)
    row = np.repeat(np.arange(len(objects)), takers)
    turn = np.arange(len(row)) - (takers.cumsum() - takers)[row]
    first = dealt % count + (times % count).cumsum() - times % count
    shares = times[row] // count + (turn < times[row] % count)
    return (first[row] + turn) % count, objects[row], shares


def check_node(source: Source, name: str, line: int, count: int) -> None:
    if problem := name_problem(name):
        raise source.error(f"the node name {name!r} {problem}", line)
    if count > MAX_NODES:
        raise source.error(f"more than {MAX_NODES} nodes, which is the limit", line)
