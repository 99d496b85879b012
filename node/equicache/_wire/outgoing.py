"""What a process has yet to send to its broker, and in which order.

A heartbeat cannot overtake bytes that are already in the socket. So the rest of a large message
waits here, where heartbeats go first, until the broker has confirmed what was sent before.
"""

from collections import deque
from typing import NamedTuple

from equicache._wire.endpoint import Endpoint, Send
from equicache._wire.messages import Beat
from equicache._wire.window import Window

# A long-lived node's payloads, and its first window. At 32 kbit/s both pass between heartbeats.
SMALL_PAYLOAD = 8192
LARGE_WINDOW = 2**20  # for a process without heartbeats
MAX_WAITING_BYTES = 2**30
# Messages of several payloads that may wait for one topic. Any more are most likely answers to a
# request that was repeated while the first answer waited.
MAX_SPLIT_PER_TOPIC = 4


class Publish(NamedTuple):
    """One payload to hand to the broker."""

    recipient: str | None
    topic: str
    payload: bytes


class Ping(NamedTuple):
    """Ping the broker, and call `confirm` with this number when it replies."""

    number: int


class _Message(NamedTuple):
    """A queued message. Its first payload identifies it, so that a repeat can be recognised."""

    topic: str
    first: bytes
    unsent: deque[bytes]
    split: bool  # It has several payloads.


class Outgoing:
    """One connection's queue. Each topic keeps its order, and the topics take turns."""

    def __init__(self, endpoint: Endpoint, least_window: int) -> None:
        self._endpoint, self._window = endpoint, Window(least_window)
        self._beats: list[Publish] = []
        self._queues: dict[str | None, deque[_Message]] = {}  # by recipient
        self._waiting: set[tuple[str | None, bytes]] = set()
        self._waiting_bytes = self._pings = 0

    def __bool__(self) -> bool:
        return bool(self._queues or self._beats)

    def add(self, send: Send) -> None:
        """Queue a message. A duplicate is dropped, and so is overflow: receivers ask again."""
        recipient = send.recipient
        topic, payloads = self._endpoint.encode(send)
        if isinstance(send.body, Beat):
            self._beats += (Publish(recipient, topic, payload) for payload in payloads)
            return
        first = payloads[0]
        split = len(payloads) > 1
        repeat = (recipient, first) in self._waiting or (None, first) in self._waiting
        queue = self._queues.get(recipient, ())
        full = split and sum(message.split for message in queue) >= MAX_SPLIT_PER_TOPIC
        if not repeat and not full and self._waiting_bytes < MAX_WAITING_BYTES:
            message = _Message(topic, first, deque(payloads), split)
            self._queues.setdefault(recipient, deque()).append(message)
            self._waiting.add((recipient, first))
            self._waiting_bytes += sum(map(len, payloads))

    def confirm(self, mark: int, now: float) -> None:
        self._window.confirm(mark, now)

    def take(self, now: float) -> list[Publish | Ping]:
        """Return what may go out now."""
        window = self._window
        ready: list[Publish | Ping] = [*self._beats]
        self._beats.clear()
        while self._queues and window.open:
            publish = self._next()
            ready.append(publish)
            window.sent(len(publish.payload))
            if 2 * window.unmarked >= window.least:
                self._pings += 1
                window.mark(self._pings, now)
                ready.append(Ping(self._pings))
        return ready

    def _next(self) -> Publish:
        """Take one payload from the first queue, and move that queue to the back."""
        recipient = next(iter(self._queues))
        queue = self._queues.pop(recipient)
        message = queue[0]
        payload = message.unsent.popleft()
        self._waiting_bytes -= len(payload)
        if not message.unsent:
            self._waiting.remove((recipient, queue.popleft().first))
        if queue:
            self._queues[recipient] = queue
        return Publish(recipient, message.topic, payload)
