"""Keeps a long-lived node connected to its broker."""

import asyncio
import logging
from collections.abc import Callable
from math import inf

from equicache._protocols.machine import Action, Machine
from equicache._runtime.address import Broker
from equicache._runtime.connection import BrokerError
from equicache._runtime.diagnosis import describe_limit, name_hint, size_limit
from equicache._runtime.mqtt import RECONNECT_S, Link
from equicache._runtime.tasks import until_one_ends
from equicache._wire.endpoint import Endpoint
from equicache._wire.outgoing import SMALL_PAYLOAD

log = logging.getLogger("equicache")
REMINDER_S = 300.0  # before one outage is logged again, or one size tested again


class BrokerLink:
    """Connects again after each failure, and sends less if the broker refuses large payloads."""

    def __init__(
        self,
        broker: Broker,
        endpoint: Endpoint,
        machine: Machine,
        perform: Callable[[list[Action]], list[Action]],
    ) -> None:
        self._link = Link(broker, endpoint, machine, perform, long_lived=True)
        self.wake = self._link.wake
        self._broker, self._endpoint = broker, endpoint
        self._tested_size = 0  # the payload size that was last tried on the broker
        self._tested_at = -inf
        endpoint.max_payload = min(endpoint.max_payload, SMALL_PAYLOAD)

    @property
    def connected(self) -> bool:
        return self._link.connected

    async def run(self) -> None:
        """Run until cancelled."""
        await until_one_ends(self._stay_connected(), self._watch_resends())

    async def _stay_connected(self) -> None:
        clock, endpoint = asyncio.get_running_loop().time, self._endpoint
        last_warning = None
        warned_at = -inf
        while True:
            try:
                await self._link.run()
            except BrokerError as error:
                text = str(error)
                if error.reached and not self._link.echoed:
                    if hint := name_hint([endpoint.name, endpoint.group]):
                        text += f"; {hint}"
                # If the connection had worked, this is a new outage.
                if self._link.echoed or text != last_warning or clock() > warned_at + REMINDER_S:
                    log.warning("%s; trying again every %g s", text, RECONNECT_S)
                    last_warning = text
                    warned_at = clock()
                if error.reached:
                    await self._fit_payloads()
            await asyncio.sleep(RECONNECT_S)

    async def _watch_resends(self) -> None:
        """A large payload that had to be sent twice may have been dropped for its size."""
        while True:
            await self._link.resent.wait()
            await self._fit_payloads()
            await asyncio.sleep(RECONNECT_S)
            self._link.resent.clear()

    async def _fit_payloads(self) -> None:
        """If the broker refuses what we have been sending for its size, say so and send less."""
        endpoint = self._endpoint
        size = min(self._link.largest, endpoint.max_payload)
        now = asyncio.get_running_loop().time()
        if size <= self._tested_size and now < self._tested_at + REMINDER_S:
            return
        self._tested_size = size
        self._tested_at = now
        if passed := await size_limit(self._broker, endpoint.group, endpoint.name, size):
            log.warning(
                "%s. This node sends less meanwhile", describe_limit(self._broker, size, passed)
            )
            endpoint.max_payload = passed
