"""What the requests of mobile users went through, given how each cache changed.

The seed decides every request, access and contact, so nothing has to be taken from the users.
"""

import heapq
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from equicache._model import mobility
from equicache._model.demand import Demand
from equicache._model.result import Changes
from equicache._model.rules import Utility
from equicache._model.setup import Setup

LOCAL, PEER, ORIGIN, PENDING = range(4)
# One more kind of event. Its value sorts it after an access and before a request at the same time.
_CHANGE = (mobility.ACCESS + mobility.REQUEST) / 2


@dataclass
class Waits:
    """Sums over one user's requests that ended in the second half, or never did."""

    counts: list[int] = field(default_factory=lambda: [0, 0, 0, 0])  # by how they ended
    delay: float = 0.0
    utility: float = 0.0

    @property
    def mean(self) -> float:
        return self.delay / (sum(self.counts) or 1)


class _User:
    """One user during the replay: its cache, its waiting requests and its totals."""

    def __init__(self, demand: Demand, utility: Utility, changes: Changes, half: float) -> None:
        self.demand = demand
        self.changes = changes
        self._utility = utility
        self._half = half
        _, first_placement, _ = changes[0]
        self.cache = set(first_placement)
        self.waiting: dict[int, list[float]] = {}  # by object, when it was asked for
        self.waits = Waits()

    def end(self, objects: Iterable[int], now: float, how: int) -> None:
        for wanted in list(objects):
            self.count(wanted, self.waiting.pop(wanted), now, how)

    def count(self, wanted: int, times: list[float], now: float, how: int) -> None:
        if now >= self._half:
            weight = 1.0 if self.demand.weight is None else float(self.demand.weight[wanted])
            self.waits.counts[how] += len(times)
            self.waits.delay += sum(now - asked for asked in times)
            self.waits.utility += weight * sum(self._worth(now - asked) for asked in times)

    def _worth(self, delay: float) -> float:
        if self._utility.shape == "deadline":
            return 0.0 if delay > self._utility.parameter else 1.0
        if self._utility.shape == "exponential":
            return math.exp(-delay * self._utility.parameter)
        return -delay


def observe(setup: Setup, changes: Mapping[str, Changes]) -> dict[str, Waits]:
    """Replay all users' events in order. Each user's changes begin with its first placement."""
    rules = setup.rules.psephos
    world = mobility.world(rules, setup.rules.seed)
    users = {
        e.name: _User(setup.demand(e.name), e.utility, changes[e.name], rules.duration / 2)
        for e in setup.entries
    }
    schedules = []
    for entry in setup.entries:
        user = users[entry.name]
        own = [(time, _CHANGE, step, 0) for step, (time, _, _) in enumerate(user.changes[1:], 1)]
        parts = (world.contacts(entry.name), world.own(entry, user.demand.rate), own)
        schedules += [_with_name(entry.name, part) for part in parts]
    for now, kind, what, peer, name in heapq.merge(*schedules):
        user = users[name]
        if kind == mobility.CONTACT:
            offered = users[world.members[peer]].cache
            names = user.demand.names
            user.end((wanted for wanted in user.waiting if names[wanted] in offered), now, PEER)
        elif kind == mobility.ACCESS:
            user.end(user.waiting, now, ORIGIN)
        elif kind == _CHANGE:
            _, added, removed = user.changes[what]
            user.cache = user.cache.difference(removed).union(added)
        elif user.demand.names[what] in user.cache:
            user.count(what, [now], now, LOCAL)
        else:
            user.waiting.setdefault(what, []).append(now)
    for user in users.values():
        user.end(user.waiting, rules.duration, PENDING)
    return {name: user.waits for name, user in users.items()}


def _with_name(
    name: str, events: Iterable[tuple[float, float, int, int]]
) -> Iterator[tuple[float, float, int, int, str]]:
    return ((*event, name) for event in events)
