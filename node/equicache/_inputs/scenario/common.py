"""The rules that are read in the same way for every game."""

import logging
from collections.abc import Mapping
from importlib.util import find_spec

from equicache._inputs.scenario.form import Form
from equicache._inputs.scenario.section import Section
from equicache._model.rules import MAX_SEED, Costs, CostUnit, Protocol, Rules, SummaryRules

log = logging.getLogger("equicache")


def common_rules(top: Section, forms: Mapping[Protocol, Form]) -> Rules:
    owners = {section: name for name, form in forms.items() for section in form.sections}
    top.allow("protocol", "group", "seed", "demand", "summary", "nodes", *owners)
    protocol = top.choice("protocol", tuple(forms))
    for key, owner in owners.items():
        if key in top and key not in forms[protocol].sections:
            log.warning(
                '%s: [%s] is ignored, as it needs protocol = "%s"', top.source.label, key, owner
            )
    table = top.table("costs")
    defaults = Costs()
    table.allow("local", "remote", "origin", "per")
    local, remote, origin = (
        table.number(key, getattr(defaults, key)) for key in ("local", "remote", "origin")
    )
    if not local <= remote <= origin:
        shown = f"{local:g}, {remote:g}, {origin:g}"
        raise table.error(None, f"the costs must keep local <= remote <= origin, and are {shown}")
    per: CostUnit = table.choice("per", ("request", "byte"))
    priced = "costs" in forms[protocol].sections
    costs = Costs(local, remote, origin, per if priced else defaults.per)

    table = top.table("summary")
    table.allow("codec", "false_positive_rate")
    summary = SummaryRules(
        table.choice("codec", ("bloom", "pybloom", "exact")),
        table.number("false_positive_rate", SummaryRules().false_positive_rate, positive=True),
    )
    if not 1e-12 <= summary.false_positive_rate <= 0.9:
        raise table.error("false_positive_rate", "must be from 1e-12 to 0.9")
    if summary.codec == "pybloom" and find_spec("pybloom_live") is None:
        raise table.error("codec", "pybloom needs the extra: pip install 'equicache[pybloom]'")

    seed = top.integer("seed", 0, most=MAX_SEED)
    return Rules(protocol, top.name("group", "default"), seed, costs, summary)
