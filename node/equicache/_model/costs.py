"""What a node pays for each object. The checker works this out for itself."""

import numpy as np

from equicache._model.arrays import Floats
from equicache._model.demand import Demand
from equicache._model.rules import Costs


def access_costs(demand: Demand, group: Costs) -> Floats:
    """Return local, remote and origin cost: shape (3,) or, with own costs, (3, objects)."""
    default = np.array([group.local, group.remote, group.origin])
    if demand.costs is None:
        return default
    return np.where(np.isnan(demand.costs), default[:, None], demand.costs)
