"""How one game's result is filled in and shown."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from equicache._checker.audit import Finding
from equicache._model.result import Comparison, Result
from equicache._model.rules import Costs, Rules
from equicache._model.setup import Setup
from equicache._protocols.group.operator import Reports
from equicache._reports import ledgers, lines, summary, traffic
from equicache._reports.summary import Grid

NO_DEMAND = "There is no demand yet, so nothing was decided"
HOW_TO_INJECT = "Give the nodes some with equicache inject."


def only_serves(result: Result) -> bool:
    """Say whether all nodes serve traffic, and none has injected demand to play the game for."""
    return all(node.ledger and not (node.cost or node.cost_alone) for node in result.nodes.values())


def lacks_demand(result: Result) -> bool:
    """Say whether a live group has settled with no traffic to serve, and no demand to play for.

    Costs of 0 alone do not show that: a cache may hold all that its node asks for.
    """
    busy = any(node.ledger or node.cost_alone or node.placement for node in result.nodes.values())
    return result.settled and not (busy or result.requests or result.left_out)


@dataclass(frozen=True, kw_only=True)
class View:
    """The functions that fill in one game's result, and word it for the terminal and the page."""

    grid: Callable[[Result], Grid]
    headline: Callable[[Result], str]  # what was found, in a few words
    verdict: Callable[[Result], str]
    costs: Callable[[Costs], str]  # what the game's figures are counted in
    settings: Callable[[Rules], str]  # the other rules that affect those figures
    notes: Callable[[Setup], list[str]] = lambda _: []  # on the costs, each without a full stop
    cautions: Callable[[Result, Setup], list[str]] = lambda *_: []  # of misleading figures
    # The page's sections after the grid. The Setup is None for a live group.
    sections: Callable[[Result, Setup | None], list[str]]
    # These two add the game's figures to a result. A game without nodes needs neither.
    add_run_figures: Callable[[Result, Reports, Setup, Mapping[str, Finding]], None] = lambda *_: (
        None
    )
    add_live_figures: Callable[[Result, Reports], None] = lambda *_: None

    def grids(self, result: Result) -> list[Grid]:
        return [
            *ledgers.grids(result),
            *traffic.grids(traffic.by_node(result)),
            *lines.grids(result),
            *([] if only_serves(result) else [self.grid(result)]),
        ]

    def all_cautions(self, result: Result, setup: Setup) -> list[str]:
        return [*summary.idle_cautions(setup), *self.cautions(result, setup)]

    def run_conclusion(self, result: Result, setup: Setup) -> str:
        return self.conclusion(result) if setup.has_demand() else "Nothing was decided."

    def conclusion(self, result: Result) -> str:
        """Return the game's verdict, or why a live group has none, after that of any ledgers."""
        paid = ledgers.verdict(result)
        if paid and only_serves(result) and result.settled and not result.left_out:
            return paid
        epoch = self._about_the_epoch(result)
        return epoch if paid is None else f"{paid} For injected demand: {epoch}"

    def _about_the_epoch(self, result: Result) -> str:
        if result.stuck is not None:
            return "Not settled: the epoch is stuck."
        if result.unanswered:
            return "Not known: not every member answered."
        if result.ending == "negotiating":
            return (
                "Not settled: the members have not all committed an epoch that covers their demand."
            )
        among = " That is among the members that play." if result.left_out else ""
        return self.verdict(result) + among


@dataclass(frozen=True, kw_only=True)
class ComparedView:
    """How one game's comparison is shown."""

    mode: Callable[[Comparison], str]
    headline: Callable[[Comparison], str]
    facts: Callable[[Comparison], list[str]]
    grids: Callable[[Comparison], list[Grid]]  # for the terminal
    sections: Callable[[Comparison], list[str]]  # for the page
    measure: str = "Cost per request"  # what `cost_per_request` is called
    curves: Callable[[Comparison], list[str]] = lambda found: list(found.strategies)  # of a sweep
