"""The options of a node that serves traffic. Importing them does not load the HTTP library."""

from dataclasses import dataclass
from pathlib import Path

from equicache._cache.peers.trust import TrustMode
from equicache._model.hosts import Address
from equicache._serving.routing.router import Router


@dataclass(frozen=True, kw_only=True)
class ServingOptions:
    """What the command line says about serving. docs/serving.md explains each option."""

    router: Router  # It has the origin, or the upstreams.
    outbound_proxy: str | None
    default_ttl: float | None
    listen: Address
    advertise: Address | None
    upload_limit: int | None  # bytes a second
    access_log: Path | None
    json_log: bool
    tls: tuple[Path, Path] | None  # a certificate and its key
    trust_mode: TrustMode
    peer_slowdown: float
