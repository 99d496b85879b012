"""The spool: where large bodies wait on the disk while they arrive."""

from collections.abc import Callable
from pathlib import Path

from equicache._serving.http.head import Head
from equicache._serving.storage.body_file import BodyWriter, Description, delete

MAX_OBJECT_BYTES = 2**36


class Spool:
    """A folder for arriving bodies, and the count of the bytes that they take."""

    def __init__(
        self, folder: Path, limit: int | None, on_fault: Callable[[str, OSError], None]
    ) -> None:
        """If there is a `limit`, it holds for the files that reserve space, and again for the rest.

        A client that stops reading keeps its file's reservation, and must not stop all storing.
        """
        self.folder, self.on_fault = folder, on_fault
        self.used = self.reserved = 0  # Only `SpoolFile` changes these.
        self._limit = limit

    def has_space(self, size: int, *, claimed: int = 0) -> bool:
        """Whether a file that has `claimed` so many bytes may grow to `size`."""
        if size > MAX_OBJECT_BYTES:
            return False
        return self._limit is None or self.used - claimed + size <= self._limit

    def can_reserve(self, size: int) -> bool:
        fits = self._limit is None or self.reserved + size <= self._limit
        return fits and size <= MAX_OBJECT_BYTES


class SpoolFile:
    """One body in the spool. It can be read while it is written, and until it is closed.

    The space that it claims by writing is free again once it leaves the spool's folder. Space that
    it has reserved stays so until it is closed.
    """

    def __init__(self, spool: Spool, name: str, *, reserve: int = 0) -> None:
        """`name` is the object's, for the log. Ask `Spool.can_reserve` before reserving."""
        self._spool, self._name = spool, name
        self._writer: BodyWriter | None = None  # from the first write on
        self._in_folder = False
        self._reserved, self._claimed = reserve, 0
        spool.reserved += reserve

    @property
    def size(self) -> int:
        return self._writer.size if self._writer else 0

    def write(self, data: bytes) -> bool:
        """Append to the file. Return False if the spool is full or the disk refuses."""
        unreserved = max(0, self.size + len(data) - self._reserved)
        if unreserved and not self._spool.has_space(unreserved, claimed=self._claimed):
            return False
        try:
            if self._writer is None:
                self._writer, self._in_folder = BodyWriter(self._spool.folder), True
            self._writer.write(data)
        except OSError as error:
            self._spool.on_fault(f"cannot store {self._name}", error)
            return False
        self._claim(unreserved)
        return True

    def read(self, offset: int) -> bytes:
        """Return some of the bytes from an offset on, or none if it is at or beyond the end."""
        return self._writer.read(offset) if self._writer and offset < self.size else b""

    def seal(self, origin: str, head: Head) -> tuple[str, Description]:
        """Make it a valid body file. Return its file name and description. Raises OSError."""
        assert self._writer is not None
        return self._writer.path.name, self._writer.seal(origin, self._name, head)

    def move_to(self, folder: Path) -> Path:
        """Move the sealed file out of the spool, and return its new path. Raises OSError."""
        assert self._writer is not None
        path = self._writer.path.rename(folder / self._writer.path.name)
        self._in_folder = False
        return path

    def discard(self) -> None:
        """Delete the file, unless it has been moved. Reading from it still works."""
        if self._writer and self._in_folder:
            delete(self._writer.path)
            self._in_folder = False
        self._claim(0)

    def close(self) -> None:
        self._spool.reserved -= self._reserved
        self._reserved = 0
        self.discard()
        if self._writer:
            self._writer.close()

    def _claim(self, size: int) -> None:
        self._spool.used += size - self._claimed
        self._claimed = size
