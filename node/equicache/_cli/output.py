"""Where things are shown: results on standard output, everything else on standard error."""

import contextlib
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from rich import box
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from equicache._model.errors import InputError
from equicache._reports.summary import Grid

_QUIET_S = 2.0  # Work that ends sooner shows no progress.
_PROGRESS_EVERY_S = 5.0


def printable(text: str) -> str:
    """Escape control characters, so that users' text cannot send commands to the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


class _Formatter(logging.Formatter):
    """Formats a log record as one printable line."""

    def __init__(self, node: str | None) -> None:
        super().__init__()
        self._node = node

    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
        prefix = "" if self._node is None else f"{stamp} {self._node}: "
        if record.levelno >= logging.WARNING:
            prefix += "warning: "
        return prefix + printable(record.message)


def start_logging(node: str | None = None) -> None:
    """Log to standard error. With `node`, each line begins with the time and that name."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(node))
    log = logging.getLogger("equicache")
    log.handlers = [handler]
    log.setLevel(logging.INFO)


def render(grids: Iterable[Grid], lines: Iterable[str], *, titles: bool = False) -> Group:
    parts: list[Table | Text] = []
    for grid in grids:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        for number, title in enumerate(grid.header):
            table.add_column(title, justify="right" if number else "left", overflow="fold")
        for row in grid.rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        if titles:
            parts.append(Text(grid.title, "bold"))
        parts += [table, Text()]
    return Group(*parts, *(Text(printable(line)) for line in lines))


class Output:
    """Checks the paths before any work is done, and writes each file whole or not at all."""

    def __init__(
        self,
        json: str | None,
        html: Path | None,
        csv: str | None = None,
        *,
        inputs: Iterable[str] = (),
    ) -> None:
        self._json, self._html, self._csv = json, html, csv
        if json == csv == "-":
            raise InputError("only one of --json and --csv can go to standard output")
        self._paths = [Path(name) for name in (html, json, csv) if name and name != "-"]
        for number, path in enumerate(self._paths):
            if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
                raise InputError(f"{path}: cannot write a file here")
            # Several outputs may share a device or a pipe, such as /dev/null.
            is_device = path.exists() and not path.is_file()
            if not is_device and path.resolve() in map(Path.resolve, self._paths[:number]):
                raise InputError(f"{path}: the output would replace another output")
        self.protect(inputs)
        self.console = Console(stderr="-" in (json, csv), highlight=False)
        if not self.console.is_terminal:
            self.console.width = 1000  # so that tables in a file or a pipe do not wrap

    def protect(self, inputs: Iterable[str | Path]) -> None:
        """Raise InputError if an output would overwrite one of these files."""
        read = {Path(name).resolve() for name in inputs}
        for path in self._paths:
            if path.resolve() in read:
                raise InputError(f"{path}: the output would replace the input")

    def save(
        self,
        to_json: Callable[[], str],
        to_html: Callable[[], str],
        to_csv: Callable[[], str] = str,
    ) -> None:
        for name, text, end in ((self._json, to_json, "\n"), (self._csv, to_csv, "")):
            if name == "-":
                sys.stdout.buffer.write((text() + end).encode())
                sys.stdout.flush()
            elif name:
                _write(Path(name), text() + end)
        if self._html:
            _write(self._html, to_html())


def _write(path: Path, text: str) -> None:
    try:
        if path.exists() and not path.is_file():
            path.write_text(text, encoding="utf-8")
            return
        path = path.resolve()
        temporary = path.with_name(f".{path.name}.{os.getpid()}")
        try:
            temporary.write_text(text, encoding="utf-8")
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


@contextlib.contextmanager
def progress(activity: str) -> Iterator[Callable[[str], None]]:
    """Show the activity once the work has taken a while. Yield a function that changes it."""
    done = threading.Event()
    started = time.monotonic()

    def update(text: str) -> None:
        nonlocal activity
        activity = text or activity

    def report() -> None:
        terminal = sys.stderr.isatty()
        pause = _QUIET_S
        while not done.wait(pause):
            line = f"{printable(activity)} ({time.monotonic() - started:.0f} s)"
            print(
                f"\x1b[K{line}\r" if terminal else f"{line}\n", end="", file=sys.stderr, flush=True
            )
            pause = 0.25 if terminal else _PROGRESS_EVERY_S
        if terminal:
            print("\x1b[K", end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=report, name="progress", daemon=True)
    thread.start()
    try:
        yield update
    finally:
        done.set()
        thread.join()
