"""The command `watch`, and the two forms of its lines."""

import json as json_module
import time
from typing import TYPE_CHECKING, Annotated

from typer import Option

from equicache._cli import options as o
from equicache._cli.output import printable
from equicache._model.hosts import parse_listen
from equicache._runtime.address import parse_broker
from equicache._runtime.loop import run_loop

if TYPE_CHECKING:
    from equicache._watch.state.event import Event


def watch(
    broker: o.BrokerUrl,
    group: o.Group = "default",
    json: Annotated[bool, Option("--json", help="Print a JSON object a line.")] = False,
    listen: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Also serve a live page here.")
    ] = None,
    ca_file: o.CaFile = None,
    cert_file: o.CertFile = None,
    key_file: o.KeyFile = None,
) -> None:
    """Print a live group's events as they happen."""
    from equicache._watch.service import follow

    o.check_name(group, "--group")
    address = parse_broker(broker, "operator", ca_file, cert_file, key_file)
    page = None if listen is None else parse_listen(listen, "--listen")
    run_loop(follow(address, group, page, _as_json if json else _as_text, printable))


def _as_text(event: "Event") -> str:
    stamp = time.strftime("%H:%M:%S", time.gmtime(event.time))
    milliseconds = int(event.time % 1 * 1000)
    line = f"{stamp}.{milliseconds:03}Z  {event.phase_name:7}  {event.node} {event.full_text}"
    return printable(line)


def _as_json(event: "Event") -> str:
    fields = {"time": round(event.time, 3), "node": event.node}
    if event.phase is not None:
        fields["phase"] = event.phase
    return json_module.dumps(fields | {"text": event.full_text})
