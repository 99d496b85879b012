"""What the members of a group must agree on, and what each decides for itself."""

import zlib
from collections.abc import Iterable
from typing import Literal

import msgspec
from msgspec import Struct
from msgspec.structs import asdict

Protocol = Literal["tsls", "graph", "psephos", "d2d"]
Codec = Literal["bloom", "pybloom", "exact"]
CostUnit = Literal["request", "byte"]
Cooperation = Literal["full", "partial", "none"]
Merit = Literal["capacity", "rate", "hybrid"]

MAX_NODES = 4096
MAX_NAME_BYTES = 128
MAX_SEED = 2**32 - 1
ANY_OBJECT = "*"


class Costs(Struct, frozen=True):
    """What a local hit, a fetch from a peer and a fetch from the origin cost."""

    local: float = 0.0
    remote: float = 1.0
    origin: float = 10.0
    per: CostUnit = "request"


class SummaryRules(Struct, frozen=True):
    """How a node encodes the list of objects that it holds: the `[summary]` table."""

    codec: Codec = "bloom"
    false_positive_rate: float = 0.01


class TslsRules(Struct, frozen=True):
    """The rules of the replication game (two-step local search): the `[tsls]` table."""

    k: int | None = None
    turns: Merit | tuple[str, ...] = "hybrid"  # or the nodes, in their order
    pact: bool = False


class GraphRules(Struct, frozen=True):
    """The topology, servers and routing of the graph game: the `[graph]` table."""

    vertices: tuple[str, ...] = ()
    links: tuple[tuple[str, str, float], ...] = ()  # (asker, asked, cost), one per direction
    servers: tuple[tuple[str, str], ...] = ()  # (object or ANY_OBJECT, vertex)
    paths: tuple[tuple[str, tuple[str, ...]], ...] = ()  # (object, vertices from the requester)
    routing: Literal["shortest", "tree"] = "shortest"
    method: Literal["best-response", "add-swap"] = "best-response"


class PsephosRules(Struct, frozen=True):
    """How mobile users meet and vote: the `[psephos]` table."""

    duration: float = 2000.0
    alpha: float = 0.01
    beta: float = 0.03
    slotted: bool = False
    votes: Literal["published", "smooth"] = "published"
    classes: tuple[tuple[str, ...], ...] = ()  # the members of each class
    rates: tuple[tuple[float, ...], ...] = ()  # given, or measured from the trace
    trace: tuple[tuple[float, int, int], ...] | None = None  # (time, member, member)


class D2dRules(Struct, frozen=True):
    """The rules of device-to-device caching among interest groups: the `[d2d]` table."""

    range: float = 5.0
    cooperation: Cooperation = "full"
    slots: int | None = None


class Rules(Struct, frozen=True):
    """Everything that the members of a group must agree on."""

    protocol: Protocol = "tsls"
    group: str = "default"
    seed: int = 0
    costs: Costs = Costs()
    summary: SummaryRules = SummaryRules()
    tsls: TslsRules = TslsRules()
    graph: GraphRules = GraphRules()
    psephos: PsephosRules = PsephosRules()
    d2d: D2dRules = D2dRules()

    def digests(self, own_sections: Iterable[str]) -> dict[str, int]:
        """Return a checksum per section in force, so that a mismatch can be named."""
        sections = ["protocol", "seed", "summary", *own_sections]
        values = {name: getattr(self, name) for name in sections}
        # Legacy nodes lack these keys. Each is left out while it has its default, so that the
        # checksums match theirs.
        for name, key, default in (("costs", "per", "request"), ("tsls", "pact", False)):
            if name in values and getattr(values[name], key) == default:
                values[name] = {k: v for k, v in asdict(values[name]).items() if k != key}
        return {name: zlib.crc32(msgspec.msgpack.encode(value)) for name, value in values.items()}


class Utility(Struct, frozen=True):
    """What a request is worth to a mobile user, as a function of its delay."""

    shape: Literal["linear", "exponential", "deadline"] = "linear"
    parameter: float = 0.0


class Entry(Struct, frozen=True):
    """One node's own settings. `kind` names the `[[nodes]]` table that it came from."""

    name: str
    kind: str
    capacity: int
    in_bytes: bool = False
    permanent: tuple[str, ...] = ()
    blacklist: tuple[str, ...] = ()
    access_rate: float = 1.0
    utility: Utility = Utility()
    density: float = 0.0
    weight: float | None = None
    unselfish: bool = False


def name_problem(name: str) -> str | None:
    """Say why `name` cannot be one level of an MQTT topic, if it cannot."""
    if not name:
        return "is empty"
    for mark in "/+#":
        if mark in name:
            return f"contains {mark!r}, which MQTT reserves"
    if not name.isprintable():
        return "contains a character that is not printable"
    if len(name.encode()) > MAX_NAME_BYTES:
        return f"is longer than {MAX_NAME_BYTES} bytes"
    return None
