"""Drives a node that has no broker. It hears its own messages, and so is a group of one."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Callable

from equicache._protocols.machine import Action, Connected, Event, Machine, Note, Tick
from equicache._wire.endpoint import Endpoint, Incoming, Send

log = logging.getLogger("equicache")
_LONGEST_WAIT_S = 1.0


class LocalLink:
    """Takes the place of `reconnecting.BrokerLink`."""

    connected = True

    def __init__(
        self, endpoint: Endpoint, machine: Machine, perform: Callable[[list[Action]], list[Action]]
    ) -> None:
        self._endpoint, self._machine, self._perform = endpoint, machine, perform
        self._tick_at = 0.0
        self._woken = asyncio.Event()

    def wake(self) -> None:
        """Look at the machine's deadline again, after something outside has changed it."""
        if self._machine.deadline < self._tick_at:
            self._woken.set()

    async def run(self) -> None:
        """Run until cancelled."""
        clock = asyncio.get_running_loop().time
        self._step(Connected(), clock())
        while True:
            self._woken.clear()
            self._tick_at = min(self._machine.deadline, clock() + _LONGEST_WAIT_S)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(max(0.001, self._tick_at - clock())):
                    await self._woken.wait()
            if clock() >= self._machine.deadline:
                self._step(Tick(), clock())

    def _step(self, first: Event, now: float) -> None:
        name, incarnation = self._endpoint.name, self._endpoint.incarnation
        events = deque([first])
        while events:
            for action in self._perform(self._machine.step(events.popleft(), now)):
                if isinstance(action, Send) and action.recipient in (None, name):
                    events.append(Incoming(name, incarnation, action.body))
                elif isinstance(action, Note):
                    log.log(action.level, "%s", action.text)
