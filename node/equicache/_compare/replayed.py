"""The strategies that are replayed on a trace, and their figures."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from equicache._cache.policy.ledger import ORIGIN
from equicache._compare.estimate import Estimator, scale_entries
from equicache._compare.figures import Outcome, judge, strategy_of
from equicache._compare.frozen import replay_frozen
from equicache._compare.helper import replay_in_background
from equicache._compare.job import Job
from equicache._compare.ours import replay_ours
from equicache._compare.plugins import replay_policies
from equicache._compare.replay import Tally
from equicache._model.errors import InputError
from equicache._model.result import RESULT_VERSION, Comparison
from equicache._model.rules import Costs
from equicache._model.setup import Requests, Setup

# These come first in the output, in this order, because scripts rely on it.
_FIRST_STRATEGIES = ("alone-lru", "digest-lru", "hash-lru", "equicache")
_LONG_S = 60.0  # A replay that will take longer suggests a sample.


def replay_all(job: Job, trace: Requests) -> Comparison:
    setup, sample = job.setup, trace.sample
    costs, first = setup.rules.costs, int(len(trace.node) * job.warmup)
    if sample is not None:
        setup = replace(setup, entries=scale_entries(setup.entries, trace))
        first = int(sample.position.searchsorted(job.warmup))
        if first == len(trace.node):
            raise InputError(
                f"{setup.label}: a sample of {sample.share:g} with the seed {setup.rules.seed} has "
                "no request after the warm-up, so it is too small to tell anything: give "
                "--sample a greater share"
            )
    trace = with_permanent(trace, setup)
    tallies = _tallies(job, setup, trace, first)
    comparison = Comparison(version=RESULT_VERSION, warmup=job.warmup, moves=[], strategies={})
    estimator = sample and Estimator(setup, trace, first, job.warmup)
    sized = bool((trace.size[trace.object] >= 0).all())
    for name in dict.fromkeys((*_FIRST_STRATEGIES, *tallies)):
        own = estimator.scale_up(tallies[name]) if estimator else tallies[name]
        outcomes = {
            entry.name: _outcome(tally, costs, sized=sized)
            for entry, tally in zip(setup.entries, own, strict=True)
        }
        comparison.strategies[name] = strategy_of(outcomes)
    if job.sampling is not None:
        comparison.sample, comparison.margin = sample.share if sample else 1.0, 0.0
    if estimator:
        _add_margins(comparison, estimator, tallies)
    return comparison


def _add_margins(
    comparison: Comparison, estimator: Estimator, tallies: dict[str, list[Tally]]
) -> None:
    comparison.margin = max(map(estimator.margin, tallies.values()))
    judge(comparison)
    assert comparison.best_rival is not None
    ours, theirs = (comparison.strategies[n] for n in ("equicache", comparison.best_rival))
    if theirs.cost:
        ratio = ours.cost / theirs.cost
        reach = ratio * estimator.ratio_margin(tallies["equicache"], tallies[comparison.best_rival])
        ours.saving_interval = (1 - ratio - reach, 1 - ratio + reach)


def _tallies(job: Job, setup: Setup, trace: Requests, first: int) -> dict[str, list[Tally]]:
    entries = setup.entries
    with replay_in_background(entries, trace, first) as collect:
        # The user's policies go first, so that an error in one comes soon.
        plugged = replay_policies(job.policies, entries, trace, first, job.progress)
        progress = time_left(job.progress, len(trace.node), suggest=job.sampling is None)
        ours = replay_ours(entries, trace, setup.rules.costs, first, progress)
        job.progress("negotiating for the warm-up's demand")
        frozen = replay_frozen(setup, trace, first, job.simulate)
        job.progress("replaying the rivals")
        return collect() | ours | {"equilibrium-frozen": frozen} | plugged


def time_left(
    show: Callable[[str], None],
    total: int,
    *,
    suggest: bool,
    clock: Callable[[], float] = time.monotonic,
) -> Callable[[int], None]:
    """Return a function that is told how many requests are done, and shows what remains."""
    started = clock()

    def progress(done: int) -> None:
        text = f"replaying: {done / total:.0%}"
        if done:
            in_all = (clock() - started) * total / done
            text += f", about {_duration(in_all * (1 - done / total))} left"
            if suggest and in_all > _LONG_S:
                text += "; --sample auto is quicker"
        show(text)

    return progress


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _outcome(tally: Tally, costs: Costs, *, sized: bool) -> Outcome:
    traffic = (tally.bytes[ORIGIN] + tally.prefetched_bytes[ORIGIN], sum(tally.bytes))
    return Outcome(
        tally.requests,
        tally.cost(costs),
        prefetched=sum(tally.prefetches),
        served=tally.served,
        placement=tally.stored,
        traffic=traffic if sized else None,
    )


def with_permanent(trace: Requests, setup: Setup) -> Requests:
    """Add the permanent objects that nobody requests: they still take up capacity."""
    known = set(trace.names)
    sizes: dict[str, int] = {}
    for entry in setup.entries:
        if new := [name for name in entry.permanent if name not in known]:
            found = setup.demand(entry.name).sizes_of(new)
            sizes |= zip(new, found.tolist(), strict=True)
    size = np.array([*trace.size.tolist(), *sizes.values()], dtype=np.int64)
    return replace(trace, names=[*trace.names, *sizes], size=size)
