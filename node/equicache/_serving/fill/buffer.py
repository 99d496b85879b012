"""One body on its way in, read by any number of clients at their own pace.

The latest bytes stay in memory, in the window. Earlier ones are in the spool, if the body is being
stored. If it is not, the window can only move on with its slowest reader. A reader that holds
another up for too long is dropped, and gets the rest by a fetch of its own.
"""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import AsyncGenerator, Callable, Iterator

from equicache._serving.storage.rows import SMALL_BODY
from equicache._serving.storage.spool import Spool, SpoolFile
from equicache._serving.upstream.response import Progress, between

WINDOW_BYTES = 2**20
# A body of unknown length may never end. Without a reader, it is given up after this much.
UNREAD_S, UNREAD_BYTES = 120.0, 2**30
HOLD_UP_S = 1.0  # how long slow readers may keep a fast one waiting
_FAST_BYTES_PER_S = 2**23  # While the body moves at this rate, waits do not add up.

# Yields the rest of the body from elsewhere, for a reader that has been dropped.
Fallback = Callable[[Progress], AsyncGenerator[bytes]]


class Reader:
    """One client's place in a body. The buffer holds back all bytes from there on."""

    __slots__ = ("offset",)

    def __init__(self) -> None:
        self.offset = 0


class BodyBuffer:
    """Has one writer, the fetch, which calls `receive` and then `end`."""

    def __init__(self, spool: Spool, name: str) -> None:
        self.received = 0
        self.storing = False  # The whole body is being kept, to be offered to the store.
        self._spool, self._name = spool, name
        self._file: SpoolFile | None = None
        self._window: deque[bytes] = deque()
        self._window_start = 0  # the offset of its first byte
        self._readers: set[Reader] = set()
        self._held_up_s = 0.0  # for which a fast reader has lately waited for slow ones
        self._ended = self._broken = False
        self._changed = asyncio.Event()

    @property
    def has_start(self) -> bool:
        """Whether a new reader could still get every byte."""
        return self._window_start <= self._spooled

    @property
    def reader_count(self) -> int:
        return len(self._readers)

    # Reading

    @contextlib.contextmanager
    def reader(self) -> Iterator[Reader]:
        reader = Reader()
        self._readers.add(reader)
        try:
            yield reader
        finally:
            self._readers.discard(reader)
            self._notify()

    def read(
        self, reader: Reader, fallback: Fallback, start: int, end: int | None
    ) -> AsyncGenerator[bytes]:
        """Yield the bytes from `start` to `end`. Raises ConnectionError if the body breaks off."""
        chunks = self._read_to_end(reader, fallback, Progress(start))
        return chunks if end is None else between(chunks, 0, end - start)

    async def _read_to_end(
        self, reader: Reader, fallback: Fallback, had: Progress
    ) -> AsyncGenerator[bytes]:
        while reader in self._readers:
            if reader.offset != had.offset:
                reader.offset = had.offset
                self._notify()
            if had.offset < self.received:
                if not (chunk := self._bytes_at(had.offset)):
                    break
                had.add(chunk)
                yield chunk
                if had.offset < self._window_start:
                    await asyncio.sleep(0)  # Reading a file never waits, so let other tasks run.
            elif self._broken:
                raise ConnectionError("the body broke off")
            elif self._ended:
                return
            else:
                await self._changed.wait()
        self._readers.discard(reader)
        self._notify()
        async with contextlib.aclosing(fallback(had)) as rest:
            async for chunk in rest:
                yield chunk

    def _bytes_at(self, offset: int) -> bytes:
        """Return some bytes from an offset on, or none if they are no longer here."""
        if offset < self._window_start:
            return self._file.read(offset) if self._file else b""
        chunk_start = self.received
        for chunk in reversed(self._window):
            chunk_start -= len(chunk)
            if chunk_start <= offset:
                return chunk[offset - chunk_start :]
        return b""

    # Writing

    def begin(self, *, storing: bool, spooled: SpoolFile | None) -> None:
        """`spooled` is the whole body, if it has arrived in the spool already."""
        self.storing = storing
        if spooled is not None:
            self._file = spooled
            self.received = self._window_start = spooled.size
            if not storing:
                spooled.discard()

    async def receive(self, chunks: AsyncGenerator[bytes], *, length_known: bool) -> bool:
        """Take in the body. Return False, before its end, if nobody wants it any more."""
        read_at, read_to = time.monotonic(), 0  # when it last had a reader
        async for chunk in chunks:
            self._append(chunk)
            if self.received - self._window_start > WINDOW_BYTES:
                await self._advance_window()
            if self._readers:
                read_at, read_to = time.monotonic(), self.received
            elif not self.storing:
                return False
            elif not length_known:
                if time.monotonic() > read_at + UNREAD_S or self.received > read_to + UNREAD_BYTES:
                    return False
        return True

    def whole_body(self) -> bytes | SpoolFile:
        """Call this after `receive`, if it is still `storing`."""
        return self._file or b"".join(self._window)

    def stop_storing(self) -> None:
        """Readers can still read what has been spooled."""
        if self._file is not None:
            self._file.discard()
        self.storing = False

    def end(self, *, broken: bool) -> None:
        self.stop_storing()
        self._ended, self._broken = True, broken
        self._notify()

    @property
    def _spooled(self) -> int:
        return self._file.size if self._file else 0

    def _append(self, chunk: bytes) -> None:
        self._window.append(chunk)
        self.received += len(chunk)
        self._held_up_s = max(0.0, self._held_up_s - len(chunk) / _FAST_BYTES_PER_S)
        if self.storing and self.received > SMALL_BODY:
            if self._file is None:  # The body has just outgrown a row, so spool it from its start.
                self._file = SpoolFile(self._spool, self._name)
                chunk = b"".join(self._window)
            if not self._file.write(chunk):
                self.stop_storing()
        self._notify()

    async def _advance_window(self) -> None:
        """Drop the oldest chunks until the window fits, once no reader needs them in memory."""
        while self.received - self._window_start > WINDOW_BYTES and len(self._window) > 1:
            next_start = self._window_start + len(self._window[0])
            slow = []
            if next_start > self._spooled:
                slow = [reader for reader in self._readers if reader.offset < next_start]
            if not slow:
                self._window_start = next_start
                self._window.popleft()
            elif self._held_up_s >= HOLD_UP_S:
                self._held_up_s = 0.0
                self._readers.difference_update(slow)
            elif all(reader.offset < self.received for reader in self._readers):
                # No reader is waiting for more, so none is held up. This wait has an end, since
                # the server disconnects a client that reads nothing.
                await self._changed.wait()
            else:
                since = time.monotonic()
                with contextlib.suppress(TimeoutError):
                    # `wait_for` would begin to wait one step later, and could miss a `_notify`.
                    async with asyncio.timeout(HOLD_UP_S):
                        await self._changed.wait()
                self._held_up_s += time.monotonic() - since

    def _notify(self) -> None:
        """Wake everyone who is waiting now, and close the file once nobody can need it."""
        self._changed.set()
        self._changed.clear()
        if self._ended and not self._readers and self._file is not None:
            self._file.close()
