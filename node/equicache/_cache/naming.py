"""How the names in a store relate to the labels by which users name objects."""

from collections.abc import Iterable
from typing import NamedTuple

from equicache._model.demand import Demand
from equicache._model.rules import Entry

# A large object may be stored in slices. Their names are the object's, this mark and some more.
# No object's own name has it.
PART_MARK = "\t"


def object_name(name: str) -> str:
    """Return the name of the object that a stored name belongs to."""
    return name.partition(PART_MARK)[0]


def object_names(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(map(object_name, names)))


class Purged(NamedTuple):
    """What the text marks of a purge cover, in the store's terms."""

    names: list[str]
    prefixes: tuple[str, ...]


class Naming:
    """Under `--origin` both are the target. `_serving/routing/naming.py` has the other case."""

    by_url = False  # Labels are URLs.

    def __init__(self) -> None:
        # The URL of each stored object whose name hides it. The store keeps this up to date.
        self.source_urls: dict[str, str] = {}

    def name_of(self, label: str) -> str:
        return label

    def may_point(self, label: str) -> bool:
        """Whether what is stored under this label's name may only point to the object itself."""
        return False

    def entry(self, entry: Entry) -> Entry:
        """Return a node's settings with names in place of labels."""
        return entry

    def demand(self, demand: Demand) -> Demand:
        """Likewise for its injected demand."""
        return demand

    def for_the_game(self, entry: Entry, demand: Demand) -> Entry:
        """Return a node's settings, so that it announces no object that is not shared."""
        return entry

    def for_operator(self, names: list[str]) -> list[str]:
        """Return these objects as `status` lists them."""
        return names

    def is_shared(self, name: str) -> bool:
        """Whether peers may hear of an object."""
        return True

    def hides_source(self, name: str) -> bool:
        """Whether the object belongs in `source_urls`."""
        return False

    def is_withdrawn(self, name: str) -> bool:
        """Whether an object was stored for sharing, but its upstream now has `share = false`."""
        return False

    def purged(self, marks: tuple[str, ...]) -> Purged:
        return Purged([], marks)

    def renamed(self, names: list[str], marks: tuple[str, ...]) -> list[str]:
        """Return the purged names that a peer with another mirror would not find from the marks."""
        return []
