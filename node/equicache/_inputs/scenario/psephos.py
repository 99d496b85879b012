"""The `[psephos]` table, and the members that a contact trace brings."""

import logging
import math
from collections.abc import Sequence
from itertools import product
from os import PathLike

from msgspec.structs import replace

from equicache._inputs.contacts import ContactTrace, read_contacts
from equicache._inputs.scenario.form import Capacity, Form
from equicache._inputs.scenario.section import Section
from equicache._model.rules import MAX_NODES, Entry, PsephosRules, Rules, name_problem

log = logging.getLogger("equicache")
_MAX_DURATION = 1e9
_CONTACTS = "a matrix of rates such as [[2]], or the name of a contact trace in quotes"
Classes = dict[str, list[str]]  # the members of each `[[nodes]]` table


def _read(top: Section, rules: Rules, entries: Sequence[Entry]) -> Rules:
    from_contacts = [table for table in top.tables("nodes") if table.flag("from_contacts")]
    return replace(rules, psephos=_psephos_rules(top.table("psephos"), entries, from_contacts))


def _members(rules: Rules, entries: list[Entry]) -> list[Entry]:
    tables = {entry.kind: entry for entry in entries}.values()
    pairs = zip(tables, rules.psephos.classes, strict=True)
    return [replace(entry, name=name) for entry, names in pairs for name in names]


def _check_node(table: Section, capacity: Capacity) -> None:
    _, in_bytes = capacity
    if in_bytes:
        raise table.error("capacity", "PSEPHOS counts objects, not bytes")
    if table.flag("from_contacts") and "count" in table:
        raise table.error("count", "give either count or from_contacts, not both")


def _psephos_rules(
    section: Section, entries: Sequence[Entry], from_contacts: Sequence[Section]
) -> PsephosRules:
    section.allow("duration", "alpha", "beta", "contacts", "time_unit", "slotted", "votes")
    defaults = PsephosRules()
    slotted = section.flag("slotted")
    classes: Classes = {}
    for entry in entries:
        classes.setdefault(entry.kind, []).append(entry.name)
        if slotted and entry.access_rate > 1:
            cause = f"in slots the access_rate of {entry.kind!r} is a probability, so at most 1"
            raise section.error("slotted", cause)
    if "contacts" not in section:
        raise section.error(None, f"contacts is missing: give {_CONTACTS}")
    given = section.values["contacts"]
    trace = None
    default_duration = defaults.duration
    if isinstance(given, str | PathLike):
        found = read_contacts(section.file("contacts"))
        classes |= _classes_of(found, from_contacts, classes)
        trace = _in_model_time(found, section, classes, slotted=slotted)
        default_duration = trace[-1][0]
        if "duration" not in section and not 0 < default_duration <= _MAX_DURATION:
            cause = (
                f"the last contact is at model time {default_duration:g}: "
                "give duration or time_unit"
            )
            raise section.error("contacts", cause)
    elif not isinstance(given, list | tuple):
        raise section.error("contacts", f"must be {_CONTACTS}, not {given!r}")
    elif from_contacts:
        raise from_contacts[0].error("from_contacts", "needs a contact trace, and not rates")
    elif "time_unit" in section:
        raise section.error("time_unit", "is for a contact trace, and not for rates")
    duration = section.number("duration", default_duration, positive=True, most=_MAX_DURATION)
    if trace and trace[0][0] > duration / 2:
        cause = "none falls in the first half of the run: a table with a header starts at time 0"
        log.warning("%s", section.error("contacts", cause))
    if slotted and not duration.is_integer():
        raise section.error("duration", "must be a whole number of slots")
    if trace is None:
        rates = _rates(section, {kind: len(names) for kind, names in classes.items()}, slotted)
    else:
        # Measure from the trace how often a member of class i meets anyone of class j.
        kinds = [number for number, names in enumerate(classes.values()) for _ in names]
        sizes = [len(names) for names in classes.values()]
        rates = [[0.0] * len(classes) for _ in classes]
        for i, j in ((kinds[a], kinds[b]) for time, a, b in trace if time <= duration):
            rates[i][j] += 1 / (sizes[i] * duration)
            rates[j][i] += 1 / (sizes[j] * duration)
    return PsephosRules(
        duration,
        section.number("alpha", defaults.alpha, most=1),
        section.number("beta", defaults.beta, positive=True, most=1e6),
        slotted,
        section.choice("votes", ("published", "smooth")),
        tuple(map(tuple, classes.values())),
        tuple(map(tuple, rates)),
        trace,
    )


