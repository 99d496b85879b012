"""PSEPHOS: how near the best known it comes, and how far the simulation stretches."""

import tomllib
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import equicache
from benchmarks.measure import measure
from support import CASES
from support.processes import COMMAND


def delays(votes, seed):
    given = tomllib.loads((CASES / "two-classes.toml").read_text())
    given["psephos"]["votes"] = votes
    given |= {"seed": seed, "demand": {"file": CASES / "two-classes.csv"}}
    result = equicache.simulate(equicache.load_scenario(given))
    return np.array([result.welfare, result.welfare_at_replication]) / result.welfare_best_known


def quality(lab):
    with ProcessPoolExecutor() as pool:
        for votes in ("published", "smooth"):
            mean, at_replication = np.mean(list(pool.map(delays, [votes] * 5, range(1, 6))), axis=0)
            print(
                f"{votes}: {mean:.3f} times the best known delay; {at_replication:.3f} at the replication"
            )


def users(lab):
    for objects in (1000, 10_000):
        file = lab.scenario(
            "protocol = 'psephos'\npsephos = { duration = 100, alpha = 0.1, contacts = [[5]] }\n"
            f"demand = {{ zipf = 0.8, objects = {objects} }}\n"
            "nodes = [{ name = 'u', count = 1000, capacity = 10, access_rate = 0.2 }]"
        )
        print(
            f"1,000 users, {objects:,} objects, 250,000 contacts: {measure(*COMMAND, 'run', file, '--simulate')}"
        )
