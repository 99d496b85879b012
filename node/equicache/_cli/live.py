"""The commands of a live group: broker, inject, purge and status."""

import contextlib
import logging
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

from rich.console import RenderableType
from typer import Argument, Exit, Option

from equicache._api import live_result
from equicache._catalogue import FORMS, PROTOCOLS
from equicache._cli import options as o
from equicache._cli.output import Output, progress, render, start_logging
from equicache._inputs.scenario.load import read_traces
from equicache._inputs.scenario.unused import warn_of_columns
from equicache._inputs.source import Source
from equicache._inputs.traces.files import join_rotated
from equicache._inputs.traces.reader import read_demand
from equicache._model.demand import Demand
from equicache._model.errors import GroupError, InputError
from equicache._model.hosts import join_address, parse_listen
from equicache._model.result import Result
from equicache._model.wording import listed
from equicache._protocols.group.delivery import deliver
from equicache._protocols.group.operator import Reports
from equicache._protocols.group.purge import deliver_purge, order_for
from equicache._protocols.group.survey import roll_call, survey
from equicache._reports import page, summary, traffic
from equicache._reports.view import HOW_TO_INJECT, NO_DEMAND, lacks_demand
from equicache._runtime.address import Broker, parse_broker
from equicache._runtime.loop import run_loop
from equicache._wire.endpoint import new_incarnation

log = logging.getLogger("equicache")
WATCH_S = 1.0
ACKNOWLEDGE_S = 20.0
BROKER_START_S = 3.0  # how long `status --wait` gives a broker that is still starting


def broker(
    listen: Annotated[
        str, o.setting("BROKER_LISTEN", "HOST:PORT", "Where to listen.")
    ] = "127.0.0.1:1883",
    credentials: Annotated[
        Path | None, o.setting("CREDENTIALS", "DIR", "Require the passwords in here.")
    ] = None,
    member: Annotated[
        list[str] | None, Option(metavar="NAME", help="Create this member's password.")
    ] = None,
) -> None:
    """Run the embedded broker."""
    from equicache._runtime.broker import create_credentials, serve

    host, port = parse_listen(listen, "--listen")
    for name in member or ():
        o.check_name(name, "--member")
    if credentials is not None:
        create_credentials(credentials, member or ())
    elif member:
        raise InputError("--member needs --credentials DIR")
    start_logging("broker")
    run_loop(
        serve(
            host,
            port,
            credentials,
            lambda bound: log.info("listening on mqtt://%s", join_address(host, bound)),
        )
    )


def inject(
    traces: o.Traces,
    broker: o.BrokerUrl,
    node: Annotated[
        str | None, Option(metavar="NAME", help="Give the trace to this node alone.")
    ] = None,
    replace: Annotated[
        bool, Option("--replace", help="Replace these nodes' demand, not add to it.")
    ] = False,
    group: o.Group = "default",
    with_host: o.WithHost = False,
    column: o.Columns = None,
    log_format: o.LogFormatText = None,
    encoding: o.Encoding = None,
    ca_file: o.CaFile = None,
    cert_file: o.CertFile = None,
    key_file: o.KeyFile = None,
) -> None:
    """Add to each live node's demand its own rows."""
    from equicache._runtime.operate import operate

    o.check_name(group, "--group")
    address = parse_broker(broker, "operator", ca_file, cert_file, key_file)
    sources = join_rotated([*map(Source.of, traces)])
    options = o.read_options(with_host, column, log_format, encoding)
    for source in sources:
        if source.path is not None and not source.path.exists():
            raise source.error("No such file or directory")
    with progress("looking for the nodes") as update:
        found = run_loop(operate(address, group, roll_call))[0]
        live = found.reports | found.left_out_reports
        absent = sorted({*found.unanswered, *found.left_out} - live.keys())
        update("reading")
        rows: list[tuple[str, Demand]]
        if node is not None:
            readings = [read_demand(source, [node], options) for source in sources]
            rows = [(node, reading.demands[reading.own(node)]) for reading in readings]
        elif len(sources) == 1:
            # Spread over the members that did not answer too, or the others would get their rows.
            nodes = sorted([*live, *found.unanswered])
            rows = list(read_demand(sources[0], nodes, options).demands.items())
        else:
            rows = [
                pair
                for reading in read_traces(sources, None, options)
                for pair in reading.demands.items()
            ]
        demands = _for_live_nodes(rows, live, absent)
        for protocol in {report.protocol for report in live.values()}:
            warn_of_columns(sources[0].label, protocol, FORMS[protocol], demands.values())
        if absent:
            log.warning("these members did not answer, and get nothing: %s", listed(absent))
        script = partial(
            deliver,
            demands=demands,
            replace=replace,
            max_payload=address.max_payload,
            patience=ACKNOWLEDGE_S,
        )
        run_loop(operate(address, group, script, update))
    print(f"Acknowledged by {', '.join(sorted(demands))}.")


