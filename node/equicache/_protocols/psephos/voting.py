"""One run of PSEPHOS, from one node's side.

The node follows its own schedule in model time, and at a contact waits for that one peer. Pairs
therefore run side by side, and the outcome does not depend on the transport.
"""

import heapq
from collections.abc import Generator, Iterable

import numpy as np

from equicache._games.psephos.smooth_voter import SmoothVoter
from equicache._games.psephos.voter import Voter, most_wanted
from equicache._model import mobility
from equicache._model.arrays import Keys, fingerprints, where
from equicache._model.result import VoteCounts
from equicache._protocols.game import GameContext, waiting
from equicache._protocols.inquiry import Inquiry
from equicache._protocols.machine import recovery_timer
from equicache._wire import confirm
from equicache._wire.endpoint import Send
from equicache._wire.messages import Answer, Ask, GameBody, Meet, Need, Outcome, PsephosRun, Wait
from equicache._wire.summaries import SMALL_SET, contains, listed, summarise

EVENTS_PER_STEP = 20_000  # Then the node pauses, so that it can send its heartbeats.
REMEMBERED_PEERS = 64  # so that memory follows the votes, and not the pairs that have met
_VOTES_TOLD = 5  # how many of its highest votes a user tells under `run --explain`
_PAUSE_S = 1e-6  # after EVENTS_PER_STEP; just enough to hand control back to the shell
_MAX_TIMED_MEMBERS = 32  # A larger group does not make the retry timer any slower.


