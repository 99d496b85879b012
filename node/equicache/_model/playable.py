"""Whether a node can play with some demand. A scenario and an injection face the same test."""

from equicache._model.arrays import where
from equicache._model.costs import access_costs
from equicache._model.demand import MAX_OBJECTS, MAX_VALUE, Demand
from equicache._model.errors import InputError
from equicache._model.routing import router
from equicache._model.rules import Entry, Rules


def demand_problem(rules: Rules, entry: Entry, demand: Demand) -> str | None:
    """Say why this node cannot play with this demand under these rules, if it cannot."""
    if rules.graph.vertices:
        try:
            router(rules.graph).paths(entry.name, demand)
        except InputError as error:
            return str(error)
    if len(demand) > MAX_OBJECTS:
        return f"it has more than {MAX_OBJECTS:,} objects"
    if demand.rate.max(initial=0) > MAX_VALUE:
        return f"a rate adds up to more than {MAX_VALUE:g}"
    if demand.costs is not None:
        local, remote, origin = access_costs(demand, rules.costs)
        disordered = where((local > remote) | (remote > origin))
        if len(disordered):
            return f"the costs of {demand.names[disordered[0]]!r} break local <= remote <= origin"
    if entry.in_bytes or rules.costs.per == "byte":
        why = "its capacity is in bytes" if entry.in_bytes else "costs are per byte"
        unsized = where((demand.sizes() < 0) & (demand.rate > 0))
        if len(unsized):
            return f"{why}, but {demand.names[unsized[0]]!r} has no size"
    if entry.in_bytes and demand.free_capacity(entry) < 0:
        return f"its permanent objects need more than its {entry.capacity} bytes"
    return None
