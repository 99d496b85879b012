"""Keeps a sample of a trace while it is read, in memory that follows the sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from equicache._inputs.traces.catalogue import BAD
from equicache._model.arrays import Floats, Ints, no_ints, where
from equicache._model.demand import MAX_OBJECT_CHARS, UNKNOWN_SIZE
from equicache._model.sampling import LOAD_POINTS, RANKS, SIZE_DIGITS, Sampling, in_sample

# `auto` aims at this many requests for eight nodes, which replay in about half a minute. It is a
# count and not a time, so that every machine takes the same sample.
AUTO_REQUESTS = 400_000
_NODES_TO_DOUBLE = 48  # A request takes twice as long with this many nodes as with none.
_AUTO_EXCESS = 1.2  # Very popular objects may make a sample this much longer than was aimed at.
_MAX_BLOCKS = 2048  # in which all requests are counted


@dataclass(frozen=True)
class Rows:
    """One trace's requests, or those of a sample, in order."""

    nodes: Sequence[str]
    node: Ints  # for each request, an index into `nodes`
    object: Ints  # and one into `names`
    position: Floats  # and its place, as a share of the whole trace
    names: list[str]
    sizes: Ints  # for each name
    # Only for a sample:
    sampling: Sampling | None = None
    share: float = 1.0
    load: Floats | None = None  # as in `Sample`
    by_size: Ints | None = None  # likewise, but as counts


def auto_requests(nodes: int) -> float:
    return AUTO_REQUESTS * (_NODES_TO_DOUBLE + 8) / (_NODES_TO_DOUBLE + nodes)


def auto_share(ranks: Ints, total: float, nodes: int) -> float:
    """Return the share for a trace of `total` requests. `ranks` are those of a larger sample's.

    It has two digits, so that the user can ask for the same again, and never rises as more of the
    trace is read.
    """
    aim = auto_requests(nodes)
    share = min(1.0, aim / total)
    if len(ranks) > (most := int(_AUTO_EXCESS * aim)):
        share = min(share, int(np.partition(ranks, most)[most]) / RANKS)
    scale: int = 10 ** (1 - math.floor(math.log10(share)))
    return math.floor(share * scale) / scale


class Sampler:
    """A Catalogue that keeps only a sample's objects, and their requests.

    It cannot number objects that it forgets, so it gives each its rank as its number.
    """

    def __init__(self, sampling: Sampling) -> None:
        self._sampling = sampling
        self._share = sampling.share or 1.0
        self._names: dict[int, str] = {}
        self._sizes: dict[int, int] = {}
        self._parts: list[Ints] = []  # each with the rows: rank, node, index in the whole trace
        self.kept = self._total = 0
        self._load = _Load()
        self._by_size = np.zeros(SIZE_DIGITS, dtype=np.int64)

    def __len__(self) -> int:
        return len(self._names)

    def numbers(self, cells: Sequence[str]) -> Ints:
        names = [*map(str.strip, cells)]
        ranks = self._sampling.ranks(names)
        if not all(names) or max(map(len, names), default=0) > MAX_OBJECT_CHARS:
            ranks[[not 0 < len(name) <= MAX_OBJECT_CHARS for name in names]] = BAD
        rows = where(in_sample(ranks, self._share) & (ranks != BAD))
        taken = map(names.__getitem__, rows.tolist())
        self._names.update(zip(ranks[rows].tolist(), taken, strict=True))
        return ranks

    def note_sizes(self, numbers: Ints, sizes: Ints) -> None:
        _, digits = np.frexp(sizes.clip(0))
        self._by_size += np.bincount(digits, minlength=SIZE_DIGITS)
        rows, known = in_sample(numbers, self._share), self._sizes
        for rank, size in zip(numbers[rows].tolist(), sizes[rows].tolist(), strict=True):
            if size > known.get(rank, UNKNOWN_SIZE):
                known[rank] = size

    def describe(self) -> str:
        return "before sampling"

    def add(self, nodes: Ints, ranks: Ints, node_count: int) -> None:
        """Take the trace's next requests."""
        rows = where(in_sample(ranks, self._share))
        if len(rows):
            self._parts.append(np.stack([ranks[rows], nodes[rows], self._total + rows]))
        self._load.add(self._total, nodes, node_count)
        self.kept += len(rows)
        self._total += len(ranks)
        if self._sampling.share is None and self.kept > 2 * auto_requests(node_count):
            self._shrink(node_count)

    def rows(self, nodes: Sequence[str]) -> Rows:
        if self._sampling.share is None:
            self._shrink(len(nodes))
        requested, node, index = self._table()
        ranks, objects = np.unique(requested, return_inverse=True)
        sizes = [self._sizes.get(rank, UNKNOWN_SIZE) for rank in ranks.tolist()]
        return Rows(
            nodes,
            node,
            objects,
            (index + 0.5) / self._total,
            [self._names[rank] for rank in ranks.tolist()],
            np.array(sizes, dtype=np.int64),
            self._sampling,
            self._share,
            self._load.so_far(self._total),
            self._by_size,
        )

    def _table(self) -> Ints:
        return np.concatenate([no_ints().reshape(3, 0), *self._parts], axis=1)

    def _shrink(self, node_count: int) -> None:
        """Lower the share to what suits the trace so far, and forget what is then outside."""
        table = self._table()
        self._share = min(self._share, auto_share(table[0], self._total, node_count))
        table = table[:, in_sample(table[0], self._share)]
        self._parts, self.kept = [table], table.shape[1]
        ranks = np.unique(table[0]).tolist()
        self._names = {rank: self._names[rank] for rank in ranks}
        self._sizes = {rank: self._sizes[rank] for rank in ranks if rank in self._sizes}


class _Load:
    """Counts each node's requests in blocks of a trace whose length is not known in advance."""

    def __init__(self) -> None:
        self._block = 1  # requests; it doubles whenever the blocks run out
        self._counts = np.zeros((_MAX_BLOCKS, 0), dtype=np.int64)

    def add(self, first: int, nodes: Ints, node_count: int) -> None:
        if (new_nodes := node_count - self._counts.shape[1]) > 0:
            self._counts = np.pad(self._counts, ((0, 0), (0, new_nodes)))
        while first + len(nodes) > self._block * _MAX_BLOCKS:
            pairs = self._counts[::2] + self._counts[1::2]
            self._counts = np.concatenate([pairs, np.zeros_like(pairs)])
            self._block *= 2
        blocks = np.arange(first, first + len(nodes)) // self._block
        np.add.at(self._counts.reshape(-1), blocks * self._counts.shape[1] + nodes, 1)

    def so_far(self, total: int) -> Floats:
        """Return each node's requests up to each of LOAD_POINTS places."""
        used = -(-total // self._block)
        ends = np.minimum(np.arange(used + 1) * self._block, total)
        sums = np.pad(self._counts[:used].cumsum(axis=0), ((1, 0), (0, 0)))
        places = np.linspace(0, total, LOAD_POINTS)
        return np.column_stack([np.interp(places, ends, own) for own in sums.T])
