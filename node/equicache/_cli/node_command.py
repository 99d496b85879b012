"""The `node` command: its options, and their checks."""

import signal
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from equicache._cache.peers.line import DEFAULT_SLOWDOWN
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
from equicache._serving.routing import urls
from equicache._serving.routing.router import OriginRouter, Router, UpstreamsRouter
from equicache._serving.routing.upstream import Upstream
from equicache._serving.routing.upstreams_file import read_upstreams


def node(
    name: Annotated[str, Argument(metavar="NAME", envvar="EQUICACHE_NAME")],
    scenario: Annotated[
        str | None, o.setting("SCENARIO", "FILE", "The group's rules and this node's entry.")
    ] = None,
    broker: Annotated[
        str | None,
        Option(
            "--broker",
            metavar="URL",
            envvar="EQUICACHE_BROKER",
            help="mqtt:// or mqtts://. A serving node without one runs alone.",
        ),
    ] = None,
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
    upstreams: Annotated[
        str | None, o.setting("UPSTREAMS", "FILE", "Be a cache for the upstreams in this file.")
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
    outbound_proxy: Annotated[
        str | None, o.setting("OUTBOUND_PROXY", "URL", "Reach origins through this HTTP proxy.")
    ] = None,
    peer_slowdown: Annotated[
        float | None,
        o.setting(
            "PEER_SLOWDOWN",
            "FACTOR",
            "Use a peer that takes up to this times the origin's time, plus 1 s. Default: 2.",
        ),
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
        outbound_proxy,
        peer_slowdown,
    )
    if origin is not None and upstreams is not None:
        raise InputError("give either --origin or --upstreams, not both")
    if listen is not None and (origin is not None or upstreams is not None):
        router = _router(origin, upstreams, origin_host, origin_ca_file)
        if default_ttl is not None and not 0 <= default_ttl <= 2**31:
            raise InputError(f"--default-ttl must be a number of seconds, not {default_ttl:g}")
        if access_log_format not in (None, "common", "json"):
            raise InputError(
                f"--access-log-format must be common or json, not {access_log_format!r}"
            )
        if trust not in (None, "members", "origin"):
            raise InputError(f"--trust must be members or origin, not {trust!r}")
        if peer_slowdown is not None and not peer_slowdown >= 0:
            raise InputError(f"--peer-slowdown must be 0 or more, or inf, not {peer_slowdown:g}")
        if (tls_cert is None) != (tls_key is None):
            raise InputError("give both --tls-cert and --tls-key")
        serving = ServingOptions(
            router=router,
            outbound_proxy=None if outbound_proxy is None else _proxy_url(outbound_proxy),
            default_ttl=default_ttl,
            listen=parse_listen(listen, "--listen"),
            advertise=None if advertise is None else parse_listen(advertise, "--advertise"),
            upload_limit=None if upload_limit is None else _bytes_a_second(upload_limit),
            access_log=access_log,
            json_log=access_log_format == "json",
            tls=(tls_cert, tls_key) if tls_cert and tls_key else None,
            trust_mode=TrustMode(trust or TrustMode.MEMBERS),
            peer_slowdown=DEFAULT_SLOWDOWN if peer_slowdown is None else peer_slowdown,
        )
    elif any(option is not None for option in (origin, upstreams, listen, *serving_only)):
        raise InputError(
            "to serve traffic, give both --origin and --listen, or --upstreams and --listen"
        )
    elif broker is None:
        raise InputError("a node needs --broker, unless it serves traffic")
    monitor = None if metrics is None else parse_listen(metrics, "--metrics")
    address = None if broker is None else parse_broker(broker, name, ca_file, cert_file, key_file)
    if scenario is not None:
        setup = load_setup([Source.of(scenario)], FORMS, capacity=capacity, only=name)
    elif capacity is None:
        raise InputError("without --scenario, a node needs --capacity")
    else:  # Downloads differ in size a millionfold, so it is their bytes that cost.
        rules = {} if upstreams is None else {"costs": {"per": "byte"}}
        setup = load_setup(rules, FORMS, capacity=capacity, only=name)
    start_logging(name)
    run_loop(run_node(setup, address, state, monitor, serving))


def _router(
    origin: str | None, upstreams: str | None, host: str | None, ca_file: Path | None
) -> Router:
    if upstreams is not None:
        if host is not None or ca_file is not None:
            raise InputError(
                "--origin-host and --origin-ca-file need --origin; an upstream has the key ca_file"
            )
        return UpstreamsRouter(read_upstreams(Source.of(upstreams)))
    assert origin is not None
    parsed = Origin.parse(origin, host)
    if ca_file is not None and parsed.scheme != "https":
        raise InputError("--origin-ca-file needs an --origin that starts with https://")
    return OriginRouter(Upstream(name="origin", origin=parsed, ca_file=ca_file))


def _proxy_url(text: str) -> str:
    """An error does not repeat the text, which may have a password."""
    scheme, _, rest = text.partition("://")
    parts = urls.split(f"{scheme}://{rest.rpartition('@')[2]}")
    if parts is None or scheme != "http" or parts[1] != "/" or urls.sendable(text) != text:
        raise InputError("--outbound-proxy must look like http://[USER:PASSWORD@]HOST:PORT")
    return text


def _bytes_a_second(text: str) -> int:
    try:
        return numbers.capacity(text.removesuffix("/s"))[0]
    except ValueError:
        raise InputError(
            f"--upload-limit must be bytes a second, such as 10MiB, not {text!r}"
        ) from None
