"""The `[tsls]` table."""

from collections import Counter
from collections.abc import Sequence

from msgspec.structs import replace

from equicache._inputs.scenario.form import Form
from equicache._inputs.scenario.names import as_text
from equicache._inputs.scenario.section import Section
from equicache._model.demand import MAX_OBJECTS
from equicache._model.rules import Entry, Merit, Rules, TslsRules


def _read(top: Section, rules: Rules, entries: Sequence[Entry]) -> Rules:
    table = top.table("tsls")
    table.allow("k", "turns", "pact")
    k = table.integer("k", None, positive=True, most=MAX_OBJECTS) if "k" in table else None
    return replace(rules, tsls=TslsRules(k, _turns(table), table.flag("pact") or rules.tsls.pact))


def _turns(table: Section) -> Merit | tuple[str, ...]:
    given = table.values.get("turns")
    if not isinstance(given, list | tuple):
        merit: Merit = table.choice("turns", ("hybrid", "capacity", "rate"))
        return merit
    names = [name for name in map(as_text, given) if name is not None]
    if len(names) < len(given):
        raise table.error("turns", f"must list the nodes' names in quotes, not {given!r}")
    for name, count in Counter(names).items():
        if count > 1:
            raise table.error("turns", f"lists {name!r} twice")
    return tuple(names)


def _check_group(top: Section, rules: Rules, entries: Sequence[Entry]) -> None:
    if isinstance(given := rules.tsls.turns, tuple):
        names = {entry.name for entry in entries}
        if unknown := set(given) - names:
            raise top.table("tsls").error("turns", f"there is no node {min(unknown)!r}")
        if missing := names - set(given):
            cause = f"must list every node, and lacks {min(missing)!r}"
            raise top.table("tsls").error("turns", cause)


FORM = Form(sections=("tsls", "costs"), read=_read, takes_any_node=True, check_group=_check_group)
