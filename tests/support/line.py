"""A TCP relay on loopback that behaves like a slow or a long line."""

import asyncio
import contextlib
import socket
import struct
import threading
import time

from support.processes import eventually, free_port, listening, metrics

BUFFER_BYTES = 2**15  # of each socket, and of the line beyond what is on its way
WINDOW_BYTES = 2**22  # the most that one connection has on its way, as with Linux's defaults
SEGMENT_BYTES = 1460  # Loopback's own 64 KiB would not fit in such small buffers.
PIECE_S = 0.01  # Connections take turns on the line, each for this long.
CATCH_UP_S = 0.01  # A timer that fires late by up to this much costs the line no capacity.


class Line:
    """Leads from `address` to a port. Put a node behind it with `--advertise`.

    `delay` is in seconds, and `rate` in bytes a second for all connections together. Both apply
    each way, and can be changed at any time. A new connection costs a round trip. `carried` counts
    the bytes that were delivered to the side that connected.

    Two things differ from a real line. `connect` returns at once, so its round trip is added to the
    first exchange. And a sender's kernel may hold several hundred kB that the line has not taken.
    """

    def __init__(self, port, delay=0.0, rate=None):
        self.delay, self.rate, self.carried = delay, rate, 0
        self._far_port = port
        self._free_at = {"out": 0.0, "back": 0.0}  # when each direction has sent all it was given
        self._listener = _small_socket()
        self._listener.bind(("127.0.0.1", 0))
        self._listener.listen(256)
        self.port = self._listener.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self._loop = asyncio.new_event_loop()
        self._serving = self._loop.create_task(self._serve())
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self):
        """End all connections, and refuse new ones."""
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._serving.cancel)
            self._thread.join()
            self._loop.close()
            self._listener.close()

    def _run(self):
        with contextlib.suppress(asyncio.CancelledError):
            self._loop.run_until_complete(self._serving)

    async def _serve(self):
        async with asyncio.TaskGroup() as connections:
            while True:
                with contextlib.suppress(ConnectionError):
                    near, _ = await self._loop.sock_accept(self._listener)
                    connections.create_task(self._connect(near))

    async def _connect(self, near):
        with near, _small_socket() as far:
            await asyncio.sleep(2 * self.delay)
            try:
                await self._loop.sock_connect(far, ("127.0.0.1", self._far_port))
            except OSError:
                # The nearest thing to a refusal, for a connection that was already accepted.
                near.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                return
            async with asyncio.TaskGroup() as directions:
                directions.create_task(self._carry(near, far, "out"))
                directions.create_task(self._carry(far, near, "back"))

    async def _carry(self, sender, receiver, direction):
        """Return when the sender has finished, or the receiver has left."""
        transit = _Transit()
        async with asyncio.TaskGroup() as tasks:
            taking = tasks.create_task(self._take(sender, transit, direction))
            with contextlib.suppress(OSError):
                await self._deliver(transit, receiver, direction)
            taking.cancel()

    async def _take(self, sender, transit, direction):
        while True:
            while transit.size >= self._window():
                transit.shrunk.clear()
                await transit.shrunk.wait()
            rate = self.rate
            most = max(SEGMENT_BYTES, int(rate * PIECE_S)) if rate else 2 * BUFFER_BYTES
            try:
                piece = await self._loop.sock_recv(sender, most)
            except OSError:
                piece = b""
            await asyncio.sleep(self._book(len(piece), direction))
            transit.size += len(piece)
            transit.pieces.put_nowait((time.monotonic() + self.delay, piece))
            if not piece:
                return

    async def _deliver(self, transit, receiver, direction):
        while True:
            due, piece = await transit.pieces.get()
            await asyncio.sleep(due - time.monotonic())
            if not piece:
                receiver.shutdown(socket.SHUT_WR)
                return
            if direction == "back":  # Count first, or the receiver could read a count without it.
                self.carried += len(piece)
            await self._loop.sock_sendall(receiver, piece)
            transit.size -= len(piece)
            transit.shrunk.set()

    def _book(self, size, direction):
        """Reserve the line for so many bytes, and return the seconds until they have been sent."""
        rate, now = self.rate, time.monotonic()
        if not rate:
            return 0
        self._free_at[direction] = max(self._free_at[direction], now - CATCH_UP_S) + size / rate
        return self._free_at[direction] - now

    def _window(self):
        """Return how many bytes a connection may have on their way before its sender must wait."""
        rate, delay = self.rate, self.delay
        if rate:
            return min(WINDOW_BYTES, BUFFER_BYTES + rate * (delay + PIECE_S))
        return WINDOW_BYTES if delay else BUFFER_BYTES


def node_behind_line(edge, name, *arguments, **options):
    """Start a node that its peers reach through its `line`, which the caller must close."""
    port = free_port()
    line = Line(port)
    addresses = ["--listen", f"127.0.0.1:{port}", "--advertise", line.address]
    node = edge.node(
        name, *addresses, *arguments, wait=False, **options
    )  # The last --listen counts.
    node.port, node.line = port, line
    eventually(lambda: listening(port) and metrics(node), "the node's start")
    return node


class _Transit:
    """What one connection has on its way in one direction. An empty piece marks the end."""

    def __init__(self):
        self.pieces, self.size, self.shrunk = asyncio.Queue(), 0, asyncio.Event()


def _small_socket():
    """Connections that it accepts inherit its options."""
    end = socket.socket()
    end.setblocking(False)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, BUFFER_BYTES)
    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, SEGMENT_BYTES)
    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return end
