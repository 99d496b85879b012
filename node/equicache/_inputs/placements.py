"""Placements that a Python caller gives to `evaluate`."""

import reprlib
from collections.abc import Mapping

import numpy as np

from equicache._checker.claims import illegal
from equicache._inputs.scenario.names import as_text
from equicache._model.demand import UNKNOWN_SIZE
from equicache._model.errors import InputError
from equicache._model.setup import Setup


def checked_placements(setup: Setup, given: object) -> dict[str, list[str]]:
    """Return every node's objects as text. A node that is not given has its permanent ones."""
    if setup.rules.protocol not in ("tsls", "graph"):
        raise InputError(f"evaluate is for tsls and graph, and this is {setup.rules.protocol}")
    if not isinstance(given, Mapping):
        raise InputError(f"placements must map nodes to objects, and is {reprlib.repr(given)}")
    placements = {entry.name: list(entry.permanent) for entry in setup.entries}
    seen = set()
    for key, objects in given.items():
        node = as_text(key) or ""
        if node not in placements:
            known = reprlib.repr(list(placements))
            raise InputError(f"placements: the scenario has no node {key!r}, only {known}")
        if node in seen:
            raise InputError(f"placements: the node {node!r} is given twice")
        seen.add(node)
        placements[node] = _names(node, objects)
    for entry in setup.entries:
        faults = list(illegal(entry, placements[entry.name]))
        if entry.in_bytes and (used := _bytes(setup, placements[entry.name])) > entry.capacity:
            faults.append(f"holds {used:,} bytes, over its capacity of {entry.capacity:,}")
        if faults:
            raise InputError(f"placements: {entry.name} {faults[0]}")
    return placements


def _names(node: str, objects: object) -> list[str]:
    if isinstance(objects, str | bytes) or not np.iterable(objects):
        raise InputError(f"placements: {node} needs a list of objects, not {reprlib.repr(objects)}")
    names = []
    for item in objects:
        if not (name := as_text(item)):
            raise InputError(f"placements: {node} holds {reprlib.repr(item)}, which is no name")
        names.append(name)
    return names


def _bytes(setup: Setup, names: list[str]) -> int:
    """A node may hold an object for its peers' sake, so its size may be known only to them."""
    sizes = np.full(len(names), UNKNOWN_SIZE)
    for entry in setup.entries:
        sizes = np.maximum(sizes, setup.demand(entry.name).sizes_of(names))
    if np.any(sizes < 0):
        raise InputError(f"placements: {names[sizes.argmin()]!r} has no size in the scenario")
    return sum(sizes.tolist())
