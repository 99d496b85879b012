"""`votes = "smooth"`: PSEPHOS with expected values in place of single samples.

The published reports multiply the latest gap between services by the requests that happen to be
pending. This user reports from rates that it has measured instead. And it tells each peer what
that peer's own copy is worth to it, not the slope of the welfare: in a small group a copy lowers
its own slope so much that its holder would drop it, for another to pick it up again.
"""

import math
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from equicache._games.psephos import utility
from equicache._games.psephos.voter import Voter
from equicache._model.arrays import Floats
from equicache._model.rules import Entry, PsephosRules

MAX_REPORTS = 64  # per contact; the largest are sent


class SmoothVoter(Voter):
    """A user that reports and votes from the request and meeting rates that it has measured."""

    def __init__(
        self, rules: PsephosRules, entry: Entry, cache: Iterable[str], weights: Mapping[str, float]
    ) -> None:
        super().__init__(rules, entry, cache, weights)
        self._index: dict[str, int] = {}  # of the objects requested or offered so far
        self._names: list[str] = []
        self._requests = np.zeros(16)  # each counts as its weight
        self._offered = np.zeros(16)  # meetings with a holder, decayed to `self._offered_at`
        self._offered_at = 0.0
        self._access_count = 1
        self._peers: dict[str, tuple[int, list[int]]] = {}  # meetings, and what each last held

    def request(self, name: str, now: float) -> None:
        at = self._index_of(name)
        self._requests[at] += self._weight(name)
        self._await(name, now)

    def reports(self, peer: str, now: float) -> dict[str, float]:
        if now <= 0:
            return {}
        meetings, held = self._peers.get(peer, (0, []))
        meeting_rate = (meetings + 1) / now
        without = self._service_rate(now)  # as it would be without this peer's copies
        without[held] = np.maximum(without[held] - meeting_rate, self._access_count / now)
        gain = self._waiting(without + meeting_rate) - self._waiting(without)
        worth = self._requests / now * gain / meeting_rate
        worth[[self._index[name] for name in self.cache if name in self._index]] = 0
        sent = (worth > 0).nonzero()[0]
        if len(sent) > MAX_REPORTS:
            sent = np.argpartition(worth, -MAX_REPORTS)[-MAX_REPORTS:]
        return dict(
            zip(map(self._names.__getitem__, sent.tolist()), worth[sent].tolist(), strict=True)
        )

    def meet(self, peer: str, offered: Collection[str], now: float) -> None:
        held = [self._index_of(name) for name in offered]
        meetings, _ = self._peers.get(peer, (0, []))
        self._peers[peer] = (meetings + 1, held)
        self._offered *= math.exp(self._beta * (self._offered_at - now))
        self._offered[held] += 1
        self._offered_at = now
        for name in offered:
            self._serve(name, self._pending.pop(name, []), now)

    def access(self, now: float) -> None:
        super().access(now)
        self._access_count += 1

    def scores(self, now: float) -> Mapping[str, float]:
        votes = self.votes(now)
        loss = utility.of_delay(self._entry.utility, 0) - self._waiting(self._service_rate(now))
        for name, own in zip(self._names, (self._requests / now * loss).tolist(), strict=False):
            if own > 0:
                votes[name] = votes.get(name, 0.0) + own
        return votes

    def _service_rate(self, now: float) -> Floats:
        """Return how often each object can be had, from a peer or from the infrastructure."""
        window = -math.expm1(-self._beta * now) / self._beta
        decay = math.exp(self._beta * (self._offered_at - now))
        return self._offered * (decay / window) + self._access_count / now

    def _waiting(self, rate: Floats) -> Floats:
        return utility.expected(self._entry.utility, rate, self._slotted)[0]

    def _index_of(self, name: str) -> int:
        if name not in self._index:
            self._index[name] = len(self._names)
            self._names.append(name)
            if len(self._names) > len(self._requests):
                self._requests = np.concatenate([self._requests, np.zeros_like(self._requests)])
                self._offered = np.concatenate([self._offered, np.zeros_like(self._offered)])
        return self._index[name]
