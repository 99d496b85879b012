"""Typed access to a scenario's tables, with errors that name the file, line and key."""

import difflib
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from equicache._inputs.scenario.names import as_text
from equicache._inputs.source import Source
from equicache._model.demand import MAX_OBJECT_CHARS, MAX_VALUE
from equicache._model.errors import InputError
from equicache._model.link_costs import CostBases
from equicache._model.rules import name_problem

T = TypeVar("T", bound=str)
_HEADER = re.compile(r"\s*\[\[?\s*([\w.-]+)\s*\]\]?\s*(#.*)?$")
MAX_KEY_PARTS, MAX_WORD_CHARS = 32, 400
_QUOTED = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+(?:"{3,5})?|\'\'\'(?:[^\']|\'(?!\'\'))*+(?:\'{3,5})?'
    r'|"(?:[^"\\\n]|\\.)*+"?|\'[^\'\n]*+\'?|#[^\n]*',
    re.DOTALL,
)
_OVER_LIMITS = (
    (
        re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_KEY_PARTS}}}"),
        f"a key has more than {MAX_KEY_PARTS} parts, which is the limit",
    ),
    (
        re.compile(rf"(?<!\w)\w{{{MAX_WORD_CHARS + 1}}}"),
        f"a number or key has more than {MAX_WORD_CHARS} characters, which is the limit",
    ),
)


