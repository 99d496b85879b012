"""What the pact gains, and what it costs in time and bytes."""

import json
import statistics
import time

import numpy as np
from msgspec.structs import replace

import equicache
from benchmarks.measure import race
from benchmarks.negotiation import scenario
from benchmarks.policy import CAPACITIES
from equicache._games import programme
from equicache._games.replication.stakes import replication_stakes
from equicache._model.setup import Setup
from support import public_trace
from support.games import unequal_game
from support.processes import COMMAND

GROUPS = 100


def most_to_gain(setup, fallback):
    """By the relaxation of `no-loser-optimum`. No placement reaches more, and few reach this."""
    programme.TIME_LIMIT_S = 300
    problem = programme.Programme(setup, replication_stakes)
    gains = problem._gains_of(fallback)
    _, best, solved = problem._solve([problem._floors(gains)], integral=False)
    assert solved
    return best - gains.sum()


def played(setup):
    """Return the share of the gap that is closed, the result, and the extra time and bytes."""
    runs = []
    for pact in (False, True):
        rules = replace(setup.rules, tsls=replace(setup.rules.tsls, pact=pact))
        given, started = (
            equicache.Scenario(Setup(rules, setup.entries, setup.sources)),
            time.perf_counter(),
        )
        runs.append((equicache.simulate(given), time.perf_counter() - started))
    (plain, before), (result, after) = runs
    assert equicache.verify(given, result).holds
    fallback = {name: node.placement for name, node in plain.nodes.items()}
    gap = most_to_gain(setup, fallback)
    costs = [sum(node.cost for node in run.nodes.values()) for run in (plain, result)]
    figures = ((costs[0] - costs[1]) / gap, 1 - costs[1] / costs[0])
    return (
        *figures,
        result.pact.attempts,
        after / before,
        result.wire.bytes_delivered / plain.wire.bytes_delivered,
    )


def gains(lab):
    for name, capacity in CAPACITIES.items():
        setup = equicache.load_scenario(public_trace(name), nodes=8, capacity=capacity)._setup
        print(
            name,
            "closes {:.2f} of the gap and saves {:.1%}, in {} attempts; {:.1f} times the time, {:.0f} times the bytes".format(
                *played(setup)
            ),
        )
    rows = np.array([played(unequal_game(seed).setup()) for seed in range(GROUPS)])
    print(
        f"{GROUPS} random groups: {rows[:, 0].mean():.2f} of the gap on average, {statistics.median(rows[:, 0]):.2f} in the median, "
        f"{rows[:, 0].min():.2f} at worst; {np.count_nonzero(rows[:, 1])} agreed, saving {rows[:, 1].mean():.1%}, in {rows[:, 2].mean():.1f} attempts (at most {rows[:, 2].max():.0f}); "
        f"{statistics.median(rows[:, 3]):.1f} times the time, {statistics.median(rows[:, 4]):.0f} times the bytes"
    )


def size(lab):
    run, saved = (
        [*COMMAND, "run", scenario(lab, 32, 100_000, 2000), "--json"],
        [lab.folder / n for n in "ab"],
    )
    before, after = race([*run, saved[0]], [*run, saved[1], "--pact"])
    plain, result = (json.loads(path.read_text()) for path in saved)
    costs = [sum(node["cost"] for node in run["nodes"].values()) for run in (plain, result)]
    print(
        f"32 nodes, 100,000 objects, capacity 2,000: {after:.1f} s against {before:.1f} s, {after / before:.1f} times; "
        f"{result['wire']['bytes_delivered'] / 1e6:.0f} MB against {plain['wire']['bytes_delivered'] / 1e6:.0f} MB; "
        f"{result['pact']}, saving {1 - costs[1] / costs[0]:.1%}"
    )
