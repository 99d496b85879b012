"""What the graph game adds to the figures and the page of the replication game."""

import logging
from collections.abc import Mapping
from dataclasses import replace

from equicache._checker.audit import Finding
from equicache._games.graph.stakes import graph_stakes
from equicache._model.result import Result
from equicache._model.setup import Setup
from equicache._protocols.group.operator import Reports
from equicache._reports import link_costs, replication, topology

log = logging.getLogger("equicache")


def _add_run_figures(
    result: Result, reports: Reports, setup: Setup, findings: Mapping[str, Finding]
) -> None:
    replication.add_run_figures(result, reports, setup, findings)
    result.gain = sum(found.gain for found in findings.values())
    _add_efficiency(result, setup)


def _add_live_figures(result: Result, reports: Reports) -> None:
    replication.add_live_figures(result, reports)
    result.gain = sum(proof.gain for proof in replication.certificates(reports).values())


def _add_efficiency(result: Result, setup: Setup) -> None:
    from equicache._games import programme  # These bring in scipy.
    from equicache._games.graph import anarchy

    result.loops = anarchy.mixed_request_loops(setup)
    bound = programme.Programme(setup, graph_stakes).bound() if programme.fits(setup) else None
    # With rates that lie very far apart, the programme's tolerances can put it below the gain.
    if bound is None or result.gain is None or bound < result.gain * (1 - 1e-6):
        log.warning("the bound on the gain is left out: the game is too large or too lopsided")
        return
    result.gain_bound = bound
    result.gain_ratio = ratio = min(1.0, result.gain / bound) if bound else 1.0
    if result.settled and not result.loops:
        stated = anarchy.anarchy_bounds(setup, 1 + (result.epsilon or 0.0))
        # The bounds rest on Theorem 4, which fails where many paths share a cache (docs/papers.md).
        # So one is given only if the linear programme confirms it for this equilibrium.
        result.anarchy_bounds = {name: b for name, b in stated.items() if b <= ratio + 1e-9} or None
        result.anarchy_bound = max((result.anarchy_bounds or {}).values(), default=None)


def _sections(result: Result, setup: Setup | None) -> list[str]:
    *sections, holdings = replication.VIEW.sections(result, setup)
    if setup:
        sections = topology.sections(setup, result.nodes, result.loops or []) + sections
    return [*sections, holdings]


VIEW = replace(
    replication.VIEW,
    costs=lambda _: "the links up to the first vertex that holds the object",
    settings=lambda rules: f"method {rules.graph.method}, routing {rules.graph.routing}",
    notes=link_costs.notes,
    sections=_sections,
    add_run_figures=_add_run_figures,
    add_live_figures=_add_live_figures,
)
