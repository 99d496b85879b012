"""`run`: starts a broker and one process per node, and stops them again whatever happens."""

import asyncio
import contextlib
import secrets
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

import msgspec

from equicache._model.demand import Zipf
from equicache._model.errors import GroupError
from equicache._model.setup import Setup
from equicache._protocols.group.operator import Operator, Reports, Script
from equicache._protocols.group.run import run_group
from equicache._runtime.address import Broker, max_payload
from equicache._runtime.children import Child, child
from equicache._runtime.diagnosis import refused_name
from equicache._runtime.loop import new_loop
from equicache._runtime.operate import Progress, operate
from equicache._runtime.plan import NodePlan, Plan
from equicache._runtime.simulation import given_demands
from equicache._wire.endpoint import Traffic

T = TypeVar("T")
BROKER_START_S = 30.0
_CANCEL_S = 2.0  # for the loop's thread to finish after an interrupt


def launch(
    setup: Setup,
    broker: Broker | None,
    timeout: float | None,
    progress: Progress,
    started: Callable[[], None],
    explain: bool,
) -> tuple[Reports, Traffic]:
    """Run a group to its end, and return its reports.

    `started` is called when the negotiation begins. The nodes then mostly wait for each other, so
    the caller can use a processor for other work.
    """
    with contextlib.ExitStack() as stack:
        embedded = None if broker else stack.enter_context(child("broker"))
        spawner = stack.enter_context(child("spawner"))

        async def main() -> tuple[Reports, Traffic]:
            try:
                async with asyncio.timeout(timeout):
                    address = broker or await _address(embedded)
                    return await _negotiate(setup, address, spawner, progress, started, explain)
            except TimeoutError:
                raise GroupError(f"the run did not end within {timeout:g} s") from None

        return _block_on(main())


async def _address(embedded: Child | None) -> Broker:
    assert embedded is not None
    with contextlib.suppress(TimeoutError, ValueError):
        port = int(await asyncio.wait_for(_next_line(embedded), BROKER_START_S))
        return Broker("127.0.0.1", port, max_payload=max_payload())
    raise GroupError("the embedded broker did not start")


async def _negotiate(
    setup: Setup,
    broker: Broker,
    spawner: Child,
    progress: Progress,
    started: Callable[[], None],
    explain: bool,
) -> tuple[Reports, Traffic]:
    group = f"{setup.rules.group}~{secrets.token_hex(4)}"  # Keeps runs on one broker apart.
    names = [entry.name for entry in setup.entries]
    if refusal := await refused_name(broker, group, names):
        raise GroupError(refusal)
    nodes = []
    for entry in setup.entries:
        source = setup.sources.get(entry.name)
        nodes.append(NodePlan(entry, source if isinstance(source, Zipf) else None))

    async def supervise(lag: float) -> None:
        """Have the nodes started, and raise when the spawner reports a failure or ends."""
        assert spawner.stdin is not None
        plan = Plan(broker, group, setup.rules, nodes, lag, explain)
        with contextlib.suppress(BrokenPipeError):
            spawner.stdin.write(msgspec.json.encode(plan) + b"\n")
            spawner.stdin.flush()
        raise GroupError(await _next_line(spawner) or "the process that starts the nodes ended")

    def script(operator: Operator[Reports]) -> Script[Reports]:
        demands, payload = given_demands(setup), broker.max_payload
        return run_group(operator, names, demands, max_payload=payload, started=started)

    return await operate(broker, group, script, progress, alongside=supervise, outage=0.0)


async def _next_line(process: Child) -> str:
    """Read in a thread that nobody waits for: it ends when the process does."""
    line: Future[str] = Future()
    line.set_running_or_notify_cancel()

    def read() -> None:
        assert process.stdout is not None
        with process.stdout as stream:
            line.set_result(stream.readline().decode(errors="replace").strip())

    threading.Thread(target=read, name="child-output", daemon=True).start()
    return await asyncio.wrap_future(line)


def _block_on(main: Coroutine[Any, Any, T]) -> T:
    """Run in a thread of its own, because a notebook's thread already has a loop."""
    loop = new_loop()
    task = loop.create_task(main)
    ended = threading.Event()

    def work() -> None:
        try:
            loop.run_until_complete(asyncio.wait([task]))
        finally:
            ended.set()

    threading.Thread(target=work, name="equicache-run", daemon=True).start()
    try:
        ended.wait()
        return task.result()
    finally:
        loop.call_soon_threadsafe(task.cancel)
        if ended.wait(_CANCEL_S):
            loop.close()
