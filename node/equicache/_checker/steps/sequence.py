"""Could these steps have happened at all? Nothing here looks at what a move is worth."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

from equicache._model.result import Result, Step
from equicache._model.rules import Entry
from equicache._model.setup import Setup

_PHASES = ("DT", "0", "1", "pact")
_FINGERPRINT_BYTES = 8
_MAX_BYTES_PER_OBJECT = 16  # in a filter with the lowest false positive rate


def describe(number: int, step: Step) -> str:
    """Name a step in a problem. `number` is its index in the list."""
    when = f"phase {step.phase}" if step.phase != "pact" else "the pact"
    if step.round is not None:
        when += f", round {step.round}"
    return f"step {number + 1} ({when}): {step.node}"


def first_fault(setup: Setup, result: Result, order: Sequence[str]) -> str | None:
    """Apply the steps. After one fault the placements are not defined, so stop there."""
    place = {name: number for number, name in enumerate(order)}
    entries = {entry.name: entry for entry in setup.entries}
    held: dict[str, set[str]] = {}
    at_equilibrium: dict[str, set[str]] = {}
    before = (-1, 0, 0)
    merging = False
    for number, step in enumerate(result.steps or ()):
        moment = (_PHASES.index(step.phase), step.round or 0, place[step.node])
        if moment <= before:
            return f"{describe(number, step)} is out of turn"
        before = moment
        if step.phase == "DT":
            continue
        if step.phase == "0":
            held[step.node] = set()
        elif step.node not in held:
            return f"{describe(number, step)} has no initial placement"
        if merging and step.merged is None:
            return f"{describe(number, step)} has a single turn after merged ones"
        merging = step.merged is not None
        if step.phase == "pact" and step.node not in at_equilibrium:
            at_equilibrium[step.node] = set(held[step.node])
        faults = [
            *_malformed(setup, result, step),
            *_apply(entries[step.node], step, held[step.node]),
            *_impossible_size(setup, step, len(held[step.node])),
        ]
        if faults:
            return f"{describe(number, step)} {faults[0]}"
    for name, node in result.nodes.items():
        if held.get(name) != set(node.placement or ()):
            return f"the steps do not end in {name}'s placement"
        fallback = node.placement_equilibrium
        if fallback is not None and at_equilibrium.get(name, held[name]) != set(fallback):
            return f"phase 1 does not end in {name}'s placement at the equilibrium"
    return None


def _malformed(setup: Setup, result: Result, step: Step) -> Iterator[str]:
    if step.phase == "0" and (step.round is not None or step.merged is not None or step.retreat):
        yield "has an initial placement that is marked as a turn"
    if step.phase != "0" and not step.round:
        yield "has a turn without a round"
    if step.phase == "pact" and not (result.pact and result.settled):
        yield "has a turn in a pact that did not take place"
    if step.phase == "1" and step.retreat and result.settled:
        yield "retreats, although the game has settled"
    if step.phase != "0" and setup.rules.protocol == "psephos" and step.merged is None:
        yield "has a turn, and PSEPHOS has none"


def _apply(entry: Entry, step: Step, held: set[str]) -> Iterator[str]:
    evicted, inserted = step.evicted or [], step.inserted or []
    if len({*evicted, *inserted}) < len(evicted) + len(inserted):
        yield "lists an object twice"
    yield from (f"evicts {name!r}, which it does not hold" for name in evicted if name not in held)
    yield from (f"inserts {name!r}, which it holds already" for name in inserted if name in held)
    held.difference_update(evicted)
    held.update(inserted)
    if not entry.in_bytes and len(held) > entry.capacity:
        yield f"then holds {len(held)} objects, over its capacity of {entry.capacity}"
    yield from (f"then lacks its permanent object {n!r}" for n in entry.permanent if n not in held)
    yield from (f"then holds the blacklisted object {n!r}" for n in entry.blacklist if n in held)


def _impossible_size(setup: Setup, step: Step, held: int) -> Iterator[str]:
    """No filter is smaller than the information in it, and a list has 8 bytes for each object."""
    if step.merged is not None or (step.phase == "pact" and step.retreat):
        return
    count = len(step.evicted or ()) + len(step.inserted or ())
    least = most = _FINGERPRINT_BYTES * count
    if count and step.phase != "pact" and setup.rules.summary.codec != "exact":
        least = int(count * -math.log2(setup.rules.summary.false_positive_rate) / 8)
        most = _MAX_BYTES_PER_OBJECT * (count + held)  # It may also list objects that it keeps.
    if not least <= (step.bytes or 0) <= most:
        yield f"cannot announce {count} objects in {step.bytes or 0} bytes"


def untrue_counts(result: Result) -> Iterator[str]:
    """Check the result's `moves`, `rounds` and `pact.attempts`, if no step is merged."""
    inserted = Counter[int | None]()
    for step in result.steps or ():
        if step.phase == "1" and (step.inserted or step.evicted):
            inserted[step.round] += len(step.inserted or ())
    if result.moves not in (None, list(inserted.values())):
        yield "the moves are not those of the steps"
    if result.rounds not in (None, len(inserted)):
        yield f"the steps have moves in {len(inserted)} rounds, not {result.rounds}"
    attempts = max((step.attempt or 0 for step in result.steps or ()), default=0)
    if result.pact and result.pact.attempts != attempts:
        yield f"the steps have {attempts} attempts at the pact, not {result.pact.attempts}"
