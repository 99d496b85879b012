"""`compare`: what each node would pay under equicache and under the alternatives."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import asdict

from equicache._cache.ledger import ORIGIN
from equicache._catalogue import PROTOCOLS
from equicache._checker.verify import audit
from equicache._compare.helper import meanwhile
from equicache._compare.ours import replay_ours
from equicache._compare.replay import Tally
from equicache._games.stakes import StakesOf, alone_placement
from equicache._model.errors import InputError
from equicache._model.result import RESULT_VERSION, Comparison, Figures, Strategy
from equicache._model.rules import Costs
from equicache._model.setup import Requests, Setup
from equicache._reports.comparison import best_alone

log = logging.getLogger("equicache")
Placements = dict[str, list[str]]
_FIRST_STRATEGIES = (
    "alone-lru",
    "digest-lru",
    "hash-lru",
    "equicache",
)  # Scripts rely on the order.


@dataclass(frozen=True)
class _Outcome:
    requests: Sequence[float]  # local, peer, origin
    cost: float
    moved: int | None = None
    served: int | None = None
    placement: list[str] | None = None
    traffic: tuple[int, int] | None = None  # bytes from the origin, and bytes requested


def compare_strategies(
    setup: Setup,
    warmup: float,
    negotiate: Callable[[], dict[str, Placements]],
    progress: Callable[[str], None],
) -> Comparison:
    """`negotiate` returns the `equilibrium`, and the `pact` if the rules have one."""
    protocol = setup.rules.protocol
    parts = PROTOCOLS[protocol]
    if not 0 <= warmup < 1:
        raise InputError(f"--warmup must be at least 0 and below 1, not {warmup}")
    if parts.stakes is None:
        able = " and ".join(name for name, other in PROTOCOLS.items() if other.stakes)
        raise InputError(f"{setup.label}: compare is for {able}; use run for {protocol}")
    if setup.bare and setup.replay is None:
        raise InputError(
            f"{setup.label}: a replay needs a trace, and this is a demand table of rates or counts"
        )
    if not setup.sources:
        raise InputError(f"{setup.label}: the scenario has no demand to compare on")
    comparison = Comparison(version=RESULT_VERSION, strategies={})
    if setup.replay and parts.serves:
        comparison = _replays(setup, _with_permanent(setup.replay(), setup), warmup, progress)
    if not setup.bare or setup.rules.tsls.pact:
        comparison.strategies |= _fixed_placements(setup, parts.stakes, negotiate(), progress)
    return comparison


def _replays(
    setup: Setup, trace: Requests, warmup: float, progress: Callable[[str], None]
) -> Comparison:
    costs, total = setup.rules.costs, len(trace.node)
    first = int(total * warmup)
    with meanwhile(setup.entries, trace, first) as collect:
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
        strategies[name] = _strategy(outcomes, strategies.get("alone-lru"))
    for node in (entry.name for entry in setup.entries):
        least = strategies[best_alone(strategies, node)].nodes[node].cost
        for strategy in strategies.values():
            strategy.nodes[node].worse_than_best_alone = _exceeds(strategy.nodes[node].cost, least)
    return Comparison(
        version=RESULT_VERSION,
        warmup=warmup,
        moves=[],
        best_rival=min(rivals, key=lambda name: strategies[name].cost),
        strategies=strategies,
    )


def _replayed(tally: Tally, costs: Costs, *, sized: bool) -> _Outcome:
    traffic = (tally.bytes[ORIGIN] + tally.moved_bytes[ORIGIN], sum(tally.bytes))
    return _Outcome(
        tally.requests,
        tally.cost(costs),
        moved=sum(tally.moves),
        served=tally.served,
        placement=tally.stored,
        traffic=traffic if sized else None,
    )


def _with_permanent(trace: Requests, setup: Setup) -> Requests:
    """Add the permanent objects that nobody requests: they take room all the same."""
    known, sizes = set(trace.names), dict[str, int]()
    for entry in setup.entries:
        if new := [name for name in entry.permanent if name not in known]:
            found = setup.demand(entry.name).sizes_of(new)
            sizes |= zip(new, found.tolist(), strict=True)
    size = np.array([*trace.size.tolist(), *sizes.values()], dtype=np.int64)
    return Requests(trace.node, trace.object, [*trace.names, *sizes], size)


def _exceeds(cost: float, limit: float) -> bool:
    return cost > limit * (1 + 1e-9)


def _fixed_placements(
    setup: Setup,
    stakes_of: StakesOf,
    negotiated: dict[str, Placements],
    progress: Callable[[str], None],
) -> dict[str, Strategy]:
    from equicache._games import programme

    def judge(placements: Placements) -> dict[str, _Outcome]:
        findings = audit(setup, placements).items()
        return {n: _Outcome(f.requests, f.cost, placement=placements[n]) for n, f in findings}

    greedy = {}
    for entry in setup.entries:
        demand = setup.demand(entry.name)
        best = alone_placement(stakes_of(setup.rules, entry, demand, []))
        solo = Setup(setup.rules, (entry,), {entry.name: demand})
        placement = [*entry.permanent, *demand.named(best)]
        found = audit(solo, {entry.name: placement})[entry.name]
        greedy[entry.name] = _Outcome(found.requests, found.cost, placement=placement)
    alone = _strategy(greedy, None)
    strategies = {"greedy-local": alone}
    strategies |= {name: _strategy(judge(found), alone) for name, found in negotiated.items()}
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
        strategy = _strategy(judge(optimum.placements if optimum else negotiated[known]), alone)
        if not (optimum and optimum.exact) and strategy.cost > strategies[known].cost:
            strategy = _strategy(judge(negotiated[known]), alone)
        strategy.exact = bool(optimum and optimum.exact)
        strategies[name] = strategy
    return strategies


def _strategy(outcomes: dict[str, _Outcome], alone: Strategy | None) -> Strategy:
    nodes = {name: _figures(outcome) for name, outcome in outcomes.items()}
    for name, figures in nodes.items():
        figures.worse_than_alone = alone is not None and _exceeds(
            figures.cost, alone.nodes[name].cost
        )
    parts = list(outcomes.values())
    replayed = parts[0].moved is not None
    traffic = [part.traffic for part in parts if part.traffic is not None]
    whole = _figures(
        _Outcome(
            [sum(part.requests[i] for part in parts) for i in range(3)],
            sum(part.cost for part in parts),
            sum(part.moved or 0 for part in parts) if replayed else None,
            sum(part.served or 0 for part in parts) if replayed else None,
            traffic=(sum(t[0] for t in traffic), sum(t[1] for t in traffic)) if traffic else None,
        )
    )
    mistreated = [name for name, figures in nodes.items() if figures.worse_than_alone]
    return Strategy(**asdict(whole), mistreated=mistreated, nodes=nodes)


def _figures(outcome: _Outcome) -> Figures:
    total = sum(outcome.requests)
    local, peer, origin = (part / (total or 1) for part in outcome.requests)
    return Figures(
        requests=total,
        cost=outcome.cost,
        cost_per_request=outcome.cost / (total or 1),
        local_share=local,
        peer_share=peer,
        origin_share=origin,
        origin_byte_share=outcome.traffic and outcome.traffic[0] / (outcome.traffic[1] or 1),
        moved=outcome.moved,
        served_to_peers=outcome.served,
        placement=outcome.placement,
    )
