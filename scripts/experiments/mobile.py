"""PSEPHOS on random contacts and on a real trace (Ioannidis, Massoulié and Chaintreau)."""

import logging
import os
import tomllib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from msgspec import structs

import equicache
from equicache._checker.waits import observe
from equicache._compare.mobile import _by_popularity
from equicache._games.psephos.welfare import Welfare
from experiments import CASES, fitted

SEEDS = range(1, 6)
WARD = "Contacts_Hospital.csv"
DRAWS = 200  # of the random placement, for its mean replication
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


def ward_scenario(path, seed):
    given = {
        "protocol": "psephos",
        "psephos": {"contacts": path, "time_unit": 3600, "alpha": 0.5, "beta": 0.1},
        "demand": {"zipf": 0.9, "objects": 30},
        "nodes": [{"name": "ward", "from_contacts": True, "capacity": 2, "access_rate": 0.1}],
    }
    return equicache.load_scenario(given, seed=seed)


def delay_with(setup, placement):
    """Return the mean delay under a fixed placement, counted as `compare` counts it."""
    waits = observe(setup, {user: [(0.0, held, [])] for user, held in placement.items()}).values()
    return sum(own.delay for own in waits) / sum(sum(own.counts) for own in waits)


def by_model(setup):
    """Return the delay by F: the best known, and at the mean replication of `proportional`."""
    model = Welfare(setup)
    seeded = (replace(setup, rules=structs.replace(setup.rules, seed=s)) for s in range(DRAWS))
    caches = [held for own in seeded for held in _by_popularity(own).values()]
    replication = np.mean([[name in held for name in model.objects] for held in caches], axis=0)
    return -model.best_known()[0], -model.value(replication[None])


def shuffled(setup):
    """Return the scenario with as many contacts, at random times and between random users."""
    rules, random = setup.rules.psephos, np.random.RandomState(setup.rules.seed)
    times = np.sort(random.uniform(0, rules.duration, len(rules.trace)))
    trace = tuple((t, *sorted(random.choice(len(setup.entries), 2, replace=False))) for t in times)
    psephos = structs.replace(rules, trace=trace)
    return replace(setup, rules=structs.replace(setup.rules, psephos=psephos))


def ward_trial(path, seed):
    """Return the shares of the delay that are saved, and some delays in hours."""
    logging.disable()  # Each run would warn that F is far off, which is what this measures.
    scenario = ward_scenario(path, seed)
    setup, duration = scenario._setup, scenario._setup.rules.psephos.duration
    result, strategies = equicache.simulate(scenario), equicache.compare(scenario).strategies
    delays = {name: strategy.cost_per_request for name, strategy in strategies.items()}
    for half, start in (("first", 0), ("second", duration / 2)):
        placement = fitted.fit(setup, start, start + duration / 2)
        delays[f"fitted to the {half} half"] = delay_with(setup, placement)
    savings = {name: 1 - delay / delays["greedy-local"] for name, delay in delays.items()}
    savings["published, by F"] = 1 - result.welfare / result.welfare_over_time[0][1]

    proportional = {name: own.placement for name, own in strategies["proportional"].nodes.items()}
    hours = {
        "proportional": delay_with(setup, proportional),
        "proportional, random contacts": delay_with(shuffled(setup), proportional),
    }
    assert np.isclose(hours["proportional"], delays["proportional"])
    return savings, hours


def ward(folder):
    """PSEPHOS on a real contact trace: the delay saved against greedy-local (least, mean, most)"""
    path = Path(os.environ.get("TRACES", CASES.parents[2] / "shared" / "traces")) / WARD
    if not path.exists():
        print(f"skipped: {WARD} is not in TRACES")
        return
    with ProcessPoolExecutor() as pool:
        savings, hours = zip(*pool.map(ward_trial, [path] * len(SEEDS), SEEDS), strict=True)
    for trials, shown in ((savings, "{:.1%}"), (hours, "{:.2f} h")):
        for name in trials[0]:
            values = [trial[name] for trial in trials]
            print(f"{name}: " + ", ".join(shown.format(f(values)) for f in (min, np.mean, max)))
    setup = ward_scenario(path, seed=0)._setup
    best, drawn = by_model(setup)
    print(f"by F: proportional {drawn:.2f} h, best known {best:.2f} h, {1 - best / drawn:.1%} less")
    for name, own in (("real", setup), ("random", shuffled(setup))):
        rules = own.rules.psephos
        busy = {(int(time), user) for time, *pair in rules.trace for user in pair}
        share = len(busy) / (len(own.entries) * np.ceil(rules.duration))
        print(f"{name} contacts: {share:.0%} of the users' hours have one")
