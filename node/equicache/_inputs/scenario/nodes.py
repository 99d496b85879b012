"""The `[[nodes]]` tables."""

from msgspec.structs import replace

from equicache._inputs import numbers
from equicache._inputs.scenario.form import Capacity, Form
from equicache._inputs.scenario.section import Section
from equicache._model.rules import MAX_NODES, Entry, Utility, name_problem

_KEYS = (
    "name",
    "capacity",
    "count",
    "rate",
    "demand",
    "permanent",
    "blacklist",
    "access_rate",
    "utility",
    "from_contacts",
    "density",
    "weight",
    "unselfish",
)


def node_entries(section: Section, form: Form, override: Capacity | None) -> list[Entry]:
    section.allow(*_KEYS)
    kind = section.name("name")
    capacity = override or form.default_capacity
    if "capacity" in section:
        try:
            own = numbers.capacity(section.values["capacity"])
        except ValueError as error:
            raise section.error("capacity", str(error)) from None
        capacity = override or own
    if capacity is None:
        raise section.error("name", f"node {kind!r} has no capacity")
    amount, in_bytes = capacity
    permanent, blacklist = section.objects("permanent"), section.objects("blacklist")
    if both := set(permanent) & set(blacklist):
        name = min(both)
        raise section.error("blacklist", f"{name!r} is both permanent and blacklisted at {kind!r}")
    if not in_bytes and len(permanent) > amount:
        cause = f"{kind!r} has {len(permanent)} permanent objects, but room (capacity) for {amount}"
        raise section.error("permanent", cause)
    form.check_node(section, capacity)

    names = [kind]
    if "count" in section:
        count = section.integer("count", None, positive=True, most=MAX_NODES)
        names = [f"{kind}-{number}" for number in range(1, count + 1)]
        if problem := name_problem(names[-1]):
            raise section.error("name", f"{names[-1]!r} {problem}")
    access_rate = section.number(
        "access_rate", None if "access_rate" in form.required else 1.0, positive=True, most=1e6
    )
    density = section.number(
        "density", None if "density" in form.required else 1.0, positive=True, most=1e12
    )
    weight = section.number("weight", None) if "weight" in section else None
    entry = Entry(
        kind,
        kind,
        amount,
        in_bytes=in_bytes,
        permanent=permanent,
        blacklist=blacklist,
        access_rate=access_rate,
        utility=_utility(section),
        density=density,
        weight=weight,
        unselfish=section.flag("unselfish"),
    )
    return [replace(entry, name=name) for name in names]


def _utility(section: Section) -> Utility:
    value = section.values.get("utility", "linear")
    if value == "linear":
        return Utility()
    if not isinstance(value, dict) or len(value) != 1:
        cause = (
            f'must be "linear", {{ exponential = RATE }} or {{ deadline = TIME }}, not {value!r}'
        )
        raise section.error("utility", cause)
    table = section.table("utility")
    table.allow("exponential", "deadline")
    if "deadline" in table:
        return Utility("deadline", table.number("deadline", None, positive=True, most=1e9))
    return Utility("exponential", table.number("exponential", None, positive=True, most=1e9))
