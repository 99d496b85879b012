"""Turns bodies into payloads and back: framing, splitting, checking and counting."""

import secrets
import struct
import time
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import msgspec
import xxhash

from equicache._model.errors import InputError
from equicache._wire import messages as m
from equicache._wire import topics
from equicache._wire.summaries import U64
from equicache._wire.topics import OPERATOR, Channel

WIRE_VERSION = 1
INCARNATION_SHIFT = 16  # Above these bits, an incarnation counts milliseconds.
DEFAULT_MAX_PAYLOAD = 60_000
MIN_MAX_PAYLOAD = 512
MAX_PAYLOAD = 2**20
MAX_BODY = 2**28
MAX_PENDING_BYTES = 2 * MAX_BODY
_MAX_PENDING_BODIES = 4096
_OVERHEAD = 64  # the frame and a Part's fields
_PART_COST = 256  # charged per piece kept, so that tiny pieces cannot pile up either

# The bodies that may travel on each kind of topic.
_ALLOWED: dict[Channel, frozenset[type]] = {
    Channel.ALL: frozenset(
        {m.Beat, m.Bye, m.Taken, m.Epoch, m.Opening, m.Turn}
        | {m.StoreSummary, m.SummaryDelta, m.Purge}
        | {m.Pledge, m.Share, m.Vote}
    ),
    Channel.TO: frozenset(
        {m.Epoch, m.Opening, m.Turn, m.Ask, m.Answer, m.Need, m.Meet}
        | {m.StoreSummary, m.Purge, m.Resync, m.SyncRequest, m.SyncReply}
        | {m.Pledge, m.Share, m.Vote}
    ),
    Channel.REPORT: frozenset({m.Ack, m.Report, m.ExplainedReport}),
    Channel.CONTROL: frozenset({m.Epoch, m.Pause, m.Query}),
    Channel.DEMAND: frozenset({m.Epoch, m.Inject, m.Query, m.Order}),
}


class Foreign(NamedTuple):
    """A valid frame of a wire version that this release does not speak."""

    version: int


class Arriving(NamedTuple):
    """One more piece of a body has come, but not yet the last."""

    size: int  # of the whole, roughly


class Incoming(NamedTuple):
    """A message that has arrived, and the process that sent it."""

    sender: str
    incarnation: int
    body: m.Body | Foreign | Arriving


class Send(NamedTuple):
    """A message to publish."""

    recipient: str | None  # None is every node
    body: m.Body


@dataclass
class Traffic:
    """Payloads and their bytes. What nodes report is counted by the operator that receives it."""

    messages: int = 0
    published: int = 0
    delivered: int = 0
    dropped: int = 0


_encode = msgspec.msgpack.Encoder().encode
_decode_frame = msgspec.msgpack.Decoder(tuple[U64, U64, U64, bytes]).decode
_decode_body = msgspec.msgpack.Decoder(m.Body).decode
_MALFORMED = (msgspec.DecodeError, ValueError, RecursionError)


def new_incarnation() -> int:
    """A later process gets a greater number; the random part tells simultaneous ones apart."""
    now_ms = time.time_ns() // 1_000_000
    return (now_ms << INCARNATION_SHIFT) | secrets.randbits(INCARNATION_SHIFT)


def frame(incarnation: int, body: bytes, version: int = WIRE_VERSION) -> bytes:
    return _encode((version, incarnation, _checksum(version, incarnation, body), body))


def _checksum(version: int, incarnation: int, body: bytes) -> int:
    return xxhash.xxh32_intdigest(struct.pack("<QQ", version, incarnation) + body)


def split(body: m.Body, max_payload: int) -> list[m.Body]:
    """Return the body itself if it fits in one payload, and otherwise its Parts."""
    parts = _parts(_encode(body), max_payload)
    return [*parts] if parts else [body]


def _parts(data: bytes, max_payload: int) -> list[m.Part]:
    """Cut an encoded body into Parts, or return none if it fits in one payload."""
    if len(data) > MAX_BODY:
        raise InputError(
            f"a message of {len(data):,} bytes passes the limit of {MAX_BODY:,}: "
            "use fewer objects per node, or inject in several parts"
        )
    piece = max_payload - _OVERHEAD
    if len(data) <= piece:
        return []
    digest = xxhash.xxh3_64_intdigest(data)
    starts = range(0, len(data), piece)
    return [
        m.Part(digest, index, len(starts), data[start : start + piece])
        for index, start in enumerate(starts)
    ]


