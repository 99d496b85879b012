"""Every node's cost and best response, from the input and the placements."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from equicache._checker.access import AccessCosts, Census, Observer, Placements
from equicache._model.arrays import Floats, Ints
from equicache._model.demand import Demand
from equicache._model.rules import Entry
from equicache._model.setup import Setup

NEGLIGIBLE = 1e-9  # of a node's gain
_SOLVED_EXACTLY = 16  # candidates, with byte capacities


@dataclass(frozen=True)
class Finding:
    """What the audit found out about one node."""

    cost: float
    cost_alone: float
    alone_slack: float  # how far below `cost_alone` the true optimum may lie
    gain: float
    regret: float  # with byte capacities, an upper bound
    saving: float  # what the move below really saves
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
    """`demands` may hold some nodes' demand, generated ahead of time."""
    census = Census(placements)

    def examine(entry: Entry) -> Finding:
        demand = (demands or {}).get(entry.name) or setup.demand(entry.name)
        return _examine(setup, entry, demand, access, census)

    with ThreadPoolExecutor(max_workers=4, thread_name_prefix="audit") as pool:
        findings = pool.map(examine, setup.entries)
        return {entry.name: finding for entry, finding in zip(setup.entries, findings, strict=True)}


def _examine(
    setup: Setup, entry: Entry, demand: Demand, access: AccessCosts, census: Census
) -> Finding:
    placements = census.placements
    mine = demand.known(placements[entry.name])
    held = np.zeros(len(demand), dtype=np.bool_)
    held[mine] = True
    rate = demand.rate if demand.weight is None else demand.rate * demand.weight
    base, far, miss, helped = access(setup, Observer(entry.name, demand, rate, held), census)

    fixed, barred = demand.known(entry.permanent), demand.known(entry.blacklist)
    size = demand.sizes().clip(0) if entry.in_bytes else None
    used = len(placements[entry.name]) if size is None else int(size[mine].sum())
    room = entry.capacity - (len(entry.permanent) if size is None else int(size[fixed].sum()))
    own_rate, peer_rate = (
        float(demand.rate[mine].sum()),
        float(demand.rate[helped[~held[helped]]].sum()),
    )
    requests = (own_rate, peer_rate, max(0.0, float(demand.rate.sum()) - own_rate - peer_rate))
    worth = float(far.sum())
    unavoidable = float(far[barred].sum()), float(miss[np.setdiff1d(barred, mine)].sum())
    lost = float(miss[np.setdiff1d(fixed, mine)].sum())
    for values in (far, miss):
        values[fixed] = values[barred] = 0

    alone, alone_ceiling = _best(far, size, room)
    best, ceiling = _best(miss, size, room)
    add, drop = best[~held[best]], mine[~np.isin(mine, np.concatenate([best, fixed]))]
    saving = float(miss[add].sum() - miss[drop].sum())
    regret = saving + (ceiling - float(miss[best].sum()))
    add, drop = add[np.argsort(-miss[add])], drop[np.argsort(miss[drop])]
    slack = alone_ceiling - float(far[alone].sum())
    far[alone] = miss[mine] = 0
    excess = float(miss.sum()) + unavoidable[1] + lost
    gain = max(0.0, worth - excess)
    return Finding(
        cost=base + excess,
        cost_alone=base + float(far.sum()) + unavoidable[0],
        alone_slack=slack,
        gain=gain,
        regret=regret if regret > NEGLIGIBLE * gain else 0.0,
        saving=saving if saving > NEGLIGIBLE * gain else 0.0,
        drop=demand.named(drop),
        add=demand.named(add),
        used=used,
        requests=requests,
    )


def _best(value: Floats, size: Ints | None, room: int) -> tuple[Ints, float]:
    """Return the best objects found that fit, and a value that no choice exceeds."""
    if size is None:
        best = np.arange(len(value))
        if room < len(value):
            # The first few objects give a floor for the cut, which spares sorting most of the rest.
            sample = value[: 4 * room + 1]
            best = (value >= np.partition(sample, -max(1, room))[-max(1, room)]).nonzero()[0]
            best = best[np.argpartition(value[best], -max(1, room))[len(best) - max(0, room) :]]
        best = best[value[best] > 0]
        return best, float(value[best].sum())

    worth, need = value.tolist(), size.tolist()
    items = [i for i in range(len(worth)) if worth[i] > 0 and need[i] <= room]
    if len(items) <= _SOLVED_EXACTLY:
        by_space: dict[int, tuple[float, list[int]]] = {0: (0.0, [])}
        for i in items:
            for space, (total, taken) in list(by_space.items()):
                if (
                    space + need[i] <= room
                    and total + worth[i] > by_space.get(space + need[i], (-1,))[0]
                ):
                    by_space[space + need[i]] = (total + worth[i], [*taken, i])
        best = np.array(max(by_space.values())[1], dtype=np.int64)
        return best, float(value[best].sum())
    items.sort(key=lambda i: (worth[i] / need[i] if need[i] else np.inf, worth[i]), reverse=True)
    taken, total, ceiling = [], 0.0, None
    for i in items:
        if need[i] <= room:
            taken.append(i)
            total, room = total + worth[i], room - need[i]
        elif ceiling is None:
            ceiling = total + worth[i] * room / need[i]
    single = max(items, key=worth.__getitem__)
    best = np.array([single] if worth[single] > total else taken, dtype=np.int64)
    return best, float(value[best].sum()) if ceiling is None else ceiling
