"""The results that commands print and the Python calls return. docs/results.md defines them."""

import csv
import io
import reprlib
from collections.abc import Callable
from html import escape
from typing import Annotated, Literal, get_args

import msgspec
from msgspec import Meta, Struct

from equicache._model.cells import to_cell
from equicache._model.rules import Protocol

RESULT_VERSION = 1
Ending = Literal["settled", "cycle", "limit", "negotiating"]
StepPhase = Literal["DT", "0", "1", "pact"]
STEP_PHASES: tuple[str, ...] = get_args(StepPhase)  # in their order
Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Interval = tuple[float, float]  # low, high
Changes = list[tuple[float, list[str], list[str]]]  # of one cache: time, added, removed
_FRAME = "width: 100%; height: 45rem; border: 1px solid #ccc; resize: vertical"
_SHOWN = 4  # items of a list or mapping in a `repr`


class _Json(Struct, omit_defaults=True, kw_only=True):
    """The base of every result type. Its JSON leaves out fields that have their default."""

    def to_json(self) -> str:
        """Return this object as JSON text."""
        return msgspec.json.format(msgspec.json.encode(self), indent=2).decode()

    def __repr__(self) -> str:
        """Show the fields that apply, with long lists and mappings cut short."""
        fields = msgspec.structs.asdict(self).items()
        shown = (f"{name}={_brief(value)}" for name, value in fields if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value: object) -> str:
    if isinstance(value, _Json):
        return repr(value)
    if isinstance(value, list) and value and isinstance(value[0], _Json):
        return f"[{len(value):,} of {type(value[0]).__name__}]"
    if isinstance(value, dict) and any(isinstance(item, _Json) for item in value.values()):
        keys = [f"{reprlib.repr(key)}: ..." for key in list(value)[:_SHOWN]]
        more = [f"and {len(value) - _SHOWN:,} more"] if len(value) > _SHOWN else []
        return f"{{{', '.join([*keys, *more])}}}"
    return reprlib.repr(value)


class Wire(_Json, kw_only=True):
    """The MQTT traffic of a run or a live group."""

    messages: Count
    bytes_published: Count
    bytes_delivered: Count


class Ledger(_Json, kw_only=True):
    """What a serving node has paid, and would have paid alone, since its state was created."""

    requests: Count
    cost: float
    cost_alone: float


class Serving(_Json, kw_only=True):
    """Where the requests in a node's ledger were answered, and how full its store is."""

    local_share: float
    peer_share: float
    origin_share: float
    stored_objects: Count
    stored_bytes: Count
    capacity_objects: Count | None = None
    capacity_bytes: Count | None = None
    verified: Count | None = None
    unverified: Count | None = None


class UpstreamTraffic(_Json, kw_only=True):
    """Clients' requests for one upstream since the node started, and the bytes by source."""

    requests: Count
    local: Count
    peer: Count
    origin: Count
    uncached: dict[str, Count]
    hosts_line: str | None = None


class PeerLine(_Json, kw_only=True):
    """What a serving node has measured of the way to one peer. docs/peers.md explains it."""

    condition: str
    round_trip_s: float | None = None
    bytes_per_s: float | None = None
    largest: Count | None = None


class Step(_Json, kw_only=True):
    """One thing that a node did in a negotiation. Applied in order, steps give the placements."""

    phase: StepPhase
    node: str
    # In phase DT
    capacity: Count | None = None
    rate: float | None = None
    turn: Count | None = None  # its place in the order, from 1
    # In the other phases
    round: Count | None = None
    attempt: Count | None = None  # of the pact
    evicted: list[str] | None = None
    inserted: list[str] | None = None
    bytes: Count | None = None  # of the filters or lists that announced them
    saving: float | None = None
    retreat: bool = False  # The only move allowed was one back to a safe placement.
    merged: Count | None = None  # It is the net effect of this many turns.


class VoteCounts(_Json, kw_only=True):
    """What a PSEPHOS user told and heard, and where that left its votes."""

    contacts: Count
    reports_sent: Count
    reports_received: Count
    reshuffles: Count
    highest_votes: dict[str, float]  # at the end


class NodeResult(_Json, kw_only=True):
    """One node's placement and figures. Each game fills in its own fields."""

    pid: int | None = None
    ledger: Ledger | None = None
    serving: Serving | None = None
    traffic: dict[str, UpstreamTraffic] | None = None
    peers: dict[str, PeerLine] | None = None
    placement: list[str] | None = None
    cost: float | None = None
    cost_alone: float | None = None
    placement_equilibrium: list[str] | None = None
    cost_equilibrium: float | None = None
    regret: float | None = None
    dropped: Count | None = None
    distrusted_by: dict[str, str] | None = None
    delay_observed: float | None = None
    pending: Count | None = None
    changes: Changes | None = None
    voting: VoteCounts | None = None
    distribution: dict[str, float] | None = None
    utility: float | None = None
    utility_simulated: float | None = None


