"""One response on its way in, read by any number of clients at their own pace.

The latest bytes stay in memory. Earlier ones are in the draft, if the object is being stored. If it
is not, the fetch waits for its slowest reader, until that holds up another: the slow one then gets
the rest by a fetch of its own.
"""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import AsyncGenerator, Callable, Iterator

from equicache._model.arrays import fingerprint
from equicache._serving.http.fields import Headers
from equicache._serving.http.head import Head
from equicache._serving.storage import body_file
from equicache._serving.storage.rows import SMALL_BODY, Stored
from equicache._serving.storage.store import Store
from equicache._serving.upstream.origin_client import Progress

WINDOW_BYTES = 2**20
MAX_OBJECT_BYTES = 2**36
UNREAD_S, UNREAD_BYTES = 120.0, 2**30  # of a body of unknown length, with no client
HOLD_UP_S = 1.0  # how long a reader may keep others waiting
_BRISK_BYTES_PER_S = 2**23  # At this pace, waiting is not held against anyone.

Rest = Callable[[Head, Progress], AsyncGenerator[bytes]]


class Flight:
    def __init__(
        self, store: Store, target: str, asked: Headers, rest: Rest, *, moving: bool
    ) -> None:
        self.target, self.key = target, fingerprint(target)
        self.moving = moving  # No client's request is behind it.
        # The client wants another variant, or insists on a fresher one: no cache would have it.
        self.unavoidable = any(s.expires > store.now() for s in store.variants(target))
        self.asked, self.began = asked, time.monotonic()
        self.personal = "Cookie" in asked
        self.at_origin = False
        self.invalidated = self._doubted = False
        self.started = asyncio.Event()  # One of the next three is set.
        self.head: Head | None = None
        self.validated: Stored | None = None  # our copy, with the head that the origin gave it
        self.error: BaseException | None = None
        self.peer: str | None = None
        self.borrowed = False  # The body is a peer's stale copy, which the origin has confirmed.
        self.secondhand = False  # The body rests on a peer's word.
        self.shared = False  # Other clients may have this response.
        self.adaptable = False  # It is a stored response, here or at a peer, or soon will be.
        self.storing = False
        self.received = 0
        self._store, self._rest = store, rest
        self._window: deque[bytes] = deque()
        self._base = 0  # the offset of the window's first byte
        self._draft: body_file.Draft | None = None
        self._spooled = 0  # An adopted body counts as arriving until it is closed.
        self._ended = False
        self._readers: dict[object, int] = {}
        self._strain = 0.0  # the seconds for which readers have been kept waiting of late
        self._changed = asyncio.Event()

    @property
    def joinable(self) -> bool:
        return not self.invalidated and self._base <= self._on_disk

    @property
    def from_peer(self) -> bool:
        """Whether the origin was spared altogether."""
        return self.peer is not None and not self.borrowed

    @property
    def readers(self) -> int:
        return len(self._readers)

    @contextlib.contextmanager
    def joined(self) -> Iterator[object]:
        """Hold the body back for one reader, whose ticket this gives."""
        ticket = object()
        self._readers[ticket] = 0
        try:
            yield ticket
        finally:
            self._readers.pop(ticket, None)
            self._notify()

    async def starts_within(self, seconds: float | None) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self.started.wait()
        return self.started.is_set()

    async def read(self, ticket: object, start: int, end: int | None) -> AsyncGenerator[bytes]:
        async with contextlib.aclosing(self._read(ticket, Progress(start))) as chunks:
            async for chunk in chunks:
                if end is not None and start + len(chunk) >= end:
                    yield chunk[: end - start]
                    return
                start += len(chunk)
                yield chunk

    async def receive(self, chunks: AsyncGenerator[bytes]) -> bool:
        """Take in the body, and say whether anyone wanted it to its end."""
        read_at, read_to = time.monotonic(), 0
        async for chunk in chunks:
            self._append(chunk)
            await self._make_room()
            if self._readers:
                read_at, read_to = time.monotonic(), self.received
            elif not self.storing:
                return False
            elif self.head is not None and self.head.length is None:  # It may never end.
                if time.monotonic() > read_at + UNREAD_S or self.received > read_to + UNREAD_BYTES:
                    return False
        return True

    def adopt(self, body: body_file.Draft) -> None:
        """Take a whole body that is already on the disk."""
        self._draft, self.received, self._base = body, body.size, body.size
        self._spooled = body.size
        self._store.arriving += body.size
        if not self.storing:
            body_file.delete(body.path)

    @property
    def may_store(self) -> bool:
        return self._doubted or not self.invalidated

    def spoil(self, *, surely: bool = True) -> None:
        """The object has changed. Those who read go on, but nobody joins.

        If that is only a peer's word, the body may still be stored, to be validated before use.
        """
        self._doubted, self.invalidated = not surely and self.may_store, True
        if surely:
            self._stop_storing()

    def keep(self) -> bool:
        """Offer the whole body to the store."""
        if not self.storing or self.head is None:
            return False
        body = self._draft or b"".join(self._window)
        head = self.head.doubted() if self.invalidated else self.head
        kept = self._store.keep(
            self.target, head, body, from_peer=self.from_peer, secondhand=self.secondhand
        )
        self._stop_storing()
        return kept

    def end(self) -> None:
        self._stop_storing()
        self._ended = True
        self.started.set()
        self._notify()

    @property
    def _on_disk(self) -> int:
        return self._draft.size if self._draft else 0

    async def _read(self, ticket: object, had: Progress) -> AsyncGenerator[bytes]:
        while ticket in self._readers:
            if self._readers[ticket] != had.offset:
                self._readers[ticket] = had.offset
                self._notify()
            if had.offset < self.received:
                if not (chunk := self._from(had.offset)):
                    break
                had.add(chunk)
                yield chunk
                if had.offset < self._base:
                    await asyncio.sleep(0)  # The draft is always ready, and may be long.
            elif self.error is not None:
                raise ConnectionError("the body broke off")
            elif self._ended:
                return
            else:
                await self._changed.wait()
        assert self.head is not None
        self._readers.pop(ticket, None)
        self._notify()
        async with contextlib.aclosing(self._rest(self.head, had)) as rest:
            async for chunk in rest:
                yield chunk

    def _from(self, offset: int) -> bytes:
        """Return some bytes at an offset, or none if they are no longer here."""
        if offset < self._base:
            return self._draft.read(offset) if self._draft and offset < self._on_disk else b""
        end = self.received
        for chunk in reversed(self._window):
            end -= len(chunk)
            if end <= offset:
                return chunk[offset - end :]
        return b""

    def _append(self, chunk: bytes) -> None:
        self._window.append(chunk)
        self.received += len(chunk)
        self._strain = max(0.0, self._strain - len(chunk) / _BRISK_BYTES_PER_S)
        if self.storing and self.received > SMALL_BODY:
            self._write(chunk if self._draft else b"".join(self._window))
        self._notify()

    def _write(self, data: bytes) -> None:
        store, entry = self._store, self._store.policy.entry
        if self.received > MAX_OBJECT_BYTES or (
            entry.in_bytes and store.arriving + len(data) > entry.capacity
        ):
            self._stop_storing()
            return
        try:
            self._draft = self._draft or body_file.Draft(store.vault.drafts)
            self._draft.write(data)
            store.arriving += len(data)
        except OSError as error:
            store.vault.fault(f"cannot store {self.target}", error)
            self._stop_storing()

    async def _make_room(self) -> None:
        while self.received - self._base > WINDOW_BYTES and len(self._window) > 1:
            edge = self._base + len(self._window[0])
            behind = [ticket for ticket, offset in self._readers.items() if offset < edge]
            if edge <= self._on_disk or not behind:
                self._base = edge
                self._window.popleft()
            elif self._strain >= HOLD_UP_S:
                self._strain = 0.0
                for ticket in behind:
                    del self._readers[ticket]
            elif max(self._readers.values()) < self.received:
                await self._changed.wait()  # A client that reads nothing is cut off in the end.
            else:
                since = time.monotonic()
                with contextlib.suppress(TimeoutError):
                    # Not wait_for: it starts waiting a step later, and can miss the wake-up.
                    async with asyncio.timeout(HOLD_UP_S):
                        await self._changed.wait()
                self._strain += time.monotonic() - since

    def _stop_storing(self) -> None:
        """The draft can still be read. If the store has taken it, its name here is already gone."""
        if self.storing and self._draft:
            self._store.arriving -= self._draft.size - self._spooled
            body_file.delete(self._draft.path)
        self.storing = False

    def _notify(self) -> None:
        self._changed.set()
        self._changed.clear()
        if self._ended and not self._readers and self._draft is not None:
            self._draft.close()
            self._store.arriving -= self._spooled
            self._spooled = 0
