"""What every format's reader yields: the same named columns of text, a block at a time."""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import NamedTuple

from equicache._model.sampling import Sampling

Blocks = Iterator[tuple[int, str]]  # the first line's number, and whole lines

Lines = Iterator[Iterable[tuple[int, str]]]  # the same, as single lines with their numbers

TRACE_FIELDS = (
    *("object", "node", "client", "host", "size", "method", "status", "time"),
    *("request", "query", "forwarded", "count"),
)
DEMAND_FIELDS = ("rate", "weight", "local", "remote", "origin")


@dataclass(frozen=True)
class ReadOptions:
    """What the user has said about how to read a trace."""

    with_host: bool = False
    columns: Mapping[str, str] = field(default_factory=dict)  # field: a header, or a number from 1
    encoding: str | None = None
    ignored: frozenset[str] = frozenset()  # fields that are not to be used
    log_format: str | None = None
    sampling: Sampling | None = None  # With this, a trace's demand is only that of the sample.

    @property
    def numbers_columns(self) -> bool:
        return any(column.isdecimal() for column in self.columns.values())

    def over(self, columns: Mapping[str, str]) -> "ReadOptions":
        """Add these columns, where nothing is said of their fields. "" means not to use one."""
        chosen = {**columns, **dict.fromkeys(self.ignored, ""), **self.columns}
        return replace(
            self,
            columns={name: column for name, column in chosen.items() if column},
            ignored=frozenset(name for name, column in chosen.items() if not column),
        )

    def seeded(self, seed: int) -> "ReadOptions":
        return replace(self, sampling=self.sampling and replace(self.sampling, seed=seed))


class Remedy(Enum):
    """What would mend a wrong guess about a file. It depends on how the file was read."""

    NONE = ""  # Its layout is not in doubt.
    COLUMN = " Name the right column with --column {field}=COLUMN"
    FORMAT = " State the layout with --log-format, as your server's configuration has it"
    VARIABLE = " Check --log-format, or name the right variable with --column {field}=NAME"

    def advice(self, field: str = "FIELD") -> str:
        """Return the last sentence of a message about this field."""
        text = self.value.format(field=field)
        if self is Remedy.COLUMN and field != "object":
            text += f", or none with --column {field}="
        return text


@dataclass
class Batch:
    """A block of rows, as a column of text for each field, with each row's line number."""

    columns: Mapping[str, Sequence[str]]
    lines: Sequence[int]
    broken: list[tuple[int, str]] = field(default_factory=list)  # line and cause
    other: int = 0  # the number of valid lines that are not requests
    semicolons: bool = False  # With this delimiter, a comma in a number is a decimal comma.
    label: str = ""  # of the file
    remedy: Remedy = Remedy.NONE


class Found(NamedTuple):
    """How a file is understood, and its rows."""

    description: str
    batches: Iterator[Batch]
    remedy: Remedy


def split_request(request: str) -> tuple[str, str]:
    """Return the method and the target of a request line."""
    method, _, target = request.partition(" ")
    head, _, version = target.rpartition(" ")
    return method, head if version.startswith("HTTP/") else target


def resolve(batch: Batch, ignored: Container[str]) -> Batch:
    """Fold a request line, a separate query and a forwarded address into the plain fields.

    The `ignored` fields are dropped, whether they were logged or follow from another.
    """
    columns = {name: cells for name, cells in batch.columns.items() if name not in ignored}
    if (requests := columns.pop("request", None)) is not None:
        # Some log shippers put only the target in this field. That counts as a GET. Some exports
        # keep a request line's quotes, and the closing one goes with the version.
        pairs = [
            ("GET", r) if r.startswith(("/", "http")) else split_request(r.strip().lstrip('"'))
            for r in requests
        ]
        columns["object"] = _either(columns.get("object"), [target for _, target in pairs])
        columns["method"] = _either(
            columns.get("method"), [method if target else "-" for method, target in pairs]
        )
    if (queries := columns.pop("query", None)) is not None and "object" in columns:
        columns["object"] = [
            path
            if query.strip() in ("", "-", "?") or "?" in path
            else f"{path.strip()}?{query.strip().removeprefix('?')}"
            for path, query in zip(columns["object"], queries, strict=True)
        ]
    if (forwarded := columns.pop("forwarded", None)) is not None:
        direct = columns.get("client") or [""] * len(forwarded)
        columns["client"] = [
            b if a.strip() in ("", "-") else a for a, b in zip(forwarded, direct, strict=True)
        ]
    columns.setdefault("object", [""] * len(batch.lines))
    batch.columns = {n: cells for n, cells in columns.items() if n == "object" or n not in ignored}
    return batch


def _either(first: Sequence[str] | None, second: Sequence[str]) -> Sequence[str]:
    return [a or b for a, b in zip(first, second, strict=True)] if first else second
