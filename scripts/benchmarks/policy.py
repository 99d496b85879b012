"""The serving policy against modern caches, in replays of the public traces."""

import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import equicache
from equicache._catalogue import FORMS
from equicache._compare.caches import Gdsf, Lfuda, Lru, S3Fifo
from equicache._compare.ours import replay_ours
from equicache._compare.rivals import Hashed, Siblings, Standalone
from equicache._inputs.scenario.load import load_setup
from equicache._inputs.scenario.overrides import Overrides
from equicache._inputs.source import Source
from support import APACHE, BLOG, BOSTON, NASA, SCARAB, SHOP, public_trace

CAPACITIES = {NASA: 50, APACHE: 50, BOSTON: 200, BLOG: 50, SHOP: 200}
BYTES = {NASA: "2MiB", BOSTON: "2MiB", BLOG: "4MiB"}


def judge(case):
    """Return our cost, its share of the best rival's, that rival, and the worst-off node's share."""
    name, capacity, nodes, per = case
    nodes = None if name == BOSTON else nodes
    setup = load_setup(
        [Source.of(str(public_trace(name)))],
        FORMS,
        nodes,
        capacity,
        overrides=Overrides(cost_per=per),
    )
    entries, trace, costs = setup.entries, setup.replay(None), setup.rules.costs
    half = len(trace.node) // 2

    def paid(rival):
        return [tally.cost(costs) for tally in rival(entries, trace).replay(half)]

    rivals, alone = {}, []
    for policy in [Lru, S3Fifo, Lfuda] + [Gdsf] * entries[0].in_bytes:
        alone.append(paid(partial(Standalone, policy)))
        rivals[f"{policy.__name__} siblings"] = sum(paid(partial(Siblings, policy)))
        for part in (8, 4, 2):
            label = f"{policy.__name__} hashed, 1/{part} copies"
            rivals[label] = sum(paid(partial(Hashed, policy, 1 / part)))
    tallies = replay_ours(entries, trace, costs, half)
    ours, own = ([t.cost(costs) for t in tallies[n]] for n in ("equicache", "alone-equicache"))
    best = min(rivals, key=rivals.get)
    worst = max(cost / min(others) for cost, *others in zip(ours, own, *alone, strict=True))
    return sum(ours) / (len(trace.node) - half), sum(ours) / rivals[best], best, worst


def table(title, cases):
    for name, *_ in cases:
        public_trace(name)  # Skip here, not in a worker.
    print(title)
    with ProcessPoolExecutor(2) as pool:
        found = list(pool.map(judge, cases))
    for (name, capacity, _, _), (cost, share, best, worst) in zip(cases, found, strict=True):
        print(
            f"  {name}, capacity {capacity}: {cost:.4f} a request, {share:.3f} of {best}; "
            f"the worst-off node pays {worst:.3f} of its best alone"
        )
    print(f"  geometric mean: {statistics.geometric_mean(row[1] for row in found):.3f}", flush=True)


def policy(lab):
    table("8 nodes", [(name, capacity, 8, "request") for name, capacity in CAPACITIES.items()])
    table("costs per byte", [(name, capacity, 8, "byte") for name, capacity in BYTES.items()])


def blind(lab):
    """A trace that played no part in designing or tuning the policy."""
    table("8 nodes", [(SCARAB, capacity, 8, "request") for capacity in (1000, 5000)])


def frozen(lab):
    """The papers' placement on requests that it has not seen, against the rivals of `compare`."""
    for name, capacity in CAPACITIES.items():
        nodes = None if name == BOSTON else 8
        scenario = equicache.load_scenario(public_trace(name), nodes=nodes, capacity=capacity)
        found = equicache.compare(scenario)
        rival = found.strategies[found.best_rival].cost
        shares = (found.strategies[own].cost / rival for own in ("equilibrium-frozen", "equicache"))
        print(
            "{}: frozen {:.3f} and equicache {:.3f} of {}".format(name, *shares, found.best_rival)
        )


def elsewhere(lab):
    """Settings that the policy was not tuned on."""
    table(
        "a quarter of the capacity",
        [(n, capacity // 4, 8, "request") for n, capacity in CAPACITIES.items()],
    )
    table(
        "twice the capacity",
        [(n, capacity * 2, 8, "request") for n, capacity in CAPACITIES.items()],
    )
    table(
        "3 nodes",
        [(n, capacity, 3, "request") for n, capacity in CAPACITIES.items() if n != BOSTON],
    )
