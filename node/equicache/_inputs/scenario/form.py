"""What one game adds to a scenario, or asks of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from equicache._inputs.scenario.section import Section
from equicache._model.rules import Entry, Rules

Capacity = tuple[int, bool]  # the amount, and whether it is in bytes


@dataclass(frozen=True, kw_only=True)
class Form:
    """How one game's part of a scenario is read and validated."""

    sections: tuple[str, ...]  # its own tables; each is a field of `Rules`
    read: Callable[[Section, Rules, Sequence[Entry]], Rules]  # adds those to the common rules
    takes_any_node: bool = False  # whether --nodes and a trace's names can make nodes
    default_capacity: Capacity | None = None
    node_keys: tuple[str, ...] = ()  # the keys that it adds to a `[[nodes]]` table
    required: tuple[str, ...] = ()  # those of `node_keys` that must be given
    takes_weights: bool = True  # whether it uses a demand table's `weight` column
    has_messages: bool = True  # whether it has nodes that talk, so that `[summary]` applies
    check_node: Callable[[Section, Capacity], None] = lambda table, capacity: None
    # Checks the full list of nodes. It is skipped when one long-lived node loads the scenario.
    check_group: Callable[[Section, Rules, Sequence[Entry]], None] = lambda *_: None
    # Returns the final list of nodes, since a contact trace can add to those in `[[nodes]]`.
    members: Callable[[Rules, list[Entry]], list[Entry]] = lambda rules, entries: entries