@lru_cache(maxsize=1)  # The simulated network hands one payload to many nodes in a row.
def _unframe(topic: str, payload: bytes) -> tuple[Channel, Incoming] | None:
    parsed = topics.parse(topic)
    if parsed is None or len(payload) > MAX_PAYLOAD:
        return None
    channel, sender = parsed
    try:
        version, incarnation, checksum, data = _decode_frame(payload)
        if checksum != _checksum(version, incarnation, data):
            return None
        body = _decode_body(data) if version == WIRE_VERSION else Foreign(version)
    except _MALFORMED:
        return None
    return channel, Incoming(sender, incarnation, body)


class Endpoint:
    """One process's end of the wire."""

    max_pending_bytes = MAX_PENDING_BYTES  # of bodies that still lack a piece

    def __init__(
        self, group: str, name: str, incarnation: int, max_payload: int = DEFAULT_MAX_PAYLOAD
    ) -> None:
        self.group, self.name, self.incarnation = group, name, incarnation
        self.subscriptions = topics.subscriptions(group, name)
        self.traffic = Traffic()
        self.max_payload = max_payload
        self._pending: dict[tuple[str, int, int, int], dict[int, bytes]] = {}
        self._pending_bytes = 0

    def will(self) -> tuple[str, bytes]:
        """Return the topic and payload of the MQTT last will."""
        topic = topics.topic_for(self.group, self.name, None)
        return topic, frame(self.incarnation, _encode(m.Bye()))

    def encode(self, send: Send) -> tuple[str, list[bytes]]:
        data = _encode(send.body)
        parts = [] if isinstance(send.body, m.Part) else _parts(data, self.max_payload)
        pieces = [_encode(part) for part in parts] if parts else [data]
        payloads = [frame(self.incarnation, piece) for piece in pieces]
        if send.recipient != OPERATOR:
            self.traffic.messages += len(payloads)
            self.traffic.published += sum(map(len, payloads))
        return topics.topic_for(self.group, self.name, send.recipient), payloads

    def decode(self, topic: str, payload: bytes) -> Incoming | None:
        """Return a message, or `Arriving` for a piece of one. Count anything else as dropped."""
        traffic = self.traffic
        traffic.delivered += len(payload)
        if self.name == OPERATOR:
            traffic.messages += 1
            traffic.published += len(payload)
        unframed = _unframe(topic, payload)
        if unframed is not None:
            channel, message = unframed
            if isinstance(message.body, m.Part):
                try:
                    whole = self._assemble(self._source(topic, message), message, message.body)
                    if whole is None:
                        size = message.body.count * len(message.body.data)
                        return message._replace(body=Arriving(size))
                    message = message._replace(body=_decode_body(whole))
                except _MALFORMED:
                    pass  # The body is still a Part, which no channel allows, so it is dropped.
            if type(message.body) in _ALLOWED[channel] or isinstance(message.body, Foreign):
                return message
        traffic.dropped += 1
        return None

    def _source(self, topic: str, message: Incoming) -> str:
        """Pieces from one source make up a body. A repeat may come on another topic."""
        return message.sender

    def _assemble(self, source: str, message: Incoming, part: m.Part) -> bytes | None:
        """Keep pieces by the digest of their whole, so that a resend fills the gaps."""
        if not part.index < part.count <= MAX_BODY // (MIN_MAX_PAYLOAD - _OVERHEAD):
            raise ValueError("a piece is out of range")
        key = (source, message.incarnation, part.digest, part.count)
        pieces = self._pending.setdefault(key, {})
        if part.index not in pieces:
            pieces[part.index] = part.data
            self._pending_bytes += len(part.data) + _PART_COST
        if len(pieces) < part.count:
            while (
                self._pending_bytes > self.max_pending_bytes
                or len(self._pending) > _MAX_PENDING_BODIES
            ):
                self._forget(next(iter(self._pending)))
                self.traffic.dropped += 1
            return None
        self._forget(key)
        whole = b"".join(pieces[index] for index in range(part.count))
        if len(whole) > MAX_BODY or xxhash.xxh3_64_intdigest(whole) != part.digest:
            raise ValueError("the pieces do not add up")
        return whole

    def _forget(self, key: tuple[str, int, int, int]) -> None:
        pieces = self._pending.pop(key)
        self._pending_bytes -= sum(map(len, pieces.values())) + _PART_COST * len(pieces)