class Pact(_Json, kw_only=True):
    """Whether the members agreed on a pact, and after how many attempts."""

    agreed: bool
    attempts: Count


class _Shown(_Json, dict=True):
    """A result with a page. The calls that return one tell it how to draw that."""

    def _show_as(self, page: Callable[[], str]) -> None:
        self.__dict__["page"] = page

    def _repr_html_(self) -> str | None:
        """Return what a notebook shows. The frame keeps the page's style from the notebook's."""
        page = self.__dict__.get("page")
        return page and f'<iframe sandbox srcdoc="{escape(page())}" style="{_FRAME}"></iframe>'


class Result(_Shown, kw_only=True):
    """The outcome of a run, or the state of a live group."""

    version: int
    protocol: Protocol
    settled: bool
    equilibrium: bool | None = None
    ending: Ending | None = None
    epsilon: float | None = None
    pact: Pact | None = None
    rounds: Count | None = None
    moves: list[Count] | None = None
    epoch: Count | None = None
    order: list[str] | None = None
    nodes: dict[str, NodeResult]
    wire: Wire | None = None
    steps: list[Step] | None = None
    # status
    unanswered: list[str] | None = None
    left_out: dict[str, str] | None = None
    stuck: dict[str, str] | None = None
    # graph
    loops: list[list[str]] | None = None
    gain: float | None = None
    gain_bound: float | None = None
    gain_ratio: float | None = None
    anarchy_bound: float | None = None
    anarchy_bounds: dict[str, float] | None = None
    # psephos
    replication: dict[str, dict[str, float]] | None = None
    welfare: float | None = None
    welfare_at_replication: float | None = None
    welfare_best_known: float | None = None
    welfare_over_time: list[tuple[float, float]] | None = None
    welfare_fluid: list[tuple[float, float]] | None = None
    welfare_observed: float | None = None
    delay_observed: float | None = None
    requests: Count | None = None
    pending: Count | None = None
    # d2d
    utility: float | None = None
    pareto: list[dict[str, float]] | None = None


class Verdict(_Json, kw_only=True):
    """Whether a result's claims are true, and which of them could not be fully checked."""

    holds: bool
    problems: list[str]
    bounded: list[str] = []  # figures that could only be checked against bounds
    unchecked: list[str] = []


class Figures(_Json, kw_only=True):
    """How one node, or the whole group, fares under a strategy."""

    requests: float
    cost: float
    cost_per_request: float
    local_share: float
    peer_share: float
    origin_share: float
    origin_byte_share: float | None = None
    moved: int | None = None  # objects prefetched
    served_to_peers: float | None = None
    worse_than_alone: bool | None = None
    worse_than_best_alone: bool | None = None
    placement: list[str] | None = None
    capacity: int | None = None  # of a node
    pending: int | None = None  # psephos
    utility: float | None = None  # d2d
    interval: Interval | None = None  # of `cost_per_request`, over several seeds
    saving_interval: Interval | None = None  # of its saving: paired by seed, or in a sample


class Strategy(Figures, kw_only=True):
    """The whole group's figures under one strategy, with those of each node."""

    mistreated: list[str]
    nodes: dict[str, Figures]
    exact: bool | None = None


class SweepPoint(_Json, kw_only=True):
    """The comparison with each capacity multiplied by `scale`."""

    scale: float
    best_rival: str | None = None
    margin: float | None = None
    strategies: dict[str, Strategy]


class Comparison(_Shown, kw_only=True):
    """What the group and its nodes pay under each strategy."""

    version: int
    warmup: float | None = None
    sample: float | None = None
    margin: float | None = None
    seeds: int | None = None
    moves: list[int] | None = None
    best_rival: str | None = None
    strategies: dict[str, Strategy]
    sweep: list[SweepPoint] | None = None

    def to_csv(self) -> str:
        """Return a row for each capacity, strategy and node."""
        points = self.sweep or [SweepPoint(scale=1, margin=self.margin, strategies=self.strategies)]
        # The first mapping only fixes the order of the columns; `figures` supplies the capacity.
        rows = [
            {"capacity": None, "strategy": name, "node": to_cell(node)}
            | msgspec.structs.asdict(figures)
            | {"placement": None, "interval": None, "saving_interval": None, "scale": point.scale}
            | {"sample": self.sample, "margin": point.margin}
            | _bounds("interval", figures.interval)
            | _bounds("saving", figures.saving_interval)
            for point in points
            for name, strategy in point.strategies.items()
            for node, figures in strategy.nodes.items()
        ]
        columns = [key for key in rows[0] if any(row[key] is not None for row in rows)]
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(columns)
        for cells in ([row[key] for key in columns] for row in rows):
            writer.writerow(str(cell).lower() if isinstance(cell, bool) else cell for cell in cells)
        return out.getvalue()


def _bounds(name: str, interval: Interval | None) -> dict[str, float | None]:
    low, high = interval or (None, None)
    return {f"{name}_low": low, f"{name}_high": high}
