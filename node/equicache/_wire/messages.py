"""Every message body. Each is a msgpack array: its tag, then its fields in order.

A reader skips fields beyond those that it knows. So a message can grow at its end, by a field
whose default stands for a sender of the first release.
"""

from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

from equicache._model.demand import MAX_OBJECT_CHARS, MAX_OBJECTS, MAX_SIZE, MAX_VALUE, Demand
from equicache._model.result import Ending, Step, VoteCounts
from equicache._model.rules import MAX_NAME_BYTES, MAX_NODES, CostUnit, Protocol
from equicache._wire.summaries import U64, Summary

Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_BYTES)]
Names = Annotated[tuple[Name, ...], Meta(max_length=MAX_NODES)]
Object = Annotated[str, Meta(max_length=MAX_OBJECT_CHARS)]
Text = Annotated[str, Meta(max_length=1024)]
Count = Annotated[int, Meta(ge=0, le=2**62)]
Amount = Annotated[float, Meta(ge=0, le=1e300)]
Reasons = Annotated[dict[Name, Text], Meta(max_length=MAX_NODES)]
Digests = Annotated[dict[Name, U64], Meta(max_length=16)]


class Record(Struct, array_like=True):
    """A body, or a part of one. Never change one: simulated receivers share the same object."""


class Part(Record, tag=0):
    """A piece of a body that is too large for one payload."""

    digest: U64
    index: Count
    count: Count
    data: bytes


# Membership


# The kind of message that a member owes, and what it can be accused of.
OwedMessage = Literal["epoch", "opening", "turn", "answer", "contact", "pledge", "share"]
Fault = OwedMessage | Literal["link"]
MAX_AWAITED = 64


class Wait(Record):
    """The message that a member cannot go on without, and who owes it."""

    step: U64  # its place in the epoch: 0 is the Epoch itself, and later messages have more
    debt: OwedMessage
    names: Annotated[tuple[Name, ...], Meta(max_length=MAX_AWAITED)]


class Activity(Record):
    """How the sender's epoch is going."""

    playing: bool  # it is unfinished, and can still finish
    steps: Count  # rises whenever the sender gets further
    wait: Wait | None
    computing: Count  # the seconds for which it may now fall silent
    # The members that it blames for a stall, each with its incarnation and its fault.
    accuses: Annotated[dict[Name, tuple[U64, Fault]], Meta(max_length=MAX_NODES)]


class Beat(Record, tag=1):
    """A node's heartbeat."""

    sequence: Count
    joined: bool
    rules: Digests
    revision: Count  # rises whenever the sender wants a new epoch
    paused: bool  # an injection is under way
    ballot: U64  # of the epoch that the sender plays or last played
    committed: Count  # the number of the last epoch that it finished
    activity: Activity | None = None


class Bye(Record, tag=2):
    """The sender has left. This is its MQTT last will, and is also sent on a clean stop."""


class Taken(Record, tag=3):
    """Tells the process with this incarnation that its name is in use."""

    incarnation: U64


class Seat(Record):
    """One member's place in an epoch."""

    name: Name
    incarnation: U64
    revision: Count


class Epoch(Record, tag=4):
    """Starts a negotiation among the seated members."""

    ballot: U64  # the epoch's id, which every message of its game repeats
    attempt: Count  # rises with each Epoch that this sender announces
    number: Count
    seats: Annotated[tuple[Seat, ...], Meta(min_length=1, max_length=MAX_NODES)]


# One epoch's game


class Opening(Record, tag=5):
    """A member's first message: what decides the order of turns, and its initial placement.

    It joins phases DT and 0 of Laoutaris et al.
    """

    ballot: U64
    capacity: Count
    rate: Amount
    classic: bool  # greedy start, unit sizes and group-wide costs: one round is enough
    watches: Names | None  # None stands for every member
    placement: Summary
    distant: bool | None = None  # its link is slow, so all should ask ahead of their turns


