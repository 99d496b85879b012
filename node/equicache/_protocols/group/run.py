"""The operator's script for `run`: one epoch among nodes that were started for it."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from equicache._model.demand import Demand
from equicache._model.errors import GroupError
from equicache._protocols.group.delivery import deliver
from equicache._protocols.group.operator import PATIENCE_S, Operator, Reports, Script, listed
from equicache._wire import messages as m
from equicache._wire.endpoint import DEFAULT_MAX_PAYLOAD


def run_group(
    operator: Operator[Any],
    names: Iterable[str],
    demands: Mapping[str, Demand],
    *,
    max_payload: int = DEFAULT_MAX_PAYLOAD,
    started: Callable[[], None] = lambda: None,
) -> Script[Reports]:
    """Wait for the nodes, give each its demand, announce one epoch, and collect the result."""
    incarnations = yield from _await_nodes(operator, sorted(names))
    yield from deliver(operator, demands, replace=True, max_payload=max_payload)
    epoch = m.Epoch(
        1, 1, 1, tuple(m.Seat(name, incarnations[name], 0) for name in sorted(incarnations))
    )
    operator.send(None, epoch)
    started()
    yield from _await_commits(operator, epoch)
    return (yield from _collect(operator, sorted(incarnations)))


def _await_nodes(operator: Operator[Any], names: list[str]) -> Script[dict[str, int]]:
    incarnations: dict[str, int] = {}
    operator.wake_every(2.0 + 0.02 * len(names), slowing_to=8.0)
    since = operator.now
    while len(incarnations) < len(names):
        operator.activity = f"starting nodes: {len(incarnations)} of {len(names)}"
        yield
        if (message := operator.message) and isinstance(message.body, m.Report):
            if message.sender in names and message.sender not in incarnations:
                incarnations[message.sender], since = message.incarnation, operator.now
                operator.timer.restart(since)
        elif operator.timer.due(operator.now):
            _ask_again(
                operator, [n for n in names if n not in incarnations], since, "did not start"
            )
    return incarnations


def _await_commits(operator: Operator[Any], epoch: m.Epoch) -> Script[None]:
    busy = {seat.name: 0 for seat in epoch.seats}  # each with its progress
    since, nonce, furthest = operator.now, None, 0
    operator.wake_every(1.0 + 0.02 * len(busy))
    while busy:
        operator.activity = f"negotiating: {furthest:,} steps"
        yield
        if (news := operator.report()) and news[0] in busy:
            name, report = news
            if report.progress > busy[name]:
                busy[name], since = report.progress, operator.now
                furthest = max(furthest, report.progress)
            if report.current:
                del busy[name]
            elif report.ballot != epoch.ballot and nonce is not None and report.nonce >= nonce:
                operator.send(name, epoch)
        elif operator.timer.due(operator.now):
            nonce = nonce or operator.nonce()
            _ask_again(operator, sorted(busy), since, "made no progress")


def _collect(operator: Operator[Any], names: list[str]) -> Script[Reports]:
    operator.activity = "collecting placements"
    reports: Reports = {}
    since = operator.now
    operator.send(None, m.Query(operator.nonce(), full=True))
    operator.wake_every(2.0 + 0.02 * len(names), slowing_to=8.0)
    while len(reports) < len(names):
        yield
        news = operator.report()
        if operator.arriving or (news and news[1].outcome is not None and news[0] in names):
            reports.update([news] if news else [])
            since = operator.now
            operator.timer.restart(since)
        elif operator.timer.due(operator.now):
            late = [name for name in names if name not in reports]
            _ask_again(operator, late, since, "did not report", full=True)
    return reports


def _ask_again(
    operator: Operator[Any], names: list[str], since: float, fault: str, *, full: bool = False
) -> None:
    if operator.now - since > PATIENCE_S:
        raise GroupError(f"{listed(names)} {fault} for {PATIENCE_S:g} s")
    query = m.Query(operator.nonce(), full)
    for name in names:
        operator.send(name, query)
