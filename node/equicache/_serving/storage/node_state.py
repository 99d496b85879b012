"""What a serving node saves beside its objects: invalidations, its ledger and its clock.

Each is a note in the index. Fields are stored by name, so a renamed one keeps its stored name.
"""

from typing import TypeVar

import msgspec
import xxhash
from msgspec import Struct, field

from equicache._cache.peers.history import History
from equicache._cache.policy.ledger import Ledger
from equicache._model.rules import Costs
from equicache._serving.storage.index import Index
from equicache._wire.messages import Run

MAX_JOURNAL = 2048  # runs and marks that are appended, before the journal is compacted
_NODE_STATE, _JOURNAL = "standing", "journal"  # the kinds of note
_CHECKSUM_BYTES = 8  # in front of each note
T = TypeVar("T")


class LedgerTotals(Struct):
    """A ledger as it is saved."""

    costs: str  # Totals are only carried on under the same costs.
    sources: list[int]
    prefetches: list[int] = field(name="moves")
    cost: float
    cost_alone: float
    balance: float


class NodeState(Struct):
    """The one note that is rewritten all the time."""

    wall: float  # when it was saved
    lead: float  # of the node's clock over the wall clock
    soft_purged_to: int = field(name="doubted_to")  # Every row up to this id is soft purged.
    ledger: LedgerTotals | None = field(name="accounts", default=None)
    convicted: dict[str, float] = {}  # peers that sent wrong bytes, and until when that counts


class _JournalPart(Struct):
    """Some invalidations. The first part may be a whole history, and later ones add to it."""

    horizon: int
    runs: list[Run]


class SavedState:
    """Reads and writes the notes. Call the methods that write within a transaction."""

    def __init__(self, index: Index) -> None:
        self._index = index
        self._journal_size = 0

    def node_state(self) -> NodeState | None:
        return next(iter(self._read(_NODE_STATE, NodeState)), None)

    def has_node_state(self) -> bool:
        """Whether there is such a note, even a damaged one."""
        return bool(self._index.notes(_NODE_STATE))

    def save_node_state(self, state: NodeState) -> None:
        self._index.clear_notes(_NODE_STATE)
        self._add(_NODE_STATE, state)

    def invalidations(self) -> tuple[int, list[Run]]:
        """Return the horizon and the runs."""
        parts = self._read(_JOURNAL, _JournalPart)
        self._journal_size = sum(_size(part.runs) for part in parts[1:])
        horizon = max((part.horizon for part in parts), default=0)
        return horizon, [run for part in parts for run in part.runs]

    def add_invalidations(self, runs: list[Run], history: History | None) -> None:
        """Pass the `history` only if all of it has been carried out: it may replace the journal."""
        self._journal_size += _size(runs)
        if history is not None and self._journal_size > MAX_JOURNAL:
            self._index.clear_notes(_JOURNAL)
            self._add(_JOURNAL, _JournalPart(history.horizon, history.as_runs()))
            self._journal_size = 0
        elif runs:
            self._add(_JOURNAL, _JournalPart(0, runs))

    def _add(self, kind: str, note: Struct) -> None:
        data = msgspec.msgpack.encode(note)
        self._index.add_note(kind, xxhash.xxh3_64_digest(data) + data)

    def _read(self, kind: str, shape: type[T]) -> list[T]:
        """Return the notes of one kind, without the damaged ones."""
        notes = []
        for note in self._index.notes(kind):
            if isinstance(note, bytes):
                checksum, data = note[:_CHECKSUM_BYTES], note[_CHECKSUM_BYTES:]
                if checksum == xxhash.xxh3_64_digest(data):
                    notes.append(msgspec.msgpack.decode(data, type=shape))
        return notes


def totals_of(ledger: Ledger, costs: Costs) -> LedgerTotals:
    return LedgerTotals(
        costs=_describe(costs),
        sources=list(ledger.sources),
        prefetches=list(ledger.prefetches),
        cost=ledger.cost,
        cost_alone=ledger.cost_alone,
        balance=ledger.balance,
    )


def restore_ledger(ledger: Ledger, costs: Costs, totals: LedgerTotals | None) -> None:
    if totals is not None and totals.costs == _describe(costs):
        ledger.sources, ledger.prefetches = totals.sources, totals.prefetches
        ledger.cost, ledger.cost_alone = totals.cost, totals.cost_alone
        ledger.balance = totals.balance


def _describe(costs: Costs) -> str:
    return f"{float(costs.local)},{float(costs.remote)},{float(costs.origin)} per {costs.per}"


def _size(runs: list[Run]) -> int:
    return sum(1 + len(run.marks) for run in runs)
