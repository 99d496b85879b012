"""Turns each node's totals into a strategy's figures."""

from collections.abc import Sequence
from dataclasses import dataclass

from msgspec.structs import asdict

from equicache._model.result import Figures, Strategy


@dataclass(frozen=True)
class Outcome:
    """One node's totals under one strategy, or the sum of several nodes' totals."""

    requests: Sequence[float]  # local, peer, origin
    cost: float
    prefetched: int | None = None
    served: int | None = None  # to peers
    placement: list[str] | None = None
    traffic: tuple[int, int] | None = None  # bytes from the origin, and bytes requested
    pending: int | None = None  # requests that were never served, and so have no source


def exceeds(cost: float, limit: float) -> bool:
    return cost > limit * (1 + 1e-9)


def strategy_of(outcomes: dict[str, Outcome], alone: Strategy | None) -> Strategy:
    nodes = {name: _figures(outcome) for name, outcome in outcomes.items()}
    for name, figures in nodes.items():
        # Per request, since which of a mobile user's requests count depends on the strategy.
        figures.worse_than_alone = alone is not None and exceeds(
            figures.cost_per_request, alone.nodes[name].cost_per_request
        )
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
    mistreated = [name for name, figures in nodes.items() if figures.worse_than_alone]
    return Strategy(**asdict(whole), mistreated=mistreated, nodes=nodes)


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
