"""One step, or many, in words."""

from collections.abc import Callable, Sequence

from equicache._model.arrays import FINGERPRINT_BYTES
from equicache._model.result import Step
from equicache._model.wording import counted
from equicache._reports.charts import short
from equicache._reports.summary import number

_NAMED = 4  # objects or ranges in a set; the rest are counted
_LONGEST_NAME = 60
_SHORTEST_RANGE = 3
_MAX_DIGITS = 18


def objects(names: Sequence[str]) -> str:
    """Name the first few of a set. Consecutive numbers are one range, such as "24 to 40"."""
    numbered = _ranges(names)
    parts = numbered or [(_name(name), 1) for name in names[: _NAMED + 1]]
    if sum(count for _, count in parts[:_NAMED]) != len(names) - 1:  # Never say "and 1 more".
        parts = parts[:_NAMED]
    text = ", ".join(text for text, _ in parts) or "nothing"
    if numbered:  # A bare number would be read as a count.
        text = f"{'object' if len(names) == 1 else 'objects'} {text}"
    rest = len(names) - sum(count for _, count in parts)
    return f"{text} and {rest:,} more" if rest else text


def _name(name: str) -> str:
    """Escape control characters: in a browser, U+202E would reverse the rest of the sentence."""
    return short(name if name.isprintable() else repr(name)[1:-1], _LONGEST_NAME)


def _ranges(names: Sequence[str]) -> list[tuple[str, int]]:
    """Return each range with its length, or nothing unless all names are plain numbers."""
    if not all(n.isdecimal() and len(n) <= _MAX_DIGITS and str(int(n)) == n for n in names):
        return []
    runs: list[list[int]] = []
    for value in sorted(map(int, names)):
        if not runs or value > runs[-1][-1] + 1:
            runs.append([])
        runs[-1].append(value)
    parts = []
    for run in runs:
        if len(run) >= _SHORTEST_RANGE:
            parts.append((f"{run[0]} to {run[-1]}", len(run)))
        else:
            parts += [(str(value), 1) for value in run]
    return parts


def changes(step: Step) -> int:
    return len(step.evicted or ()) + len(step.inserted or ())


def size(steps: Sequence[Step]) -> str:
    """Say what announcing these steps took, beside exact lists of their fingerprints."""
    sent = sum(step.bytes or 0 for step in steps)
    exact = FINGERPRINT_BYTES * sum(map(changes, steps))
    if any(step.merged is not None for step in steps):
        return f"Sent in {counted(sent, 'byte')}."  # The lists of the single turns are not known.
    if len(steps) > 1:
        return f"Sent in {sent:,} bytes; as exact lists: {exact:,}."
    if sent == exact:
        return f"Sent as an exact list of {sent:,} bytes."
    return f"Bloom filter: {sent:,} bytes; exact list: {exact:,}."


def action(step: Step, describe: Callable[[Sequence[str]], str] = objects) -> str:
    """Say what a node did, without the figures."""
    evicted, inserted = step.evicted or [], step.inserted or []
    if step.phase == "0":
        return f"{step.node} stores {describe(inserted)}"
    deeds = [
        f"{verb} {describe(names)}"
        for verb, names in (("evicts", evicted), ("inserts", inserted))
        if names
    ]
    deed = ", and ".join(deeds) or "keeps what it has"
    if step.merged is not None:
        return f"{step.node}, in {counted(step.merged, 'more turn')} taken together, {deed}"
    if step.retreat and deeds:
        goal = "the equilibrium" if step.phase == "pact" else "what it would store alone"
        return f"{step.node} returns to {goal}: it {deed}"
    return f"{step.node} {deed}"


def sentence(step: Step) -> str:
    parts = [f"{action(step)}."]
    if step.saving:
        verb = "saves" if step.saving > 0 else "costs"
        parts.append(f"That {verb} it {number(abs(step.saving))}.")
    if step.bytes:
        parts.append(size([step]))
    return " ".join(parts)


def span(steps: Sequence[Step]) -> str:
    first, last = steps[0].round, steps[-1].round
    if steps[-1].merged is not None:
        return f"the rounds from {first:,} on"
    return f"round {first:,}" if first == last else f"rounds {first:,} to {last:,}"


def digest(steps: Sequence[Step], noun: str = "turn") -> str:
    """Sum up turns that are not told one by one."""
    turns = sum(1 if step.merged is None else step.merged for step in steps)
    inserted = sum(len(step.inserted or ()) for step in steps)
    evicted = sum(len(step.evicted or ()) for step in steps)
    return (
        f"{counted(turns, noun)} in {span(steps)}, with {counted(evicted, 'eviction')} "
        f"and {counted(inserted, 'insertion')}."
    )
