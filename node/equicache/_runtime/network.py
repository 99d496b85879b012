"""A seeded network in virtual time. It carries the same payloads to the same machines as MQTT."""

import heapq
import itertools
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf

from equicache._protocols.machine import Action, Connected, Event, Machine, Reconnect, Tick
from equicache._wire.endpoint import Endpoint, Send
from equicache._wire.topics import OPERATOR

_RECONNECT_S = 0.5
_TICK = Tick()
_Item = tuple[str, bytes] | Connected | Tick


@dataclass
class Faults:
    loss: float = 0.0  # chance per delivery
    duplication: float = 0.0
    jitter: float = 0.0  # greatest extra delay in seconds; it reorders messages


@dataclass(eq=False)
class Host:
    endpoint: Endpoint
    machine: Machine
    perform: Callable[[Action], None] | None = None  # receives whatever is not a message
    up: bool = True
    linked: bool = True  # False cuts the host off without telling it
    wake: float = field(default=inf, init=False)


class Network:
    def __init__(self, seed: int = 0, faults: Faults | None = None, delay: float = 1e-4) -> None:
        self.now = 0.0
        self.faults = faults
        self._delay = delay
        self._random = random.Random(seed)
        self._hosts: dict[str, list[Host]] = {}
        self._queue: list[tuple[float, int, list[Host], _Item]] = []
        self._sequence = itertools.count()

    def add(self, host: Host, after: float = 0.0) -> Host:
        self._at(self.now + after, [host], Connected())
        return host

    def crash(self, host: Host, *, will: bool) -> None:
        if will:
            self.publish(host, None, *host.endpoint.will())
        host.up = False

    def publish(self, host: Host, recipient: str | None, topic: str, payload: bytes) -> None:
        if not host.linked:
            return
        if recipient is None:
            hosts = [h for name, same in self._hosts.items() if name != OPERATOR for h in same]
        else:
            hosts = self._hosts.get(recipient, [])
        faults, chance = self.faults, self._random.random
        if faults is None:
            self._at(self.now + self._delay, hosts, (topic, payload))
            return
        for receiver in hosts:
            for _ in range((chance() >= faults.loss) + (chance() < faults.duplication)):
                self._at(
                    self.now + self._delay + faults.jitter * chance(), [receiver], (topic, payload)
                )

    def run(self, until: float = inf, done: Callable[[], bool] = lambda: False) -> None:
        queue = self._queue
        while queue and queue[0][0] <= until:
            self.now, _, hosts, item = heapq.heappop(queue)
            for host in hosts:
                if host.up:
                    self._deliver(host, item)
            if done():
                return
        self.now = until if until < inf else self.now

    def _deliver(self, host: Host, item: _Item) -> None:
        event: Event | None
        if isinstance(item, Tick):
            if self.now != host.wake:
                return
            host.wake = inf
            event = item if host.machine.deadline <= self.now else None
        elif isinstance(item, Connected):
            if not host.linked:
                self.add(host, _RECONNECT_S)
                return
            same = self._hosts.get(host.endpoint.name, [])
            self._hosts[host.endpoint.name] = [*(h for h in same if h.up and h is not host), host]
            event = item
        else:
            event = host.endpoint.decode(*item) if host.linked else None
        for action in host.machine.step(event, self.now) if event else ():
            if isinstance(action, Send):
                topic, payloads = host.endpoint.encode(action)
                for payload in payloads:
                    self.publish(host, action.recipient, topic, payload)
            elif isinstance(action, Reconnect):
                self.add(host, _RECONNECT_S)
            elif host.perform is not None:
                host.perform(action)
        if (deadline := host.machine.deadline) < host.wake:
            host.wake = max(deadline, self.now)
            self._at(host.wake, [host], _TICK)

    def _at(self, time: float, hosts: list[Host], item: _Item) -> None:
        heapq.heappush(self._queue, (time, next(self._sequence), hosts, item))
