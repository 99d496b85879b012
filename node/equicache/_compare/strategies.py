"""`compare` for caches that stay in place: replays of a trace, and fixed placements."""

from equicache._catalogue import PROTOCOLS
from equicache._checker.verify import audit
from equicache._compare.figures import Outcome, strategy_of
from equicache._compare.job import Job
from equicache._compare.on_path import replay_on_path
from equicache._compare.plugins import WAYS
from equicache._compare.replayed import replay_all, time_left, with_permanent
from equicache._games.stakes import StakesOf, alone_placement
from equicache._inputs.traces.replay import MAX_REPLAY
from equicache._model.errors import InputError
from equicache._model.result import RESULT_VERSION, Comparison, Strategy
from equicache._model.setup import Setup
from equicache._reports.assemble import outcome_of, placements_of

Placements = dict[str, list[str]]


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
        comparison = replay_all(job, setup.replay(job.sampling))
    strategies = comparison.strategies
    if setup.bare and not setup.rules.tsls.pact:
        return comparison
    if comparison.sample not in (None, 1):
        job.warn(f"{setup.label}: the fixed placements are left out of a sample")
        return comparison
    strategies |= _fixed_placements(job, parts.stakes, _negotiate(job))
    # Scripts rely on the order of the strategies, so those that came later go last.
    for name in [n for n in strategies if n == "equilibrium-frozen" or _is_plugged(n, job)]:
        strategies[name] = strategies.pop(name)
    alone = {name: own.placement or [] for name, own in strategies["greedy-local"].nodes.items()}
    strategies["greedy-shared"] = _audited(setup, alone)
    if setup.replay and not parts.serves:
        _add_on_path(comparison, job)
    return comparison


def _is_plugged(strategy: str, job: Job) -> bool:
    return strategy in {f"{way}-{name}" for way in WAYS for name in job.policies}


def _add_on_path(comparison: Comparison, job: Job) -> None:
    setup = job.setup
    assert setup.replay is not None
    if comparison.strategies["greedy-local"].requests > MAX_REPLAY:
        job.warn(f"{setup.label}: on-path-lru is left out beyond {MAX_REPLAY:,} requests")
        return
    trace = with_permanent(setup.replay(None), setup)
    progress = time_left(job.progress, len(trace.node), suggest=False)
    outcomes = replay_on_path(setup, trace, int(len(trace.node) * job.warmup), progress)
    comparison.strategies["on-path-lru"] = strategy_of(outcomes)
    comparison.warmup = job.warmup


def _audited(setup: Setup, placements: Placements) -> Strategy:
    findings = audit(setup, placements).items()
    return strategy_of(
        {name: Outcome(f.requests, f.cost, placement=placements[name]) for name, f in findings}
    )


def _negotiate(job: Job) -> dict[str, Placements]:
    """Return the `equilibrium`, and the `pact` if the rules have one."""
    reports = job.simulate(job.setup)
    final = placements_of(reports)
    if not job.setup.rules.tsls.pact:
        return {"equilibrium": final}
    accords = {name: outcome_of(report).accord for name, report in reports.items()}
    fallback = {n: own.placement or [] for n, own in accords.items() if own and own.agreed}
    return {"equilibrium": fallback or final, "pact": final}


def _fixed_placements(
    job: Job, stakes_of: StakesOf, negotiated: dict[str, Placements]
) -> dict[str, Strategy]:
    from equicache._games import programme

    setup = job.setup
    greedy = {}
    for entry in setup.entries:
        demand = setup.demand(entry.name)
        best = alone_placement(stakes_of(setup.rules, entry, demand, []))
        solo = Setup(setup.rules, (entry,), {entry.name: demand})
        placement = [*entry.permanent, *demand.named(best)]
        found = audit(solo, {entry.name: placement})[entry.name]
        greedy[entry.name] = Outcome(found.requests, found.cost, placement=placement)
    strategies = {"greedy-local": strategy_of(greedy)}
    strategies |= {name: _audited(setup, found) for name, found in negotiated.items()}
    if not programme.fits(setup):
        job.warn(
            f"{setup.label}: the optima are left out beyond {programme.MAX_CELLS:,} nodes x objects"
        )
        return strategies
    problem = programme.Programme(setup, stakes_of)
    known = min(negotiated, key=lambda name: strategies[name].cost)
    for name, floor in (("social-optimum", None), ("no-loser-optimum", negotiated["equilibrium"])):
        job.progress(f"solving for the {name}")
        optimum = problem.optimum(floor)
        strategy = _audited(setup, optimum.placements if optimum else negotiated[known])
        exact = bool(optimum and optimum.exact)
        # A solver that ran out of time may have done worse than the negotiation did.
        if not exact and strategy.cost > strategies[known].cost:
            strategy = _audited(setup, negotiated[known])
        strategy.exact = exact
        strategies[name] = strategy
    return strategies
