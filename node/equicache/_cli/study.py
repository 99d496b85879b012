"""The commands that work on files: run, verify, demand and compare."""

import contextlib
import logging
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from rich.text import Text
from typer import Argument, Exit, Option

from equicache._api import compare_setup, mode_of, play
from equicache._catalogue import FORMS, PROTOCOLS
from equicache._checker.verify import verify_result
from equicache._cli import options as o
from equicache._cli.output import Output, printable, progress, render
from equicache._inputs.result_file import read_result
from equicache._inputs.scenario.load import load_setup, read_traces
from equicache._inputs.scenario.overrides import Overrides
from equicache._inputs.source import Source
from equicache._inputs.traces.demand_table import write_demand_table
from equicache._model.demand import Demand
from equicache._model.errors import InputError
from equicache._model.result import Result
from equicache._model.sampling import Sampling
from equicache._reports import page, summary
from equicache._reports.compared import intervals, sweeps
from equicache._reports.steps import story
from equicache._runtime.address import parse_broker

log = logging.getLogger("equicache")


def run(
    inputs: o.Inputs,
    nodes: o.Nodes = None,
    capacity: o.Capacity = None,
    costs: o.Costs = None,
    cost_per: o.CostPer = None,
    seed: o.Seed = None,
    pact: o.Pact = False,
    broker: Annotated[
        str | None, Option(metavar="URL", help="Use this broker, not the embedded one.")
    ] = None,
    simulate: Annotated[
        bool, Option("--simulate", help="Use one process and a simulated network.")
    ] = False,
    explain: Annotated[
        bool, Option("--explain", help="Tell the negotiation step by step.")
    ] = False,
    timeout: Annotated[
        float | None, Option(metavar="SECONDS", help="Give up after this long.")
    ] = None,
    json: o.Json = None,
    html: o.Html = None,
    with_host: o.WithHost = False,
    column: o.Columns = None,
    log_format: o.LogFormatText = None,
    encoding: o.Encoding = None,
    ca_file: o.CaFile = None,
    cert_file: o.CertFile = None,
    key_file: o.KeyFile = None,
) -> None:
    """Negotiate with one process per node, and verify the outcome."""
    if broker is not None and simulate:
        raise InputError("give either --broker or --simulate, not both")
    address = (
        None if broker is None else parse_broker(broker, "operator", ca_file, cert_file, key_file)
    )
    output = Output(json, html, inputs=inputs)
    overrides = Overrides(costs=costs, cost_per=cost_per, seed=seed, pact=pact)
    with progress("reading the input") as update:
        sources = [*map(Source.of, inputs)]
        options = o.read_options(with_host, column, log_format, encoding)
        setup = load_setup(sources, FORMS, nodes, capacity, options, overrides=overrides)
        output.protect(setup.files)
        update("solving")
        result, verdict = play(
            setup,
            simulated=simulate,
            broker=address,
            timeout=timeout,
            explain=explain,
            progress=update,
        )
    parts = PROTOCOLS[result.protocol]
    mode = mode_of(setup, simulated=simulate)
    if verdict.problems:
        checks = [f"Check: {problem}" for problem in verdict.problems[:10]]
    else:
        checks = [
            *summary.coverage_notes(result, verdict),
            "Verified from the input and the placements alone.",
        ]
    output.save(result.to_json, lambda: page.run_page(result, parts.view, setup, mode, checks))
    lines = [*summary.facts(result), parts.view.run_conclusion(result, setup), *checks]
    for chapter in story.tell(result, setup):
        output.console.print(Text(chapter.title, "bold"))
        indented = (f"  {line}" for line in chapter.lines)
        output.console.print(render([], [chapter.rule, *indented, ""]))
    output.console.print(render([parts.view.grid(result)], lines))
    raise Exit(0 if verdict.holds else 1)


def verify(
    inputs: o.Inputs,
    result: Annotated[str, Argument(metavar="RESULT", help="A result written by --json.")],
    nodes: o.Nodes = None,
    capacity: o.Capacity = None,
    costs: o.Costs = None,
    cost_per: o.CostPer = None,
    seed: o.Seed = None,
    pact: o.Pact = False,
    with_host: o.WithHost = False,
    column: o.Columns = None,
    log_format: o.LogFormatText = None,
    encoding: o.Encoding = None,
) -> None:
    """Check a result, and name a profitable move if there is one."""
    overrides = Overrides(costs=costs, cost_per=cost_per, seed=seed, pact=pact)
    with progress("verifying"):
        claims = read_result(Source.of(result))
        if not isinstance(claims, Result):
            raise InputError(f"{result}: this is a comparison, and verify checks a result of run")
        sources = [*map(Source.of, inputs)]
        options = o.read_options(with_host, column, log_format, encoding)
        setup = load_setup(sources, FORMS, nodes, capacity, options, overrides=overrides)
        verdict, admitted = verify_result(setup, claims)
    for caution in summary.idle_cautions(setup):
        log.warning("%s", caution)
    view = PROTOCOLS[claims.protocol].view
    last = (
        f"Verified. {view.run_conclusion(claims, setup)}"
        if verdict.holds
        else "The result does not hold."
    )
    notes = summary.coverage_notes(claims, verdict)
    print(*map(printable, [*verdict.problems, *admitted, *notes, last]), sep="\n")
    raise Exit(0 if verdict.holds else 1)


