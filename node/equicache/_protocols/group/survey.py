"""The operator's scripts that ask a live group for its status. They report only what they hear."""

from collections import Counter
from dataclasses import dataclass
from math import inf
from typing import Any

from equicache._model.errors import GroupError
from equicache._model.wording import listed
from equicache._protocols.group.coordinator import describe_stuck
from equicache._protocols.group.operator import Operator, Reports, Script
from equicache._wire import messages as m
from equicache._wire.endpoint import WIRE_VERSION

POLL_S = 0.25
ROLL_CALL_S = 3.0  # how long to wait for an answer, plus four round trips to the broker
ABSENTEE_S = 8.0  # by then the group has dropped a member that is really gone
MAX_COLLECTING_S = 600.0  # for placements that keep arriving
_ASK_AGAIN_S = 1.0


@dataclass(frozen=True)
class Survey:
    """What is known about a group."""

    reports: Reports  # of those who play
    left_out_reports: Reports  # of those who are left out
    left_out: dict[str, str]
    unanswered: list[str]
    stuck: dict[str, str] | None
    agreed: bool  # all players have answered, and have committed one current epoch

    @classmethod
    def of(cls, heard: Reports, *, advancing: bool) -> "Survey":
        """`advancing` says whether an epoch has been seen to get further just now."""
        heard = _largest_group(heard)
        playing = {name for by, report in heard.items() for name in report.members if name != by}
        accused = {n: why for r in heard.values() for n, why in (r.left_out or {}).items()}
        left_out = {name: why for name, why in sorted(accused.items()) if name not in playing}
        reports = {name: r for name, r in heard.items() if name not in left_out}
        if not reports:  # Only members that are left out have answered.
            reports = heard
        named = {name for report in reports.values() for name in report.members}
        unanswered = sorted(named - reports.keys())
        holdups = [report.stuck for report in reports.values() if report.stuck is not None]
        stuck = {n: why for own in holdups for n, why in own.items()} if holdups else None
        agreed = (
            len({report.committed for report in reports.values()}) == 1
            and not unanswered
            and all(report.current for report in reports.values())
            # A later epoch that is not advancing may be stuck. No node reports that at once, and
            # a legacy node never does.
            and (advancing or all(r.ballot == r.committed for r in reports.values()))
        )
        left_out_reports = {name: report for name, report in heard.items() if name not in reports}
        return cls(reports, left_out_reports, left_out, unanswered, stuck, agreed)


def survey(operator: Operator[Any], wait: float | None = None) -> Script[Survey]:
    """Collect the members' placements.

    With `wait`, they must agree on a current epoch within that time. Without, whatever they say
    after a short roll call will do.
    """
    poller = Poller(operator)
    give_up = operator.now + poller.patience - ROLL_CALL_S
    give_up += ROLL_CALL_S if wait is None else max(wait, 2 * POLL_S)
    while True:
        found = yield from poller.poll()
        if found.agreed or (wait is None and found.reports and operator.now >= give_up):
            found = yield from poller.collect(found)
            if found.agreed or (wait is None and found.reports and operator.now >= give_up):
                return found
        if operator.now >= give_up:
            raise GroupError(describe_failure(operator, found, wait))
        if found.reports:
            operator.activity = f"waiting for {len(found.reports)} members to commit"


def roll_call(operator: Operator[Any]) -> Script[Survey]:
    """Return once every member has answered, or the rest cannot be waited for."""
    poller, started = Poller(operator), operator.now
    while True:
        found = yield from poller.poll()
        waited = operator.now - started
        if found.reports and (not found.unanswered or waited > poller.patience + ABSENTEE_S):
            return found
        if not found.reports and waited >= poller.patience:
            raise GroupError(describe_failure(operator, found, None))


