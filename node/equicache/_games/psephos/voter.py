"""One PSEPHOS user (Ioannidis, Massoulié and Chaintreau, Section 3.3). It knows of no classes."""

import heapq
import math
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from equicache._games.psephos import utility
from equicache._model.demand import Demand
from equicache._model.rules import Entry, PsephosRules

_RESCALE = 4.0  # The stored votes are rescaled and pruned after a decay of exp(-_RESCALE).
_NEGLIGIBLE = 1e-12  # A vote below this share of the greatest is pruned.


def most_wanted(entry: Entry, demand: Demand) -> list[str]:
    """Return what a user starts with, beside its permanent objects."""
    worth = demand.rate * (1.0 if demand.weight is None else demand.weight)
    worth[demand.known((*entry.permanent, *entry.blacklist))] = 0
    best = np.lexsort((demand.keys, -worth))[: entry.capacity - len(entry.permanent)]
    return demand.named(best[worth[best] > 0])


class Voter:
    """One user's cache, pending requests and votes, by the published rules.

    It keeps state only for objects that it has come across, and only the votes that are not zero.
    """

    def __init__(
        self, rules: PsephosRules, entry: Entry, cache: Iterable[str], weights: Mapping[str, float]
    ) -> None:
        """An object's utility is the entry's, times its weight if it has one."""
        self._weights = weights
        self._entry, self._slotted, self._beta = entry, rules.slotted, rules.beta
        self._fixed = frozenset((*entry.permanent, *entry.blacklist))
        self.cache = frozenset((*entry.permanent, *cache))
        self._votes: dict[str, float] = {}  # scaled by exp(beta * (time - self._since))
        self._since = 0.0
        self._pending: dict[str, list[float]] = {}  # when each waiting request was made
        self._asked: dict[str, int] = {}
        self._offers: dict[str, tuple[float, float]] = {}  # the last two meetings with a holder
        self._accesses = (0.0, 0.0)  # the last two times that it reached the infrastructure
        self._measure_from = rules.duration / 2
        # Totals over the requests that are served from then on.
        self.requests = 0
        self.delay = 0.0
        self.utility = 0.0

    def votes(self, now: float) -> dict[str, float]:
        decay = math.exp(self._beta * (self._since - now))
        return {name: vote * decay for name, vote in self._votes.items()}

    def request(self, name: str, now: float) -> None:
        self._asked[name] = self._asked.get(name, 0) + 1
        self.hear({name: self._loss(name, now)}, now)
        self._await(name, now)

    def reports(self, peer: str, now: float) -> dict[str, float]:
        """Return Eq. (12) for a peer. Call this before `meet` serves any request."""
        shape, slotted = self._entry.utility, self._slotted
        if shape.shape == "deadline" and not slotted:
            # Section 7.2: the measured request rate stands in for the pending requests.
            waiting = {n: c / now for n, c in self._asked.items() if n not in self.cache and now}
        else:
            waiting = {name: len(times) for name, times in self._pending.items()}
        found = {
            name: count * self._weight(name) * utility.urgency(shape, self._gap(name, now), slotted)
            for name, count in waiting.items()
        }
        return {name: report for name, report in found.items() if report > 0}

    def hear(self, reports: Mapping[str, float], now: float) -> None:
        if self._beta * (now - self._since) > _RESCALE:
            votes = self.votes(now)
            least = _NEGLIGIBLE * max(votes.values(), default=0.0)
            self._votes = {name: vote for name, vote in votes.items() if vote > least}
            self._since = now
        gain = self._beta * math.exp(self._beta * (now - self._since))
        votes = self._votes
        for name, report in reports.items():
            if report > 0:
                votes[name] = votes.get(name, 0.0) + gain * report

    def meet(self, peer: str, offered: Collection[str], now: float) -> None:
        """Meet a peer that certainly holds `offered`.

        Gaps are tracked for held objects too; otherwise their votes would die out.
        """
        offers = self._offers
        for name in offered:
            last = offers.get(name, (0.0, 0.0))[1]
            if now > last:
                offers[name] = (last, now)
            if name in self._pending:
                self._serve(name, self._pending.pop(name), now)

    def access(self, now: float) -> None:
        self._accesses = (self._accesses[1], now)
        self.stop_waiting(now)

    def stop_waiting(self, now: float) -> int:
        """Count each pending request with the time that it has waited. Return how many they are."""
        pending, self._pending = self._pending, {}
        for name, times in pending.items():
            self._serve(name, times, now)
        return sum(map(len, pending.values()))

    def reshuffle(self, now: float) -> None:
        """Store the objects with the highest votes. Among equals, what is held stays."""
        votes, held = self.scores(now), self.cache
        capacity = self._entry.capacity - len(self._entry.permanent)
        candidates = (votes.keys() | held) - self._fixed
        best = heapq.nlargest(capacity, candidates, key=lambda n: (votes.get(n, 0.0), n in held, n))
        self.cache = frozenset((*self._entry.permanent, *best))

    def scores(self, now: float) -> Mapping[str, float]:
        return self._votes

    def _loss(self, name: str, now: float) -> float:
        shape = self._entry.utility
        loss = utility.of_delay(shape, 0) - utility.of_delay(shape, self._gap(name, now))
        return self._weight(name) * loss

    def _weight(self, name: str) -> float:
        return self._weights.get(name, 1.0)

    def _gap(self, name: str, now: float) -> float:
        """Return the time between the last two chances to get the object."""
        before, last = self._accesses
        if name in self._offers:
            earlier, latest = self._offers[name]
            if latest > last:
                before, last = max(earlier, last), latest
            elif latest < last:
                before = max(before, latest)
            else:
                before = max(before, earlier)
        return last - before if last else now

    def _await(self, name: str, now: float) -> None:
        if name in self.cache:
            self._serve(name, [now], now)
        else:
            self._pending.setdefault(name, []).append(now)

    def _serve(self, name: str, times: list[float], now: float) -> None:
        if now >= self._measure_from:
            for asked in times:
                self.requests += 1
                self.delay += now - asked
                self.utility += self._weight(name) * utility.of_delay(
                    self._entry.utility, now - asked
                )
