"""An epoch of `tsls` that goes on from its equilibrium to the pact, from one node's side.

Every member must know of nearly every move here, so filters would have to be confirmed in full.
Placements and moves therefore travel as lists. Nothing is committed before the last vote: if a
member fails, this epoch stalls like any other, and the next one begins at the equilibrium.
"""

from collections.abc import Generator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace

from equicache._games.replication.pact import CAPS, FREE_ROUNDS, Bargainer
from equicache._games.response import TOLERANCE
from equicache._games.stakes import Stakes
from equicache._model.arrays import Bools, Floats, Keys, fingerprints
from equicache._model.result import Step
from equicache._protocols.game import Game, GameContext
from equicache._protocols.machine import recovery_timer
from equicache._protocols.negotiation.game import Negotiation
from equicache._protocols.negotiation.lockstep import Lockstep
from equicache._protocols.negotiation.masked_sum import MaskedSum
from equicache._protocols.negotiation.variants import Replication
from equicache._protocols.recorder import move_bytes
from equicache._wire import messages as m
from equicache._wire.sketch import Sketch
from equicache._wire.summaries import Summary, listed, unpack_keys

if TYPE_CHECKING:
    from equicache._wire.masks import Masks

MAX_ATTEMPTS = 12


def replication_game(context: GameContext, now: float) -> Game:
    if not context.rules.tsls.pact:
        return Negotiation(Replication, context, now)
    return Pact(Negotiation(Replication, context, now, certify=True), context, now)


