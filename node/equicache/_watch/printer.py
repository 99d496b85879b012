"""Writes lines from a thread, so that a reader who stops reading holds nothing up."""

import os
import queue
import select
import threading
from collections.abc import Callable
from typing import TextIO

MAX_WAITING_BYTES = 2**22  # Further lines are dropped until the reader catches up.
_IDLE_S = 0.25  # between checks of whether the reader of an idle pipe has gone
_CLOSING_S = 1.0  # for the last lines
_BATCH_BYTES = 2**16


class Printer:
    """One output stream, behind a bounded queue."""

    def __init__(self, stream: TextIO, failed: Callable[[OSError], None]) -> None:
        """`failed` is called from the printer's thread, once the stream takes no more."""
        self.dropped = 0  # lines
        # Bypass the stream's buffer: Python could not exit while a stalled write held its lock.
        self._descriptor, self._encoding = stream.fileno(), stream.encoding
        self._failed = failed
        self._lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._queued = self._written = 0  # bytes; each is changed by one thread only
        self._closing = False
        self._thread = threading.Thread(target=self._run, name="printer", daemon=True)
        self._thread.start()

    def print(self, line: str) -> None:
        data = f"{line}\n".encode(self._encoding, "backslashreplace")
        if self._queued - self._written + len(data) > MAX_WAITING_BYTES:
            self.dropped += 1
        else:
            self._queued += len(data)
            self._lines.put(data)

    def close(self) -> None:
        self._closing = True
        self._lines.put(b"")  # Wake the thread.
        self._thread.join(_CLOSING_S)

    def _run(self) -> None:
        try:
            while not (self._closing and self._written == self._queued):
                try:
                    batch = bytearray(self._lines.get(timeout=_IDLE_S))
                except queue.Empty:
                    self._check_reader()
                    continue
                while len(batch) < _BATCH_BYTES and not self._lines.empty():
                    batch += self._lines.get()
                self._write(batch)
        except OSError as error:
            if not self._closing:
                self._failed(error)

    def _write(self, data: bytearray) -> None:
        while data:
            try:
                count = os.write(self._descriptor, data)
            except BlockingIOError:  # Whoever shares the stream has made it non-blocking.
                select.select([], [self._descriptor], [])
            else:
                del data[:count]
                self._written += count

    def _check_reader(self) -> None:
        """Notice a closed pipe without a write, so that `| head` ends on a quiet group too."""
        if hasattr(select, "poll"):
            poll = select.poll()
            poll.register(self._descriptor, 0)
            if any(flags & (select.POLLERR | select.POLLHUP) for _, flags in poll.poll(0)):
                raise BrokenPipeError
