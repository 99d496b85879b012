"""The figures, table and page of PSEPHOS."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from statistics import fmean

import numpy as np

from equicache._checker.audit import Finding
from equicache._checker.waits import PENDING, observe
from equicache._model.result import Changes, Result
from equicache._model.rules import Rules
from equicache._model.setup import Setup
from equicache._protocols.group.operator import Reports
from equicache._reports import charts, sections
from equicache._reports.layout import section
from equicache._reports.summary import Grid, number
from equicache._reports.view import View
from equicache._wire.messages import PsephosRun

log = logging.getLogger("equicache")
WELFARE_TOLERANCE = 0.15  # A warning is given if F and the observed welfare differ by more.
MAX_CHANGES = 500_000  # objects added or removed, in the changes that a result holds
_SAMPLES = 100


def _journeys(reports: Reports) -> dict[str, PsephosRun]:
    return {n: r.outcome.journey for n, r in reports.items() if r.outcome and r.outcome.journey}


def changes_of(reports: Reports) -> dict[str, Changes]:
    return {name: journey.changes for name, journey in _journeys(reports).items()}


def _add_replication(result: Result, reports: Reports) -> None:
    """Add the share of each class that held each object, averaged over the second half."""
    journeys = _journeys(reports)
    sizes = Counter(reports[name].kind for name in journeys)
    shares: dict[str, dict[str, float]] = {kind: defaultdict(float) for kind in sizes}
    for name, journey in sorted(journeys.items()):
        kind = reports[name].kind
        half = journey.duration / 2
        for time, added, removed in journey.changes:
            remaining = min(half, journey.duration - time) / (half or 1) / sizes[kind]
            for objects, sign in ((added, 1), (removed, -1)):
                for held in objects:
                    shares[kind][held] += sign * remaining
    result.replication = {
        kind: {
            name: min(1.0, x) for name, x in sorted(held.items(), key=lambda p: -p[1]) if x > 1e-12
        }
        for kind, held in sorted(shares.items())
    }


def _add_waits(result: Result, journeys: Mapping[str, PsephosRun]) -> None:
    for name, journey in journeys.items():
        node = result.nodes[name]
        node.delay_observed = journey.delay / (journey.requests or 1)
        node.pending = journey.pending
    if ordered := [journey for _, journey in sorted(journeys.items())]:
        result.requests = sum(journey.requests for journey in ordered)
        result.delay_observed = sum(journey.delay for journey in ordered) / (result.requests or 1)
        result.welfare_observed = fmean(2 * j.utility / (j.duration or 1) for j in ordered)
        if all(journey.pending is not None for journey in ordered):
            result.pending = sum(journey.pending or 0 for journey in ordered)


def _add_welfare(result: Result, setup: Setup, reports: Reports) -> None:
    from equicache._games.psephos.welfare import Welfare  # Nodes need not load it.

    model = Welfare(setup)
    duration = setup.rules.psephos.duration
    row = {entry.kind: i for i, entry in enumerate(model.classes)}
    counts = np.zeros((len(row), len(model.objects)))
    changes = sorted(
        (time, row[reports[name].kind], added, removed)
        for name, journey in _journeys(reports).items()
        for time, added, removed in journey.changes
    )
    sizes = model.sizes[:, None]
    terms = model.by_object(counts)
    start = counts
    best_value, best_replication = -np.inf, counts
    times, values = [], []
    for done, (time, i, added, removed) in enumerate(changes, 1):
        columns = np.array([model.column[name] for name in (*added, *removed)], dtype=np.int64)
        counts[i, columns] += np.repeat([1, -1], [len(added), len(removed)])
        terms[columns] = model.by_object(counts[:, columns] / sizes, columns)
        # Record F once all changes of the same moment have been applied.
        if done == len(changes) or changes[done][0] > time:
            times.append(time)
            values.append(float(terms.sum()))
            if len(times) == 1:
                start = counts / sizes
            if values[-1] > best_value:
                best_value, best_replication = values[-1], counts / sizes
    spans = np.diff(np.clip([*times, duration], duration / 2, duration))
    result.welfare = float(spans @ values / (duration / 2))
    samples = np.linspace(0, duration, _SAMPLES + 1)
    latest = np.searchsorted(times, samples, side="right") - 1
    result.welfare_over_time = [(float(t), values[i]) for t, i in zip(samples, latest, strict=True)]

    mean = np.zeros_like(counts)
    for kind, held in (result.replication or {}).items():
        mean[row[kind], [model.column[name] for name in held]] = list(held.values())
    result.welfare_at_replication = model.value(mean)
    result.welfare_best_known = model.best_known(mean, best_replication)[0]
    result.welfare_fluid = model.fluid(start)


def _add_run_figures(
    result: Result, reports: Reports, setup: Setup, findings: Mapping[str, Finding]
) -> None:
    """Take the observed delays from the checker's replay, and not from the users' reports."""
    changes = changes_of(reports)
    duration = setup.rules.psephos.duration
    seen = {
        name: PsephosRun(duration, [], sum(own.counts), own.delay, own.utility, own.counts[PENDING])
        for name, own in observe(setup, changes).items()
    }
    _add_waits(result, seen)
    _add_replication(result, reports)
    _add_welfare(result, setup, reports)
    changed = sum(len(new) + len(old) for steps in changes.values() for _, new, old in steps)
    if changed > MAX_CHANGES:
        log.warning(
            "the caches' changes are left out of the result beyond %s objects", f"{MAX_CHANGES:,}"
        )
        return
    for name, steps in changes.items():
        result.nodes[name].changes = steps


def _add_live_figures(result: Result, reports: Reports) -> None:
    _add_waits(result, _journeys(reports))
    _add_replication(result, reports)


def _grid(result: Result) -> Grid:
    rows = [
        [name, str(len(node.placement or ())), number(node.delay_observed), number(node.pending)]
        for name, node in result.nodes.items()
    ]
    return Grid("Nodes", ["node", "objects", "mean delay seen", "still pending"], rows)


def _headline(result: Result) -> str:
    if result.delay_observed is None:
        return "The votes have not ended yet"
    if result.requests == 0:
        return "No request fell in the second half of the run"
    # A pending request counts only with its wait so far, so many of them make this a lower bound.
    many_pending = (result.pending or 0) > (result.requests or 0) / 100
    least = "at least " if many_pending else ""
    return f"Requests waited {least}{result.delay_observed:.3g} units of model time on average"


def _cautions(result: Result, setup: Setup) -> list[str]:
    model, seen = result.welfare or 0.0, result.welfare_observed or 0.0
    if setup.rules.psephos.trace is None or math.isclose(model, seen, rel_tol=WELFARE_TOLERANCE):
        return []
    return [
        f"F is {number(model)}, far from the welfare of {number(seen)} that requests saw. "
        "F assumes that members meet at random and at steady rates, and those of a contact trace "
        "need not. Go by the observed delay; compare shows it for other strategies too."
    ]


def _settings(rules: Rules) -> str:
    own = rules.psephos
    contacts = "drawn from rates" if own.trace is None else "from a trace"
    unit = " slots" if own.slotted else ""
    return (
        f"{own.votes} votes, alpha {own.alpha:g}, beta {own.beta:g}, "
        f"duration {own.duration:g}{unit}, contacts {contacts}"
    )


def _sections(result: Result, setup: Setup | None) -> list[str]:
    found = []
    if history := result.welfare_over_time:
        end = history[-1][0]
        seen = result.welfare_observed or 0.0
        series = {
            "votes": history,
            "fluid model": result.welfare_fluid or history,
            "best known": [(time, result.welfare_best_known or 0.0) for time, _ in history],
            "what requests saw": [(end / 2, seen), (end, seen)],
        }
        title = "Welfare over time"
        found.append(section(title, charts.lines(title, series, ("model time", "F"))))
    if result.replication:
        title = "Share of each class that holds an object"
        found.append(sections.share_table(title, result.replication))
    return [*found, sections.holdings(result.nodes)]


VIEW = View(
    grid=_grid,
    headline=_headline,
    verdict=lambda _: "The votes ran to the end.",
    costs=lambda _: "the time that a request waits for a holder or the infrastructure",
    settings=_settings,
    cautions=_cautions,
    sections=_sections,
    add_run_figures=_add_run_figures,
    add_live_figures=_add_live_figures,
)
