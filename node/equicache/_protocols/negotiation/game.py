"""One epoch of best responses in turns, from one node's side.

A turn confirms the positives that it relies on, and the group waits meanwhile. Far from the broker
those round trips would be most of an epoch, so there bytes are spent to save them: a node asks
about all its positives while the two turns before its own are taken, and those two players send it
their insertions as exact lists.
"""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from itertools import islice

import numpy as np
from msgspec.structs import replace

from equicache._model.arrays import Bools, Keys, fingerprints
from equicache._model.result import Step
from equicache._protocols.game import GameContext, waiting
from equicache._protocols.inquiry import Inquiry
from equicache._protocols.machine import recovery_timer
from equicache._protocols.negotiation.holdings import Holdings
from equicache._protocols.negotiation.peer_view import PeerView
from equicache._protocols.negotiation.player import Decision, Player
from equicache._protocols.negotiation.turns import Turns
from equicache._protocols.negotiation.variants import Variant
from equicache._protocols.recorder import move_bytes
from equicache._wire import confirm
from equicache._wire.endpoint import Send
from equicache._wire.messages import Answer, Ask, GameBody, Need, Opening, Outcome, Turn, Wait
from equicache._wire.summaries import listed, summarise

MAX_EARLY_TURNS = 4096  # beyond one per member; the rest are asked for again when their time comes
MAX_NEEDS = 8  # openings asked for at a time
DISTANT_S = 0.015  # A node is distant if its round trip to the broker takes this long.
LEAD = 2  # How many turns early a node asks. They take as long as a question and its answer.


