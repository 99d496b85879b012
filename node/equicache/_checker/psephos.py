"""The claims of a PSEPHOS result.

With each cache's `changes`, the whole run is replayed. A result without them (from `status`, a
legacy release, or a very long run) only has its figures checked against bounds.
"""

from bisect import bisect_right
from collections.abc import Iterator, Mapping

import numpy as np

from equicache._checker.audit import Finding
from equicache._checker.claims import Objections, illegal, illegal_placements, outside, untrue
from equicache._checker.waits import PENDING, observe
from equicache._checker.welfare import WelfareModel
from equicache._model import mobility
from equicache._model.result import Changes, NodeResult, Result
from equicache._model.rules import Entry
from equicache._model.setup import Setup

_SLACK = 1e-12
_OVER_TIME = {"replication", "welfare", "welfare_over_time"}
_OBSERVED = {
    "delay_observed",
    "welfare_observed",
    "requests",
    "pending",
    "nodes.delay_observed",
    "nodes.pending",
}


def check(setup: Setup, result: Result, findings: Mapping[str, Finding]) -> Objections:
    changes = {name: node.changes for name, node in result.nodes.items() if node.changes}
    problems = [*illegal_placements(setup, result), *_illegal_replication(setup, result)]
    if changes:
        for entry in setup.entries:
            faults = list(_illegal_changes(setup, entry, result.nodes[entry.name]))
            if faults:
                problems.append(f"{entry.name} {faults[0]}")
    if not problems:  # The welfare is defined only for legal placements.
        held = [name for shares in (result.replication or {}).values() for name in shares]
        held += [name for steps in changes.values() for _, added, _ in steps for name in added]
        model = WelfareModel(setup, held)
        problems += _out_of_bounds(setup, result, model)
        if changes:
            problems += _untrue_history(setup, result, model, changes)
            problems += _untrue_waits(setup, result, changes)
    recomputed = {"welfare_at_replication"}
    if changes:
        recomputed |= _OVER_TIME | _OBSERVED
    bounded = {"welfare_best_known", "welfare_fluid", *_OVER_TIME}
    return Objections(problems, [], recomputed, bounded)


def _illegal_replication(setup: Setup, result: Result) -> Iterator[str]:
    capacities = {entry.kind: entry.capacity for entry in setup.entries}
    for kind, held in (result.replication or {}).items():
        shares = held.values()
        if kind not in capacities:
            yield f"the input has no class {kind!r}"
        elif sum(shares) > capacities[kind] + 1e-6 or not all(0 <= x <= 1 for x in shares):
            yield f"the replication of {kind} does not fit its capacity"


def _illegal_changes(setup: Setup, entry: Entry, claim: NodeResult) -> Iterator[str]:
    if not claim.changes or claim.changes[0][0] != 0:
        yield "has no changes that begin at time 0"
        return
    own = mobility.world(setup.rules.psephos, setup.rules.seed).own(
        entry, setup.demand(entry.name).rate
    )
    reshuffles = {time for time, kind, shuffled, _ in own if kind == mobility.ACCESS and shuffled}
    held: set[str] = set()
    before = 0.0
    for time, added, removed in claim.changes:
        repeats = len({*added, *removed}) < len(added) + len(removed)
        if time < before or repeats or held & {*added} or {*removed} - held:
            yield f"has a change at time {time:g} that cannot follow the one before"
        held = held.difference(removed).union(added)
        before = time
        yield from (f"{fault}, at time {time:g}" for fault in illegal(entry, held))
    if unexplained := {time for time, _, _ in claim.changes[1:]} - reshuffles:
        yield f"changes its cache at time {min(unexplained):g}, when it does not reshuffle"
    if held != set(claim.placement or ()):
        yield "has changes that do not end in its placement"


def _out_of_bounds(setup: Setup, result: Result, model: WelfareModel) -> Iterator[str]:
    mean = model.replication(result.replication or {})
    least, most = model.extremes()
    at_mean = model.value(mean)
    what = "the welfare at the replication"
    yield from untrue(what, result.welfare_at_replication, at_mean, _SLACK)
    yield from outside("the welfare", result.welfare, *model.limits(mean), _SLACK)
    for what, history in (("welfare", result.welfare_over_time), ("fluid", result.welfare_fluid)):
        faults = (
            fault
            for time, value in history or ()
            for fault in outside(f"the {what} at time {time:g}", value, least, most, _SLACK)
        )
        yield from list(faults)[:1]
    duration = setup.rules.psephos.duration
    if not all(0 <= time <= duration for time, _ in result.welfare_over_time or ()):
        yield "the welfare is given for a time outside the run"
    reached = [at_mean, least if result.welfare is None else result.welfare]
    reached += [value for _, value in result.welfare_over_time or ()]
    what = "the best known welfare"
    yield from outside(what, result.welfare_best_known, max(reached), most, _SLACK)
    delays = [node.delay_observed or 0.0 for node in result.nodes.values()]
    for name, delay in zip(result.nodes, delays, strict=True):
        yield from outside(f"{name}'s mean delay", delay, 0, duration)
    yield from outside("the mean delay", result.delay_observed, min(delays), max(delays))


def _untrue_history(
    setup: Setup, result: Result, model: WelfareModel, changes: Mapping[str, Changes]
) -> Iterator[str]:
    history, mean = model.follow(changes)
    duration = setup.rules.psephos.duration
    times, values = list(history), list(history.values())
    if not np.allclose(model.replication(result.replication or {}), mean, rtol=1e-6, atol=1e-9):
        yield "the replication is not what the changes give"
    ends = [*times[1:], duration]
    spans = [max(0.0, end - max(time, duration / 2)) for time, end in zip(times, ends, strict=True)]
    yield from untrue("the welfare", result.welfare, np.average(values, weights=spans), _SLACK)
    faults = (
        fault
        for time, claimed in result.welfare_over_time or ()
        for fault in untrue(
            f"the welfare at time {time:g}", claimed, values[bisect_right(times, time) - 1], _SLACK
        )
    )
    yield from list(faults)[:1]
    best = result.welfare_best_known
    if best is not None and best < max(values):
        yield from untrue("the best welfare on the way", best, max(values), _SLACK)


def _untrue_waits(setup: Setup, result: Result, changes: Mapping[str, Changes]) -> Iterator[str]:
    waits = observe(setup, changes)
    for name, own in waits.items():
        claim = result.nodes[name]
        yield from untrue(f"{name}'s mean delay", claim.delay_observed, own.mean)
        yield from untrue(f"{name}'s count of pending requests", claim.pending, own.counts[PENDING])
    counts = np.sum([own.counts for own in waits.values()], axis=0)
    delay = sum(own.delay for own in waits.values()) / (counts.sum() or 1)
    utility = sum(own.utility for own in waits.values()) / len(waits)
    yield from untrue("the count of requests", result.requests, counts.sum())
    yield from untrue("the count of pending requests", result.pending, counts[PENDING])
    yield from untrue("the mean delay", result.delay_observed, delay)
    welfare = utility / (setup.rules.psephos.duration / 2)
    yield from untrue("the observed welfare", result.welfare_observed, welfare, _SLACK)
