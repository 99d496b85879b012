"""A node: its demand, its committed placement, and the games that lead from one to the next."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict

from equicache._model.demand import Demand
from equicache._model.playable import demand_problem
from equicache._model.rules import Entry
from equicache._protocols.game import GameContext, GameInputs, Rulebook
from equicache._protocols.group.coordinator import Coordinator, describe_stuck
from equicache._protocols.group.epoch import Change, EpochState, Phase
from equicache._protocols.group.membership import MAX_COMPUTING_S
from equicache._protocols.machine import (
    Action,
    Connected,
    Event,
    Note,
    Receiving,
    SaveDemand,
    SavePlacement,
)
from equicache._protocols.recorder import Recorder
from equicache._wire import messages as m
from equicache._wire.endpoint import Arriving, Endpoint, Foreign, Incoming, Send
from equicache._wire.topics import OPERATOR

REMEMBERED_BATCHES = 4096
UNASKED = 0  # the nonce of a Report that answers no Query
# With this many objects a step may outlast the heartbeats, so the node warns its peers first.
MANY_OBJECTS = 100_000
OBJECTS_PER_S = 10_000  # a pace that the slowest machine should keep
_BYTES_PER_OBJECT = 16  # in an Inject, at the least
_WARNING_S = 0.02  # for the warning to leave before the work begins
_TRANSFER_GAP_S = 5.0  # An Inject counts as abandoned when no piece has come for this long.
_RECEIPT_S = 2.0  # between the Reports that say that a payload is still arriving
_MAX_REFUSAL_CHARS = 1024


@dataclass
class Memory:
    """What a node carries over a restart."""

    demand: Demand = field(default_factory=Demand.empty)
    batches: tuple[int, ...] = ()  # the latest injections, so that a repeat is not applied twice
    epoch: int = 0
    placement: list[str] = field(default_factory=list)
    fallback: list[str] | None = None  # under a pact, the equilibrium, where the next epoch begins


class _Commit(NamedTuple):
    """An epoch, with its players and the version of the demand that this node brought to it."""

    ballot: int
    incarnations: dict[str, int]
    demand_version: int


class MemberHooks:
    """Hooks for a member's inputs to a game and for its reports. A serving node overrides them."""

    def inputs(self, entry: Entry, given: Demand, members: Sequence[str]) -> GameInputs:
        return GameInputs(entry, given)

    def reported_outcome(self, outcome: m.Outcome) -> m.Outcome:
        """Return the outcome as the operator should see it."""
        return outcome

    def accounts(self) -> tuple[m.Ledger | None, m.Usage | None]:
        return None, None


