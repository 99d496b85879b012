"""The nodes' own figures, which only their Reports have. They are asked for while someone looks."""

from dataclasses import dataclass
from itertools import islice

from msgspec.structs import replace

from equicache._catalogue import PROTOCOLS
from equicache._protocols.group.survey import Survey
from equicache._watch.state.roster import Member
from equicache._wire import messages as m
from equicache._wire.endpoint import Send

LOOKING_TICKS = 3  # for which a look at the page keeps the Queries going
FRESH_TICKS = 5  # for which a Report counts, and a full one is awaited after its last piece
MAX_REPORTS = 256
SILENT_POLLS = 5  # brief Queries in a row without any answer, after which the page says so
MAX_COLLECTING = 8  # full Reports that are on their way at once, so that their pieces fit the tap
MAX_TRIES = 3  # for one full Report, if it gets lost


@dataclass
class _Node:
    """What one process has reported, and how far the wait for its outcome has got."""

    incarnation: int
    report: m.Report  # the latest, without its outcome
    heard: int  # the tick of that report
    outcome: m.Outcome | None = None  # of the epoch that `report` has committed
    tries: int = 0
    awaited_until: int = -1  # a tick


class Figures:
    """Sends a brief Query at each tick, and a full one to each node once per committed epoch."""

    def __init__(self, nonce: int) -> None:
        self._first = self._nonce = nonce
        self._nodes: dict[str, _Node] = {}
        self._looked_at: int | None = None
        self._polled_at = -1
        self._asking_since = 0
        self._unanswered_polls = 0

    @property
    def ignored(self) -> bool:
        """Say whether there are live members, and none of them answers."""
        return self._unanswered_polls > SILENT_POLLS

    def look(self, tick: int) -> None:
        if not self._is_wanted(tick):
            self._asking_since = tick
        self._looked_at = tick

    def is_ours(self, nonce: int) -> bool:
        return self._first < nonce <= self._nonce

    def queries(self, tick: int) -> list[Send]:
        """Return the Queries that are due."""
        if not self._is_wanted(tick):
            return []
        sends = []
        if tick > self._polled_at:
            self._polled_at = tick
            self._unanswered_polls += 1
            sends.append(Send(None, self._query(full=False)))
        lacking = self._lacking(tick)
        due = [name for name, node in lacking.items() if tick > node.awaited_until]
        for name in islice(due, max(0, MAX_COLLECTING - len(lacking) + len(due))):
            lacking[name].tries += 1
            lacking[name].awaited_until = tick + FRESH_TICKS
            sends.append(Send(name, self._query(full=True)))
        return sends

    def report(self, name: str, incarnation: int, report: m.Report, tick: int) -> None:
        """Take in an answer to one of our Queries."""
        self._unanswered_polls = 0
        if PROTOCOLS[report.protocol].machine is None:  # No node plays such a game.
            return
        node = self._nodes.get(name)
        brief = replace(report, outcome=None)
        same_process = node is not None and node.incarnation == incarnation
        if not (node and same_process and report.nonce < node.report.nonce):
            if not (node and same_process and node.report.committed == report.committed):
                if node is None and len(self._nodes) >= MAX_REPORTS:
                    return
                node = self._nodes[name] = _Node(incarnation, brief, tick)
            node.report, node.heard = brief, tick
        if report.outcome is not None and report.committed == node.report.committed:
            node.outcome = _without_names(report.outcome)

    def arriving(self, name: str, tick: int) -> None:
        """A piece of a long Report has come, so do not ask for it again yet."""
        if (node := self._nodes.get(name)) and tick <= node.awaited_until:
            node.heard, node.awaited_until = tick, tick + FRESH_TICKS

    def keep_only(self, live: dict[str, Member]) -> None:
        self._nodes = {name: node for name, node in self._nodes.items() if name in live}
        if not live:
            self._unanswered_polls = 0

    def survey(self, live: dict[str, Member], tick: int) -> Survey | None:
        """Return what the live members have said lately; None while it is still being asked for."""
        fresh = {name: node for name, node in self._fresh(tick).items() if name in live}
        just_begun = tick - self._asking_since <= 1 and fresh.keys() < live.keys()
        if not fresh or just_begun or self._lacking(tick).keys() & fresh.keys():
            return None
        reports = {name: replace(node.report, outcome=node.outcome) for name, node in fresh.items()}
        # One whose outcome never came counts as a member that did not answer.
        answered = {name: r for name, r in reports.items() if r.outcome or not r.committed}
        return Survey.of(answered, advancing=False) if answered else None

    def _is_wanted(self, tick: int) -> bool:
        return self._looked_at is not None and tick - self._looked_at <= LOOKING_TICKS

    def _fresh(self, tick: int) -> dict[str, _Node]:
        return {n: node for n, node in self._nodes.items() if tick - node.heard <= FRESH_TICKS}

    def _lacking(self, tick: int) -> dict[str, _Node]:
        """Return the nodes whose outcome has not come, and has not been given up on."""
        return {
            name: node
            for name, node in self._fresh(tick).items()
            if node.report.committed and node.outcome is None
            if node.tries < MAX_TRIES or tick <= node.awaited_until
        }

    def _query(self, *, full: bool) -> m.Query:
        self._nonce += 1
        return m.Query(self._nonce, full)


def _without_names(outcome: m.Outcome) -> m.Outcome:
    """Keep the placement's length and the figures. No object's name can then reach the page."""
    return replace(
        outcome,
        placement=[""] * len(outcome.placement),
        journey=outcome.journey and replace(outcome.journey, changes=[]),
        accord=outcome.accord and replace(outcome.accord, placement=None),
    )
