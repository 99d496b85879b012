"""The operator's script for `run`: one epoch among nodes that were started for it."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from equicache._model.demand import Demand
from equicache._model.errors import GroupError
from equicache._model.wording import listed
from equicache._protocols.group.delivery import deliver
from equicache._protocols.group.operator import PATIENCE_S, Operator, Reports, Script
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
    seats = tuple(m.Seat(name, incarnations[name], revision=0) for name in sorted(incarnations))
    epoch = m.Epoch(ballot=1, attempt=1, number=1, seats=seats)
    operator.send(None, epoch)
    started()
    yield from _await_commits(operator, epoch)
    return (yield from _collect(operator, sorted(incarnations)))


def _await_nodes(operator: Operator[Any], names: list[str]) -> Script[dict[str, int]]:
    incarnations: dict[str, int] = {}
    operator.wake_every(2.0 + 0.02 * len(names), slowing_to=8.0)
    progress_at = operator.now
    while len(incarnations) < len(names):
        operator.activity = f"starting nodes: {len(incarnations)} of {len(names)}"
        yield
        if (message := operator.message) and isinstance(message.body, m.Report):
            if message.sender in names and message.sender not in incarnations:
                incarnations[message.sender] = message.incarnation
                progress_at = operator.now
                operator.timer.restart(progress_at)
        elif operator.timer.due(operator.now):
            _ask_again(
                operator, [n for n in names if n not in incarnations], progress_at, "did not start"
            )
    return incarnations


def _await_commits(operator: Operator[Any], epoch: m.Epoch) -> Script[None]:
    busy = {seat.name: 0 for seat in epoch.seats}  # each with its progress
    progress_at = operator.now
    nonce: int | None = None  # no Query since the Epoch has a lower one
    furthest = 0
    operator.wake_every(1.0 + 0.02 * len(busy))
    while busy:
        operator.activity = f"negotiating: {furthest:,} steps"
        yield
        if (news := operator.report()) and news[0] in busy:
            name, report = news
            if report.progress > busy[name]:
                busy[name] = report.progress
                progress_at = operator.now
                furthest = max(furthest, report.progress)
            if report.current:
                del busy[name]
            elif report.ballot != epoch.ballot and nonce is not None and report.nonce >= nonce:
                operator.send(name, epoch)  # It has answered a later Query, so it missed the Epoch.
        elif operator.timer.due(operator.now):
            if nonce is None:
                nonce = operator.nonce()
            _ask_again(operator, sorted(busy), progress_at, "made no progress")


def _collect(operator: Operator[Any], names: list[str]) -> Script[Reports]:
    operator.activity = "collecting placements"
    reports: Reports = {}
    progress_at = operator.now
    operator.send(None, m.Query(operator.nonce(), full=True))
    operator.wake_every(2.0 + 0.02 * len(names), slowing_to=8.0)
    while len(reports) < len(names):
        yield
        news = operator.report()
        if operator.arriving or (news and news[1].outcome is not None and news[0] in names):
            if news:
                name, report = news
                reports[name] = report
            progress_at = operator.now
            operator.timer.restart(progress_at)
        elif operator.timer.due(operator.now):
            late = [name for name in names if name not in reports]
            _ask_again(operator, late, progress_at, "did not report", full=True)
    return reports


def _ask_again(
    operator: Operator[Any], names: list[str], progress_at: float, fault: str, *, full: bool = False
) -> None:
    if operator.now - progress_at > PATIENCE_S:
        raise GroupError(f"{listed(names)} {fault} for {PATIENCE_S:g} s")
    query = m.Query(operator.nonce(), full)
    for name in names:
        operator.send(name, query)
