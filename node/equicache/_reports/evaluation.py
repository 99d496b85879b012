"""`evaluate`: a result for placements that no negotiation gave. All figures are the checker's."""

import logging

from equicache._checker.verify import audit
from equicache._model.result import RESULT_VERSION, NodeResult, Result
from equicache._model.setup import Setup
from equicache._reports.replication import judge

log = logging.getLogger("equicache")


def evaluated(setup: Setup, placements: dict[str, list[str]]) -> Result:
    _warn_of_strangers(setup, placements)
    findings = audit(setup, placements)
    result = Result(
        version=RESULT_VERSION,
        protocol=setup.rules.protocol,
        settled=not any(found.saving for found in findings.values()),
        nodes={name: NodeResult(placement=held) for name, held in placements.items()},
    )
    judge(result, findings, sized=any(entry.in_bytes for entry in setup.entries))
    if setup.rules.protocol == "graph":
        result.gain = sum(found.gain for found in findings.values())
    return result


def _warn_of_strangers(setup: Setup, placements: dict[str, list[str]]) -> None:
    """An object that nobody requests is legal, but more likely a mistake in its name."""
    unknown = list(dict.fromkeys(name for held in placements.values() for name in held))
    for entry in setup.entries:
        found = setup.demand(entry.name).locate(unknown) if unknown else ()
        pairs = zip(unknown, found, strict=True)
        unknown = [name for name, at in pairs if at < 0 and name not in entry.permanent]
    if unknown:
        log.warning("no node requests %d of the objects, such as %r", len(unknown), unknown[0])
