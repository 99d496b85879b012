"""The public Python calls, and the steps that they share with the command."""

import logging
import os
import reprlib
import threading
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

from equicache._catalogue import FORMS, PROTOCOLS
from equicache._checker.verify import audit, verify_result
from equicache._inputs.placements import checked_placements
from equicache._inputs.result_file import read_result
from equicache._inputs.scenario.load import load_setup
from equicache._inputs.scenario.overrides import Overrides
from equicache._inputs.source import Source
from equicache._inputs.traces.memory import from_memory
from equicache._model.demand import Demand, Zipf
from equicache._model.errors import InputError
from equicache._model.result import Comparison, Result, Verdict
from equicache._model.rules import CostUnit
from equicache._model.sampling import Sampling
from equicache._model.setup import Setup
from equicache._protocols.group.operator import Reports
from equicache._protocols.group.survey import Survey
from equicache._reports import page
from equicache._reports.assemble import placements_of, run_result, status_result
from equicache._reports.compared.roles import protocol_of
from equicache._reports.evaluation import evaluated
from equicache._reports.steps.assemble import add_steps
from equicache._runtime.address import Broker, parse_broker
from equicache._runtime.simulation import simulate_group

if TYPE_CHECKING:
    from equicache._compare.plugins import Policies

log = logging.getLogger("equicache")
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
    demand: Iterable[Any] | None = None,
    costs: Iterable[float] | None = None,
    cost_per: CostUnit | None = None,
    seed: int | None = None,
    pact: bool = False,
) -> Scenario:
    """Load a TOML scenario, a mapping of the same shape, or a trace with `nodes` and `capacity`.

    `demand` is rows, columns or a matrix of rates, in place of the scenario's; `source` may then
    be `{}`. The other keywords override the rules, as the command's options do.
    """
    given = source if isinstance(source, Mapping) else [_file(source, "a path or a mapping")]
    overrides = Overrides(costs=costs, cost_per=cost_per, seed=seed, pact=pact)
    in_memory = None if demand is None else from_memory(demand)
    return Scenario(
        load_setup(given, FORMS, nodes, capacity, overrides=overrides, demand=in_memory)
    )


def run(
    scenario: Scenario,
    *,
    broker: str | None = None,
    timeout: float | None = None,
    explain: bool = False,
) -> Result:
    """Negotiate with one process per node, on the embedded broker unless `broker` is a URL.

    With `explain`, the result has the negotiation's `steps`.
    """
    if not isinstance(broker, str | None):
        raise InputError(f"the broker must be a URL, not {reprlib.repr(broker)}")
    address = None if broker is None else parse_broker(broker, "operator")
    setup = _setup_of(scenario)
    result, _ = play(setup, broker=address, timeout=timeout, explain=explain)
    return _shown(result, setup, mode_of(setup, simulated=False))


def simulate(scenario: Scenario, *, explain: bool = False) -> Result:
    """Run the same protocol code in this process, on a simulated network."""
    setup = _setup_of(scenario)
    result, _ = play(setup, simulated=True, explain=explain)
    return _shown(result, setup, mode_of(setup, simulated=True))


def verify(scenario: Scenario, result: Result) -> Verdict:
    """Check a result's claims from the scenario and the placements alone."""
    setup = _setup_of(scenario)
    if not isinstance(result, Result):
        raise InputError(
            f"expected a Result, not {reprlib.repr(result)}: load_result(path) reads a saved one"
        )
    return verify_result(setup, result)[0]


def evaluate(scenario: Scenario, placements: Mapping[str, Iterable[str]]) -> Result:
    """Price your own placements: each node's cost and regret, and whether any would move."""
    setup = _setup_of(scenario)
    result = evaluated(setup, checked_placements(setup, placements))
    return _shown(result, setup, "placements as given")


def compare(
    scenario: Scenario,
    *,
    warmup: float = 0.5,
    sweep: bool = False,
    sample: float | Literal["auto"] | None = None,
    seeds: int | None = None,
    policies: "Policies | None" = None,
) -> Comparison:
    """Compare with the usual alternatives. The first `warmup` of a trace is not counted.

    `sweep` also compares at a quarter, half, twice and four times each capacity. `sample` replays
    only that share of the objects. `seeds` repeats it all, and gives means with intervals.
    `policies` maps names to your own replacement policies, which are replayed too.
    """
    setup = _setup_of(scenario)
    sampling = None if sample is None else Sampling.of(sample)
    found = compare_setup(
        setup, warmup=warmup, sweep=sweep, sampling=sampling, seeds=seeds, policies=policies
    )
    parts = PROTOCOLS[setup.rules.protocol]
    found._show_as(partial(page.comparison_page, found, parts.compared, parts.view, setup))
    return found


