"""Keeps a watcher connected to its broker. It has no last will, and publishes only its Queries."""

import asyncio
import time
from collections.abc import Callable

from equicache._runtime.address import Broker
from equicache._runtime.connection import BrokerError, Connection, connect
from equicache._runtime.mqtt import CONNECT_TIMEOUT_S, RECONNECT_S
from equicache._runtime.tasks import until_one_ends
from equicache._watch.state.event import Event
from equicache._watch.state.watcher import Watcher

TICK_S = 1.0
SILENT_PINGS = 5  # After more seconds without a byte from the broker, it counts as gone.


class WatchLink:
    """Feeds a watcher with payloads, and with a tick for each ping that the broker answers."""

    def __init__(
        self,
        broker: Broker,
        watcher: Watcher,
        show: Callable[[list[Event]], None],
        say: Callable[[str], None],
    ) -> None:
        """`show` gets the events, and `say` the news about the connection."""
        self._broker, self._watcher, self._show, self._say = broker, watcher, show, say
        self.outage: str | None = f"not yet connected to the broker at {broker!r}"
        self._connection: Connection | None = None
        self._ever_connected = False
        self._pinging = False
        self._silent_pings = 0

    async def run(self) -> None:
        """Run until cancelled. Raise BrokerError if the broker refuses the first connection."""
        while True:
            try:
                await self._listen()
            except BrokerError as error:
                if error.refused and not self._ever_connected:
                    raise
                if str(error) != self.outage:
                    self._say(f"warning: {error}; trying again every {RECONNECT_S:g} s")
                self.outage = str(error)
            await asyncio.sleep(RECONNECT_S)

    def look(self) -> None:
        self._watcher.look()
        self._ask()

    def arrived(self, topic: str, payload: bytes) -> None:
        self._silent_pings = 0
        self._show(self._watcher.receive(topic, payload, time.time()))
        if topic.split("/")[2:3] == ["report"]:  # It may show that a full Report is due.
            self._ask()

    def receiving(self) -> None:
        self._silent_pings = 0

    async def _listen(self) -> None:
        tap = self._watcher.tap
        async with connect(self._broker, tap.subscriptions, CONNECT_TIMEOUT_S) as connection:
            connection.receiver, self._connection = self, connection
            self._ever_connected, self._pinging, self._silent_pings = True, False, 0
            self.outage = None
            self._say(f"connected to {self._broker!r}, and listening to the group {tap.group}")
            try:
                await until_one_ends(connection.lost(), self._ping(connection))
            finally:
                self._connection = connection.receiver = None

    async def _ping(self, connection: Connection) -> None:
        while self._silent_pings <= SILENT_PINGS:
            await asyncio.sleep(TICK_S)
            self._silent_pings += 1
            # One at a time: answers that were held up must not count as several seconds.
            if not self._pinging:
                self._pinging = True
                connection.ping(self._tick)
                connection.flush()
        raise ConnectionError("it does not answer")

    def _tick(self) -> None:
        self._pinging, self._silent_pings = False, 0
        self._show(self._watcher.tick(time.time()))
        self._ask()

    def _ask(self) -> None:
        if (connection := self._connection) and (queries := self._watcher.queries()):
            for query in queries:
                topic, [payload] = self._watcher.tap.encode(query)
                connection.send(topic, payload)
            connection.flush()
