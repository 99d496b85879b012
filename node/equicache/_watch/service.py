"""The shell of `watch`: the link, the two output streams and the page, until a signal."""

import asyncio
import contextlib
import secrets
import signal
import sys
from collections.abc import Callable

from equicache._model.errors import InputError
from equicache._model.hosts import Address, join_address
from equicache._model.wording import counted
from equicache._runtime.address import Broker
from equicache._runtime.tasks import until_one_ends
from equicache._watch.link import WatchLink
from equicache._watch.printer import Printer
from equicache._watch.state.event import Event
from equicache._watch.state.watcher import Watcher

WARNING_S = 1.0  # the least time between two warnings with a count


async def follow(
    broker: Broker,
    group: str,
    listen: Address | None,
    as_line: Callable[[Event], str],
    printable: Callable[[str], str],
) -> None:
    """Return after SIGTERM or SIGINT, or once nobody reads standard output any more."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    failures: list[OSError] = []

    def failed(error: OSError) -> None:
        failures.append(error)
        loop.call_soon_threadsafe(stop.set)

    def show(events: list[Event]) -> None:
        for event in events:
            out.print(as_line(event))

    def say(text: str) -> None:
        err.print(printable(text))

    if sys.stdout is None or sys.stderr is None:
        raise InputError("watch needs standard output and standard error; send them to /dev/null")
    if sys.platform != "win32":
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stop.set)
    watcher = Watcher(group, secrets.randbits(62))
    link = WatchLink(broker, watcher, show, say)
    async with contextlib.AsyncExitStack() as stack:
        err = stack.enter_context(contextlib.closing(Printer(sys.stderr, lambda _: None)))
        out = stack.enter_context(contextlib.closing(Printer(sys.stdout, failed)))
        if listen is not None:
            from equicache._watch.server import serving  # Only this needs aiohttp.

            port = await stack.enter_async_context(serving(*listen, watcher, link))
            say(f"the live page is at http://{join_address(listen[0], port)}/")
        await until_one_ends(link.run(), stop.wait(), _warn_of_losses(watcher, out, say))
    if failures and not isinstance(failures[0], ConnectionError):
        raise InputError(f"standard output cannot be written: {failures[0].strerror}")


async def _warn_of_losses(watcher: Watcher, out: Printer, say: Callable[[str], None]) -> None:
    """Give each count when it has risen, and once more at the end if it has risen since."""
    said: set[str | None] = {None}

    def warn() -> None:
        nonlocal said
        dropped = f"dropped {counted(out.dropped, 'line')} that standard output did not take"
        warnings = [watcher.unread, dropped if out.dropped else None]
        for warning in warnings:
            if warning not in said:
                say(f"warning: {warning} so far")
        said = {None, *warnings}

    try:
        while True:
            await asyncio.sleep(WARNING_S)
            warn()
    finally:
        warn()
