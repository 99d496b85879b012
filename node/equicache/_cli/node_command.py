"""The `node` command: its options, and their checks."""

import signal
from pathlib import Path
from typing import Annotated

from typer import Argument

from equicache._cache.peers.trust import TrustMode
from equicache._catalogue import FORMS
from equicache._cli import options as o
from equicache._cli.output import start_logging
from equicache._inputs import numbers
from equicache._inputs.scenario.load import load_setup
from equicache._inputs.source import Source
from equicache._model.errors import InputError
from equicache._model.hosts import parse_listen
from equicache._runtime.address import parse_broker
from equicache._runtime.loop import run_loop
from equicache._serving.http.origin import Origin
from equicache._serving.options import ServingOptions


def node(
    name: Annotated[str, Argument(metavar="NAME", envvar="EQUICACHE_NAME")],
    scenario: Annotated[
        str, o.setting("SCENARIO", "FILE", "The group's rules and this node's entry.")
    ],
    broker: o.BrokerUrl,
    capacity: Annotated[
        str | None, o.setting("CAPACITY", "C", "Objects (50) or bytes (64MiB).")
    ] = None,
    state: Annotated[
        Path | None, o.setting("STATE", "DIR", "Keep demand, placement and objects here.")
    ] = None,
    metrics: Annotated[
        str | None, o.setting("METRICS", "HOST:PORT", "Serve /metrics and /health.")
    ] = None,
    origin: Annotated[
        str | None, o.setting("ORIGIN", "URL", "Be a caching proxy for this origin.")
    ] = None,
    listen: Annotated[
        str | None, o.setting("LISTEN", "HOST:PORT", "Where clients and peers connect.")
    ] = None,
    advertise: Annotated[
        str | None, o.setting("ADVERTISE", "HOST:PORT", "Where peers reach --listen.")
    ] = None,
    upload_limit: Annotated[
        str | None, o.setting("UPLOAD_LIMIT", "BYTES", "Most bytes a second for peers.")
    ] = None,
    access_log: Annotated[
        Path | None, o.setting("ACCESS_LOG", "FILE", "Append clients' requests here.")
    ] = None,
    access_log_format: Annotated[
        str | None, o.setting("ACCESS_LOG_FORMAT", "FORMAT", "common (the default) or json.")
    ] = None,
    origin_host: Annotated[
        str | None, o.setting("ORIGIN_HOST", "NAME", "The Host and TLS name sent to the origin.")
    ] = None,
    origin_ca_file: Annotated[
        Path | None, o.setting("ORIGIN_CA_FILE", "FILE", "A private CA for the origin.")
    ] = None,
    default_ttl: Annotated[
        float | None,
        o.setting("DEFAULT_TTL", "SECONDS", "The lifetime of a response that states none."),
    ] = None,
    tls_cert: Annotated[
        Path | None, o.setting("TLS_CERT", "FILE", "Speak HTTPS on --listen; SIGHUP reloads it.")
    ] = None,
    tls_key: Annotated[Path | None, o.setting("TLS_KEY", "FILE", "That certificate's key.")] = None,
    trust: Annotated[
        str | None,
        o.setting("TRUST", "WHOM", "For content: members (the default), or only the origin."),
    ] = None,
    ca_file: o.CaFile = None,
    cert_file: o.CertFile = None,
    key_file: o.KeyFile = None,
) -> None:
    """Run one long-lived node."""
    from equicache._cli.node import run_node

    # logrotate and a closed terminal send SIGHUP, which by default would end the node.
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    serving = None
    serving_only = (
        advertise,
        upload_limit,
        access_log,
        access_log_format,
        origin_host,
        origin_ca_file,
        default_ttl,
        tls_cert,
        tls_key,
        trust,
    )
    if origin is not None and listen is not None:
        source = Origin.parse(origin, origin_host)
        if origin_ca_file is not None and source.scheme != "https":
            raise InputError("--origin-ca-file needs an --origin that starts with https://")
        if default_ttl is not None and not 0 <= default_ttl <= 2**31:
            raise InputError(f"--default-ttl must be a number of seconds, not {default_ttl:g}")
        if access_log_format not in (None, "common", "json"):
            raise InputError(
                f"--access-log-format must be common or json, not {access_log_format!r}"
            )
        if trust not in (None, "members", "origin"):
            raise InputError(f"--trust must be members or origin, not {trust!r}")
        if (tls_cert is None) != (tls_key is None):
            raise InputError("give both --tls-cert and --tls-key")
        serving = ServingOptions(
            origin=source,
            origin_ca_file=origin_ca_file,
            default_ttl=default_ttl,
            listen=parse_listen(listen, "--listen"),
            advertise=None if advertise is None else parse_listen(advertise, "--advertise"),
            upload_limit=None if upload_limit is None else _bytes_a_second(upload_limit),
            access_log=access_log,
            json_log=access_log_format == "json",
            tls=(tls_cert, tls_key) if tls_cert and tls_key else None,
            trust_mode=TrustMode(trust or TrustMode.MEMBERS),
        )
    elif any(option is not None for option in (origin, listen, *serving_only)):
        raise InputError("to serve traffic, give both --origin and --listen")
    monitor = None if metrics is None else parse_listen(metrics, "--metrics")
    address = parse_broker(broker, name, ca_file, cert_file, key_file)
    setup = load_setup([Source.of(scenario)], FORMS, capacity=capacity, only=name)
    start_logging(name)
    run_loop(run_node(setup, address, state, monitor, serving))


def _bytes_a_second(text: str) -> int:
    try:
        return numbers.capacity(text.removesuffix("/s"))[0]
    except ValueError:
        raise InputError(
            f"--upload-limit must be bytes a second, such as 10MiB, not {text!r}"
        ) from None