def _for_live_nodes(
    rows: list[tuple[str, Demand]], live: Reports, silent: list[str]
) -> dict[str, Demand]:
    """Give each row to the live node of that name, or to all of that `[[nodes]]` table."""
    demands: dict[str, Demand] = {}
    absent = []
    for name, demand in rows:
        recipients = [member for member, report in live.items() if name in (member, report.kind)]
        if not recipients:
            absent.append(name)
        for recipient in recipients:
            demands[recipient] = demands.get(recipient, Demand.empty()).plus(demand)
    if late := set(absent).intersection(silent):
        raise GroupError(f"nothing was sent, as these members did not answer: {listed(late)}")
    if absent:
        raise GroupError(
            f"nothing was sent, as these nodes are not live: {', '.join(absent[:10])} "
            f"(live: {', '.join(sorted(live)[:10])})"
        )
    return demands


def purge(
    targets: Annotated[
        list[str],
        Argument(
            metavar="TARGET...",
            help="As clients ask for them: /a?b. For nodes with --upstreams, URLs at the upstream.",
        ),
    ],
    broker: o.BrokerUrl,
    prefix: Annotated[bool, Option("--prefix", help="Purge all targets that start so.")] = False,
    group: o.Group = "default",
    ca_file: o.CaFile = None,
    cert_file: o.CertFile = None,
    key_file: o.KeyFile = None,
) -> None:
    """Invalidate objects across a serving group."""
    from equicache._runtime.operate import operate

    o.check_name(group, "--group")
    address = parse_broker(broker, "operator", ca_file, cert_file, key_file)
    order = order_for(targets, new_incarnation(), prefix=prefix)
    with progress("purging") as update:
        done = run_loop(operate(address, group, partial(deliver_purge, order=order), update))[0]
    print(f"Acknowledged by {', '.join(done)}.")


def status(
    broker: o.BrokerUrl,
    wait: Annotated[
        float | None, Option(metavar="SECONDS", help="Wait this long for a current epoch.")
    ] = None,
    watch: Annotated[bool, Option("--watch", help="Keep showing the group until Ctrl-C.")] = False,
    group: o.Group = "default",
    json: o.Json = None,
    html: o.Html = None,
    ca_file: o.CaFile = None,
    cert_file: o.CertFile = None,
    key_file: o.KeyFile = None,
) -> None:
    """Show the live group's result, as its nodes certify it."""
    o.check_name(group, "--group")
    if wait is not None and not wait >= 0:  # This also refuses NaN.
        raise InputError(f"--wait must be a number of seconds, not {wait}")
    address = parse_broker(broker, "operator", ca_file, cert_file, key_file)
    output = Output(json, html)
    if watch:
        _watch(address, group, wait, output)
        return
    with progress("asking the nodes") as update:
        result = _fetch_status(address, group, wait, output, update)
    output.console.print(_view(result))
    raise Exit(0 if result.settled else 1)


def _fetch_status(
    address: Broker, group: str, wait: float | None, output: Output, update: Callable[[str], None]
) -> Result:
    from equicache._runtime.operate import operate, size_hint

    patience = min(wait or 0.0, BROKER_START_S)
    found = run_loop(
        operate(address, group, partial(survey, wait=wait), update, patience=patience)
    )[0]
    if found.unanswered and (hint := run_loop(size_hint(address, group, address.max_payload))):
        log.warning("%s", hint)
    result = live_result(found)
    terms = next((report.terms for report in found.reports.values() if report.terms), None)
    view = PROTOCOLS[result.protocol].view
    output.save(result.to_json, lambda: page.live_page(result, view, terms))
    return result


def _view(result: Result) -> RenderableType:
    view = PROTOCOLS[result.protocol].view
    advice = traffic.advice(traffic.by_node(result))
    if lacks_demand(result):
        advice = [f"{NO_DEMAND}. {HOW_TO_INJECT}"]
    return render(view.grids(result), [*summary.facts(result), *advice, view.conclusion(result)])


def _watch(address: Broker, group: str, wait: float | None, output: Output) -> None:
    from rich.live import Live

    console = output.console
    shown = None
    with (
        contextlib.suppress(KeyboardInterrupt),
        Live(console=console, auto_refresh=False) as screen,
    ):
        while True:
            try:
                result = _fetch_status(address, group, wait, output, lambda _: None)
                view, state = _view(result), _state(result)
            except GroupError as error:
                view, state = render([], [str(error)]), str(error)
            if console.is_terminal:
                screen.update(view, refresh=True)
            elif state != shown:
                console.print(view)
            shown = state
            time.sleep(WATCH_S)


def _state(result: Result) -> str:
    """Return what must change before `--watch` prints again, when its output is no terminal."""
    advice = traffic.advice(traffic.by_node(result))
    troubles = (result.unanswered, result.left_out, result.stuck, advice)
    return repr((result.epoch, result.settled, *result.nodes, *troubles))