# With `Result | Comparison`, programs that read a Result's fields would fail their type check.
def load_result(path: str | os.PathLike[str]) -> Result | Any:
    """Read what `--json` or `to_json` wrote: a Result, or the Comparison of `compare`."""
    saved = read_result(_file(path, "a path"))
    if isinstance(saved, Result):
        saved._show_as(partial(page.saved_page, saved, PROTOCOLS[saved.protocol].view))
    else:
        compared = PROTOCOLS[protocol_of(saved)].compared
        saved._show_as(partial(page.saved_comparison_page, saved, compared))
    return saved


def _shown(result: Result, setup: Setup, mode: str) -> Result:
    view = PROTOCOLS[result.protocol].view
    result._show_as(partial(page.run_page, result, view, setup, mode, []))
    return result


def _file(path: object, expected: str) -> Source:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected {expected}, not {reprlib.repr(path)}")
    return Source.of(os.fspath(path))


def _setup_of(scenario: object) -> Setup:
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"expected a Scenario, not {reprlib.repr(scenario)}: "
            "load_scenario makes one from a path or a mapping"
        )
    return scenario._setup


def play(
    setup: Setup,
    *,
    simulated: bool = False,
    broker: Broker | None = None,
    timeout: float | None = None,
    explain: bool = False,
    progress: Callable[[str], None] = lambda _: None,
) -> tuple[Result, Verdict]:
    """Play the game, or solve it centrally, and verify the result."""
    if timeout is not None and not (isinstance(timeout, Real) and timeout > 0):
        raise InputError(f"the timeout must be above 0, not {timeout!r}")
    parts = PROTOCOLS[setup.rules.protocol]
    if parts.solve is not None:
        if explain:
            log.warning("%s is solved centrally, so there are no steps", setup.rules.protocol)
        result = parts.solve(setup)
        return result, verify_result(setup, result)[0]
    prepared: dict[str, Demand] = {}
    if simulated:
        reports, traffic = simulate_group(
            setup, progress=progress, timeout=timeout, explain=explain
        )
    else:
        from equicache._runtime.launcher import launch

        preparing = threading.Thread(target=_prepare, args=(setup, prepared), daemon=True)
        reports, traffic = launch(setup, broker, timeout, progress, preparing.start, explain)
    progress("verifying")
    findings = audit(setup, placements_of(reports), prepared)
    result = run_result(parts.view, setup, reports, traffic, findings)
    if explain:
        add_steps(result, reports)
    for caution in parts.view.all_cautions(result, setup):
        log.warning("%s", caution)
    return result, verify_result(setup, result, findings)[0]


def mode_of(setup: Setup, *, simulated: bool) -> str:
    """Say how `play` comes to its result."""
    if PROTOCOLS[setup.rules.protocol].solve:
        return "solved centrally"
    return "simulated network" if simulated else "one process per node, over MQTT"


def live_result(survey: Survey) -> Result:
    protocol = next(iter(survey.reports.values())).protocol
    return status_result(PROTOCOLS[protocol].view, survey)


def _prepare(setup: Setup, prepared: dict[str, Demand]) -> None:
    """Generate the audit's own copy of the demand while the nodes take their turns."""
    for name, source in setup.sources.items():
        if isinstance(source, Zipf) and (len(prepared) + 1) * source.objects <= _PREPARED_RATES:
            prepared[name] = source.generate()


def compare_setup(
    setup: Setup,
    *,
    warmup: float,
    sweep: bool,
    sampling: Sampling | None,
    seeds: int | None,
    policies: "Policies | None" = None,
    progress: Callable[[str], None] = lambda _: None,
) -> Comparison:
    from equicache._compare.job import Job
    from equicache._compare.sweep import compare

    def simulated(setup: Setup) -> Reports:
        return simulate_group(setup, progress=progress, inject=False)[0]

    job = Job(
        setup=setup,
        warmup=warmup,
        sampling=sampling,
        seeds=seeds,
        policies={} if policies is None else policies,
        simulate=simulated,
        progress=progress,
    )
    return compare(job, sweep=sweep)
