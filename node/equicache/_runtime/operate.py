"""Runs an operator's script against a broker."""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from equicache._model.errors import GroupError
from equicache._protocols.group.operator import Operator, Script
from equicache._protocols.machine import Action
from equicache._runtime import diagnosis
from equicache._runtime.address import Broker
from equicache._runtime.connection import BrokerError
from equicache._runtime.mqtt import RECONNECT_S, Link
from equicache._runtime.tasks import until_one_ends
from equicache._wire.endpoint import Endpoint, Traffic
from equicache._wire.topics import OPERATOR

T = TypeVar("T")
Progress = Callable[[str], None]
OUTAGE_S = 10.0  # how long a broker that was reached may stay away


class _DiagnosedError(GroupError):
    """A failure whose message already names its cause."""


async def operate(
    broker: Broker,
    group: str,
    script: Callable[[Operator[T]], Script[T]],
    progress: Progress = lambda _: None,
    *,
    alongside: Callable[[float], Awaitable[None]] | None = None,
    outage: float = OUTAGE_S,
    patience: float = 0.0,
) -> tuple[T, Traffic]:
    """Return the script's result.

    `alongside` is started once we have subscribed, and is given the round trip to the broker. It
    can only end by failing. `patience` is how long the broker may take to appear at all, and
    `outage` how long it may stay away later.
    """
    loop = asyncio.get_running_loop()
    operator = Operator[T](secrets.randbits(62) + 1)
    operator.begin(script(operator))
    endpoint = Endpoint(group, OPERATOR, secrets.randbits(62), broker.max_payload)
    listening, finished = asyncio.Event(), asyncio.Event()
    last_step = loop.time()

    def watch(actions: list[Action]) -> list[Action]:
        nonlocal last_step
        last_step = loop.time()
        listening.set()
        progress(operator.activity)
        if operator.finished:
            finished.set()
        return actions

    link = Link(broker, endpoint, operator, watch)

    async def connect() -> None:
        while True:
            try:
                await link.run()
            except BrokerError:
                if loop.time() - last_step >= (outage if listening.is_set() else patience):
                    raise
                if hint := await size_hint(broker, group, link.largest):
                    # Do not reconnect: the broker would close the next connection too.
                    raise _DiagnosedError(hint) from None
            await asyncio.sleep(RECONNECT_S)

    async def accompany() -> None:
        await listening.wait()
        if alongside:
            await alongside(operator.lag)
        else:
            await loop.create_future()  # Wait until cancelled.

    async def conclude() -> None:
        await finished.wait()
        await link.flush()

    try:
        await until_one_ends(connect(), accompany(), conclude())
        return operator.outcome(), endpoint.traffic
    except GroupError as error:
        cause = await _cause(broker, group, operator, error)
        raise GroupError(f"{error}; {cause}" if cause else str(error)) from None


async def size_hint(broker: Broker, group: str, size: int) -> str | None:
    passed = await diagnosis.size_limit(broker, group, OPERATOR, size)
    return None if passed is None else diagnosis.describe_limit(broker, size, passed)


async def _cause(
    broker: Broker, group: str, operator: Operator[Any], error: GroupError
) -> str | None:
    """Say what the broker may have to do with a failure."""
    if isinstance(error, _DiagnosedError) or (isinstance(error, BrokerError) and not error.reached):
        return None
    if operator.heard:
        return await size_hint(broker, group, broker.max_payload)
    if isinstance(error, BrokerError):
        return diagnosis.name_hint([group])
    access = await diagnosis.lacks_access(broker, group)
    if access is None:
        return None
    # A group name that the broker cannot carry looks just like a lack of access.
    return diagnosis.name_hint([group]) or access