class Section:
    """One table of a scenario. It keeps the table's source lines, so that errors can cite them."""

    def __init__(
        self,
        values: Mapping[str, Any],
        source: Source,
        lines: list[tuple[int, str]],
        name: str = "",
    ) -> None:
        self.values = values
        self.source = source
        self._lines = lines
        self._name = name
        self.files: list[Path] = []  # that the scenario has named; shared with its tables
        self.cost_bases: CostBases = {}  # The reader of `[graph]` sets this on the top table.

    @classmethod
    def load(cls, source: Source) -> "Section":
        text = source.text()
        # Check the limits before parsing, with strings and comments blanked out. `tomllib` can take
        # hours over a key with very many parts, and Python refuses to convert a huge integer.
        bare = _QUOTED.sub(lambda match: "_" + "\n" * match[0].count("\n"), text)
        for pattern, cause in _OVER_LIMITS:
            if found := pattern.search(bare):
                raise source.error(cause, 1 + bare.count("\n", 0, found.start()))
        try:
            return cls(tomllib.loads(text), source, list(enumerate(text.split("\n"), 1)))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            match = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error))
            cause, line = (match[1], int(match[2])) if match else (str(error), None)
            raise source.error(f"not valid TOML: {cause}", line) from None

    def __contains__(self, key: str) -> bool:
        return self.values.get(key) is not None

    def error(self, key: str | None, cause: str, near: str | None = None) -> InputError:
        """Point at `key`, or at the first line from there on that quotes `near`."""
        pattern = re.compile(rf"""(^|[{{,])\s*(\[+\s*)?["']?{re.escape(key or "")}["']?\s*[=\].]""")
        at = next((i for i, (_, text) in enumerate(self._lines) if key and pattern.search(text)), 0)
        if near is not None:
            later = enumerate(self._lines[at:], at)
            at = next((i for i, (_, text) in later if f'"{near}"' in text), at)
        label = ".".join(filter(None, [self._name, key]))
        line = self._lines[at][0] if self._lines and label else None
        return self.source.error(f"{label}: {cause}" if label else cause, line)

    def allow(self, *keys: str) -> None:
        """Raise InputError for any other key, and suggest the closest of these."""
        for key in self.values:
            if key not in keys:
                near = difflib.get_close_matches(str(key).lower(), keys, n=1, cutoff=0.0)
                raise self.error(str(key), f"unknown key; did you mean {near[0]!r}?")

    def table(self, key: str) -> "Section":
        return self._child(key, self.values[key] if key in self else {}, 0)

    def tables(self, key: str) -> list["Section"]:
        return [self._child(key, value, i) for i, value in enumerate(self.array(key))]

    def array(self, key: str) -> list[Any]:
        value = self.values[key] if key in self else []
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if not isinstance(value, list | tuple | range):
            raise self.error(key, f"must be a list, not {value!r}")
        return list(value)

    def number(
        self, key: str, default: float | None, *, positive: bool = False, most: float = MAX_VALUE
    ) -> float:
        return self.checked(key, self._get(key, default), positive=positive, most=most)

    def checked(
        self, key: str, value: object, *, positive: bool = False, most: float = MAX_VALUE
    ) -> float:
        # Only NaN differs from itself. `math.isnan` would overflow on a very large integer.
        if isinstance(value, bool) or not isinstance(value, Real) or value != value:
            raise self.error(key, f"must be a number, not {value!r}")
        if value < 0 or (positive and value == 0):
            raise self.error(
                key, f"must {'be above 0' if positive else 'not be negative'}, and is {value}"
            )
        if not value <= most:
            raise self.error(key, f"must be at most {most:g}, and is {value}")
        return float(value)

    def integer(self, key: str, default: int | None, *, positive: bool = False, most: int) -> int:
        value = self.number(key, default, positive=positive, most=most)
        if not value.is_integer():
            raise self.error(key, f"must be a whole number, not {value}")
        return int(value)

    def flag(self, key: str) -> bool:
        value = self._get(key, False)
        if not isinstance(value, bool):
            raise self.error(key, f"must be true or false, not {value!r}")
        return value

    def text(self, key: str, default: str | None = None) -> str:
        value = self._get(key, default)
        if not isinstance(value, str):
            raise self.error(key, f"must be text in quotes, not {value!r}")
        return value

    def choice(self, key: str, options: Collection[T]) -> T:
        """Return the key's value, which must be one of `options`. The first is the default."""
        value = self.text(key, next(iter(options)))
        for option in options:
            if option == value:
                return option
        raise self.error(key, f"must be one of {', '.join(options)}, not {value!r}")

    def label(self, key: str, default: str | None = None) -> str:
        """Return the text of a value that names something, and so may also be an integer."""
        return as_text(self._get(key, default)) or self.text(key, default)

    def name(self, key: str, default: str | None = None) -> str:
        value = self.label(key, default)
        if problem := name_problem(value):
            raise self.error(key, f"{value!r} {problem}")
        return value

    def objects(self, key: str) -> tuple[str, ...]:
        values = [as_text(value) or value for value in self.array(key)]
        for value in values:
            if not isinstance(value, str) or not 0 < len(value) <= MAX_OBJECT_CHARS:
                raise self.error(key, f"must list objects as text, and has {value!r}")
        return tuple(dict.fromkeys(values))

    def file(self, key: str) -> Source:
        value = self.values[key]
        if not isinstance(value, str | os.PathLike) or "\0" in os.fspath(value):
            raise self.error(key, f"must be a file's name in quotes, not {value!r}")
        name = os.fspath(value)
        base = self.source.path.parent if self.source.path else Path()
        # `Path.exists` would raise an error for a name that is too long.
        if not os.path.exists(base / name):  # noqa: PTH110
            raise self.error(key, f"there is no file {base / name}")
        self.files.append(base / name)
        return Source(base / name, str(base / name))

    def _get(self, key: str, default: object) -> Any:
        if key not in self and default is None:
            raise self.error(None, f"{key} is missing")
        return self.values[key] if key in self else default

    @cached_property
    def _headers(self) -> list[tuple[int, str]]:
        return [(i, m[1]) for i, (_, text) in enumerate(self._lines) if (m := _HEADER.match(text))]

    def _child(self, key: str, value: object, index: int) -> "Section":
        if not isinstance(value, Mapping):
            raise self.error(key, f"must be a table, not {value!r}")
        name = ".".join(filter(None, [self._name, key]))
        headers = self._headers
        starts = [i for i, title in headers if title == name]
        lines = self._lines
        if index < len(starts):
            ends = (
                i for i, title in headers if i > starts[index] and not title.startswith(name + ".")
            )
            lines = lines[starts[index] : next(ends, None)]
        child = Section(value, self.source, lines, name)
        child.files = self.files
        return child
