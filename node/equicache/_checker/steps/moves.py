"""Was each of one node's moves its best, and did it save what the result says?"""

from collections.abc import Iterator

import numpy as np

from equicache._checker.access import Supply
from equicache._checker.audit import best_choice
from equicache._checker.claims import differs
from equicache._checker.steps.history import History, Viewpoint
from equicache._checker.steps.sequence import describe
from equicache._model.arrays import Bools, Floats
from equicache._model.demand import Demand
from equicache._model.result import Step
from equicache._model.rules import Entry, Rules

_ROUNDING = 1e-8  # as a share of what all the objects in question are worth


class Referee:
    """Follows one node through a history whose steps are known to be possible."""

    def __init__(
        self, rules: Rules, entry: Entry, demand: Demand, supply: Supply, history: History
    ) -> None:
        self._entry, self._history, self._supply = entry, history, supply
        self._view = Viewpoint(history, entry, demand, supply)
        self._size = demand.sizes().clip(0)[self._view.objects] if entry.in_bytes else None
        self._capacity = demand.free_capacity(entry)
        self._limit = rules.tsls.k if rules.protocol == "tsls" else None
        self._grows = (
            rules.protocol == "graph" and rules.graph.method == "add-swap" and not entry.in_bytes
        )

    def faults(self, own_steps: list[int]) -> Iterator[tuple[int, str]]:
        """Yield each fault with the index of its step. `own_steps` are indices too."""
        history, view, name = self._history, self._view, self._entry.name
        peers = [peer for peers, _ in self._supply.sources for peer in peers]
        events: list[tuple[int, int | None]] = [
            *((number, round_) for round_, number in history.skipped(name, peers).items()),
            *((number, None) for number in own_steps),
        ]
        # The sort is stable, so a missing turn stays before the step with the same index.
        for number, skipped_round in sorted(events, key=lambda event: event[0]):
            view.advance(number)
            before, values = view.held(), view.values()
            if skipped_round is not None:
                if best := self._missed_saving(values, before, before):
                    fault = f"has no turn in round {skipped_round}, where it could save {best:.6g}"
                    yield number, f"{name} {fault}"
                continue
            step = history.steps[number]
            view.advance(number + 1)
            for fault in self._judge(step, values, before, view.held()):
                yield number, f"{describe(number, step)} {fault}"

    def _judge(self, step: Step, values: Floats, before: Bools, after: Bools) -> Iterator[str]:
        if self._size is not None and self._size[after].sum() > self._capacity:
            yield f"then holds more than its capacity of {self._entry.capacity} bytes"
        saving = float(values[after & ~before].sum() - values[before & ~after].sum())
        slack = _ROUNDING * float(values @ (before | after))
        if step.saving is not None and differs(step.saving, saving, slack):
            yield f"saves {saving:.6g}, not {step.saving:.6g}"
        if step.merged is not None or step.phase == "pact":
            return  # A move in the pact also counts what others gain, which the steps do not tell.
        moved = bool(step.evicted or step.inserted)
        if step.phase == "0" and self._grows:
            if len(step.inserted or ()) > len(self._entry.permanent):
                yield "does not begin empty, as add-swap does"
        elif step.phase == "0" or (step.retreat and moved):
            alone = self._view.alone
            best, _ = best_choice(alone, self._size, self._capacity)
            if alone[after].sum() < alone[best].sum() * (1 - _ROUNDING):
                yield "does not take the placement that is best alone"
        elif not step.retreat:
            yield from self._judge_response(step, values, before, after)
        if step.phase == "1" and moved and saving <= 0:
            yield "gains nothing by its move"

    def _judge_response(
        self, step: Step, values: Floats, before: Bools, after: Bools
    ) -> Iterator[str]:
        inserted, evicted = len(step.inserted or ()), len(step.evicted or ())
        if self._size is None and self._limit is not None and inserted > self._limit:
            yield f"inserts {inserted} objects, and k is {self._limit}"
        if self._grows and inserted > evicted + 1:
            yield "adds more than one object, which add-swap does not allow"
        if more := self._missed_saving(values, before, after):
            yield f"makes no best response: another move saves {more:.6g} more"

    def _missed_saving(self, values: Floats, before: Bools, after: Bools) -> float:
        """Return how much more the best allowed move from `before` saves than that to `after`."""
        # Under add-swap a draw decides who may add an object, so take the size as given.
        capacity = int(after.sum()) if self._grows else self._capacity
        worth = float(values @ after)
        if self._limit is None:
            best = float(values[best_choice(values, self._size, capacity)[0]].sum())
        elif self._size is None:
            best = float(values @ before) + _best_swaps(values, before, capacity, self._limit)
        else:
            return 0.0  # With sizes and k together, the rules promise no best move.
        return best - worth if best - worth > _ROUNDING * best else 0.0


def _best_swaps(values: Floats, held: Bools, capacity: int, limit: int) -> float:
    """Return what `limit` swaps can save: the best objects not held replace the worst held."""
    free_places = np.zeros(min(limit, capacity - int(held.sum())))
    places = _least(np.concatenate([free_places, values[held]]), limit)
    outsiders = -_least(-values[~held], len(places))
    return float((outsiders - places[: len(outsiders)]).clip(0).sum())


def _least(values: Floats, count: int) -> Floats:
    """Return the `count` least values, ascending."""
    return np.sort(np.partition(values, count)[:count] if count < len(values) else values)
