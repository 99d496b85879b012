"""Drives one machine over MQTT: events and the time go in, and what it sends goes out."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from functools import partial
from math import inf

from equicache._protocols.machine import (
    Action,
    Connected,
    Event,
    Machine,
    Note,
    Receiving,
    Reconnect,
    Tick,
)
from equicache._runtime.address import Broker
from equicache._runtime.connection import Connection, connect
from equicache._wire.endpoint import MIN_MAX_PAYLOAD, Endpoint, Send
from equicache._wire.outgoing import LARGE_WINDOW, SMALL_PAYLOAD, Outgoing, Ping

log = logging.getLogger("equicache")

CONNECT_TIMEOUT_S = 3.0  # for a long-lived node, which tries again
_ONE_OFF_CONNECT_TIMEOUT_S = 3 * CONNECT_TIMEOUT_S  # for a command, or a node of `run`
RECONNECT_S = 0.5
_RECEIVING_S = 0.25  # the least time between two `Receiving` events


class Link:
    """Connects a state machine to the broker and to a timer. It has one connection at a time."""

    def __init__(
        self,
        broker: Broker,
        endpoint: Endpoint,
        machine: Machine,
        perform: Callable[[list[Action]], list[Action]] = lambda actions: actions,
        *,
        long_lived: bool = False,
        lag: float | None = None,
    ) -> None:
        """`perform` sees each step's actions first, and returns those that are left to do.

        `lag` is the round trip to the broker, if it was measured at a quieter moment than this.
        """
        self._broker, self._endpoint = broker, endpoint
        self._machine, self._perform = machine, perform
        self._long_lived, self._lag = long_lived, lag
        self._connection: Connection | None = None
        self._outgoing = Outgoing(endpoint, LARGE_WINDOW)
        self._flushed = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = inf
        self._receiving_at = -inf
        self._recent: deque[int] = deque(maxlen=256)  # hashes of large payloads
        self.echoed = False  # whether the latest connection has returned a message of our own
        self.largest = 0  # the size of the largest payload sent on the latest connection
        self.resent = asyncio.Event()  # set when a large payload is sent a second time

    @property
    def connected(self) -> bool:
        return self._connection is not None

    async def run(self) -> None:
        """Run until cancelled; raise BrokerError if the broker cannot be reached or goes away."""
        endpoint, long_lived = self._endpoint, self._long_lived
        will = endpoint.will() if long_lived else None
        timeout = CONNECT_TIMEOUT_S if long_lived else _ONE_OFF_CONNECT_TIMEOUT_S
        self._outgoing = Outgoing(endpoint, SMALL_PAYLOAD if long_lived else LARGE_WINDOW)
        self.largest = 0
        self.echoed = False
        async with connect(self._broker, endpoint.subscriptions, timeout, will) as connection:
            self._connection = connection
            connection.receiver = self
            try:
                self._step(Connected(connection.lag if self._lag is None else self._lag))
                await connection.lost()
            except asyncio.CancelledError:
                if will:  # The broker discards the will on a clean disconnect, so send it here.
                    connection.send(*will)
                raise
            finally:
                self._connection = connection.receiver = None
                self._timer_at = inf
                self._flushed.set()
                if self._timer is not None:
                    self._timer.cancel()

    async def flush(self) -> None:
        while self._outgoing and self.connected:
            self._flushed.clear()
            await self._flushed.wait()

    def wake(self) -> None:
        """Look at the machine's deadline again, after something outside has changed it."""
        deadline = self._machine.deadline
        if self.connected and deadline < self._timer_at:
            if self._timer is not None:
                self._timer.cancel()
            loop = asyncio.get_running_loop()
            self._timer_at = deadline
            self._timer = loop.call_later(max(0.001, deadline - loop.time()), self._on_timer)

    def arrived(self, topic: str, payload: bytes) -> None:
        if incoming := self._endpoint.decode(topic, payload):
            if self._long_lived and not self.echoed and incoming.sender == self._endpoint.name:
                self.echoed = True
                log.info("connected to %r", self._broker)
            self._step(incoming)

    def receiving(self) -> None:
        now = asyncio.get_running_loop().time()
        if now - self._receiving_at >= _RECEIVING_S:
            self._receiving_at = now
            self._step(Receiving())

    def _on_timer(self) -> None:
        self._timer_at = inf
        assert self._connection is not None
        self._connection.guarded(partial(self._step, Tick()))

    def _step(self, event: Event) -> None:
        actions = self._machine.step(event, asyncio.get_running_loop().time())
        for action in self._perform(actions):
            if isinstance(action, Send):
                self._outgoing.add(action)
            elif isinstance(action, Note):
                log.log(action.level, "%s", action.text)
            elif isinstance(action, Reconnect):
                raise ConnectionError(action.reason)
        if self._outgoing:
            self._send()
        self.wake()

    def _send(self) -> None:
        if (connection := self._connection) is None:
            return
        for item in self._outgoing.take(asyncio.get_running_loop().time()):
            if isinstance(item, Ping):
                connection.ping(partial(self._confirmed, item.number))
            else:
                connection.send(item.topic, item.payload)
                self._note_size(item.payload)
        connection.flush()
        if not self._outgoing:
            self._flushed.set()

    def _confirmed(self, mark: int) -> None:
        self._outgoing.confirm(mark, asyncio.get_running_loop().time())
        self._send()

    def _note_size(self, payload: bytes) -> None:
        self.largest = max(self.largest, len(payload))
        if len(payload) > MIN_MAX_PAYLOAD:
            digest = hash(payload)
            if digest in self._recent:
                self.resent.set()
            self._recent.append(digest)
