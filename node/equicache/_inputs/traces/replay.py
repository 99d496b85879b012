"""Traces as requests in order, for a replay: all of them, or those of a sample."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from equicache._inputs.source import Source
from equicache._inputs.traces.batch import Batch, ReadOptions
from equicache._inputs.traces.catalogue import AllObjects
from equicache._inputs.traces.files import read_batches
from equicache._inputs.traces.requests import RequestReader
from equicache._inputs.traces.sampler import Rows, Sampler, auto_share
from equicache._model.arrays import no_ints
from equicache._model.sampling import LOAD_POINTS, Sample, Sampling, in_sample
from equicache._model.setup import Requests

MAX_REPLAY = 50_000_000  # requests; a replay keeps them in memory


@dataclass(frozen=True)
class Feed:
    """A trace, and the entries (by index) that make the requests of each of its nodes."""

    source: Source
    spread: Sequence[str]
    recipients: Mapping[str, Sequence[int]]
    sample: Rows | None  # if the first reading took one, so that a second is not needed


def read_requests(
    feeds: Sequence[Feed], entries: int, options: ReadOptions, sampling: Sampling | None
) -> Requests:
    """Read traces in file order. Several are interleaved so that they start and end together."""
    traces: list[Rows] = []
    for feed in feeds:
        batches = read_batches(feed.source, options, quietly=True)
        room = MAX_REPLAY - sum(len(rows.node) for rows in traces)
        if sampling is None:
            objects = AllObjects()
            reader = RequestReader(feed.source, feed.spread, options.with_host, objects)
            traces.append(_read_all(reader, objects, batches, room))
        elif feed.sample and feed.sample.sampling == sampling:
            traces.append(feed.sample)
        else:
            sampler = Sampler(sampling)
            reader = RequestReader(feed.source, feed.spread, options.with_host, sampler)
            take_sample(reader, sampler, batches, room)
            traces.append(sampler.rows(reader.nodes))
    return _interleave(feeds, traces, entries, sampling)


def _read_all(
    reader: RequestReader, objects: AllObjects, batches: Iterable[Batch], room: int
) -> Rows:
    parts = []
    for batch in batches:
        parts.append(reader.read(batch)[:2])
        _check_length(reader.source, reader.counted, room)
    nodes, wanted = map(np.concatenate, zip(*parts, strict=True))
    position = (np.arange(len(nodes)) + 0.5) / len(nodes)
    return Rows(reader.nodes, nodes, wanted, position, objects.names, objects.sizes)


def take_sample(
    reader: RequestReader, sampler: Sampler, batches: Iterable[Batch], room: int = MAX_REPLAY
) -> None:
    for batch in batches:
        nodes, ranks, _ = reader.read(batch)
        sampler.add(nodes, ranks, len(reader.nodes))
        _check_length(reader.source, sampler.kept, room)


def _check_length(source: Source, requests: int, room: int) -> None:
    if requests > room:
        raise source.error(
            f"a replay takes at most {MAX_REPLAY:,} requests: use --sample auto, or a smaller share"
        )


def _interleave(
    feeds: Sequence[Feed], traces: Sequence[Rows], entries: int, sampling: Sampling | None
) -> Requests:
    index: dict[str, int] = {}
    columns = [(no_ints(), no_ints(), np.empty(0))]  # entry, object and position
    sizes = []
    load = np.zeros((LOAD_POINTS, entries))
    for feed, rows in zip(feeds, traces, strict=True):
        renumbered = np.array([index.setdefault(n, len(index)) for n in rows.names], dtype=np.int64)
        sizes.append((renumbered, rows.sizes))
        for number, node in enumerate(rows.nodes):
            own = (rows.node == number).nonzero()[0]
            for recipient in feed.recipients.get(node, ()):
                wanted = renumbered[rows.object[own]]
                columns.append((np.full(len(own), recipient), wanted, rows.position[own]))
                if rows.load is not None:
                    load[:, recipient] += rows.load[:, number]
    size = np.full(len(index), -1)
    for objects, values in sizes:
        np.maximum.at(size, objects, values)
    nodes, objects, position = map(np.concatenate, zip(*columns, strict=True))
    order = np.argsort(position, kind="stable")
    names = list(index)
    if sampling is None:
        return Requests(nodes[order], objects[order], names, size)

    # Under `auto` each trace has chosen its own share. They need a common one, for their total.
    share = min(rows.share for rows in traces)
    ranks = sampling.ranks(names)[objects[order]]
    if sampling.share is None:
        share = min(share, auto_share(ranks, load[-1].sum(), entries))
    order = order[in_sample(ranks, share)]
    counts = np.sum([rows.by_size for rows in traces if rows.by_size is not None], axis=0)
    by_size = counts / max(1, counts.sum())
    sample = Sample(sampling, share, position[order], load, by_size) if share < 1 else None
    return Requests(nodes[order], objects[order], names, size, sample)
