"""The `[tsls]` table."""

from collections.abc import Sequence

from msgspec.structs import replace

from equicache._inputs.scenario.form import Form
from equicache._inputs.scenario.section import Section
from equicache._model.demand import MAX_OBJECTS
from equicache._model.rules import Entry, Merit, Rules, TslsRules


def _read(top: Section, rules: Rules, entries: Sequence[Entry]) -> Rules:
    table = top.table("tsls")
    table.allow("k", "turns", "pact")
    k = table.integer("k", None, positive=True, most=MAX_OBJECTS) if "k" in table else None
    turns: Merit = table.choice("turns", ("hybrid", "capacity", "rate"))
    return replace(rules, tsls=TslsRules(k, turns, table.flag("pact") or rules.tsls.pact))


FORM = Form(sections=("tsls", "costs"), read=_read, takes_any_node=True)