def demand(
    traces: o.Traces,
    nodes: o.Nodes = None,
    with_host: o.WithHost = False,
    column: o.Columns = None,
    log_format: o.LogFormatText = None,
    encoding: o.Encoding = None,
) -> None:
    """Print the demand that a trace gives, as CSV."""
    demands: dict[str, Demand] = {}
    with progress("reading"):
        options = o.read_options(with_host, column, log_format, encoding)
        for reading in read_traces([*map(Source.of, traces)], nodes, options):
            for name, rows in reading.demands.items():
                demands[name] = demands.get(name, Demand.empty()).plus(rows)
    if sys.stdout.isatty():  # A name must not send commands to the terminal.
        shown = {n: replace(d, names=[*map(printable, d.names)]) for n, d in demands.items()}
        write_demand_table(shown, sys.stdout)
        return
    with open(sys.stdout.fileno(), "w", encoding="utf-8", newline="", closefd=False) as out:
        write_demand_table(demands, out)


def compare(
    inputs: o.Inputs,
    nodes: o.Nodes = None,
    capacity: o.Capacity = None,
    costs: o.Costs = None,
    cost_per: o.CostPer = None,
    seed: o.Seed = None,
    pact: o.Pact = False,
    warmup: Annotated[
        float, Option(metavar="SHARE", help="The part of the trace that is not counted.")
    ] = 0.5,
    sweep: Annotated[
        bool, Option("--sweep", help="Also at a quarter, half, twice and four times the capacity.")
    ] = False,
    sample: Annotated[
        str | None,
        Option(metavar="SHARE|auto", help="Replay only this share of the objects, and estimate."),
    ] = None,
    seeds: Annotated[
        int | None, Option(metavar="N", help="Repeat with N seeds, and give 95% intervals.")
    ] = None,
    json: o.Json = None,
    csv: Annotated[
        str | None,
        Option("--csv", metavar="PATH", help="Write a row per capacity, strategy and node."),
    ] = None,
    html: o.Html = None,
    with_host: o.WithHost = False,
    column: o.Columns = None,
    log_format: o.LogFormatText = None,
    encoding: o.Encoding = None,
) -> None:
    """Show what each node would pay under equicache and under its alternatives."""
    output = Output(json, html, csv, inputs=inputs)
    overrides = Overrides(costs=costs, cost_per=cost_per, seed=seed, pact=pact)
    with contextlib.ExitStack() as stack, progress("reading the input") as update:
        sampling = None if sample is None else Sampling.of(sample)
        sources = [*map(Source.of, inputs)]
        if sampling is None or seeds is not None:  # One sample needs only one reading.
            sources = [_rereadable(source, stack) for source in sources]
        options = replace(
            o.read_options(with_host, column, log_format, encoding), sampling=sampling
        )
        setup = load_setup(sources, FORMS, nodes, capacity, options, overrides=overrides)
        output.protect(setup.files)
        comparison = compare_setup(
            setup, warmup=warmup, sweep=sweep, sampling=sampling, seeds=seeds, progress=update
        )
    parts = PROTOCOLS[setup.rules.protocol]
    view, compared = parts.view, parts.compared
    output.save(
        comparison.to_json,
        lambda: page.comparison_page(comparison, compared, view, setup),
        comparison.to_csv,
    )
    grids = [
        *compared.grids(comparison),
        *intervals.grids(comparison, compared),
        *sweeps.grids(comparison, compared),
    ]
    lines = [*compared.facts(comparison), *intervals.facts(comparison)]
    output.console.print(render(grids, lines, titles=True))


def _rereadable(source: Source, stack: contextlib.ExitStack) -> Source:
    """Copy a pipe to a temporary file: a replay reads its trace a second time."""
    if source.path is not None and not source.path.is_fifo():
        return source
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    copy = folder / (source.path.name if source.path else "-")
    with copy.open("wb") as out:
        pipe = stack.enter_context(source.path.open("rb")) if source.path else sys.stdin.buffer
        shutil.copyfileobj(pipe, out)
    return Source(copy, source.label)
