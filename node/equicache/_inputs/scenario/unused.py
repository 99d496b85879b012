"""Warns of the keys and columns that the chosen game does not look at."""

import logging
from collections.abc import Iterable, Mapping

from equicache._inputs.scenario.form import Form
from equicache._inputs.scenario.section import Section
from equicache._model.demand import Demand, Zipf

log = logging.getLogger("equicache")
_GAME_SPECIFIC_KEYS = ("access_rate", "utility", "from_contacts", "density", "weight", "unselfish")


def warn_of_unused(
    top: Section,
    protocol: str,
    form: Form,
    sources: Mapping[str, Demand | Zipf],
    *,
    generated: bool,
) -> None:
    ignored = f"is ignored under {protocol}"
    causes = {key: ignored for key in _GAME_SPECIFIC_KEYS if key not in form.node_keys}
    if not generated:
        causes["rate"] = "is ignored, as it is only for the generator"
    for table in top.tables("nodes"):
        for key in [key for key in causes if key in table]:
            log.warning("%s", table.error(key, causes.pop(key)))
    if "summary" in top and not form.has_messages:
        log.warning("%s", top.error("summary", ignored))
    demands = (source for source in sources.values() if isinstance(source, Demand))
    warn_of_columns(top.source.label, protocol, form, demands)


def warn_of_columns(label: str, protocol: str, form: Form, demands: Iterable[Demand]) -> None:
    ignored: set[str] = set()
    for demand in demands:
        if demand.weight is not None and not form.takes_weights:
            ignored.add("weight")
        if demand.costs is not None and "costs" not in form.sections:
            ignored.add("local, remote and origin")
    for columns in sorted(ignored):
        log.warning("%s: the demand's %s: ignored under %s", label, columns, protocol)
