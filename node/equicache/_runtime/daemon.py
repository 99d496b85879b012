"""The shell of a long-lived node."""

import asyncio
import logging
import signal
import sys
from collections.abc import Coroutine
from typing import Protocol

from equicache._model.errors import InputError
from equicache._protocols.machine import Action, Machine, Refused, SaveDemand, SavePlacement
from equicache._runtime import open_files
from equicache._runtime.address import Broker
from equicache._runtime.alone import LocalLink
from equicache._runtime.reconnecting import BrokerLink
from equicache._runtime.state import StateDirectory
from equicache._runtime.tasks import until_one_ends
from equicache._wire.endpoint import Endpoint, Send
from equicache._wire.messages import Ack

log = logging.getLogger("equicache")

# A miss takes two sockets and perhaps a file, and 4,096 can be under way. The rest is for hits.
SERVING_OPEN_FILES = 16_384


class Service(Protocol):
    """What runs beside the broker's connection, such as the proxy, and shares its machine."""

    def perform(self, action: Action) -> bool:
        """Carry out an action. Return False if something that had to be saved was not."""

    def jobs(self) -> list[Coroutine[None, None, None]]: ...


class Daemon:
    """Keeps a machine connected, saves its state, and stops it on a signal or a refusal."""

    def __init__(
        self,
        machine: Machine,
        endpoint: Endpoint,
        broker: Broker | None,
        state: StateDirectory | None,
    ) -> None:
        """Without a broker, the node runs alone."""
        self.link: BrokerLink | LocalLink
        if broker is None:
            self.link = LocalLink(endpoint, machine, self._perform)
        else:
            self.link = BrokerLink(broker, endpoint, machine, self._perform)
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
        if service is not None:
            open_files.warn_if_limit_below(SERVING_OPEN_FILES)
        jobs = service.jobs() if service else []
        await until_one_ends(self.link.run(), self._stop.wait(), *jobs)
        if self._refusal is not None:
            raise InputError(f"cannot join: {self._refusal}")
        log.info("stopped")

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
