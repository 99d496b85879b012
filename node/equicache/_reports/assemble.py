"""Builds a result from the nodes' reports."""

from collections.abc import Mapping

from msgspec.structs import asdict

from equicache._checker.audit import Finding
from equicache._model.result import (
    RESULT_VERSION,
    Ending,
    Ledger,
    NodeResult,
    Result,
    Serving,
    Wire,
)
from equicache._model.setup import Setup
from equicache._protocols.group.operator import Reports
from equicache._protocols.group.survey import Survey
from equicache._reports.view import View
from equicache._wire.endpoint import Traffic
from equicache._wire.messages import Outcome, Report, Usage


def outcome_of(report: Report) -> Outcome:
    return report.outcome or Outcome([], "negotiating")


def placements_of(reports: Reports) -> dict[str, list[str]]:
    return {name: outcome_of(report).placement for name, report in reports.items()}


def run_result(
    view: View, setup: Setup, reports: Reports, traffic: Traffic, findings: Mapping[str, Finding]
) -> Result:
    reports = {entry.name: reports[entry.name] for entry in setup.entries}
    result = _common(reports, traffic)
    view.add_run_figures(result, reports, setup, findings)
    return result


def status_result(view: View, survey: Survey) -> Result:
    reports = dict(sorted(survey.reports.items()))
    result = _common(reports, Traffic())
    view.add_live_figures(result, reports)
    for name, node in result.nodes.items():
        if (ledger := reports[name].ledger) is not None:
            node.ledger = Ledger(**asdict(ledger))
        if (usage := reports[name].usage) is not None:
            node.serving = _serving(usage)
        node.dropped = reports[name].traffic[3]
        accusers = {by: r.distrusts[name] for by, r in reports.items() if name in r.distrusts}
        node.distrusted_by = accusers or None
    result.unanswered, result.left_out = survey.unanswered or None, survey.left_out or None
    result.stuck = survey.stuck
    if not survey.agreed:
        result.settled, result.ending = False, "negotiating"
        result.equilibrium = result.equilibrium and False
    return result


def _serving(usage: Usage) -> Serving:
    local, peer, origin = (count / (sum(usage.sources) or 1) for count in usage.sources)
    return Serving(
        local_share=local,
        peer_share=peer,
        origin_share=origin,
        stored_objects=usage.objects,
        stored_bytes=usage.size,
        capacity_objects=None if usage.in_bytes else usage.capacity,
        capacity_bytes=usage.capacity if usage.in_bytes else None,
        verified=usage.checks[0] if usage.checks else None,
        unverified=usage.checks[1] if usage.checks else None,
    )


def _common(reports: Reports, own: Traffic) -> Result:
    outcomes = {name: outcome_of(report) for name, report in reports.items()}
    ending: Ending = next((o.ending for o in outcomes.values() if o.ending != "settled"), "settled")
    sums = [sum(report.traffic[i] for report in reports.values()) for i in range(3)]
    protocol = next(iter(reports.values())).protocol
    return Result(
        version=RESULT_VERSION,
        protocol=protocol,
        settled=ending == "settled",
        ending=ending,
        epoch=max(report.epoch for report in reports.values()),
        nodes={
            n: NodeResult(pid=reports[n].pid, placement=o.placement) for n, o in outcomes.items()
        },
        wire=Wire(
            messages=own.messages + sums[0],
            bytes_published=own.published + sums[1],
            bytes_delivered=own.delivered + sums[2],
        ),
    )
