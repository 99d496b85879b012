"""Turns each node's totals into a strategy's figures, and judges them against each other."""

from collections.abc import Sequence
from dataclasses import dataclass

from msgspec.structs import asdict

from equicache._model.result import Comparison, Figures, Strategy
from equicache._reports.compared.roles import baseline, best_alone, rivals


@dataclass(frozen=True)
class Outcome:
    """One node's totals under one strategy, or the sum of several nodes' totals."""

    requests: Sequence[float]  # local, peer, origin
    cost: float
    prefetched: int | None = None
    served: int | None = None  # to peers
    placement: list[str] | None = None
    traffic: tuple[float, float] | None = None  # bytes from the origin, and bytes requested
    pending: int | None = None  # requests that were never served, and so have no source


def judge(comparison: Comparison) -> None:
    """Work out who does worse than alone, and which rival is the best, from the figures."""
    strategies = comparison.strategies
    for name, strategy in strategies.items():
        alone = strategies[baseline(strategies, name)]
        for node, own in strategy.nodes.items():
            # Per request, since which of a mobile user's requests count depends on the strategy.
            limit = alone.nodes[node].cost_per_request
            own.worse_than_alone = _exceeds(own.cost_per_request, limit)
            if own.moved is not None:
                least = strategies[best_alone(strategies, node)].nodes[node].cost
                own.worse_than_best_alone = _exceeds(own.cost, least)
        strategy.mistreated = [n for n, own in strategy.nodes.items() if own.worse_than_alone]
    comparison.best_rival = min(
        rivals(strategies), key=lambda name: strategies[name].cost_per_request, default=None
    )


def _exceeds(cost: float, limit: float) -> bool:
    return cost > limit * (1 + 1e-9)


def strategy_of(outcomes: dict[str, Outcome]) -> Strategy:
    nodes = {name: _figures(outcome) for name, outcome in outcomes.items()}
    parts = list(outcomes.values())
    replayed = parts[0].prefetched is not None
    traffic = [part.traffic for part in parts if part.traffic is not None]
    whole = _figures(
        Outcome(
            [sum(part.requests[i] for part in parts) for i in range(3)],
            sum(part.cost for part in parts),
            sum(part.prefetched or 0 for part in parts) if replayed else None,
            sum(part.served or 0 for part in parts) if replayed else None,
            traffic=(sum(t[0] for t in traffic), sum(t[1] for t in traffic)) if traffic else None,
            pending=None if parts[0].pending is None else sum(part.pending or 0 for part in parts),
        )
    )
    return Strategy(**asdict(whole), mistreated=[], nodes=nodes)


def _figures(outcome: Outcome) -> Figures:
    total = sum(outcome.requests) + (outcome.pending or 0)
    local, peer, origin = (part / (total or 1) for part in outcome.requests)
    origin_byte_share = None
    if outcome.traffic is not None:
        from_origin, requested = outcome.traffic
        origin_byte_share = from_origin / (requested or 1)
    return Figures(
        requests=total,
        cost=outcome.cost,
        cost_per_request=outcome.cost / (total or 1),
        local_share=local,
        peer_share=peer,
        origin_share=origin,
        origin_byte_share=origin_byte_share,
        moved=outcome.prefetched,
        served_to_peers=outcome.served,
        placement=outcome.placement,
        pending=outcome.pending,
    )