class Member:
    """Takes in demand, plays each epoch that seats it, and reports to the operator."""

    def __init__(
        self,
        book: Rulebook,
        entry: Entry,
        endpoint: Endpoint,
        memory: Memory,
        *,
        live: bool,
        pid: int,
        hooks: MemberHooks | None = None,
        more_rules: Mapping[str, int] | None = None,
        explain: bool = False,
    ) -> None:
        """A `live` node finds its peers itself; any other plays the epoch that `run` announces.

        With `explain`, its full Report also tells the steps that it took.
        """
        self._book, self._endpoint, self._pid = book, endpoint, pid
        self._hooks = hooks or MemberHooks()
        self._outbox: list[Action] = []
        self.entry, self.memory = entry, memory
        self.outcome: m.Outcome | None = None
        self.distrusts: dict[str, str] = {}  # why it no longer relies on these peers
        self.epoch = EpochState(memory.epoch)
        self.coordinator: Coordinator | None = None
        if live:
            rules = {**book.digests, **(more_rules or {})}
            self.coordinator = Coordinator(
                entry.name, endpoint.incarnation, rules, self.epoch, self._outbox
            )
        self._demand_version = self._played_version = 0
        self._commit: _Commit | None = None
        self._explain = explain
        self._recorder: Recorder | None = None
        self._lag = 0.0
        self._jobs: list[Callable[[float], None]] = []  # held back until the peers are warned
        self._jobs_at = inf
        self._incoming_objects = 0  # an estimate, for an Inject that is still arriving
        self._incoming_at = -inf  # when its latest piece came
        self._receipt_at = -inf
        self._trim()

    @property
    def deadline(self) -> float:
        game, coordinator = self.epoch.game, self.coordinator
        return min(
            self._jobs_at,
            game.retry.deadline if game else inf,
            coordinator.deadline if coordinator else inf,
        )

    @property
    def current(self) -> bool:
        """Whether the commit covers the present players and all acknowledged demand."""
        done, coordinator = self._commit, self.coordinator
        if done is None or done.demand_version != self._demand_version:
            return False
        if coordinator is None:
            return True
        return coordinator.players() == done.incarnations and coordinator.watchdog.stuck is None

    def health_error(self) -> str | None:
        """Say why a long-lived node is not doing its part, if it is not."""
        coordinator = self.coordinator
        if coordinator is None or not coordinator.membership.in_touch:
            return "not in touch with the group"
        if reason := coordinator.quarantine.out.get(self.entry.name):
            return f"left out by the group: it {reason}"
        stuck = coordinator.watchdog.stuck
        return None if stuck is None else describe_stuck(stuck)

    def want_epoch(self, now: float) -> list[Action]:
        if self.coordinator:
            self.coordinator.want_epoch(now)
        return self._drain()

    def step(self, event: Event, now: float) -> list[Action]:
        if isinstance(event, Incoming):
            self._receive(event, now)
        elif isinstance(event, Connected):
            self._connected(event, now)
        elif isinstance(event, Receiving):
            self._receiving(now)
        else:
            self._tick(now)
        game = self.epoch.game
        if game and game.outcome and self.epoch.change(Change.COMMIT):
            self._commit_outcome(game.outcome, now)
        return self._drain()

    def _drain(self) -> list[Action]:
        actions = self._outbox.copy()
        self._outbox.clear()
        return actions

    def _connected(self, event: Connected, now: float) -> None:
        self._lag = event.lag
        if self.coordinator:
            self.coordinator.membership.connected(now)
        else:
            self._report(m.Query(UNASKED, full=False))

    def _tick(self, now: float) -> None:
        if now >= self._jobs_at:
            jobs, self._jobs = self._jobs, []
            self._jobs_at = inf
            for job in jobs:
                job(now)
        if self.coordinator:
            self._warn_if_busy(now)
            if self.coordinator.tick(now):
                self._run_after_warning(self._begin, now)
        if self.epoch.game:
            self.epoch.game.tick(now)

    def _receive(self, message: Incoming, now: float) -> None:
        sender, incarnation, body = message
        epoch = self.epoch
        if self.coordinator and self.coordinator.receive(message, now):
            self._run_after_warning(self._begin, now)
        elif isinstance(body, m.GameBody):
            ours = epoch.ballot == body.ballot and epoch.incarnations.get(sender) == incarnation
            if epoch.game and ours and sender != self.entry.name:
                try:
                    epoch.game.receive(sender, body, now)
                except ValueError:
                    self._endpoint.traffic.dropped += 1
        elif isinstance(body, Arriving):
            self._arriving(sender, body, now)
        elif isinstance(body, m.Query):
            self._report(body)
        elif isinstance(body, m.Inject):
            self._run_after_warning(partial(self._inject, body), now)
        elif isinstance(body, Foreign):
            self._endpoint.traffic.dropped += 1
        elif isinstance(body, m.Epoch) and sender == OPERATOR and self.coordinator is None:
            seated = m.Seat(self.entry.name, self._endpoint.incarnation, 0) in body.seats
            if seated and epoch.phase is Phase.IDLE:
                epoch.seat(body)
                self._begin(now)

    # Long messages and long computations

    def _receiving(self, now: float) -> None:
        if now >= self._receipt_at and (not self.coordinator or self.coordinator.membership.behind):
            # The group's messages are queued behind this payload, so count it as progress.
            # The Report tells an operator who is sending demand that the transfer is still alive.
            self._receipt_at = now + _RECEIPT_S
            self._count_partial_message(now)
            self._report(m.Query(UNASKED, full=False))
        if self.coordinator:
            self.coordinator.membership.receiving()

    def _arriving(self, sender: str, news: Arriving, now: float) -> None:
        if sender == OPERATOR:
            self._incoming_objects = max(self._incoming_objects, news.size // _BYTES_PER_OBJECT)
            self._incoming_at = now
            self._warn_if_busy(now)
            self.epoch.count_step()
        elif self.epoch.unfinished and sender in self.epoch.incarnations:
            self._count_partial_message(now)

    def _count_partial_message(self, now: float) -> None:
        self.epoch.count_step()
        if self.epoch.game:
            self.epoch.game.retry.postpone(now)

    def _run_after_warning(self, job: Callable[[float], None], now: float) -> None:
        """Do a job at once, or if it may take long, once the peers have been warned."""
        self._jobs.append(job)
        if self._warn_if_busy(now):
            self._jobs_at = min(self._jobs_at, now + _WARNING_S)
        elif self._jobs_at == inf:
            self._jobs.pop()(now)

    def _warn_if_busy(self, now: float) -> bool:
        """Tell the peers how long this node may be silent. Return whether that time has risen."""
        if now > self._incoming_at + _TRANSFER_GAP_S:
            self._incoming_objects = 0
        objects = self._incoming_objects
        if objects or self._jobs or self.epoch.unfinished:
            objects += len(self.memory.demand)
        seconds = min(objects // OBJECTS_PER_S, MAX_COMPUTING_S) if objects >= MANY_OBJECTS else 0
        return self.coordinator is not None and self.coordinator.expect_silence(seconds, now)

    # An epoch's beginning and end

    def _begin(self, now: float) -> None:
        epoch, memory, coordinator = self.epoch, self.memory, self.coordinator
        if epoch.game is not None:  # Two epochs came while the peers were being warned.
            return
        members = list(epoch.incarnations)
        self._played_version = self._demand_version
        if self._explain:
            self._recorder = Recorder(self.entry.name, len(members))
        context = GameContext(
            rules=self._book.rules,
            inputs=self._hooks.inputs(self.entry, memory.demand, members),
            committed=memory.placement if memory.fallback is None else memory.fallback,
            ballot=epoch.ballot,
            members=members,
            outbox=self._outbox,
            certify=coordinator is not None,
            lag=coordinator.membership.lag if coordinator else self._lag,
            recorder=self._recorder,
        )
        epoch.game = self._book.start(context, now)

    def _commit_outcome(self, outcome: m.Outcome, now: float) -> None:
        epoch, memory, before = self.epoch, self.memory, self._commit
        self._commit = done = _Commit(epoch.ballot, epoch.incarnations, self._played_version)
        new = len(set(outcome.placement).difference(memory.placement))
        self.outcome = outcome
        memory.placement = outcome.placement
        memory.epoch = epoch.number
        accord = outcome.accord
        memory.fallback = accord.placement if accord and accord.agreed else None
        if self.entry.in_bytes and done.demand_version != self._demand_version:
            self._trim()  # The game was played with sizes that may have grown since.
        if self.coordinator is None:
            self._report(m.Query(UNASKED, full=False))
            return
        state = "settled" if outcome.ending == "settled" else "did not settle"
        text = (
            f"epoch {epoch.number} {state}: {len(done.incarnations)} members, "
            f"holding {len(outcome.placement)} objects ({new} new)"
        )
        if proof := outcome.certificate:
            text += (
                f", cost {proof.cost:.6g} (alone {proof.cost_alone:.6g}), regret {proof.regret:.3g}"
            )
        if accord and accord.attempts:
            text += f"; the pact was {'agreed' if accord.agreed else 'not agreed'}"
        # An epoch with the same players and demand as the last is not worth a line in the log.
        routine = before is not None and before._replace(ballot=done.ballot) == done
        level = logging.DEBUG if routine and outcome.ending == "settled" else logging.INFO
        self._outbox += [
            SavePlacement(epoch.number, memory.placement, memory.fallback),
            Note(level, text),
        ]
        self.coordinator.committed(now)

    # The operator

    def _inject(self, inject: m.Inject, now: float) -> None:
        memory = self.memory
        if inject.batch not in memory.batches:
            rows = inject.rows.demand()
            demand = rows if inject.replace else memory.demand.plus(rows)
            if refusal := demand_problem(self._book.rules, self.entry, demand):
                ack = m.Ack(inject.batch, refusal[:_MAX_REFUSAL_CHARS])
                self._outbox.append(Send(OPERATOR, ack))
                return
            memory.demand = demand
            memory.batches = (*memory.batches, inject.batch)[-REMEMBERED_BATCHES:]
            self._demand_version += 1
            if self.entry.in_bytes:
                self._trim()
            if self.coordinator:
                self._outbox.append(Note(logging.INFO, f"received demand for {len(rows)} objects"))
                self.coordinator.pause(inject.batch, True, now)
                self.coordinator.want_epoch(now)
        # A repeat is saved again: it may have come because the first save failed.
        self._outbox.append(SaveDemand(memory.demand, memory.batches))
        self._outbox.append(Send(OPERATOR, m.Ack(inject.batch, None)))

    def _trim(self) -> None:
        """Keep the placement within a capacity that shrank, or sizes that grew."""
        entry, demand = self.entry, self.memory.demand
        fixed = {*entry.permanent, *entry.blacklist}
        names = [name for name in self.memory.placement if name not in fixed]
        need = np.ones(len(names), dtype=np.int64)
        if entry.in_bytes:
            need = demand.sizes_of(names).clip(0)
        fit = int(np.searchsorted(need.cumsum(), demand.free_capacity(entry), side="right"))
        self.memory.placement = [*entry.permanent, *names[:fit]]

    def _report(self, query: m.Query) -> None:
        traffic, coordinator = self._endpoint.traffic, self.coordinator
        outcome = self.outcome or m.Outcome(self.memory.placement, "negotiating")
        ledger, usage = self._hooks.accounts()
        rules = self._book.rules
        costs = rules.costs
        terms = m.Terms(rules.seed, (costs.local, costs.remote, costs.origin), costs.per)
        report = m.Report(
            nonce=query.nonce,
            pid=self._pid,
            kind=self.entry.kind,
            protocol=rules.protocol,
            rules=sum(self._book.digests.values()),
            members=tuple(sorted(coordinator.players())) if coordinator else (),
            ballot=self.epoch.ballot,
            progress=self.epoch.steps,
            committed=self._commit.ballot if self._commit else 0,
            epoch=self.memory.epoch,
            current=self.current,
            traffic=(traffic.messages, traffic.published, traffic.delivered, traffic.dropped),
            distrusts=self.distrusts,
            outcome=self._hooks.reported_outcome(outcome) if query.full else None,
            stuck=coordinator.watchdog.stuck if coordinator else None,
            left_out=coordinator.quarantine.out if coordinator else None,
            ledger=ledger,
            usage=usage,
            terms=terms if query.full and coordinator else None,
        )
        if query.full and self._recorder:
            report = m.ExplainedReport(**asdict(report), transcript=self._recorder.transcript())
        self._outbox.append(Send(OPERATOR, report))