class Poller:
    """Keeps each node's latest answer to any of its Queries, so that a late one counts too."""

    def __init__(self, operator: Operator[Any]) -> None:
        self._operator = operator
        self.patience = ROLL_CALL_S + 4 * operator.lag
        self._first = self._last = operator.nonce()
        self._latest: dict[str, tuple[m.Report, float]] = {}
        self._full: Reports = {}
        self._advanced_at = -inf

    def poll(self) -> Script[Survey]:
        operator, asked_at = self._operator, self._operator.now
        operator.send(None, self._query(full=False))
        operator.wake_every(POLL_S)
        while not operator.timer.due(operator.now):
            yield
            self._listen()
        # Keep a recent answer to an earlier poll, unless the fresh answers no longer list its
        # sender as a member.
        fresh = {name: report for name, (report, at) in self._latest.items() if at >= asked_at}
        members = {name for report in fresh.values() for name in report.members}
        self._latest = {
            name: (report, at)
            for name, (report, at) in self._latest.items()
            if name in fresh
            or (operator.now - at < self.patience and (name in members or not fresh))
        }
        return self._survey({name: report for name, (report, _) in self._latest.items()}, asked_at)

    def collect(self, brief: Survey) -> Script[Survey]:
        """Ask those who have answered for their placements, and wait while any is arriving."""
        operator = self._operator
        self._full = {
            name: report
            for name, report in self._full.items()
            if name in brief.reports and _status(report) == _status(brief.reports[name])
        }
        started = since = operator.now
        arriving_at = dict.fromkeys(brief.reports, -inf)
        interval, asked_at = _ASK_AGAIN_S + 2 * operator.lag, -inf
        operator.wake_every(POLL_S)
        while missing := sorted(brief.reports.keys() - self._full.keys()):
            now = operator.now
            if now - since > self.patience or now - started > MAX_COLLECTING_S:
                break
            if now - asked_at >= interval:
                query, asked_at = self._query(full=True), now
                for name in (n for n in missing if now - arriving_at[n] >= self.patience):
                    operator.send(name, query)
            yield
            operator.timer.due(operator.now)  # Rearms the timer if it has fired.
            if operator.arriving:
                senders = [operator.message.sender] if operator.message else missing
                for name in set(senders).intersection(missing):
                    since = arriving_at[name] = operator.now
            self._listen()
        return self._survey(brief.left_out_reports | self._full, started)

    def _query(self, *, full: bool) -> m.Query:
        self._last = self._operator.nonce()
        return m.Query(self._last, full)

    def _listen(self) -> None:
        news, now = self._operator.report(), self._operator.now
        if news is None or not self._first < news[1].nonce <= self._last:
            return
        name, report = news
        if report.outcome is not None:
            self._full[name] = report
        before = self._latest[name][0] if name in self._latest else report
        if report.nonce >= before.nonce:
            self._latest[name] = (report, now)
            if (report.ballot, report.progress) != (before.ballot, before.progress):
                self._advanced_at = now

    def _survey(self, heard: Reports, asked_at: float) -> Survey:
        return Survey.of(heard, advancing=asked_at - self._advanced_at < self.patience)


def _status(report: m.Report) -> object:
    """Return the fields whose change outdates a full Report."""
    return report.committed, report.current, report.members, report.stuck, report.left_out


def _largest_group(reports: Reports) -> Reports:
    """Leave out nodes with other rules: the members ignore them too."""
    common = Counter(reports[name].rules for name in sorted(reports)).most_common(1)
    return {name: report for name, report in reports.items() if report.rules == common[0][0]}


def describe_failure(operator: Operator[Any], found: Survey, wait: float | None) -> str:
    if found.reports:
        group = listed([*found.reports, *found.unanswered])
        causes = [f"the group ({group}) did not commit a current epoch in {wait or 0:g} s"]
        if found.stuck is not None:
            causes.append(describe_stuck(found.stuck))
        if found.unanswered:
            causes.append(f"{listed(found.unanswered)} did not answer")
        return "; ".join(causes)
    if operator.foreign is not None:
        return f"the nodes speak wire version {operator.foreign}, not {WIRE_VERSION}"
    if operator.heard:
        return "the nodes of this group did not answer in time"
    return "no node of this group is live: check --broker and --group"
