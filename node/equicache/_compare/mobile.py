"""`compare` for PSEPHOS: the same requests and contacts, with four ways to fill the caches."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from equicache._checker.waits import PENDING, observe
from equicache._compare.figures import Outcome, strategy_of
from equicache._compare.job import Job
from equicache._games.psephos.voter import most_wanted
from equicache._model.result import RESULT_VERSION, Changes, Comparison, Strategy
from equicache._model.setup import Setup
from equicache._reports.assemble import placements_of
from equicache._reports.psephos import changes_of


def compare_votes(job: Job) -> Comparison:
    setup = job.setup
    greedy = {e.name: [*e.permanent, *most_wanted(e, setup.demand(e.name))] for e in setup.entries}
    strategies: dict[str, Strategy] = {}

    def add(name: str, changes: dict[str, Changes], last: dict[str, list[str]]) -> None:
        job.progress(f"replaying: {name}")
        outcomes = {
            user: Outcome(
                own.counts[:PENDING], own.delay, placement=last[user], pending=own.counts[PENDING]
            )
            for user, own in observe(setup, changes).items()
        }
        strategies[name] = strategy_of(outcomes)

    for name, fixed in (("greedy-local", greedy), ("proportional", _by_popularity(setup))):
        add(name, {user: [(0.0, held, [])] for user, held in fixed.items()}, fixed)
    for votes in ("published", "smooth"):
        rules = structs.replace(
            setup.rules, psephos=structs.replace(setup.rules.psephos, votes=votes)
        )
        reports = job.simulate(replace(setup, rules=rules))
        add(votes, changes_of(reports), placements_of(reports))
    return Comparison(version=RESULT_VERSION, strategies=strategies)


def _by_popularity(setup: Setup) -> dict[str, list[str]]:
    """Each user samples objects without replacement, weighted by the whole group's demand."""
    names, rates = setup.rate_table(weighted=True)
    popularity = rates.sum(axis=0)
    random = np.random.RandomState(setup.rules.seed)
    placements = {}
    for entry in setup.entries:
        # Dividing each weight by an exponential variate and taking the largest is such a sample.
        score = popularity / random.exponential(size=len(names))
        barred = set(entry.blacklist)
        drawn = [names[i] for i in np.argsort(-score)[: entry.capacity + len(barred)] if score[i]]
        held = dict.fromkeys([*entry.permanent, *(name for name in drawn if name not in barred)])
        placements[entry.name] = list(held)[: entry.capacity]
    return placements
