"""Solves a scenario of interest groups. There are no nodes: it is computed centrally."""

import logging
from typing import TYPE_CHECKING

from equicache._model.arrays import Floats
from equicache._model.result import RESULT_VERSION, NodeResult, Result
from equicache._model.rules import Cooperation
from equicache._model.setup import Setup

if TYPE_CHECKING:
    from equicache._games.d2d.groups import InterestGroups

log = logging.getLogger("equicache")
MAX_PARETO_CELLS = 10_000  # groups times files; the boundary takes about a second for each thousand


def caching_under(cooperation: Cooperation, groups: "InterestGroups", setup: Setup) -> Floats:
    if cooperation == "full":
        return groups.cooperative(groups.weights, setup.rules.seed)
    if cooperation == "none":
        return groups.alone()
    return groups.selfish(but=[k for k, entry in enumerate(setup.entries) if entry.unselfish])


def solve(setup: Setup) -> Result:
    from equicache._games.d2d.groups import InterestGroups  # These bring in scipy.
    from equicache._games.d2d.walk import walk

    rules, seed = setup.rules.d2d, setup.rules.seed
    groups = InterestGroups.of(setup)
    sharing = rules.cooperation != "none"
    caching = caching_under(rules.cooperation, groups, setup)
    utilities = groups.utilities(caching, sharing=sharing)
    simulated = walk(groups, caching, rules.slots, seed, sharing=sharing) if rules.slots else None
    if rules.slots and simulated is None:
        log.warning("%s: the devices are too dense to simulate, so slots is ignored", setup.label)
    nodes = {
        entry.name: NodeResult(
            distribution=dict(zip(groups.files, caching[k].tolist(), strict=True)),
            utility=float(utilities[k]),
            utility_simulated=None if simulated is None else float(simulated[k]),
        )
        for k, entry in enumerate(setup.entries)
    }
    total = float(groups.weights @ utilities)
    result = Result(
        version=RESULT_VERSION, protocol="d2d", settled=True, nodes=nodes, utility=total
    )
    if len(nodes) > 1 and groups.requests.size > MAX_PARETO_CELLS:
        limit = f"{MAX_PARETO_CELLS:,} groups x files"
        log.warning("%s: the Pareto boundary is left out beyond %s", setup.label, limit)
    elif len(nodes) > 1:
        result.pareto = [dict(zip(nodes, p.tolist(), strict=True)) for p in groups.pareto()]
    return result
