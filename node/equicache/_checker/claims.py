"""What the checks of several games share."""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

from equicache._model.result import Result
from equicache._model.rules import Entry
from equicache._model.setup import Setup


class Objections(NamedTuple):
    """What one game's check found wrong with a result, and which figures it covered."""

    problems: list[str]
    admitted: list[str]  # profitable moves that the result itself admits to
    # The fields that were computed again, and those that were only checked against bounds. A
    # node's field is written "nodes.FIELD". A field in neither collection counts as unchecked.
    recomputed: Collection[str] = ()
    bounded: Collection[str] = ()


def differs(claimed: float, true: float, slack: float = 0.0) -> bool:
    return not math.isclose(claimed, true, rel_tol=1e-6, abs_tol=slack)


def untrue(what: str, claimed: float | None, true: float, slack: float = 0.0) -> Iterator[str]:
    """Yield a problem if a figure is claimed, and differs from its true value."""
    if claimed is not None and differs(claimed, true, slack):
        yield f"{what} is {true:.6g}, not {claimed:.6g}"


def outside(
    what: str, claimed: float | None, least: float, most: float, slack: float = 0.0
) -> Iterator[str]:
    """Yield a problem if a figure is claimed, and lies outside its bounds."""
    if claimed is not None and differs(claimed, min(max(claimed, least), most), slack):
        yield f"{what} must be from {least:.6g} to {most:.6g}, and is {claimed:.6g}"


def illegal_placements(setup: Setup, result: Result) -> Iterator[str]:
    for entry in setup.entries:
        placement = result.nodes[entry.name].placement or []
        yield from (f"{entry.name} {fault}" for fault in illegal(entry, placement))


def illegal(entry: Entry, placement: Collection[str]) -> Iterator[str]:
    held = set(placement)
    if len(held) < len(placement):
        yield "lists an object twice"
    if not entry.in_bytes and len(held) > entry.capacity:
        yield f"holds {len(held)} objects, over its capacity of {entry.capacity}"
    yield from (f"lacks its permanent object {n!r}" for n in entry.permanent if n not in held)
    yield from (f"holds the blacklisted object {n!r}" for n in entry.blacklist if n in held)
