"""The shell of a long-lived node."""

import asyncio
import logging
import signal
import sys
from collections.abc import Coroutine
from math import inf
from typing import Protocol

from equicache._model.errors import InputError
from equicache._protocols.machine import Action, Machine, Refused, SaveDemand, SavePlacement
from equicache._runtime.address import Broker
from equicache._runtime.connection import BrokerError
from equicache._runtime.diagnosis import describe_limit, name_hint, size_limit
from equicache._runtime.mqtt import RECONNECT_S, Link
from equicache._runtime.state import StateDirectory
from equicache._runtime.tasks import until_one_ends
from equicache._wire.endpoint import Endpoint, Send
from equicache._wire.messages import Ack
from equicache._wire.outgoing import SMALL_PAYLOAD

log = logging.getLogger("equicache")
REMINDER_S = 300.0  # before one outage is logged again, or one size tested again


class Service(Protocol):
    """What runs beside the broker's connection, such as the proxy, and shares its machine."""

    def perform(self, action: Action) -> bool:
        """Carry out an action. Return False if something that had to be saved was not."""

    def jobs(self) -> list[Coroutine[None, None, None]]: ...


class Daemon:
    """Keeps a machine connected, saves its state, and stops it on a signal or a refusal."""

    def __init__(
        self, machine: Machine, endpoint: Endpoint, broker: Broker, state: StateDirectory | None
    ) -> None:
        self.link = Link(broker, endpoint, machine, self._perform, long_lived=True)
        self._broker, self._endpoint = broker, endpoint
        self._tested_size = 0  # the payload size that was last tried on the broker
        self._tested_at = -inf
        endpoint.max_payload = min(endpoint.max_payload, SMALL_PAYLOAD)
        self._state = state
        self._service: Service | None = None
        self._stop = asyncio.Event()
        self._refusal: str | None = None
        self._save_error: str | None = None
        if sys.platform != "win32":
            for number in (signal.SIGTERM, signal.SIGINT):
                asyncio.get_running_loop().add_signal_handler(number, self._stop.set)

    def health_error(self) -> str | None:
        return self._save_error if self.link.connected else "not in touch with the group"

    async def run(self, service: Service | None) -> None:
        """Return after SIGTERM or SIGINT; raise InputError if the group refuses this node."""
        self._service = service
        jobs = service.jobs() if service else []
        await until_one_ends(
            self._stay_connected(), self._watch_resends(), self._stop.wait(), *jobs
        )
        if self._refusal is not None:
            raise InputError(f"cannot join: {self._refusal}")
        log.info("stopped")

    async def _stay_connected(self) -> None:
        clock, endpoint = asyncio.get_running_loop().time, self._endpoint
        last_warning = None
        warned_at = -inf
        while True:
            try:
                await self.link.run()
            except BrokerError as error:
                text = str(error)
                if error.reached and not self.link.echoed:
                    if hint := name_hint([endpoint.name, endpoint.group]):
                        text += f"; {hint}"
                # If the connection had worked, this is a new outage.
                if self.link.echoed or text != last_warning or clock() > warned_at + REMINDER_S:
                    log.warning("%s; trying again every %g s", text, RECONNECT_S)
                    last_warning = text
                    warned_at = clock()
                if error.reached:
                    await self._fit_payloads()
            await asyncio.sleep(RECONNECT_S)

    async def _watch_resends(self) -> None:
        """A large payload that had to be sent twice may have been dropped for its size."""
        while True:
            await self.link.resent.wait()
            await self._fit_payloads()
            await asyncio.sleep(RECONNECT_S)
            self.link.resent.clear()

    async def _fit_payloads(self) -> None:
        """If the broker refuses what we have been sending for its size, say so and send less."""
        endpoint = self._endpoint
        size = min(self.link.largest, endpoint.max_payload)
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

    def _perform(self, actions: list[Action]) -> list[Action]:
        failed = False
        for action in actions:
            if isinstance(action, Refused):
                self._refusal = action.reason
                self._stop.set()
            elif isinstance(action, SaveDemand | SavePlacement) and self._state is not None:
                try:
                    self._state.save(action)
                    self._save_error = None
                except OSError as error:
                    problem = f"cannot save its state in {self._state.path}: {error.strerror}"
                    if problem != self._save_error:
                        log.warning("%s", problem)
                    self._save_error = problem
                    failed = True
            elif self._service is not None and not self._service.perform(action):
                failed = True
        if not failed:
            return actions
        # What is not on the disk must not be acknowledged.
        return [a for a in actions if not (isinstance(a, Send) and isinstance(a.body, Ack))]