class Voting:
    """Plays one user's schedule of requests, accesses and contacts to its end."""

    def __init__(self, context: GameContext, now: float) -> None:
        rules, entry, demand = context.rules.psephos, context.entry, context.demand
        self._context = context
        self.outcome: Outcome | None = None
        self.progress = 0
        self.retry = recovery_timer(min(len(context.members), _MAX_TIMED_MEMBERS), context.lag)
        start = [name for name in context.committed if name not in entry.permanent]
        weights = {}
        if demand.weight is not None:
            weights = dict(zip(demand.names, demand.weight.tolist(), strict=True))
        kind = SmoothVoter if rules.votes == "smooth" else Voter
        self.voter = kind(rules, entry, start or most_wanted(entry, demand), weights)
        wanted = where(demand.rate > 0)
        self._wanted = wanted[np.argsort(demand.keys[wanted])]
        self._wanted_keys = demand.keys[self._wanted]
        self._changes: list[tuple[float, list[str], list[str]]] = []
        self._record_cache(0.0, frozenset())
        self._counts = VoteCounts(
            contacts=0, reports_sent=0, reports_received=0, reshuffles=0, highest_votes={}
        )
        if context.recorder:
            context.recorder.start(sorted(self.voter.cache), len(self._summary.data))
        # For each peer, our last two Meets, each with the cache as it was then. The peer can be at
        # most one contact with us behind, so it never asks about an older one.
        self._sent: dict[str, tuple[tuple[Meet, Keys], ...]] = {}
        self._inbox: dict[str, tuple[Meet, ...]] = {}
        # For each peer, the version of its cache and the objects in it that this user wants.
        self._offers: dict[str, tuple[int, list[str]]] = {}
        self._inquiry = Inquiry(context.ballot, context.outbox)
        self._confirmed = np.empty(0, dtype=np.bool_)
        self._awaited: tuple[str, int] | None = None  # the peer and index of the present contact
        self._reached = 0  # the index of our latest contact
        self._play = self._script()
        self._resume(now)

    @property
    def wait(self) -> Wait | None:
        if self._awaited is None:
            return None
        peer, index = self._awaited
        if self._inquiry:
            return waiting(2 + 2 * index, "answer", [peer])
        return waiting(1 + 2 * index, "contact", [peer])

    def receive(self, sender: str, body: GameBody, now: float) -> None:
        context = self._context
        if isinstance(body, Meet):
            context.check_codec(body.cache)
            others = [meet for meet in self._inbox.get(sender, ()) if meet.index != body.index]
            self._inbox[sender] = tuple(sorted((*others, body), key=lambda m: m.index)[-2:])
            if self._awaited == (sender, body.index) and not self._inquiry:
                self._resume(now)
        elif isinstance(body, Answer):
            if (held := self._inquiry.read(sender, body)) is not None:
                self._confirmed = held
                self._resume(now)
        elif isinstance(body, Ask | Need):
            index = body.id // 2 if isinstance(body, Ask) else body.index
            records = [pair for pair in self._sent.get(sender, ()) if pair[0].index == index]
            if not records and index is not None and index < self._reached:
                # We no longer have that contact's record. Answer from the present cache, without
                # reports, so that the peer is not blocked.
                late = Meet(context.ballot, index, len(self._changes), self._summary, {})
                records = [(late, self._keys)]
            for meet, keys in records:
                reply = confirm.answer(body, keys) if isinstance(body, Ask) else meet
                context.outbox.append(Send(sender, reply))

    def tick(self, now: float) -> None:
        if not self.retry.due(now):
            return
        if self._awaited is None:
            self._resume(now)
        elif self._inquiry:
            self._inquiry.repeat()
        else:
            peer, index = self._awaited
            self._context.outbox.append(Send(peer, Need(self._context.ballot, index)))

    def _resume(self, now: float) -> None:
        next(self._play, None)
        self.retry.restart(now)
        if self.outcome is not None:
            self.retry.stop()
        elif self._awaited is None:
            self.retry.deadline = now + _PAUSE_S

    def _script(self) -> Generator[None, None, None]:
        context, voter = self._context, self.voter
        entry, names = context.entry, context.demand.names
        world = mobility.world(context.rules.psephos, context.rules.seed)
        live = set(context.members)
        schedule = heapq.merge(world.contacts(entry.name), world.own(entry, context.demand.rate))
        # `what` is a request's object, whether an access reshuffles, or a contact's index.
        for time, kind, what, peer in schedule:
            self.progress += 1
            if kind == mobility.REQUEST:
                voter.request(names[what], time)
            elif kind == mobility.ACCESS:
                voter.access(time)
                if what:
                    before = voter.cache
                    voter.reshuffle(time)
                    self._counts.reshuffles += 1
                    if voter.cache != before:
                        self._record_cache(time, before)
            elif world.members[peer] in live:
                yield from self._contact(world.members[peer], what, time)
            if self.progress % EVENTS_PER_STEP == 0:
                yield
        duration = context.rules.psephos.duration
        pending = voter.stop_waiting(duration)
        journey = PsephosRun(
            duration, self._changes, voter.requests, voter.delay, voter.utility, pending
        )
        if context.recorder:
            votes = sorted(voter.scores(duration).items(), key=lambda pair: (-pair[1], pair[0]))
            self._counts.highest_votes = dict(votes[:_VOTES_TOLD])
            context.recorder.voting = self._counts
            context.recorder.count("1", turns=self._counts.reshuffles, size=0)
        self.outcome = Outcome(sorted(voter.cache), "settled", journey=journey)

    def _contact(self, peer: str, index: int, time: float) -> Generator[None, None, None]:
        context, voter = self._context, self.voter
        own = Meet(
            context.ballot, index, len(self._changes), self._summary, voter.reports(peer, time)
        )
        previous = self._sent.pop(peer, ())[-1:]  # Popping keeps the dict in order of last contact.
        self._sent[peer] = (*previous, (own, self._keys))
        if len(self._sent) > REMEMBERED_PEERS:
            longest_ago = next(iter(self._sent))
            del self._sent[longest_ago]
            self._offers.pop(longest_ago, None)
        context.outbox.append(Send(peer, own))
        self._awaited = (peer, index)
        self._reached = index
        while (meet := self._received_meet(peer, index)) is None:
            yield
        # The peer has reached this contact, so it no longer needs our record of the previous one.
        self._sent[peer] = self._sent[peer][-1:]
        version, offered = self._offers.get(peer, (-1, []))
        if version != meet.shuffles:
            found = where(contains(meet.cache, self._wanted_keys))
            if len(found) and meet.cache.codec != "exact":
                self._inquiry.ask(peer, index, self._wanted_keys[found], meet.cache.count)
                while self._inquiry:
                    yield
                found = found[self._confirmed]
            offered = context.demand.named(self._wanted[found])
            self._offers[peer] = (meet.shuffles, offered)
        if later := tuple(m for m in self._inbox.pop(peer) if m.index > index):
            self._inbox[peer] = later
        self._awaited = None
        if context.recorder:
            context.recorder.count("1", turns=0, size=len(own.cache.data))
            self._counts.contacts += 1
            self._counts.reports_sent += len(own.reports)
            self._counts.reports_received += len(meet.reports)
        voter.hear(meet.reports, time)
        voter.meet(peer, offered, time)

    def _received_meet(self, peer: str, index: int) -> Meet | None:
        for meet in self._inbox.get(peer, ()):
            if meet.index == index:
                return meet
        return None

    def _record_cache(self, time: float, before: Iterable[str]) -> None:
        """Log how the cache has changed, and rebuild its summary."""
        cache, context = self.voter.cache, self._context
        self._changes.append((time, sorted(cache.difference(before)), sorted(set(before) - cache)))
        self._keys = np.sort(fingerprints(cache))
        self._summary = listed(self._keys)
        if len(cache) > SMALL_SET:
            salt = context.salt(len(self._changes))
            self._summary = summarise(self._keys, context.rules.summary, salt)