class Move(Record):
    """A change to a member's placement."""

    evicted: Summary
    inserted: Summary
    kept: Summary  # what the sender still holds although `evicted` finds it


class Turn(Record, tag=6):
    """A member's turn in the game, with its move if it makes one."""

    ballot: U64
    index: Count
    digest: U64  # the sum of the sender's fingerprints after the turn
    more: bool  # the limit k cut the move short
    can_add: bool  # add-swap: the sender would add an object
    move: Move | None


class Ask(Record, tag=7):
    """Asks a peer whether it really holds some objects. `confirm.py` has the encoding."""

    ballot: U64
    id: Count
    width: Annotated[int, Meta(ge=1, le=8)]
    high: bytes
    low: bytes


class Answer(Record, tag=8):
    """The reply to an Ask: a bit for each object, and a checksum of those that are held."""

    ballot: U64
    id: Count
    held: bytes
    check: U64


class Need(Record, tag=9):
    """Asks for a lost message again: the one with this index, or with None the Opening."""

    ballot: U64
    index: Count | None


class Meet(Record, tag=10):
    """What a PSEPHOS user tells another at a contact."""

    ballot: U64
    index: Count
    shuffles: Count  # changes whenever the cache does
    cache: Summary
    reports: dict[Object, Amount]


# The pact. Its messages, Turns among them, are numbered on from PACT_INDEX.

PACT_INDEX = 2**40


class Pledge(Record, tag=17):
    """The sender's placement at the equilibrium, and its public key for this epoch's masks."""

    ballot: U64
    index: Count
    placement: Summary
    key: Annotated[bytes, Meta(min_length=32, max_length=32)]


class Share(Record, tag=18):
    """Masked numbers, or a part of their sum."""

    ballot: U64
    index: Count
    data: bytes


class Vote(Record, tag=19):
    """Whether the sender accepts the proposed pact."""

    ballot: U64
    index: Count
    accepts: bool


# Serving

MAX_STREAMS = 4096
MAX_MARKS = 16_384
MAX_FETCHING = 256
MAX_UPSTREAMS = 256
# A text mark that ends in this is a whole URL, and no prefix. Only the node knows its name for it.
WHOLE_URL = " "
# Streams of invalidations, each with the number of the last one that has been applied.
Positions = Annotated[list[tuple[Count, Count]], Meta(max_length=MAX_STREAMS)]


def weight(mark: int | str) -> int:
    """Return how much a fingerprint or a prefix counts towards the limit MAX_MARKS."""
    return 1 + len(mark.encode()) // 8 if isinstance(mark, str) else 1


class Secure(Record):
    """Where a node speaks HTTPS, and the SHA-256 of its certificate."""

    address: Text
    certificate: Annotated[bytes, Meta(min_length=32, max_length=32)]


class StoreSummary(Record, tag=11):
    """What a serving node has on disk, and how to fetch it."""

    version: Count
    address: Text
    key: Annotated[bytes, Meta(max_length=64)]
    stored: Summary
    secure: Secure | None = None  # `address` is then empty, so that no legacy node asks.


class SummaryDelta(Record, tag=12):
    """The change from the sender's previous version; without a change, the version stays."""

    version: Count
    added: Summary
    removed: Summary
    purges: Count  # the sender's count of invalidations, as in its Purges
    applied: Positions | None = None  # its positions: those that have changed, or all of them
    position_sum: U64 = 0  # of all its positions, so that a receiver notices a lost change
    horizon: Count = 0  # it has forgotten the streams up to this one
    fetching: Annotated[bytes, Meta(max_length=8 * MAX_FETCHING)] = b""  # from the origin, now


class Purge(Record, tag=13):
    """The sender's latest invalidations; the last has the number `sequence`."""

    sequence: Count
    keys: bytes
    position: tuple[Count, Count] | None = None  # of the last, in the sender's stream


