"""Takes log lines out of what syslog, Docker, Compose and Kubernetes put around them."""

import json
import re

import msgspec

from equicache._inputs.source import MAX_LINE_CHARS, Source
from equicache._inputs.traces.batch import Blocks, Lines

_STAMP = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d[\d.,]*(?:Z|[+-]\d\d:?\d\d)?"
_PREFIXES = {
    "Kubernetes": rf"{_STAMP} std(?:out|err) (?:F|(P))(?: |$)|\[pod/[^]\s]+\] ",
    "syslog": (
        rf"<\d+>1 (?:\S+ ){{5}}(?:-|(?:\[[^]]*\])+) "
        rf"|(?:<\d+>)?(?:[A-Z][a-z]{{2}} [ \d]?\d \d\d:\d\d:\d\d[\d.]*|{_STAMP}) "
        r"(?:\S+ )?[^\s:\"]+: "
    ),
    "Compose": r"[\w.@-]+ +\| ",
    "a timestamp": rf"{_STAMP}\s+",
}
_PATTERNS = {name: re.compile(pattern) for name, pattern in _PREFIXES.items()}
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_BODIES = ("log", "message", "MESSAGE", "msg", "textPayload")
_MAX_LAYERS = 4
_DOCKER_SPLIT_CHARS = 2**14  # Docker splits longer lines.
_BETWEEN = re.compile(r"[\s,\[\]]*")


class Unwrapper:
    """Strips the wrappers from each line in turn.

    If a wrapper has split a long line, the earlier pieces give "", and the last the whole line.
    """

    def __init__(self) -> None:
        self.seen: dict[str, None] = {}  # the wrappers, outermost first
        self._pending = ""

    def __call__(self, line: str) -> str:
        line = _COLOUR.sub("", line) if "\x1b" in line else line
        for _ in range(_MAX_LAYERS):
            name, inner, cut = _peel(line)
            if name is None:
                break
            self.seen[name] = None
            if cut and len(self._pending) < MAX_LINE_CHARS:
                self._pending += inner
                return ""
            line, self._pending = (self._pending + inner).strip(), ""
        return line


def _peel(line: str) -> tuple[str | None, str, bool]:
    """Return the outer wrapper's name, what is inside, and whether more of that will follow."""
    if line.startswith("{"):
        try:
            record = msgspec.json.decode(line, type=dict)
        except (msgspec.DecodeError, RecursionError):
            return None, line, False
        for key in _BODIES:
            body = record.get(key)
            docker = key == "log" and "stream" in record
            if isinstance(body, str) and (docker or '"' in body):
                return (
                    "Docker" if docker else "JSON",
                    body,
                    docker and len(body) >= _DOCKER_SPLIT_CHARS and body[-1] != "\n",
                )
        return None, line, False
    for name, pattern in _PATTERNS.items():
        if match := pattern.match(line):
            return name, line[match.end() :], bool(match.lastindex)
    return None, line, False


def json_elements(source: Source, pieces: Blocks) -> Lines:
    """Yield each object of a JSON array, or of a run of indented ones, as one line."""
    decode, text, number = json.JSONDecoder(parse_int=str).raw_decode, "", 1
    for _, piece in pieces:
        text, at, lines = text + piece, 0, []
        while True:
            start = _BETWEEN.match(text, at).end()  # type: ignore[union-attr]
            number, at = number + text.count("\n", at, start), start
            try:
                at = decode(text, start)[1] if text.startswith("{", start) else start
            except (ValueError, RecursionError):
                break
            if at == start:
                break
            lines.append((number, text[start:at].replace("\n", " ")))
            number += text.count("\n", start, at)
        text = text[at:]
        if len(text) > MAX_LINE_CHARS or text[:1] not in ("", "{"):
            raise source.error(
                f"not a JSON object of at most {MAX_LINE_CHARS:,} characters", number
            )
        yield lines
    if text:
        raise source.error("the JSON is cut short, or is not valid", number)