def _rates(section: Section, sizes: dict[str, int], slotted: bool) -> list[list[float]]:
    rows = section.array("contacts")
    kinds = list(sizes)
    if len(rows) != len(kinds) or any(
        not isinstance(r, list | tuple) or len(r) != len(kinds) for r in rows
    ):
        raise section.error(
            "contacts", f"must be {len(kinds)} rows of {len(kinds)} rates, one per class"
        )
    rates = [[section.checked("contacts", rate, most=1e6) for rate in row] for row in rows]
    for (i, a), (j, b) in product(enumerate(kinds), repeat=2):
        if slotted and rates[i][j] > 1:
            raise section.error(
                "contacts", f"in slots a rate is a probability, not {rates[i][j]:g}"
            )
        if not math.isclose(sizes[a] * rates[i][j], sizes[b] * rates[j][i], rel_tol=1e-3):
            raise section.error(
                "contacts",
                f"contacts must be symmetric (Eq. 2), but {sizes[a]} of {a!r} meet {b!r} at rate "
                f"{rates[i][j]:g} while {sizes[b]} of {b!r} meet {a!r} at rate {rates[j][i]:g}",
            )
        if i == j and sizes[a] == 1 and rates[i][i]:
            log.warning(
                "%s: the only member of %r cannot meet its own class", section.source.label, a
            )
            rates[i][i] = 0.0
    return rates


def _classes_of(trace: ContactTrace, tables: Sequence[Section], listed: Classes) -> Classes:
    """Share out, among the tables with `from_contacts`, the ids that no other table names."""
    found: Classes = {table.name("name"): [] for table in tables}
    named = {name for kind, names in listed.items() if kind not in found for name in names}
    if found and len(named | trace.first_lines.keys()) > MAX_NODES:
        raise trace.source.error(f"more than {MAX_NODES} members, which is the limit")
    for name in sorted(trace.first_lines.keys() - named, key=lambda name: (len(name), name)):
        line, kind = trace.first_lines[name], trace.classes.get(name)
        if not found:
            cause = f"unknown member {name!r}: list it, or give a class from_contacts = true"
            raise trace.source.error(cause, line)
        problem = name_problem(name)
        if not problem and name in listed:
            problem = "is also the name of a class"
        if problem:
            raise trace.source.error(f"the member {name!r} {problem}", line)
        if len(found) == 1:  # A single such table takes every id, whatever its class in the trace.
            kind = next(iter(found))
        if kind is None:
            cause = f"{name!r} has no class, so only one [[nodes]] entry can have from_contacts"
            raise trace.source.error(cause, line)
        if kind not in found:
            cause = (
                f"no [[nodes]] entry with from_contacts is named {kind!r}, the class of {name!r}"
            )
            raise trace.source.error(cause, line)
        found[kind].append(name)
    for table, (kind, names) in zip(tables, found.items(), strict=True):
        if not names:
            raise table.error("from_contacts", f"{trace.source.label} has no member for {kind!r}")
    return found


def _in_model_time(
    trace: ContactTrace, section: Section, classes: Classes, *, slotted: bool
) -> tuple[tuple[float, int, int], ...]:
    unit = section.number("time_unit", 1.0, positive=True)
    if not math.isfinite(max(trace.contacts)[0] / unit):
        raise section.error("time_unit", f"{unit:g} is too small for the times of this trace")
    members = (name for names in classes.values() for name in names)
    index = {name: number for number, name in enumerate(members)}
    contacts = set()
    for time, a, b in trace.contacts:
        first, second = sorted((index[a], index[b]))
        contacts.add((float(math.ceil(time / unit)) if slotted else time / unit, first, second))
    return tuple(sorted(contacts))


FORM = Form(
    sections=("psephos",),
    read=_read,
    node_keys=("access_rate", "utility", "from_contacts"),
    required=("access_rate",),
    check_node=_check_node,
    members=_members,
)
