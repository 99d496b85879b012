"""`compare` for any game, at one capacity and seed or at several."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from numbers import Integral, Real

from msgspec import structs

from equicache._compare.figures import judge
from equicache._compare.interests import compare_cooperation
from equicache._compare.job import Job
from equicache._compare.mobile import compare_votes
from equicache._compare.plugins import check_policies
from equicache._compare.seeds import MAX_SEEDS, combine, draws_from_seed, with_later_seed
from equicache._compare.strategies import compare_caches
from equicache._model.errors import InputError
from equicache._model.result import Comparison, Strategy, SweepPoint
from equicache._model.rules import Entry, Protocol
from equicache._model.setup import Setup

# Where several scales round to the same capacities, only the first of them is compared.
SCALES = (1.0, 0.5, 2.0, 0.25, 4.0)
_KEPT_READINGS = 8  # of the trace, or of a sample for each seed, which other capacities use again
_COMPARISONS: dict[Protocol, Callable[[Job], Comparison]] = {
    "tsls": compare_caches,
    "graph": compare_caches,
    "psephos": compare_votes,
    "d2d": compare_cooperation,
}


def compare(job: Job, *, sweep: bool) -> Comparison:
    _check(job)
    job = replace(job, warmup=float(job.warmup))  # JSON cannot hold one of numpy's numbers.
    setup = job.setup
    if setup.replay is not None:
        setup = replace(setup, replay=lru_cache(_KEPT_READINGS)(setup.replay))
    if not sweep:
        return _compare_over_seeds(replace(job, setup=setup))
    if setup.rules.protocol == "d2d":
        raise InputError("--sweep does not apply: a d2d device holds one file")
    scales: dict[tuple[Entry, ...], float] = {}
    for scale in SCALES:
        scales.setdefault(tuple(_scaled(setup, entry, scale) for entry in setup.entries), scale)
    found = {}
    for entries, scale in scales.items():

        def progress(text: str, scale: float = scale) -> None:
            job.progress(f"at {scale:g} times the capacity: {text}")

        scaled = replace(job, setup=replace(setup, entries=entries), progress=progress)
        found[scale] = _compare_over_seeds(scaled)
    found[1.0].sweep = [_point(scale, found[scale]) for scale in sorted(found)]
    return found[1.0]


def _check(job: Job) -> None:
    setup = job.setup
    if not isinstance(job.warmup, Real) or not 0 <= job.warmup < 1:
        raise InputError(f"--warmup must be at least 0 and below 1, not {job.warmup!r}")
    seeds: object = 1 if job.seeds is None else job.seeds
    if not isinstance(seeds, Integral) or not 1 <= int(seeds) <= MAX_SEEDS:
        raise InputError(f"--seeds must be a whole number from 1 to {MAX_SEEDS:,}, not {seeds!r}")
    check_policies(job.policies)
    if not setup.sources:
        raise InputError(f"{setup.label}: the scenario has no demand to compare on")
    if setup.replay is None or setup.rules.protocol != "tsls":
        for option, given in (("--sample", job.sampling), ("policies", job.policies)):
            if given:
                raise InputError(
                    f"{setup.label}: {option} is for a replay, which needs the protocol tsls and "
                    "a trace with a row for each request"
                )


def _compare_over_seeds(job: Job) -> Comparison:
    if job.seeds in (None, 1):
        return _compare_once(job, 0)
    assert job.seeds is not None
    runs: list[Comparison] = []
    for offset in range(job.seeds):
        if runs and runs[0].sample in (None, 1) and not draws_from_seed(job.setup):
            break

        def progress(text: str, number: int = offset + 1) -> None:
            job.progress(f"seed {number} of {job.seeds}: {text}")

        runs.append(_compare_once(replace(job, progress=progress), offset))
    mean = combine(runs)
    mean.seeds = int(job.seeds)
    return mean


def _compare_once(job: Job, seed_offset: int) -> Comparison:
    setup = with_later_seed(job.setup, seed_offset)
    sampling = job.sampling and replace(job.sampling, seed=setup.rules.seed)
    comparison = _COMPARISONS[setup.rules.protocol](replace(job, setup=setup, sampling=sampling))
    judge(comparison)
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
    return SweepPoint(
        scale=scale,
        best_rival=comparison.best_rival,
        margin=comparison.margin,
        strategies=strategies,
    )
