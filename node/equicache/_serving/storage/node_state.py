"""What a serving node keeps beside its objects: invalidations, its ledger and its clock."""

from typing import TypeVar

import msgspec
import xxhash
from msgspec import Struct

from equicache._cache.peers.history import History
from equicache._cache.policy.ledger import Ledger
from equicache._model.rules import Costs
from equicache._serving.storage.index import Index
from equicache._wire.messages import Run

MAX_JOURNAL = 2048  # runs and marks, before they are folded into one note
T = TypeVar("T")


class Accounts(Struct):
    costs: str  # Totals in other costs cannot be added to.
    sources: list[int]
    moves: list[int]
    cost: float
    cost_alone: float
    balance: float


class Standing(Struct):
    """The one note that is rewritten all the time."""

    wall: float
    lead: float  # of the node's clock over the wall clock
    doubted_to: int  # Rows up to this id must be validated before they are used.
    accounts: Accounts | None = None
    convicted: dict[str, float] = {}  # peers that sent wrong bytes, and until when that counts


class _Journal(Struct):
    horizon: int
    runs: list[Run]


class Notes:
    """Call the methods that write within a transaction."""

    def __init__(self, index: Index) -> None:
        self._index = index
        self._journal_size = 0

    def standing(self) -> Standing | None:
        return next(iter(self._read("standing", Standing)), None)

    def save_standing(self, standing: Standing) -> None:
        self._index.clear_notes("standing")
        self._add("standing", standing)

    def invalidations(self) -> tuple[int, list[Run]]:
        parts = self._read("journal", _Journal)
        self._journal_size = sum(_size(part.runs) for part in parts[1:])
        horizon = max((part.horizon for part in parts), default=0)
        return horizon, [run for part in parts for run in part.runs]

    def add_invalidations(self, runs: list[Run], history: History | None) -> None:
        """With the `history`, which must have nothing else unsaved, the journal may be folded."""
        self._journal_size += _size(runs)
        if history is not None and self._journal_size > MAX_JOURNAL:
            self._index.clear_notes("journal")
            self._add("journal", _Journal(history.horizon, history.whole()))
            self._journal_size = 0
        elif runs:
            self._add("journal", _Journal(0, runs))

    def _add(self, kind: str, note: Struct) -> None:
        data = msgspec.msgpack.encode(note)
        self._index.add_note(kind, xxhash.xxh3_64_digest(data) + data)

    def _read(self, kind: str, shape: type[T]) -> list[T]:
        return [
            msgspec.msgpack.decode(data[8:], type=shape)
            for data in self._index.notes(kind)
            if isinstance(data, bytes) and data[:8] == xxhash.xxh3_64_digest(data[8:])
        ]


def accounts_of(ledger: Ledger, costs: Costs) -> Accounts:
    totals = (ledger.cost, ledger.cost_alone, ledger.balance)
    return Accounts(_describe(costs), [*ledger.sources], [*ledger.prefetches], *totals)


def reopen(ledger: Ledger, costs: Costs, accounts: Accounts | None) -> None:
    if accounts is not None and accounts.costs == _describe(costs):
        ledger.sources, ledger.prefetches = accounts.sources, accounts.moves
        ledger.cost, ledger.cost_alone = accounts.cost, accounts.cost_alone
        ledger.balance = accounts.balance


def _describe(costs: Costs) -> str:
    return f"{float(costs.local)},{float(costs.remote)},{float(costs.origin)} per {costs.per}"


def _size(runs: list[Run]) -> int:
    return sum(1 + len(run.marks) for run in runs)
