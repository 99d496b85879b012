"""`compare` for caches that stay in place: replays of a trace, and fixed placements."""

import logging
from collections.abc import Callable

import numpy as np

from equicache._cache.policy.ledger import ORIGIN
from equicache._catalogue import PROTOCOLS
from equicache._checker.verify import audit
from equicache._compare.figures import Outcome, exceeds, strategy_of
from equicache._compare.helper import replay_in_background
from equicache._compare.job import Job
from equicache._compare.ours import replay_ours
from equicache._compare.replay import Tally
from equicache._games.stakes import StakesOf, alone_placement
from equicache._model.errors import InputError
from equicache._model.result import RESULT_VERSION, Comparison, Strategy
from equicache._model.rules import Costs
from equicache._model.setup import Requests, Setup
from equicache._reports.assemble import outcome_of, placements_of
from equicache._reports.compared.caches import best_alone

log = logging.getLogger("equicache")
Placements = dict[str, list[str]]
# These come first in the output, in this order, because scripts rely on it.
_FIRST_STRATEGIES = ("alone-lru", "digest-lru", "hash-lru", "equicache")


def compare_caches(job: Job) -> Comparison:
    setup = job.setup
    parts = PROTOCOLS[setup.rules.protocol]
    assert parts.stakes is not None
    if setup.bare and setup.replay is None:
        raise InputError(
            f"{setup.label}: a replay needs a trace, and this is a demand table of rates or counts"
        )
    comparison = Comparison(version=RESULT_VERSION, strategies={})
    if setup.replay and parts.serves:
        trace = _with_permanent(setup.replay(), setup)
        comparison = _replays(setup, trace, job.warmup, job.progress)
    if not setup.bare or setup.rules.tsls.pact:
        negotiated = _negotiate(job)
        comparison.strategies |= _fixed_placements(setup, parts.stakes, negotiated, job.progress)
    return comparison


def _negotiate(job: Job) -> dict[str, Placements]:
    """Return the `equilibrium`, and the `pact` if the rules have one."""
    reports = job.simulate(job.setup)
    final = placements_of(reports)
    if not job.setup.rules.tsls.pact:
        return {"equilibrium": final}
    accords = {name: outcome_of(report).accord for name, report in reports.items()}
    fallback = {n: own.placement or [] for n, own in accords.items() if own and own.agreed}
    return {"equilibrium": fallback or final, "pact": final}


def _replays(
    setup: Setup, trace: Requests, warmup: float, progress: Callable[[str], None]
) -> Comparison:
    costs = setup.rules.costs
    total = len(trace.node)
    first = int(total * warmup)
    with replay_in_background(setup.entries, trace, first) as collect:
        ours = replay_ours(
            setup.entries, trace, costs, first, lambda n: progress(f"replaying: {n / total:.0%}")
        )
        progress("replaying the rivals")
        rivals = collect()
    sized = bool((trace.size[trace.object] >= 0).all())
    tallies = rivals | ours
    strategies: dict[str, Strategy] = {}
    for name in dict.fromkeys((*_FIRST_STRATEGIES, *tallies)):
        outcomes = {
            entry.name: _replayed(tally, costs, sized=sized)
            for entry, tally in zip(setup.entries, tallies[name], strict=True)
        }
        strategies[name] = strategy_of(outcomes, strategies.get("alone-lru"))
    for node in (entry.name for entry in setup.entries):
        least = strategies[best_alone(strategies, node)].nodes[node].cost
        for strategy in strategies.values():
            strategy.nodes[node].worse_than_best_alone = exceeds(strategy.nodes[node].cost, least)
    return Comparison(
        version=RESULT_VERSION,
        warmup=warmup,
        moves=[],
        best_rival=min(rivals, key=lambda name: strategies[name].cost),
        strategies=strategies,
    )


def _replayed(tally: Tally, costs: Costs, *, sized: bool) -> Outcome:
    traffic = (tally.bytes[ORIGIN] + tally.prefetched_bytes[ORIGIN], sum(tally.bytes))
    return Outcome(
        tally.requests,
        tally.cost(costs),
        prefetched=sum(tally.prefetches),
        served=tally.served,
        placement=tally.stored,
        traffic=traffic if sized else None,
    )


def _with_permanent(trace: Requests, setup: Setup) -> Requests:
    """Add the permanent objects that nobody requests: they still take up capacity."""
    known = set(trace.names)
    sizes: dict[str, int] = {}
    for entry in setup.entries:
        if new := [name for name in entry.permanent if name not in known]:
            found = setup.demand(entry.name).sizes_of(new)
            sizes |= zip(new, found.tolist(), strict=True)
    size = np.array([*trace.size.tolist(), *sizes.values()], dtype=np.int64)
    return Requests(trace.node, trace.object, [*trace.names, *sizes], size)


def _fixed_placements(
    setup: Setup,
    stakes_of: StakesOf,
    negotiated: dict[str, Placements],
    progress: Callable[[str], None],
) -> dict[str, Strategy]:
    from equicache._games import programme

    def judge(placements: Placements) -> dict[str, Outcome]:
        findings = audit(setup, placements).items()
        return {n: Outcome(f.requests, f.cost, placement=placements[n]) for n, f in findings}

    greedy = {}
    for entry in setup.entries:
        demand = setup.demand(entry.name)
        best = alone_placement(stakes_of(setup.rules, entry, demand, []))
        solo = Setup(setup.rules, (entry,), {entry.name: demand})
        placement = [*entry.permanent, *demand.named(best)]
        found = audit(solo, {entry.name: placement})[entry.name]
        greedy[entry.name] = Outcome(found.requests, found.cost, placement=placement)
    alone = strategy_of(greedy, None)
    strategies = {"greedy-local": alone}
    strategies |= {name: strategy_of(judge(found), alone) for name, found in negotiated.items()}
    if not programme.fits(setup):
        log.warning(
            "%s: the optima are left out beyond %s nodes x objects",
            setup.label,
            f"{programme.MAX_CELLS:,}",
        )
        return strategies
    problem = programme.Programme(setup, stakes_of)
    known = min(negotiated, key=lambda name: strategies[name].cost)
    for name, floor in (("social-optimum", None), ("no-loser-optimum", negotiated["equilibrium"])):
        progress(f"solving for the {name}")
        optimum = problem.optimum(floor)
        strategy = strategy_of(judge(optimum.placements if optimum else negotiated[known]), alone)
        exact = bool(optimum and optimum.exact)
        # A solver that ran out of time may have done worse than the negotiation did.
        if not exact and strategy.cost > strategies[known].cost:
            strategy = strategy_of(judge(negotiated[known]), alone)
        strategy.exact = exact
        strategies[name] = strategy
    return strategies