class Resync(Record, tag=14):
    """Asks for a StoreSummary, and for the invalidations after `purges`."""

    purges: Count


class Run(Record):
    """Consecutive invalidations of one stream; the last has the number `sequence`."""

    stream: Count
    sequence: Count
    marks: Annotated[list[U64 | Object], Meta(max_length=MAX_MARKS)]  # fingerprints and prefixes
    by_operator: bool  # It is a purge, and not the effect of requests.


class SyncRequest(Record, tag=15):
    """Asks for the invalidations after these positions."""

    positions: Positions
    announce_all: bool  # also asks for all of the recipient's positions, in its next SummaryDelta


class SyncReply(Record, tag=16):
    """All that the sender still has of the invalidations that were asked for."""

    runs: Annotated[list[Run], Meta(max_length=MAX_STREAMS)]


# Operator


class Rows(Record):
    """A demand table: little-endian arrays with one value per name."""

    names: Annotated[list[Object], Meta(max_length=MAX_OBJECTS)]
    rate: bytes
    size: bytes | None
    weight: bytes | None
    costs: bytes | None

    def __post_init__(self) -> None:
        demand = self.demand()
        if len(set(self.names)) != len(self.names):
            raise ValueError("an object is listed twice")
        costs = None if demand.costs is None else demand.costs[~np.isnan(demand.costs)]
        for values in (demand.rate, demand.weight, costs):
            if values is not None and not np.all((values >= 0) & (values <= MAX_VALUE)):
                raise ValueError("a value is negative, too large or not a number")
        if demand.size is not None and np.any((demand.size < -1) | (demand.size > MAX_SIZE)):
            raise ValueError("a size is out of range")

    @classmethod
    def of(cls, demand: Demand) -> "Rows":
        size, weight, costs = (
            None if values is None else values.astype(kind).tobytes()
            for values, kind in (
                (demand.size, "<i8"),
                (demand.weight, "<f8"),
                (demand.costs, "<f8"),
            )
        )
        return cls(list(demand.names), demand.rate.astype("<f8").tobytes(), size, weight, costs)

    def demand(self) -> Demand:
        n = len(self.names)
        return Demand(
            self.names,
            np.frombuffer(self.rate, "<f8").reshape(n),
            None if self.size is None else np.frombuffer(self.size, "<i8").reshape(n),
            None if self.weight is None else np.frombuffer(self.weight, "<f8").reshape(n),
            None if self.costs is None else np.frombuffer(self.costs, "<f8").reshape(3, n),
        )


class Inject(Record, tag=20):
    """Demand from the operator, for one node. It is applied once for each `batch`."""

    batch: U64
    replace: bool
    rows: Rows


class Ack(Record, tag=21):
    """Confirms that an Inject or an Order is applied and saved, or says why it is refused."""

    batch: U64
    refusal: Text | None


class Pause(Record, tag=22):
    """Keeps an epoch from starting until all of a batch has arrived."""

    batch: U64
    paused: bool


class Query(Record, tag=23):
    """Asks for a Report; with `full`, for one that has the outcome."""

    nonce: U64
    full: bool


class Order(Record, tag=25):
    """The operator's purge, which is a stream of its own. The Ack's batch is that stream."""

    run: Run


class Certificate(Record):
    """A node's cost after an epoch, and how much a change of placement could still save it."""

    cost: Amount
    cost_alone: Amount
    regret: Amount
    gain: Amount
    sized: bool


class PsephosRun(Record):
    """A PSEPHOS run, as one user saw it."""

    duration: Amount
    changes: list[tuple[Amount, list[Object], list[Object]]]  # (time, added, removed)
    requests: Count  # in the second half, as are the two sums
    delay: Amount
    utility: Annotated[float, Meta(ge=-1e300, le=1e300)]
    pending: Count | None = None  # those of the requests that were never served


