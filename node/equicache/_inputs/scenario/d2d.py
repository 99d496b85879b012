"""The `[d2d]` table."""

import logging
from collections.abc import Sequence

from msgspec.structs import replace

from equicache._inputs.scenario.form import Capacity, Form
from equicache._inputs.scenario.section import Section
from equicache._model.rules import D2dRules, Entry, Rules

log = logging.getLogger("equicache")
_ONLY_PARTIAL = 'counts only where cooperation is "partial", and in that strategy of compare'
_ONE_FILE: Capacity = (1, False)


def _read(top: Section, rules: Rules, entries: Sequence[Entry]) -> Rules:
    table = top.table("d2d")
    table.allow("range", "cooperation", "slots")
    d2d = D2dRules(
        table.number("range", D2dRules().range, positive=True, most=1e9),
        table.choice("cooperation", ("full", "partial", "none")),
        table.integer("slots", None, positive=True, most=100_000) if "slots" in table else None,
    )
    if d2d.cooperation != "partial":
        for node in top.tables("nodes"):
            if node.flag("unselfish"):
                log.warning("%s", node.error("unselfish", _ONLY_PARTIAL))
    return replace(rules, d2d=d2d)


def _check_node(table: Section, capacity: Capacity) -> None:
    restricted = table.objects("permanent") or table.objects("blacklist")
    if capacity != _ONE_FILE or restricted or "count" in table:
        cause = (
            "a d2d device holds one file of its group's choice: "
            "give only density, weight and unselfish"
        )
        raise table.error("name", cause)


FORM = Form(
    sections=("d2d",),
    read=_read,
    default_capacity=_ONE_FILE,
    node_keys=("density", "weight", "unselfish"),
    required=("density",),
    takes_weights=False,
    has_messages=False,
    check_node=_check_node,
)
