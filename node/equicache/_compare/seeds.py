"""`compare --seeds`: means over several seeds, with Student's 95% intervals."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean
from typing import TypeVar

import numpy as np
from msgspec import structs

from equicache._compare.figures import judge
from equicache._model.demand import Zipf
from equicache._model.result import Comparison, Figures, Interval
from equicache._model.rules import MAX_SEED
from equicache._model.setup import Setup
from equicache._reports.compared.roles import reference

MAX_SEEDS = 1000
F = TypeVar("F", bound=Figures)
_CONFIDENCE = 0.95


def with_later_seed(setup: Setup, offset: int) -> Setup:
    seed = (setup.rules.seed + offset) % (MAX_SEED + 1)
    sources = {
        name: structs.replace(source, seed=seed) if isinstance(source, Zipf) else source
        for name, source in setup.sources.items()
    }
    return replace(setup, rules=structs.replace(setup.rules, seed=seed), sources=sources)


def draws_from_seed(setup: Setup) -> bool:
    """Say whether anything but a sample may depend on the seed."""
    rules = setup.rules
    return (
        rules.protocol in ("psephos", "d2d")
        or rules.tsls.pact  # Its sketch is hashed with the seed.
        or rules.graph.method == "add-swap"
        or any(isinstance(source, Zipf) and source.noise for source in setup.sources.values())
    )


def combine(runs: Sequence[Comparison]) -> Comparison:
    """Return the mean of several seeds' comparisons. The placements are those of the first."""
    strategies = {}
    for name in runs[0].strategies:
        each = [run.strategies[name] for run in runs]
        strategy = strategies[name] = _mean(each)
        strategy.nodes = {n: _mean([own.nodes[n] for own in each]) for n in strategy.nodes}
        if strategy.exact is not None:
            strategy.exact = all(own.exact for own in each)
    mean = structs.replace(runs[0], strategies=strategies)
    if mean.margin is not None:
        mean.margin = fmean(run.margin or 0.0 for run in runs)
    judge(mean)
    for name, strategy in strategies.items():
        pairs = [(run.strategies[name], run.strategies[reference(mean, name)]) for run in runs]
        _add_intervals(strategy, pairs)
        for node, figures in strategy.nodes.items():
            _add_intervals(figures, [(own.nodes[node], other.nodes[node]) for own, other in pairs])
    if mean.margin:
        _keep_the_samples_error(mean, runs)
    return mean


def _keep_the_samples_error(mean: Comparison, runs: Sequence[Comparison]) -> None:
    """Small caches err in the same way with every seed, so more seeds must not hide that."""
    ours = mean.strategies["equicache"]
    singles = [own for run in runs if (own := run.strategies["equicache"].saving_interval)]
    if ours.saving_interval and singles:
        low, high = ours.saving_interval
        reach = max(high - low, fmean(b - a for a, b in singles)) / 2
        ours.saving_interval = ((low + high) / 2 - reach, (low + high) / 2 + reach)


def _mean(each: Sequence[F]) -> F:
    mean = structs.replace(each[0])
    for field in structs.fields(Figures):
        values = [getattr(figures, field.name) for figures in each]
        if all(type(value) in (int, float) for value in values) and len(set(values)) > 1:
            is_count = field.type == int | None
            setattr(mean, field.name, round(fmean(values)) if is_count else fmean(values))
    return mean


def _add_intervals(mean: Figures, pairs: Sequence[tuple[Figures, Figures]]) -> None:
    """Each pair is one seed's figures, with those of the strategy that they are measured against.

    Both have met the same requests, so their difference varies less than either does.
    """
    own = [figures.cost_per_request for figures, _ in pairs]
    other = [figures.cost_per_request for _, figures in pairs]
    mean.interval = _interval(own)
    if scale := fmean(other):
        mean.saving_interval = _interval([(b - a) / scale for a, b in zip(own, other, strict=True)])


def _interval(values: Sequence[float]) -> Interval:
    if len(set(values)) == 1:
        return values[0], values[0]
    from scipy.special import stdtrit

    error = np.std(values, ddof=1) / np.sqrt(len(values))
    reach = float(error * stdtrit(len(values) - 1, (1 + _CONFIDENCE) / 2))
    return fmean(values) - reach, fmean(values) + reach
