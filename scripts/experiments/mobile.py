"""PSEPHOS on random contacts and on a real trace (Ioannidis, Massoulié and Chaintreau)."""

import logging
import os
import tomllib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import equicache
from experiments import CASES

SEEDS = range(1, 6)
WARD = "Contacts_Hospital.csv"
BEST_KNOWN = -0.7059
# Limits on the delay over the best known: in the mean, and at the mean replication.
AT_MOST = {"published": (1.20, 1.10), "smooth": (1.06, 1.06)}


def two_classes(votes, seed):
    given = tomllib.loads((CASES / "two-classes.toml").read_text())
    given["psephos"]["votes"] = votes
    given |= {"seed": seed, "demand": {"file": CASES / "two-classes.csv"}}
    return equicache.simulate(equicache.load_scenario(given))


def ioannidis(folder):
    """Ioannidis et al.: mean delay over the best known, and the same at the mean replication"""
    figure, axes = pyplot.subplots(figsize=(7, 3.8))
    with ProcessPoolExecutor() as pool:
        for votes in ("published", "smooth"):
            results = list(pool.map(two_classes, [votes] * len(SEEDS), SEEDS))
            times, welfare = np.array([result.welfare_over_time for result in results]).T
            mean, spread = welfare.mean(axis=1), welfare.std(axis=1)
            best = results[0].welfare_best_known
            axes.plot(times[:, 0], mean, label=f"{votes} votes")
            axes.fill_between(times[:, 0], mean - spread, mean + spread, alpha=0.2)
            ratios = (
                np.mean([(r.welfare, r.welfare_at_replication) for r in results], axis=0) / best
            )
            print(f"{votes}: {ratios[0]:.3f}, {ratios[1]:.3f}")
            assert all(abs(result.welfare_best_known - BEST_KNOWN) < 5e-5 for result in results)
            assert abs(results[0].welfare_fluid[-1][1] / BEST_KNOWN - 1) < 0.01
            assert all(ratios <= AT_MOST[votes]), f"{votes} votes have got worse"
    axes.plot(*np.array(results[0].welfare_fluid).T, label="fluid model")
    axes.axhline(best, color="black", linestyle="--", label="best known")
    axes.set(xlabel="model time", ylabel="welfare F")
    axes.legend()
    figure.savefig(folder / "psephos.png")


def ward_trial(path, seed):
    logging.disable()  # Each run would warn that F is far off, which is what this measures.
    given = {
        "protocol": "psephos",
        "psephos": {"contacts": path, "time_unit": 3600, "alpha": 0.5, "beta": 0.1},
        "demand": {"zipf": 0.9, "objects": 30},
        "nodes": [{"name": "ward", "from_contacts": True, "capacity": 2, "access_rate": 0.1}],
    }
    scenario = equicache.load_scenario(given, seed=seed)
    result, strategies = equicache.simulate(scenario), equicache.compare(scenario).strategies
    delays = {name: strategy.cost_per_request for name, strategy in strategies.items()}
    savings = {name: 1 - delay / delays["greedy-local"] for name, delay in delays.items()}
    return savings | {"published, by F": 1 - result.welfare / result.welfare_over_time[0][1]}


def ward(folder):
    """PSEPHOS on a real contact trace: the delay saved against greedy-local (least, mean, most)"""
    path = Path(os.environ.get("TRACES", CASES.parents[2] / "shared" / "traces")) / WARD
    if not path.exists():
        print(f"skipped: {WARD} is not in TRACES")
        return
    with ProcessPoolExecutor() as pool:
        trials = list(pool.map(ward_trial, [path] * len(SEEDS), SEEDS))
    for name in trials[0]:
        saved = [trial[name] for trial in trials]
        print(f"{name}: {min(saved):.1%}, {np.mean(saved):.1%}, {max(saved):.1%}")
