"""The `[psephos]` table, and contact traces."""

import logging
import math
from collections.abc import Sequence
from itertools import product

from msgspec.structs import replace

from equicache._inputs import numbers
from equicache._inputs.scenario.form import Capacity, Form
from equicache._inputs.scenario.section import Section
from equicache._inputs.source import Source
from equicache._inputs.traces.delimited import DELIMITERS, MAX_TITLE_LINES, header_name, split
from equicache._model.rules import Entry, PsephosRules, Rules

log = logging.getLogger("equicache")
_MAX_DURATION = 1e9


def _read(top: Section, rules: Rules, entries: Sequence[Entry]) -> Rules:
    return replace(rules, psephos=_psephos_rules(top.table("psephos"), entries))


def _check_node(table: Section, capacity: Capacity) -> None:
    _, in_bytes = capacity
    if in_bytes:
        raise table.error("capacity", "PSEPHOS counts objects, not bytes")


def _psephos_rules(section: Section, entries: Sequence[Entry]) -> PsephosRules:
    section.allow("duration", "alpha", "beta", "contacts", "slotted", "votes")
    defaults, slotted = PsephosRules(), section.flag("slotted")
    classes: dict[str, list[str]] = {}
    for entry in entries:
        classes.setdefault(entry.kind, []).append(entry.name)
        if slotted and entry.access_rate > 1:
            cause = f"in slots the access_rate of {entry.kind!r} is a probability, so at most 1"
            raise section.error("slotted", cause)
    if "contacts" not in section:
        raise section.error(None, "contacts is missing: give a matrix of rates, or a CSV file")
    trace = None
    if not isinstance(section.values["contacts"], list | tuple):
        trace = _read_contacts(section.file("contacts"), [entry.name for entry in entries], slotted)
    longest = max(trace)[0] if trace else defaults.duration
    duration = section.number("duration", longest, positive=True, most=_MAX_DURATION)
    if slotted and not duration.is_integer():
        raise section.error("duration", "must be a whole number of slots")
    if trace is None:
        rates = _rates(section, {kind: len(names) for kind, names in classes.items()}, slotted)
    else:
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
    rows, kinds = section.array("contacts"), list(sizes)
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


def _read_contacts(
    source: Source, members: list[str], slotted: bool
) -> tuple[tuple[float, int, int], ...]:
    lines = source.text().split("\n")
    for header in lines[:MAX_TITLE_LINES]:
        delimiter = max(DELIMITERS, key=header.count)
        cells = [header_name(cell) for cell in split(header, delimiter)]
        if {"time", "a", "b"} <= set(cells):
            break
    else:
        raise source.error("a contact trace needs the columns time, a and b", line=1)
    start = lines.index(header) + 1
    columns = [cells.index(name) for name in ("time", "a", "b")]
    index = {name: number for number, name in enumerate(members)}
    contacts = set()
    for number, line in enumerate(lines[start:], start + 1):
        if not line.strip(delimiter + ' "') or line.startswith("#"):
            continue
        cells = split(line, delimiter)
        try:
            if len(cells) <= max(columns):
                raise ValueError("a contact needs a time and two members")
            when, a, b = (cells[column].strip() for column in columns)
            time = numbers.amount(when, semicolons=delimiter == ";")
            for name in (a, b):
                if name not in index:
                    raise ValueError(f"unknown member {name!r}")
            if a == b:
                raise ValueError(f"{a!r} cannot meet itself")
        except ValueError as error:
            raise source.error(str(error), number) from None
        first, second = sorted((index[a], index[b]))
        contacts.add((float(math.ceil(time)) if slotted else time, first, second))
    if not contacts:
        raise source.error("the contact trace is empty")
    return tuple(sorted(contacts))


FORM = Form(
    sections=("psephos",),
    read=_read,
    node_keys=("access_rate", "utility"),
    required=("access_rate",),
    takes_weights=False,
    check_node=_check_node,
)
