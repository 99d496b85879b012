"""Every node's cost and best response, from the input and the placements."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from equicache._checker.access import AccessCosts, CopyCounts, Observer, Placements, weighted_rate
from equicache._model.arrays import Floats, Ints
from equicache._model.demand import Demand
from equicache._model.rules import Entry
from equicache._model.setup import Setup

NEGLIGIBLE = 1e-9  # A saving below this share of a node's gain is a rounding error.
_SOLVED_EXACTLY = 16  # A knapsack with more objects than this is solved greedily.


@dataclass(frozen=True)
class Finding:
    """What the audit found out about one node."""

    cost: float
    cost_alone: float
    alone_slack: float  # how far below `cost_alone` the true optimum may lie
    gain: float
    regret: float  # with byte capacities, an upper bound
    saving: float  # what it saves to drop and add the objects below
    drop: list[str]
    add: list[str]
    used: int  # of the capacity
    requests: tuple[float, float, float]  # rate served locally, by a peer, by the origin


def examine_all(
    setup: Setup,
    placements: Placements,
    access: AccessCosts,
    demands: Mapping[str, Demand] | None = None,
) -> dict[str, Finding]:
    """Audit every node. `demands` may hold some nodes' demand, generated ahead of time."""
    counts = CopyCounts(placements)

    def examine(entry: Entry) -> Finding:
        demand = (demands or {}).get(entry.name) or setup.demand(entry.name)
        return _examine(setup, entry, demand, access, counts)

    with ThreadPoolExecutor(max_workers=4, thread_name_prefix="audit") as pool:
        findings = pool.map(examine, setup.entries)
        return {entry.name: finding for entry, finding in zip(setup.entries, findings, strict=True)}


def _examine(
    setup: Setup, entry: Entry, demand: Demand, access: AccessCosts, counts: CopyCounts
) -> Finding:
    placements = counts.placements
    mine = demand.known(placements[entry.name])
    held = np.zeros(len(demand), dtype=np.bool_)
    held[mine] = True
    rate = weighted_rate(demand)
    observer = Observer(entry.name, demand, rate, held)
    base, miss_alone, miss_in_group, at_peers = access(setup, observer, counts)

    permanent = demand.known(entry.permanent)
    blacklisted = demand.known(entry.blacklist)
    size: Ints | None = None
    if entry.in_bytes:
        size = demand.sizes().clip(0)
        used = int(size[mine].sum())
        free_capacity = entry.capacity - int(size[permanent].sum())
    else:
        used = len(placements[entry.name])
        free_capacity = entry.capacity - len(entry.permanent)
    own_rate = float(demand.rate[mine].sum())
    peer_rate = float(demand.rate[at_peers[~held[at_peers]]].sum())
    origin_rate = max(0.0, float(demand.rate.sum()) - own_rate - peer_rate)

    # The node has no choice about permanent and blacklisted objects. Note what they cost, and then
    # zero their values, so that no best response picks them.
    uncached_cost = float(miss_alone.sum())
    blacklisted_alone = float(miss_alone[blacklisted].sum())
    blacklisted_in_group = float(miss_in_group[np.setdiff1d(blacklisted, mine)].sum())
    missing_permanent = float(miss_in_group[np.setdiff1d(permanent, mine)].sum())
    for values in (miss_alone, miss_in_group):
        values[permanent] = 0
        values[blacklisted] = 0

    best_alone, bound_alone = best_choice(miss_alone, size, free_capacity)
    best, bound = best_choice(miss_in_group, size, free_capacity)
    add = best[~held[best]]
    drop = mine[~np.isin(mine, np.concatenate([best, permanent]))]
    saving = float(miss_in_group[add].sum() - miss_in_group[drop].sum())
    regret = saving + (bound - float(miss_in_group[best].sum()))
    add = add[np.argsort(-miss_in_group[add])]
    drop = drop[np.argsort(miss_in_group[drop])]
    slack = bound_alone - float(miss_alone[best_alone].sum())

    # With the held objects zeroed too, what remains is the cost of the misses.
    miss_alone[best_alone] = 0
    miss_in_group[mine] = 0
    miss_cost = float(miss_in_group.sum()) + blacklisted_in_group + missing_permanent
    gain = max(0.0, uncached_cost - miss_cost)
    return Finding(
        cost=base + miss_cost,
        cost_alone=base + float(miss_alone.sum()) + blacklisted_alone,
        alone_slack=slack,
        gain=gain,
        regret=regret if regret > NEGLIGIBLE * gain else 0.0,
        saving=saving if saving > NEGLIGIBLE * gain else 0.0,
        drop=demand.named(drop),
        add=demand.named(add),
        used=used,
        requests=(own_rate, peer_rate, origin_rate),
    )


def best_choice(value: Floats, size: Ints | None, capacity: int) -> tuple[Ints, float]:
    """Return the best objects found that fit, and an upper bound on the value of any choice."""
    if size is None:
        best = _most_valuable(value, capacity)
        return best, float(value[best].sum())

    values, sizes = value.tolist(), size.tolist()
    items = [i for i in range(len(values)) if values[i] > 0 and sizes[i] <= capacity]
    if len(items) <= _SOLVED_EXACTLY:
        chosen, bound = _exact_knapsack(items, values, sizes, capacity), None
    else:
        chosen, bound = _greedy_knapsack(items, values, sizes, capacity)
    best = np.array(chosen, dtype=np.int64)
    return best, float(value[best].sum()) if bound is None else bound


def _most_valuable(value: Floats, count: int) -> Ints:
    """Return up to `count` objects with the highest positive values, in no order."""
    best = np.arange(len(value))
    if count < len(value):
        kth = -max(1, count)
        # The k-th highest value in a sample is at most the k-th highest of all. Filtering by it
        # leaves far fewer objects to partition.
        sample = value[: 4 * count + 1]
        best = (value >= np.partition(sample, kth)[kth]).nonzero()[0]
        best = best[np.argpartition(value[best], kth)[len(best) - max(0, count) :]]
    return best[value[best] > 0]


def _exact_knapsack(
    items: list[int], values: list[float], sizes: list[int], capacity: int
) -> list[int]:
    """Dynamic programming: keep the most valuable choice for each total size."""
    by_size: dict[int, tuple[float, list[int]]] = {0: (0.0, [])}
    for i in items:
        for used, (total, taken) in list(by_size.items()):
            new_size = used + sizes[i]
            if new_size > capacity:
                continue
            if new_size not in by_size or total + values[i] > by_size[new_size][0]:
                by_size[new_size] = (total + values[i], [*taken, i])
    return max(by_size.values())[1]


def _greedy_knapsack(
    items: list[int], values: list[float], sizes: list[int], capacity: int
) -> tuple[list[int], float | None]:
    """Fill by value per byte, or take the single most valuable object if that is better.

    Also return the optimum of the fractional knapsack as an upper bound, or None if all items fit.
    """
    items = sorted(
        items, key=lambda i: (values[i] / sizes[i] if sizes[i] else np.inf, values[i]), reverse=True
    )
    taken = []
    total = 0.0
    free = capacity
    bound = None
    for i in items:
        if sizes[i] <= free:
            taken.append(i)
            total += values[i]
            free -= sizes[i]
        elif bound is None:
            bound = total + values[i] * free / sizes[i]
    single = max(items, key=values.__getitem__)
    return [single] if values[single] > total else taken, bound
