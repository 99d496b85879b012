"""`--html`: what was found, under which rules, and then the game's tables and charts."""

from collections.abc import Sequence

from equicache._model.result import Comparison, Result
from equicache._model.rules import Costs
from equicache._model.setup import Setup
from equicache._reports import summary, traffic
from equicache._reports.compared import intervals, sweeps
from equicache._reports.layout import document, paragraphs, table
from equicache._reports.steps import page as steps
from equicache._reports.view import HOW_TO_INJECT, NO_DEMAND, ComparedView, View, lacks_demand
from equicache._wire.messages import Terms


def run_page(result: Result, view: View, setup: Setup, mode: str, checks: Sequence[str]) -> str:
    top = [
        paragraphs([view.run_conclusion(result, setup)], "verdict"),
        paragraphs(view.all_cautions(result, setup), "caution"),
        paragraphs([_terms(view, setup, f"{mode}; {view.settings(setup.rules)}")]),
        paragraphs([*summary.facts(result), *checks], "aside"),
    ]
    sections = [
        *map(table, view.grids(result)),
        *steps.sections(result, setup),
        *view.sections(result, setup),
    ]
    return document(_subject(setup), view.headline(result), top, sections)


def live_page(result: Result, view: View, terms: Terms | None) -> str:
    """Render a live group. Its demand and topology are known only to the nodes."""
    rules = "Costs and seed: not known, as these nodes are too old to report them."
    if terms is not None:
        rules = f"Costs: {view.costs(Costs(*terms.costs, terms.per))}. Seed: {terms.seed}."
    top = [
        paragraphs([view.conclusion(result)], "verdict"),
        paragraphs(traffic.advice(traffic.by_node(result)), "caution"),
        paragraphs([f"{NO_DEMAND}. {HOW_TO_INJECT}"] if lacks_demand(result) else [], "caution"),
        paragraphs([f"{rules} Mode: {result.protocol}, live; each node gives its own figures."]),
        paragraphs(summary.facts(result), "aside"),
    ]
    sections = [*map(table, view.grids(result)), *view.sections(result, None)]
    return document("live group", view.headline(result), top, sections)


def saved_page(result: Result, view: View) -> str:
    """Render a result that was read from a file, and so has no scenario."""
    top = [
        paragraphs([view.conclusion(result)], "verdict"),
        paragraphs(summary.facts(result), "aside"),
    ]
    sections = [*map(table, view.grids(result)), *view.sections(result, None)]
    return document("saved result", view.headline(result), top, sections)


def comparison_page(found: Comparison, compared: ComparedView, view: View, setup: Setup) -> str:
    terms = _terms(view, setup, compared.mode(found))
    return _comparison(found, compared, _subject(setup), [terms])


def saved_comparison_page(found: Comparison, compared: ComparedView) -> str:
    return _comparison(found, compared, "saved comparison", [f"Mode: {compared.mode(found)}."])


def _comparison(found: Comparison, compared: ComparedView, subject: str, terms: list[str]) -> str:
    top = [paragraphs([*compared.facts(found), *intervals.facts(found), *terms])]
    sections = [
        *intervals.sections(found, compared),
        *sweeps.sections(found, compared),
        *compared.sections(found),
    ]
    return document(subject, compared.headline(found), top, sections)


def _terms(view: View, setup: Setup, mode: str) -> str:
    rules = setup.rules
    capacities = {(entry.capacity, entry.in_bytes) for entry in setup.entries}
    capacity = ""
    if len(capacities) == 1:
        size, in_bytes = capacities.pop()
        unit = "byte" if in_bytes else "object"
        plural = "" if size == 1 else "s"
        capacity = f" Room: {size:,} {unit}{plural} each."
    costs = ". ".join([view.costs(rules.costs), *view.notes(setup)])
    return f"Costs: {costs}.{capacity} Seed: {rules.seed}. Mode: {rules.protocol}, {mode}."


def _subject(setup: Setup) -> str:
    return setup.label.replace("\\", "/").rpartition("/")[2]
