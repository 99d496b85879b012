"""The public Python calls, and the steps that they share with the command."""

import os
import threading
from collections.abc import Callable, Mapping
from typing import Any

from equicache._catalogue import FORMS, PROTOCOLS
from equicache._checker.verify import audit, verify_result
from equicache._inputs.result_file import read_result
from equicache._inputs.scenario.load import load_setup
from equicache._inputs.source import Source
from equicache._model.demand import Demand, Zipf
from equicache._model.errors import InputError
from equicache._model.result import Comparison, Result, Verdict
from equicache._model.setup import Setup
from equicache._protocols.group.survey import Survey
from equicache._reports.assemble import outcome_of, placements_of, run_result, status_result
from equicache._runtime.address import Broker, parse_broker
from equicache._runtime.simulation import simulate_group

_PREPARED_RATES = 2**26  # how many generated rates may wait in memory for the audit


class Scenario:
    """A group's rules, nodes and demand, as `load_scenario` returns them."""

    def __init__(self, _setup: Setup) -> None:
        self._setup = _setup

    def __repr__(self) -> str:
        setup = self._setup
        return f"<Scenario {setup.label}: {setup.rules.protocol}, {len(setup.entries)} nodes>"


def load_scenario(
    source: str | os.PathLike[str] | Mapping[str, Any],
    *,
    nodes: int | None = None,
    capacity: int | str | None = None,
) -> Scenario:
    """Load a TOML scenario, a mapping of the same shape, or a trace with `nodes` and `capacity`."""
    given = source if isinstance(source, Mapping) else [Source.of(os.fspath(source))]
    return Scenario(load_setup(given, FORMS, nodes, capacity))


def run(scenario: Scenario, *, broker: str | None = None, timeout: float | None = None) -> Result:
    """Negotiate with one process per node, on the embedded broker unless `broker` is a URL."""
    address = None if broker is None else parse_broker(broker, "operator")
    return play(scenario._setup, broker=address, timeout=timeout)[0]


def simulate(scenario: Scenario) -> Result:
    """Run the same protocol code in this process, on a simulated network."""
    return play(scenario._setup, simulated=True)[0]


def verify(scenario: Scenario, result: Result) -> Verdict:
    """Check a result's claims from the scenario and the placements alone."""
    return verify_result(scenario._setup, result)[0]


def compare(scenario: Scenario, *, warmup: float = 0.5) -> Comparison:
    """Compare with the usual alternatives. The first `warmup` of a trace is not counted."""
    return compare_setup(scenario._setup, warmup)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a result that `--json` or `Result.to_json` wrote."""
    return read_result(Source.of(os.fspath(path)))


def play(
    setup: Setup,
    *,
    simulated: bool = False,
    broker: Broker | None = None,
    timeout: float | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> tuple[Result, Verdict]:
    if timeout is not None and not timeout > 0:
        raise InputError(f"the timeout must be above 0, not {timeout}")
    parts = PROTOCOLS[setup.rules.protocol]
    if parts.solve is not None:
        result = parts.solve(setup)
        return result, verify_result(setup, result)[0]
    prepared: dict[str, Demand] = {}
    if simulated:
        reports, traffic = simulate_group(setup, progress=progress, timeout=timeout)
    else:
        from equicache._runtime.launcher import launch

        preparing = threading.Thread(target=_prepare, args=(setup, prepared), daemon=True)
        reports, traffic = launch(setup, broker, timeout, progress, preparing.start)
    progress("verifying")
    findings = audit(setup, placements_of(reports), prepared)
    result = run_result(parts.view, setup, reports, traffic, findings)
    return result, verify_result(setup, result, findings)[0]


def live_result(survey: Survey) -> Result:
    protocol = next(iter(survey.reports.values())).protocol
    return status_result(PROTOCOLS[protocol].view, survey)


def _prepare(setup: Setup, prepared: dict[str, Demand]) -> None:
    """Generate the audit's own copy of the demand while the nodes take their turns."""
    for name, source in setup.sources.items():
        if isinstance(source, Zipf) and (len(prepared) + 1) * source.objects <= _PREPARED_RATES:
            prepared[name] = source.generate()


def compare_setup(
    setup: Setup, warmup: float, progress: Callable[[str], None] = lambda _: None
) -> Comparison:
    from equicache._compare.strategies import compare_strategies

    def negotiate() -> dict[str, dict[str, list[str]]]:
        reports = simulate_group(setup, progress=progress)[0]
        final = placements_of(reports)
        if not setup.rules.tsls.pact:
            return {"equilibrium": final}
        accords = {name: outcome_of(report).accord for name, report in reports.items()}
        fallback = {n: own.placement or [] for n, own in accords.items() if own and own.agreed}
        return {"equilibrium": fallback or final, "pact": final}

    return compare_strategies(setup, warmup, negotiate, progress)
