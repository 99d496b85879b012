"""Warns of the keys and columns that the chosen game does not look at."""

import logging
from collections.abc import Iterable, Mapping

from equicache._inputs.scenario.form import Form
from equicache._inputs.scenario.section import Section
from equicache._model.demand import Demand, Zipf

log = logging.getLogger("equicache")
_OF_SOME_GAMES = ("access_rate", "utility", "from_contacts", "density", "weight", "unselfish")


def warn_of_unused(
    top: Section,
    protocol: str,
    form: Form,
    sources: Mapping[str, Demand | Zipf],
    *,
    generated: bool,
) -> None:
    ignored = f"is ignored under {protocol}"
    causes = {key: ignored for key in _OF_SOME_GAMES if key not in form.node_keys}
    causes |= {} if generated else {"rate": "is ignored, as it is only for the generator"}
    for table in top.tables("nodes"):
        for key in [key for key in causes if key in table]:
            log.warning("%s", table.error(key, causes.pop(key)))
    if "summary" in top and not form.has_messages:
        log.warning("%s", top.error("summary", ignored))
    demands = (source for source in sources.values() if isinstance(source, Demand))
    warn_of_columns(top.source.label, protocol, form, demands)


def warn_of_columns(label: str, protocol: str, form: Form, demands: Iterable[Demand]) -> None:
    given: set[str] = set()
    for demand in demands:
        given |= {"weight"} if demand.weight is not None else set()
        given |= {"local, remote and origin"} if demand.costs is not None else set()
    for columns in sorted(given):
        if not (form.takes_weights if columns == "weight" else "costs" in form.sections):
            log.warning("%s: the demand's %s: ignored under %s", label, columns, protocol)
