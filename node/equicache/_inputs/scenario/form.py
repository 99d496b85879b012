"""What one game adds to a scenario, or asks of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from equicache._inputs.scenario.section import Section
from equicache._model.rules import Entry, Rules

Capacity = tuple[int, bool]  # the room, and whether that is in bytes


@dataclass(frozen=True, kw_only=True)
class Form:
    sections: tuple[str, ...]  # its own tables; each is a field of `Rules`
    read: Callable[[Section, Rules, Sequence[Entry]], Rules]  # adds those to the common rules
    takes_any_node: bool = False  # whether --nodes and a trace's names can make nodes
    default_capacity: Capacity | None = None
    node_keys: tuple[str, ...] = ()  # its own, in a `[[nodes]]` table
    required: tuple[str, ...] = ()  # of those
    takes_weights: bool = True  # a demand table's
    has_messages: bool = True
    check_node: Callable[[Section, Capacity], None] = lambda table, capacity: None
    # For a whole group, once its nodes are known. A single node cannot tell who else will come.
    check_group: Callable[[Section, Rules, Sequence[Entry]], None] = lambda *_: None
    # The nodes, where reading the rules has found more than the `[[nodes]]` tables name.
    members: Callable[[Rules, list[Entry]], list[Entry]] = lambda rules, entries: entries
