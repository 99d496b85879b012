"""Runs a small HTTP server of our own pages: a node's metrics, or the live page of `watch`."""

import contextlib
from collections.abc import AsyncIterator

from aiohttp import web

from equicache._model.errors import GroupError
from equicache._model.hosts import join_address
from equicache._model.listening import to_bind


@contextlib.asynccontextmanager
async def listening(server: web.Server, host: str, port: int) -> AsyncIterator[int]:
    """Serve on this address, and yield the port that it got."""
    runner = web.ServerRunner(server, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *to_bind(host, port)).start()
        except OSError as error:
            address = join_address(host, port)
            raise GroupError(f"cannot listen on {address}: {error.strerror}") from None
        yield runner.addresses[0][1]
    finally:
        await runner.cleanup()
