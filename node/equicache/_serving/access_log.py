"""An access log in the common format or in JSON, both of which `demand` and `compare` read."""

import logging
import time
from pathlib import Path

import msgspec

from equicache._model.errors import InputError

log = logging.getLogger("equicache")
MAX_BUFFERED = 1024


class AccessLog:
    """Writes lines in batches. It opens the file each time, so rotating it needs no signal."""

    def __init__(self, path: Path, *, json: bool) -> None:
        self._path, self._json = path, json
        self._lines: list[str] = []
        self._second, self._stamp = 0, ""  # The time is formatted only once a second.
        self._failing = False
        try:
            path.open("a").close()
        except OSError as error:
            raise InputError(f"{path}: cannot write the access log: {error.strerror}") from None

    def add(
        self,
        client: str | None,
        method: str,
        target: str,
        status: int,
        size: int,
        source: str,
        seconds: float,
    ) -> None:
        if (second := int(time.time())) != self._second:
            form = "%Y-%m-%dT%H:%M:%SZ" if self._json else "%d/%b/%Y:%H:%M:%S +0000"
            self._second, self._stamp = second, time.strftime(form, time.gmtime(second))
        if self._json:
            record = {"time": self._stamp, "client": client, "method": method, "uri": target}
            figures = {
                "status": status,
                "size": size,
                "source": source,
                "duration": round(seconds, 6),
            }
            self._lines.append(msgspec.json.encode(record | figures).decode() + "\n")
        else:
            request = f"{method} {target} HTTP/1.1"
            self._lines.append(f'{client or "-"} - - [{self._stamp}] "{request}" {status} {size}\n')
        if len(self._lines) >= MAX_BUFFERED:
            self.flush()

    def flush(self) -> None:
        lines, self._lines = self._lines, []
        try:
            if lines:
                with self._path.open("a", encoding="utf-8", errors="replace") as file:
                    file.writelines(lines)
                self._failing = False
        except OSError as error:
            if not self._failing:
                log.warning(
                    "%s: lines of the access log are being lost: %s", self._path, error.strerror
                )
            self._failing = True
