"""One peer's holdings, as far as its summaries tell."""

import numpy as np

from equicache._model.arrays import Bools, Keys, where
from equicache._model.rules import SummaryRules
from equicache._wire.messages import Move
from equicache._wire.summaries import (
    SMALL_SET,
    Summary,
    among,
    contains,
    listed,
    summarise,
    unpack_keys,
)

MAX_LAYERS = 4  # Each move sent as filters slows every later test; after these, moves are lists.


class PeerView:
    """Tests whether a peer may hold an object.

    It starts from the summary in the peer's Opening. Large moves are kept as layers over that, and
    small ones as edits to single keys. The peer's answers to early questions override all three.
    """

    __slots__ = ("_answers", "_base", "_edits", "_layers", "count")

    def __init__(self, base: Summary) -> None:
        self._base = base
        self._layers: tuple[Move, ...] = ()
        self._edits: dict[int, bool] | None = None
        self._answers: tuple[Keys, Bools] | None = None  # ascending keys, and which are held
        self.count = base.count

    def takes_layer(self, changes: int) -> bool:
        """Say whether a move of this size becomes a layer, and so may be sent as filters."""
        return changes > SMALL_SET and self._edits is None and len(self._layers) < MAX_LAYERS

    def describe(self, out: Keys, new: Keys, stay: Keys, rules: SummaryRules, salt: int) -> Move:
        """Encode one's own move in the form that the peers' views of oneself will accept."""
        if not self.takes_layer(len(out) + len(new)):
            return Move(listed(out), listed(new), listed(out[:0]))
        evicted = summarise(out, rules, salt)
        # A false positive here would hide an object that is held. Only the sender can list them.
        kept = listed(stay[contains(evicted, stay)])
        return Move(evicted, summarise(new, rules, salt ^ 1), kept)

    def apply(self, move: Move) -> None:
        if self.takes_layer(move.evicted.count + move.inserted.count):
            self._layers += (move,)
        elif move.evicted.codec == move.inserted.codec == "exact":
            if self._edits is None:
                self._edits = {}
            self._edits.update(dict.fromkeys(unpack_keys(move.evicted.data).tolist(), False))
            self._edits.update(dict.fromkeys(unpack_keys(move.inserted.data).tolist(), True))
        else:
            raise ValueError("this move must be sent as lists")
        self.count = max(0, self.count + move.inserted.count - move.evicted.count)
        if self._answers is not None:
            # An answer may date from before this move or after. Either way it is right about what
            # the move cannot have touched, and the rest is forgotten.
            keys, held = self._answers
            evicted = contains(move.evicted, keys) & ~contains(move.kept, keys)
            still = ~np.where(held, evicted, contains(move.inserted, keys))
            self._answers = keys[still], held[still]

    def learn(self, keys: Keys, held: Bools) -> None:
        """Keep the peer's answer about keys that were not certain."""
        if self._answers is not None:
            keys = np.concatenate([self._answers[0], keys])
            held = np.concatenate([self._answers[1], held])
        order = np.argsort(keys)
        self._answers = keys[order], held[order]

    def test(self, keys: Keys) -> tuple[Bools, Bools | bool]:
        """Return which keys may be held (none that is held is missed), and which are certain."""
        found = contains(self._base, keys)
        sure: Bools | bool = self._base.codec == "exact"
        for move in self._layers:
            at = where(found)
            gone = at[contains(move.evicted, keys[at])]
            found[gone[~contains(move.kept, keys[gone])]] = False
            inserted = contains(move.inserted, keys)
            found |= inserted
            if move.inserted.codec != "exact":
                sure = False
            elif sure is not True and move.inserted.count:
                sure = inserted | sure
        if self._edits:
            edits = self._edits
            if len(keys) < len(edits):
                edited = np.fromiter(map(edits.__contains__, keys.tolist()), np.bool_, len(keys))
            else:
                edited = among(np.sort(np.fromiter(edits, np.uint64, len(edits))), keys)
            found[edited] = [edits[key] for key in keys[edited].tolist()]
            sure = edited | sure
        if self._answers is not None:
            asked, held = self._answers
            answered = among(asked, keys)
            found[answered] = held[asked.searchsorted(keys[answered])]
            sure = answered | sure
        return found, sure