class Negotiation:
    """Sends and awaits the messages of an epoch. Its Player makes the decisions."""

    def __init__(
        self,
        variant_of: Callable[[GameContext], Variant],
        context: GameContext,
        now: float,
        *,
        certify: bool = False,
    ) -> None:
        entry, demand = context.entry, context.demand
        self._context, self._me = context, entry.name
        self.outcome: Outcome | None = None
        self.progress = 0
        self._certify = certify or context.certify
        self.retry = recovery_timer(len(context.members), context.lag)

        self._variant = variant = variant_of(context)
        self.stakes = variant.stakes
        self._add_swap, self._limit = variant.add_swap, variant.limit
        self._player = Player(variant.stakes, context.committed, greedy=not self._add_swap)
        keys = [demand.keys[self._player.start], fingerprints(entry.permanent)]
        self._keys = np.sort(np.concatenate(keys))
        self._digest = int(self._keys.sum())

        announced = context.inputs.announced
        opening = Opening(
            context.ballot,
            entry.capacity if announced is None else announced,
            variant.rate,
            variant.classic and self._player.fresh,
            variant.watches,
            summarise(self._keys, context.summary_rules, context.salt(-1)),
            context.lag >= DISTANT_S,
        )
        if context.recorder:
            context.recorder.announce(opening.capacity, float(demand.rate.sum()))
            start = [*entry.permanent, *demand.named(self._player.start)]
            context.recorder.start(start, len(opening.placement.data))
        self._own_view = PeerView(opening.placement)
        self.openings = {self._me: opening}
        self._turns: Turns | None = None
        self._own_turns: dict[int, Turn] = {}
        self._early: dict[tuple[str, int], Turn] = {}  # not yet applied, by sender and index
        self._inserted = 0  # objects that peers have inserted so far
        self._looking_ahead = False  # whether it uses idle time to prepare its next turn
        self._inquiry = Inquiry(context.ballot, context.outbox)
        self._batches = 0
        self._answers: dict[str, Bools] = {}
        self._distant = False  # whether any member is distant, and the group uses filters
        self._play = self._script()
        context.outbox.append(Send(None, opening))
        self._resume(now)

    @property
    def wait(self) -> Wait | None:
        """The step numbers follow the order of play, so that members can compare their waits."""
        turns = self._turns
        if turns is None:
            return waiting(1, "opening", self._unopened())
        if self._inquiry:
            return waiting(2 + 2 * turns.index, "answer", self._inquiry.peers)
        return None if turns.over else waiting(3 + 2 * turns.index, "turn", [turns.player])

    @property
    def order(self) -> Sequence[str]:
        return self._turns.order if self._turns else ()

    def receive(self, sender: str, body: GameBody, now: float) -> None:
        context = self._context
        if isinstance(body, Turn):
            if body.move is not None:
                context.check_codec(body.move.evicted, body.move.inserted, body.move.kept)
            awaited = self._turns.index if self._turns else 0
            can_buffer = len(self._early) < len(context.members) + MAX_EARLY_TURNS
            if body.index == awaited or (body.index > awaited and can_buffer):
                # Keep the first copy: a Turn with exact lists is sent before the one with filters.
                self._early.setdefault((sender, body.index), body)
                if self._turns and not self._inquiry and body.index == awaited:
                    self._resume(now)
        elif isinstance(body, Opening) and sender not in self.openings:
            context.check_codec(body.placement)
            self.openings[sender] = body
            self.progress += 1
            self._resume(now)
        elif isinstance(body, Ask):
            context.outbox.append(Send(sender, confirm.answer(body, self._keys)))
        elif isinstance(body, Answer):
            held = self._inquiry.read(sender, body)
            if held is not None:
                self._answers[sender] = held
                self.progress += 1
                self.retry.restart(now)
                if not self._inquiry:
                    self._resume(now)
        elif isinstance(body, Need):
            own = self.openings[self._me]
            again = own if body.index is None else self._own_turns.get(body.index)
            if again is not None:
                context.outbox.append(Send(sender, again))

    def tick(self, now: float) -> None:
        if not self.retry.due(now):
            return
        context = self._context
        if self._looking_ahead:
            self._looking_ahead = self._player.look_ahead(self._inserted)
            self._rearm(now)
        elif self._turns is None:
            silent = islice(self._unopened(), MAX_NEEDS)
            context.outbox.extend(Send(name, Need(context.ballot, None)) for name in silent)
        elif self._inquiry:
            self._inquiry.repeat()
        else:
            context.outbox.append(Send(self._turns.player, Need(context.ballot, self._turns.index)))

    def _unopened(self) -> Iterator[str]:
        return (name for name in self._context.members if name not in self.openings)

    def _resume(self, now: float) -> None:
        self._looking_ahead = False
        next(self._play, None)
        self._rearm(now)

    def _rearm(self, now: float) -> None:
        self.retry.restart(now)
        if self.outcome is not None:
            self.retry.stop()
        elif self._looking_ahead:
            self.retry.deadline = now

    def _script(self) -> Generator[None, None, None]:
        """The whole epoch. Each `yield` waits for a message."""
        context, player = self._context, self._player
        while len(self.openings) < len(context.members):
            yield
        turns = self._turns = self._set_up_turns()
        position = turns.order.index(self._me)
        filters = context.rules.summary.codec != "exact"
        self._distant = filters and any(opening.distant for opening in self.openings.values())
        asked_after = -1  # how many turns it had taken when it last asked ahead
        while not turns.over:
            index = turns.ready(position)
            if self._distant and asked_after < len(self._own_turns):
                before = turns.before(position)
                if before is not None and len(before) <= LEAD and index not in self._own_turns:
                    asked_after = len(self._own_turns)
                    yield from self._ask_ahead(before)
            if index is not None and index not in self._own_turns:
                yield from self._confirming(self._take_turn(turns, index))
            turn = self._early.pop((turns.player, turns.index), None)
            if turn is not None and turn.move is not None and turns.player != self._me:
                self._inserted += turn.move.inserted.count
                try:
                    player.holdings.moved(turns.player, turn.move)
                except ValueError:
                    turn = None
            if turn is None:
                # Whoever is next tests the filters while the present turn goes on.
                self._looking_ahead = position - turns.index == 1 and self._limit is None
                yield
            else:
                turns.apply(turn)
                self.progress += 1
        yield from self._confirming(self._conclude(turns))

    def _set_up_turns(self) -> Turns:
        openings, stakes = self.openings, self._player.stakes
        views = {name: PeerView(opening.placement) for name, opening in openings.items()}
        self._player.holdings = Holdings(views, stakes.routes, any_holder=stakes.route is None)
        return self._variant.turns(openings)

    def _take_turn(self, turns: Turns, index: int) -> Decision[None]:
        context, player = self._context, self._player
        more = can_add = False
        if turns.ending is not None:
            out, new = yield from player.retreat()
        else:
            add = None
            if self._add_swap:
                add = 1 if turns.adder == self._me else 0
            expected = 0 if self._own_turns or self._limit else self._inserted
            out, new = yield from player.respond(expected, self._limit, add)
            if self._limit is not None:
                more = len(new) > 0 if context.entry.in_bytes else len(new) == self._limit
            can_add = self._add_swap and player.can_add
        move = None
        if len(out) or len(new):
            evicted, inserted = (
                np.sort(player.holdings.keys[out]),
                np.sort(player.holdings.keys[new]),
            )
            stay = np.delete(self._keys, self._keys.searchsorted(evicted))
            self._keys = np.insert(stay, stay.searchsorted(inserted), inserted)
            self._digest = (self._digest + int(inserted.sum()) - int(evicted.sum())) % 2**64
            move = self._own_view.describe(
                evicted, inserted, stay, context.summary_rules, context.salt(index)
            )
            self._own_view.apply(move)
        if context.recorder:
            step = Step(
                phase="1",
                node=self._me,
                round=1 + index // len(turns.order),
                evicted=context.demand.named(player.objects(out)),
                inserted=context.demand.named(player.objects(new)),
                bytes=move_bytes(move),
                saving=player.saving(out, new),
                retreat=turns.ending is not None,
            )
            context.recorder.turn(step)
        turn = Turn(context.ballot, index, self._digest, more, can_add, move)
        self._own_turns[index] = self._early[self._me, index] = turn
        if self._distant and move is not None and move.inserted.codec != "exact":
            exact = replace(turn, move=replace(move, inserted=listed(inserted)))
            for name in islice(turns.after(turns.order.index(self._me)), LEAD):
                # A legacy node, whose Opening lacks `distant`, does not ask ahead.
                if self.openings[name].distant is not None:
                    context.outbox.append(Send(name, exact))
        context.outbox.append(Send(None, turn))

    def _conclude(self, turns: Turns) -> Decision[None]:
        context = self._context
        certificate = (yield from self._player.certify()) if self._certify else None
        placement = [*context.entry.permanent, *context.demand.named(self._player.placement())]
        first = turns.order[0] == self._me
        self.outcome = Outcome(
            placement,
            turns.ending or "limit",
            tuple(turns.order) if first else (),
            tuple(turns.moves) if first else (),
            certificate,
        )

    def _confirming(self, decision: Decision[None]) -> Generator[None, None, None]:
        """Run a decision, and have the peers confirm the hints that it relies on."""
        holdings = self._player.holdings
        for unconfirmed in decision:
            asked = holdings.questions(unconfirmed)
            held = yield from self._ask(
                {peer: holdings.keys[slots] for peer, slots in asked.items()}
            )
            holdings.learn(unconfirmed, {peer: slots[held[peer]] for peer, slots in asked.items()})

    def _ask_ahead(self, before: list[str]) -> Generator[None, None, None]:
        """Confirm the hints that the next turn may need, while the players in `before` move.

        No turn is applied until the answers are in. So each move is applied after them, and
        discards those that it may have outdated.
        """
        player = self._player
        coming = sum(self._limit or player.holdings.views[name].count for name in before)
        hints = player.likely_hints(0 if self._limit else self._inserted, coming)
        for peer, held in (yield from self._ask(hints)).items():
            player.holdings.learn_ahead(peer, hints[peer], held)

    def _ask(self, questions: Mapping[str, Keys]) -> Generator[None, None, dict[str, Bools]]:
        self._batches += 1
        self._answers = {}
        for peer, keys in questions.items():
            self._inquiry.ask(peer, self._batches, keys, self._player.holdings.views[peer].count)
        while self._inquiry:
            yield
        return self._answers