class PactOutcome(Record):
    """How the pact went, and what the sender falls back on if the game has settled."""

    agreed: bool
    attempts: Count
    placement: list[Object] | None
    cost: Amount | None


class Outcome(Record):
    """What an epoch gave one node."""

    placement: list[Object]
    ending: Ending
    order: Names = ()  # sent only by its first member
    moves: tuple[Count, ...] = ()  # objects inserted in each round that had a move; likewise
    certificate: Certificate | None = None
    journey: PsephosRun | None = None
    accord: PactOutcome | None = None


class Ledger(Record):
    """What a serving node's requests have cost, and would have cost without peers."""

    requests: Count
    cost: Amount
    cost_alone: Amount


class UpstreamTraffic(Record):
    """Clients' requests for one upstream of a serving node."""

    requests: Count
    sent: tuple[Count, Count, Count]  # bytes: local, peer, origin
    uncached: Annotated[dict[Name, Count], Meta(max_length=64)]  # requests, by reason
    hosts_line: Object | None  # for the upstreams file, if it lacks a host that was needed


class PeerLine(Record):
    """What a serving node has measured of the way to one peer."""

    condition: Name
    round_trip_s: Amount | None
    bytes_per_s: Amount | None
    largest: Count | None  # the most bytes that it takes from that peer, if there is a limit


class Usage(Record):
    """Where a serving node's requests were answered, and how full it is."""

    sources: tuple[Count, Count, Count]  # local, peer, origin
    objects: Count
    size: Count
    capacity: Count
    in_bytes: bool
    # Under `--trust origin`: the bodies from peers that it verified, and those that a peer
    # listed but the origin had to send.
    checks: tuple[Count, Count] | None = None
    traffic: Annotated[dict[Name, UpstreamTraffic], Meta(max_length=MAX_UPSTREAMS)] | None = None
    by_url: bool = False  # It has `--upstreams`, so a purge must name its objects by URL.
    lines: Annotated[dict[Name, PeerLine], Meta(max_length=MAX_NODES)] | None = None  # by peer


class Terms(Record):
    """The rules that a reader of the group's figures needs."""

    seed: Count
    costs: tuple[Amount, Amount, Amount]  # local, remote, origin
    per: CostUnit


class Report(Record, tag=24):
    """A node's state, for the operator."""

    nonce: U64
    pid: Count
    kind: Name
    protocol: Protocol
    rules: U64
    members: Names  # whom the sender believes live, and not left out
    ballot: U64
    progress: Count
    committed: U64  # a ballot
    epoch: Count
    current: bool  # the commit covers these members and all acknowledged demand
    traffic: tuple[Count, Count, Count, Count]  # messages, published, delivered, dropped
    distrusts: Reasons
    outcome: Outcome | None
    stuck: Reasons | None = None  # who holds the epoch up, if it is stuck
    left_out: Reasons | None = None
    ledger: Ledger | None = None  # of a serving node
    usage: Usage | None = None  # likewise
    terms: Terms | None = None  # in a long-lived node's full report


class Transcript(Record):
    """A node's own steps in an epoch."""

    steps: list[Step]
    cut: tuple[Name, Count] | None  # the phase and round of the first turn that `steps` lacks
    totals: dict[Name, tuple[Count, Count]]  # by phase: all its turns, and their bytes
    voting: VoteCounts | None


class ExplainedReport(Report, tag=26):
    """A full Report under `run --explain`. It has a tag of its own, so that no other grows."""

    transcript: Transcript | None = None


PactBody = Pledge | Share | Vote | Turn
GameBody = Opening | Ask | Answer | Need | Meet | PactBody
ServingBody = StoreSummary | SummaryDelta | Purge | Resync | SyncRequest | SyncReply
Body = (
    Part
    | Beat
    | Bye
    | Taken
    | Epoch
    | GameBody
    | ServingBody
    | Inject
    | Ack
    | Pause
    | Query
    | Order
    | Report
    | ExplainedReport
)
