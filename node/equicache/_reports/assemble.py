"""Builds a result from the nodes' reports."""

from collections.abc import Mapping

from msgspec.structs import asdict

from equicache._checker.audit import Finding
from equicache._model.result import (
    RESULT_VERSION,
    Ending,
    Ledger,
    NodeResult,
    PeerLine,
    Result,
    Serving,
    UpstreamTraffic,
    Wire,
)
from equicache._model.setup import Setup
from equicache._protocols.group.operator import Reports
from equicache._protocols.group.survey import Survey
from equicache._reports.view import View
from equicache._wire import messages as m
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
            node.traffic = None if usage.traffic is None else traffic_of(usage.traffic)
            lines = (usage.lines or {}).items()
            node.peers = {peer: PeerLine(**asdict(line)) for peer, line in lines} or None
        _, _, _, node.dropped = reports[name].traffic
        accusers = {by: r.distrusts[name] for by, r in reports.items() if name in r.distrusts}
        node.distrusted_by = accusers or None
    result.unanswered = survey.unanswered or None
    result.left_out = survey.left_out or None
    result.stuck = survey.stuck
    if not survey.agreed:
        result.settled = False
        result.ending = "negotiating"
        if result.equilibrium is not None:  # It stays None for a game that has no equilibrium.
            result.equilibrium = False
    return result


def traffic_of(reported: Mapping[str, m.UpstreamTraffic]) -> dict[str, UpstreamTraffic]:
    traffic = {}
    for name, own in reported.items():
        local, peer, origin = own.sent
        traffic[name] = UpstreamTraffic(
            requests=own.requests,
            local=local,
            peer=peer,
            origin=origin,
            uncached=own.uncached,
            hosts_line=own.hosts_line,
        )
    return traffic


def _serving(usage: Usage) -> Serving:
    local, peer, origin = (count / (sum(usage.sources) or 1) for count in usage.sources)
    verified, unverified = usage.checks or (None, None)
    return Serving(
        local_share=local,
        peer_share=peer,
        origin_share=origin,
        stored_objects=usage.objects,
        stored_bytes=usage.size,
        capacity_objects=None if usage.in_bytes else usage.capacity,
        capacity_bytes=usage.capacity if usage.in_bytes else None,
        verified=verified,
        unverified=unverified,
    )


def _common(reports: Reports, own: Traffic) -> Result:
    """Fill in what every game's result has. `own` is the operator's traffic."""
    outcomes = {name: outcome_of(report) for name, report in reports.items()}
    ending: Ending = next((o.ending for o in outcomes.values() if o.ending != "settled"), "settled")
    messages, published, delivered = (
        sum(report.traffic[i] for report in reports.values()) for i in range(3)
    )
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
            messages=own.messages + messages,
            bytes_published=own.published + published,
            bytes_delivered=own.delivered + delivered,
        ),
    )