class Pact:
    """Wraps a Negotiation until that has an outcome, and then plays the pact's steps."""

    def __init__(self, game: Negotiation, context: GameContext, now: float) -> None:
        self._game, self._context, self._me = game, context, context.entry.name
        self._peers = [name for name in context.members if name != self._me]
        self.outcome: m.Outcome | None = None
        self.retry = game.retry
        self._steps = Lockstep(context)
        self._play: Generator[None, None, None] | None = None
        self._attempts = 0
        self._rounds = 0  # in all attempts
        self._begin_if_due(now)

    @property
    def progress(self) -> int:
        return self._game.progress + self._steps.progress

    @property
    def wait(self) -> m.Wait | None:
        return self._steps.wait if self._play else self._game.wait

    def receive(self, sender: str, body: m.GameBody, now: float) -> None:
        if isinstance(body, m.Need) and body.index is not None and body.index >= m.PACT_INDEX:
            self._steps.repeat(sender, body.index)
        elif isinstance(body, m.PactBody) and body.index >= m.PACT_INDEX:
            if self._steps.receive(sender, body):
                self._resume(now)
        else:
            self._game.receive(sender, body, now)
            self._begin_if_due(now)

    def tick(self, now: float) -> None:
        if self._play is None:
            self._game.tick(now)
            self._begin_if_due(now)
        elif self.retry.due(now):
            self._steps.ask_again()

    def _begin_if_due(self, now: float) -> None:
        if self._play is None and self._game.outcome is not None:
            self._play = self._script(self._game.outcome)
            self.retry = recovery_timer(len(self._context.members), self._context.lag)
            self.retry.restart(now)
            self._resume(now)

    def _resume(self, now: float) -> None:
        assert self._play is not None
        before = self.progress
        next(self._play, None)
        if self.outcome is not None:
            self.retry.stop()
        elif self.progress > before:
            self.retry.restart(now)

    def _script(self, equilibrium: m.Outcome) -> Generator[None, None, None]:
        """The whole pact. Each `yield` waits for a message."""
        # Imported here, so that nodes without the pact do not load `cryptography`.
        from equicache._wire.masks import Masks

        confirmed = equilibrium.certificate
        assert confirmed is not None
        if not self._context.certify:
            equilibrium = replace(equilibrium, certificate=None)
        if equilibrium.ending != "settled":
            self.outcome = replace(equilibrium, accord=m.PactOutcome(False, 0, None, None))
            return
        masks = Masks(self._me)
        stakes = self._game.stakes
        held = fingerprints(equilibrium.placement)
        elsewhere = yield from self._pledge(held, masks)
        bargainer = Bargainer(stakes, held, elsewhere)
        # A peer that pledges fewer objects than it confirmed in the game would make our fallback
        # look worse than it is, and we would then accept a worse pact. So use the confirmed cost.
        if confirmed.cost < (stakes.floor + bargainer.fallback) * (1 - TOLERANCE):
            bargainer.fallback = max(0.0, confirmed.cost - stakes.floor)
        others = (yield from self._sum(bargainer, masks)) if self._peers else None
        agreed = False
        if others is not None:
            bargainer.learn(others)
            while not agreed and self._attempts < MAX_ATTEMPTS:
                self._attempts += 1
                yield from self._attempt(bargainer, self._game.order)
                agreed = yield from self._vote(bargainer)
                if not agreed:
                    bargainer.refused()
        accord = m.PactOutcome(
            agreed, self._attempts, equilibrium.placement, stakes.floor + bargainer.fallback
        )
        self.outcome = replace(equilibrium, accord=accord)
        if agreed:
            chosen = self._context.demand.named(bargainer.objects[bargainer.held])
            proof = None
            if equilibrium.certificate is not None:
                proof = _certify(equilibrium.certificate, bargainer, stakes)
            placement = [*self._context.entry.permanent, *chosen]
            self.outcome = replace(self.outcome, placement=placement, certificate=proof)

    def _pledge(self, held: Keys, masks: "Masks") -> Generator[None, None, list[Keys]]:
        """Return the others' placements at the equilibrium."""
        steps = self._steps
        elsewhere: list[Keys] = []

        def take(name: str, pledge: m.Pledge) -> None:
            keys = _keys_of(pledge.placement)
            masks.meet(name, pledge.key)
            elsewhere.append(keys)

        steps.send(
            {None: m.Pledge(self._context.ballot, steps.index, listed(held), masks.public_key)}
        )
        yield from steps.collect(m.Pledge, self._peers, "pledge", take)
        return elsewhere

    def _sum(self, bargainer: Bargainer, masks: "Masks") -> Generator[None, None, Floats | None]:
        """Return the others' contributions for each own object, or None if nobody has any."""
        adding = MaskedSum(self._context, self._steps, masks)
        [group_cost] = yield from adding.numbers(bargainer.fallback)
        keys, values = bargainer.contribution(group_cost)
        total, entries = yield from adding.numbers(float(values.sum()), len(keys))
        if not total:
            return None
        sketch = Sketch(int(entries), bargainer.places, total, self._context.rules.seed)
        cells = sketch.fill(keys, values)
        group_cells = yield from adding.cells(cells)
        return sketch.read(group_cells - cells, bargainer.keys)

    def _attempt(self, bargainer: Bargainer, order: Sequence[str]) -> Generator[None, None, None]:
        """Play rounds of turns, until nobody moves in a round without a cap or none is left."""
        steps = self._steps
        moved = False

        def take(_: str, turn: m.Turn) -> None:
            nonlocal moved
            if turn.move is not None:
                bargainer.moved(_keys_of(turn.move.evicted), _keys_of(turn.move.inserted))
                moved = True

        for round_ in range(len(CAPS) + FREE_ROUNDS):
            moved = False
            self._rounds += 1
            for name in order:
                if name == self._me:
                    before = bargainer.held
                    out, new = bargainer.take_turn(round_)
                    move = None
                    if len(out) or len(new):
                        move = m.Move(listed(out), listed(new), kept=listed(out[:0]))
                        moved = True
                    self._record(bargainer, before, move)
                    steps.send(
                        {None: m.Turn(self._context.ballot, steps.index, 0, False, False, move)}
                    )
                senders = [] if name == self._me else [name]
                yield from steps.collect(m.Turn, senders, "turn", take)
            if round_ >= len(CAPS) and not moved:
                return

    def _record(self, bargainer: Bargainer, before: Bools, move: m.Move | None) -> None:
        """Note the turn that changed the placement from `before`, if the steps are wanted."""
        if recorder := self._context.recorder:
            named, held = self._context.demand.named, bargainer.held
            step = Step(
                phase="pact",
                node=self._me,
                round=self._rounds,
                attempt=self._attempts,
                evicted=named(np.sort(bargainer.objects[before & ~held])),
                inserted=named(np.sort(bargainer.objects[held & ~before])),
                bytes=move_bytes(move),
                saving=bargainer.cost(before) - bargainer.cost(),
            )
            recorder.turn(step)

    def _vote(self, bargainer: Bargainer) -> Generator[None, None, bool]:
        steps = self._steps
        votes = [bargainer.accepts()]
        steps.send({None: m.Vote(self._context.ballot, steps.index, votes[0])})
        yield from steps.collect(
            m.Vote, self._peers, "pledge", lambda _, vote: votes.append(vote.accepts)
        )
        return all(votes)


def _keys_of(summary: Summary) -> Keys:
    if summary.codec != "exact":
        raise ValueError("the pact's placements must be sent as lists")
    return unpack_keys(summary.data)


def _certify(before: m.Certificate, bargainer: Bargainer, stakes: Stakes) -> m.Certificate:
    cost, regret = bargainer.cost(), bargainer.regret()
    gain = max(0.0, stakes.worth - cost)
    regret = regret if regret > TOLERANCE * gain else 0.0
    return replace(before, cost=stakes.floor + cost, regret=regret, gain=gain)
