"""`compare` for any game, at the given capacities or at several."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from numbers import Real

from msgspec import structs

from equicache._compare.interests import compare_cooperation
from equicache._compare.job import Job
from equicache._compare.mobile import compare_votes
from equicache._compare.strategies import compare_caches
from equicache._model.errors import InputError
from equicache._model.result import Comparison, Strategy, SweepPoint
from equicache._model.rules import Entry, Protocol
from equicache._model.setup import Setup

# Where several scales round to the same capacities, only the first of them is compared.
SCALES = (1.0, 0.5, 2.0, 0.25, 4.0)
_COMPARISONS: dict[Protocol, Callable[[Job], Comparison]] = {
    "tsls": compare_caches,
    "graph": compare_caches,
    "psephos": compare_votes,
    "d2d": compare_cooperation,
}


def compare(job: Job, *, sweep: bool) -> Comparison:
    setup = job.setup
    if not isinstance(job.warmup, Real) or not 0 <= job.warmup < 1:
        raise InputError(f"--warmup must be at least 0 and below 1, not {job.warmup!r}")
    if not setup.sources:
        raise InputError(f"{setup.label}: the scenario has no demand to compare on")
    if not sweep:
        return _compare_once(job)
    if setup.rules.protocol == "d2d":
        raise InputError("--sweep does not apply: a d2d device holds one file")
    if setup.replay is not None:
        setup = replace(setup, replay=cache(setup.replay))  # Read the trace only once.
    scales: dict[tuple[Entry, ...], float] = {}
    for scale in SCALES:
        scales.setdefault(tuple(_scaled(setup, entry, scale) for entry in setup.entries), scale)
    found = {}
    for entries, scale in scales.items():

        def progress(text: str, scale: float = scale) -> None:
            job.progress(f"at {scale:g} times the capacity: {text}")

        scaled = replace(job, setup=replace(setup, entries=entries), progress=progress)
        found[scale] = _compare_once(scaled)
    found[1.0].sweep = [_point(scale, found[scale]) for scale in sorted(found)]
    return found[1.0]


def _compare_once(job: Job) -> Comparison:
    comparison = _COMPARISONS[job.setup.rules.protocol](job)
    for strategy in comparison.strategies.values():
        for entry in job.setup.entries:
            strategy.nodes[entry.name].capacity = entry.capacity
    return comparison


def _scaled(setup: Setup, entry: Entry, scale: float) -> Entry:
    """Scale a capacity and round it down, but not below 1 or what permanent objects need."""
    least = min(1, entry.capacity)
    if entry.permanent:
        least = max(least, entry.capacity - setup.demand(entry.name).free_capacity(entry))
    return structs.replace(entry, capacity=max(least, int(entry.capacity * scale)))


def _point(scale: float, comparison: Comparison) -> SweepPoint:
    def without_placements(strategy: Strategy) -> Strategy:
        nodes = {n: structs.replace(own, placement=None) for n, own in strategy.nodes.items()}
        return structs.replace(strategy, nodes=nodes)

    strategies = {name: without_placements(s) for name, s in comparison.strategies.items()}
    return SweepPoint(scale=scale, best_rival=comparison.best_rival, strategies=strategies)
