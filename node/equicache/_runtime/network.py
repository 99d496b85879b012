"""A seeded network in virtual time. It carries the same payloads to the same machines as MQTT."""

import heapq
import itertools
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from math import inf

from equicache._protocols.machine import (
    Action,
    Connected,
    Event,
    Machine,
    Receiving,
    Reconnect,
    Tick,
)
from equicache._wire.endpoint import Endpoint, Send
from equicache._wire.outgoing import SMALL_PAYLOAD, Outgoing, Ping
from equicache._wire.topics import OPERATOR

_RECONNECT_S = 0.5
_RECEIVING_S = 0.5
_PING_BYTES = 2
_TICK = Tick()
_Payload = tuple[str, bytes]
_Item = _Payload | Connected | Tick | Callable[[], None]


@dataclass
class Faults:
    """What the network does wrong, at random."""

    loss: float = 0.0  # chance per delivery
    duplication: float = 0.0
    jitter: float = 0.0  # greatest extra delay in seconds; it reorders messages


@dataclass(frozen=True)
class Line:
    """A slow or thin line between one host and the broker, the same in both directions."""

    delay: float = 0.0
    bytes_per_s: float = inf


@dataclass
class _Session:
    """One connection over a Line. Each direction is a queue, free again at the given time."""

    line: Line
    outgoing: Outgoing
    up_free: float = 0.0
    down_free: float = 0.0
    closed: bool = False


@dataclass(eq=False)
class Host:
    """One simulated process: a state machine, and the state of its link."""

    endpoint: Endpoint
    machine: Machine
    perform: Callable[[Action], None] | None = None  # receives whatever is not a message
    up: bool = True
    linked: bool = True  # False cuts the host off without telling it
    line: Line | None = None  # from its next connection on
    connections: int = field(default=0, init=False)
    wake: float = field(default=inf, init=False)  # the time of its next Tick
    session: _Session | None = field(default=None, init=False)


class Network:
    """The broker, and every host's link to it. `delay` is from one host to another."""

    def __init__(self, seed: int = 0, faults: Faults | None = None, delay: float = 1e-4) -> None:
        self.now = 0.0
        self.faults = faults
        self._delay = delay
        self._random = random.Random(seed)
        self._hosts: dict[str, list[Host]] = {}
        self._queue: list[tuple[float, int, list[Host], _Item]] = []
        self._sequence = itertools.count()

    def add(self, host: Host, after: float = 0.0) -> Host:
        lag = self._delay + 2 * (host.line.delay if host.line else 0.0)
        self._at(self.now + after, [host], Connected(lag))
        return host

    def crash(self, host: Host, *, will: bool) -> None:
        if will:
            self.publish(host, None, *host.endpoint.will())
        host.up = False

    def publish(self, host: Host, recipient: str | None, topic: str, payload: bytes) -> None:
        """A payload has reached the broker."""
        if not host.linked:
            return
        if recipient is None:
            hosts = [h for name, named in self._hosts.items() if name != OPERATOR for h in named]
        else:
            hosts = self._hosts.get(recipient, [])
        faults, chance = self.faults, self._random.random
        if faults is None:
            self._at(self.now + self._delay, hosts, (topic, payload))
            return
        for receiver in hosts:
            copies = 0 if chance() < faults.loss else 1
            if chance() < faults.duplication:
                copies += 1
            for _ in range(copies):
                arrival = self.now + self._delay + faults.jitter * chance()
                self._at(arrival, [receiver], (topic, payload))

    def run(self, until: float = inf, done: Callable[[], bool] = lambda: False) -> None:
        queue = self._queue
        while queue and queue[0][0] <= until:
            self.now, _, hosts, item = heapq.heappop(queue)
            for host in hosts:
                if host.up:
                    self._deliver(host, item)
            if done():
                return
        if until < inf:
            self.now = until

    def perform(self, host: Host, actions: list[Action]) -> None:
        """Carry out what a host's machine asks for, and wake it at its deadline."""
        for action in actions:
            if isinstance(action, Send) and host.session is not None:
                host.session.outgoing.add(action)
                self._send_up(host, host.session)
            elif isinstance(action, Send):
                topic, payloads = host.endpoint.encode(action)
                for payload in payloads:
                    self.publish(host, action.recipient, topic, payload)
            elif isinstance(action, Reconnect):
                if host.session is not None:
                    host.session.closed = True
                self.add(host, _RECONNECT_S)
            elif host.perform is not None:
                host.perform(action)
        if (deadline := host.machine.deadline) < host.wake:
            host.wake = max(deadline, self.now)
            self._at(host.wake, [host], _TICK)

    def _deliver(self, host: Host, item: _Item) -> None:
        if isinstance(item, tuple):
            if host.session is None:
                self._arrive(host, item)
            else:
                self._send_down(host, host.session, len(item[1]), partial(self._arrive, host, item))
        elif isinstance(item, Tick):
            if self.now == host.wake:
                host.wake = inf
                self._step(host, item if host.machine.deadline <= self.now else None)
        elif isinstance(item, Connected):
            self._connect(host, item)
        else:
            item()

    def _connect(self, host: Host, event: Connected) -> None:
        if not host.linked:
            self.add(host, _RECONNECT_S)
            return
        namesakes = self._hosts.get(host.endpoint.name, [])
        self._hosts[host.endpoint.name] = [*(h for h in namesakes if h.up and h is not host), host]
        host.connections += 1
        line = host.line
        host.session = _Session(line, Outgoing(host.endpoint, SMALL_PAYLOAD)) if line else None
        self._step(host, event)

    def _arrive(self, host: Host, payload: _Payload) -> None:
        self._step(host, host.endpoint.decode(*payload) if host.linked else None)

    def _step(self, host: Host, event: Event | None) -> None:
        self.perform(host, host.machine.step(event, self.now) if event is not None else [])

    def _send_up(self, host: Host, session: _Session) -> None:
        def confirm(mark: int) -> None:
            session.outgoing.confirm(mark, self.now)
            self._send_up(host, session)

        for item in session.outgoing.take(self.now):
            if isinstance(item, Ping):
                pong = partial(confirm, item.number)
                size = _PING_BYTES
                arrive = partial(self._send_down, host, session, _PING_BYTES, pong)
            else:
                size = len(item.payload)
                arrive = partial(self.publish, host, *item)
            session.up_free = max(session.up_free, self.now) + size / session.line.bytes_per_s
            self._over_line(host, session, session.up_free, arrive)

    def _send_down(
        self, host: Host, session: _Session, size: int, arrive: Callable[[], None]
    ) -> None:
        start = max(session.down_free, self.now)
        session.down_free = start + size / session.line.bytes_per_s
        for count in range(1, 1 + int((session.down_free - start) / _RECEIVING_S)):
            trickle = partial(self._step, host, Receiving() if host.linked else None)
            self._over_line(host, session, start + count * _RECEIVING_S, trickle)
        self._over_line(host, session, session.down_free, arrive)

    def _over_line(
        self, host: Host, session: _Session, sent_at: float, arrive: Callable[[], None]
    ) -> None:
        """What is still on the line at a reconnection is lost."""
        at = sent_at + session.line.delay
        self._at(at, [host], lambda: None if session.closed else arrive())

    def _at(self, time: float, hosts: list[Host], item: _Item) -> None:
        heapq.heappush(self._queue, (time, next(self._sequence), hosts, item))
