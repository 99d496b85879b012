"""What an object is worth when any peer is as near as any other."""

from collections.abc import Sequence

import numpy as np

from equicache._games.stakes import Stakes, build_stakes
from equicache._model.arrays import Floats, Ints
from equicache._model.costs import access_costs
from equicache._model.demand import Demand
from equicache._model.rules import Entry, Rules


def replication_stakes(rules: Rules, entry: Entry, demand: Demand, peers: Sequence[str]) -> Stakes:
    """Eq. (4) of Deli and Stavrakakis, which ranks held and new objects alike."""
    rate = demand.rate if demand.weight is None else demand.rate * demand.weight
    if rules.costs.per == "byte":
        rate = rate * demand.sizes().clip(0)
    local, remote, origin = access_costs(demand, rules.costs)
    saving_vs_peer = np.broadcast_to(remote - local, rate.shape)

    def shared(objects: Ints, hop: Ints) -> Floats:
        return np.asarray(rate[objects] * saving_vs_peer[objects])

    return build_stakes(
        entry,
        demand,
        floor=float((rate * local).sum()) if np.any(local) else 0.0,
        alone=rate * (origin - local),
        routes=[peers],
        route=None,
        shared=shared,
    )
