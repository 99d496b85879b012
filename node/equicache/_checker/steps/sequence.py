"""Could these steps have happened at all? Nothing here looks at what a move is worth."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from msgspec.structs import asdict

from equicache._model.arrays import FINGERPRINT_BYTES
from equicache._model.result import STEP_PHASES, Result, Step
from equicache._model.rules import Entry
from equicache._model.setup import Setup

_MAX_BYTES_PER_OBJECT = 16  # in a filter with the lowest false positive rate
_LONGEST_PLAIN_MOVE = 16  # A move of up to this many objects is never sent as filters.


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
    previous = None
    for number, step in enumerate(result.steps or ()):
        for fault in (*_malformed(setup, result, step), *_out_of_order(previous, step, place)):
            return f"{describe(number, step)} {fault}"
        previous = step
        if step.phase == "DT":
            continue
        if step.phase == "0":
            held[step.node] = set()
        elif step.node not in held:
            return f"{describe(number, step)} has no initial placement"
        if step.phase == "pact" and step.node not in at_equilibrium:
            at_equilibrium[step.node] = set(held[step.node])
        faults = [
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


def _fields(step: Step) -> set[str]:
    """Return the fields that a step of this kind has, apart from its phase and node."""
    if step.phase == "DT":
        return {"capacity", "rate", "turn"}
    change = {"evicted", "inserted", "bytes"}
    if step.phase == "0":
        return change
    if step.merged is not None:
        return change | {"round", "merged"}
    if step.phase == "pact":
        return change | ({"round", "retreat"} if step.retreat else {"round", "attempt", "saving"})
    return change | {"round", "saving"} | ({"retreat"} if step.retreat else set())


def _malformed(setup: Setup, result: Result, step: Step) -> Iterator[str]:
    given = {
        name for name, value in asdict(step).items() if value is not None and value is not False
    }
    expected = {"phase", "node", *_fields(step)}
    yield from (f"lacks {name!r}" for name in sorted(expected - given))
    yield from (f"has {name!r}, which does not belong there" for name in sorted(given - expected))
    if step.phase == "pact" and not (result.pact and result.settled):
        yield "has a turn in a pact that did not take place"
    if step.retreat and step.phase == "1" and result.settled:
        yield "retreats, although the game has settled"
    if step.retreat and step.phase == "pact" and result.pact and result.pact.agreed:
        yield "retreats, although the pact is agreed"
    if setup.rules.protocol == "psephos" and step.phase != "0" and step.merged is None:
        yield "has a turn, and PSEPHOS has none"


def _out_of_order(previous: Step | None, step: Step, place: Mapping[str, int]) -> Iterator[str]:
    def moment(step: Step) -> tuple[int, int, int]:
        return STEP_PHASES.index(step.phase), step.round or 0, place[step.node]

    if previous and moment(step) <= moment(previous):
        yield "is out of turn"
    if previous and previous.merged is not None and step.merged is None:
        yield "has a single turn after merged ones"
    for counter in ("round", "attempt"):  # Each counts from 1 in its phase, without a gap.
        value = getattr(step, counter)
        last = getattr(previous, counter) if previous and previous.phase == step.phase else None
        if value is not None and value not in ((1,) if last is None else (last, last + 1)):
            yield f"cannot be in {counter} {value} here"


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
    least = most = FINGERPRINT_BYTES * count
    may_be_filter = count > (0 if step.phase == "0" else _LONGEST_PLAIN_MOVE)
    if may_be_filter and step.phase != "pact" and setup.rules.summary.codec != "exact":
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


def untrue_starts(result: Result) -> Iterator[str]:
    """A PSEPHOS user's initial placement is also the first of its `changes`."""
    for number, step in enumerate(result.steps or ()):
        changes = result.nodes[step.node].changes
        if step.phase == "0" and changes and set(step.inserted or ()) != set(changes[0][1]):
            yield f"{describe(number, step)} does not begin as its changes do"
