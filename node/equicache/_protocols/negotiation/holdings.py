"""What one node knows about which peers hold the objects that it is considering.

Each such object has a slot: an index into the arrays here. For each, the node keeps the first peer
along the object's route whose summary finds it and who has not denied it. A filter has false
positives, so that is only a hint until it is `sure`.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from equicache._games.stakes import NOBODY
from equicache._model.arrays import Bools, Ints, Keys, no_ints, where
from equicache._protocols.negotiation.peer_view import PeerView
from equicache._wire.messages import Move
from equicache._wire.summaries import SMALL_SET, Summary, contains, unpack_keys


class Holdings:
    """The nearest holder of each slot's object.

    `hop` is that peer's position on the object's route, or NOBODY. `sure` says that `hop` needs
    no confirmation.
    """

    def __init__(
        self, views: Mapping[str, PeerView], routes: Sequence[Sequence[str]], any_holder: bool
    ) -> None:
        self.views = views
        self._routes = routes
        self._any_holder = any_holder  # whether a nearer holder is no better than a known one
        self.keys: Keys = np.empty(0, dtype=np.uint64)
        self.hop: Ints = no_ints()
        self.sure: Bools = np.empty(0, dtype=np.bool_)
        self._denied: Bools = np.empty(0, dtype=np.bool_)  # whether a hint has proved false
        self._route: Ints = no_ints()
        self._slot_of: dict[int, int] = {}
        self._hops: dict[str, Ints] = {}  # each peer's position on each route
        self._moves: list[tuple[str, Move]] = []  # since the last `catch_up`
        self._answered_ahead = False  # whether the views have answers that the slots lack

    def extend(self, keys: Keys, route: Ints | None) -> Ints:
        """Add slots for more objects, and return them."""
        slots = np.arange(len(self.keys), len(self.keys) + len(keys))
        route = np.zeros(len(keys), dtype=np.int64) if route is None else route
        self.keys = np.concatenate([self.keys, keys])
        self._route = np.concatenate([self._route, route])
        self._denied = np.concatenate([self._denied, np.zeros(len(keys), dtype=np.bool_)])
        self.hop = np.concatenate([self.hop, np.full(len(keys), NOBODY)])
        self.sure = np.concatenate([self.sure, np.ones(len(keys), dtype=np.bool_)])
        self._search(slots)
        return slots

    def moved(self, peer: str, move: Move) -> None:
        self.views[peer].apply(move)
        if len(self.keys):
            self._moves.append((peer, move))

    def catch_up(self) -> Ints:
        """Search again where peers' moves or answers may matter, and return those slots."""
        touched = [where(~self.sure) if self._answered_ahead else no_ints()]
        self._answered_ahead = False
        for peer, move in self._moves:
            slots = self._matching(move.evicted)
            hop = self._hop_of(peer, slots)
            touched.append(slots[(hop != NOBODY) & (self.hop[slots] == hop)])
            slots = self._matching(move.inserted)
            hop, known = self._hop_of(peer, slots), self.hop[slots]
            nearer = hop <= known
            if self._any_holder:
                nearer &= ~self.sure[slots]
            touched.append(slots[(hop != NOBODY) & ((known == NOBODY) | nearer)])
        self._moves.clear()
        slots = np.unique(np.concatenate(touched))
        self.hop[slots] = NOBODY
        self._denied[slots] = False
        self._search(slots)
        return slots

    def hints(self, keys: Keys, route: Ints | None) -> tuple[dict[str, Keys], int]:
        """Return each peer's uncertain positives, ascending, and how many keys nobody has."""
        parts: dict[str, list[Keys]] = {}
        unheld = np.ones(len(keys), dtype=np.bool_)
        route = np.zeros(len(keys), dtype=np.int64) if route is None else route
        for number, group in _split(np.arange(len(keys)), route):
            for peer in self._routes[number]:
                found, sure = self.views[peer].test(keys[group])
                unheld[group[found]] = False
                if len(unconfirmed := group[found & np.logical_not(sure)]):
                    parts.setdefault(peer, []).append(keys[unconfirmed])
        joined = {peer: np.sort(np.concatenate(part)) for peer, part in parts.items()}
        return joined, int(unheld.sum())

    def learn_ahead(self, peer: str, keys: Keys, held: Bools) -> None:
        """Take in a peer's answer to its `hints`."""
        self.views[peer].learn(keys, held)
        self._answered_ahead = True

    def questions(self, slots: Ints) -> dict[str, Ints]:
        """Group hinted slots by the peer to ask, each group in ascending order of fingerprint.

        A slot that was denied once goes to every later peer that seems to hold it, so that no
        object needs more than two questions in a row.
        """
        parts: dict[str, list[Ints]] = {}
        for number, group in _split(slots, self._route):
            route = self._routes[number]
            for hop, part in _split(group, self.hop):
                parts.setdefault(route[hop], []).append(part)
            again = group[self._denied[group]]
            if not len(again):
                continue
            again = again[np.argsort(self.hop[again])]
            keys, hops = self.keys[again], self.hop[again]
            for hop in range(hops[0] + 1, len(route)):
                hinted_earlier = keys[: hops.searchsorted(hop)]
                found, _ = self.views[route[hop]].test(hinted_earlier)
                if found.any():
                    parts.setdefault(route[hop], []).append(again[where(found)])
        joined = {peer: np.concatenate(part) for peer, part in parts.items()}
        return {peer: part[np.argsort(self.keys[part])] for peer, part in joined.items()}

    def learn(self, asked: Ints, confirmed: Mapping[str, Ints]) -> None:
        """Take in the answers to `questions(asked)`: the slots that each peer does hold."""
        # A slot that was denied before went to all its remaining peers, so its answers are final.
        self.hop[asked[self._denied[asked]]] = NOBODY
        self.sure[asked] = self._denied[asked]
        for peer, slots in confirmed.items():
            hop, known = self._hop_of(peer, slots), self.hop[slots]
            self.hop[slots] = np.where(known == NOBODY, hop, np.minimum(known, hop))
            self.sure[slots] = True
        denied = asked[~self.sure[asked]]
        self._denied[asked] = False
        self._denied[denied] = True
        self._search(denied)

    def _hop_of(self, peer: str, slots: Ints) -> Ints:
        if peer not in self._hops:
            hops = [route.index(peer) if peer in route else NOBODY for route in self._routes]
            self._hops[peer] = np.array(hops, dtype=np.int64)
        return self._hops[peer][self._route[slots]]

    def _matching(self, summary: Summary) -> Ints:
        """Return the slots that a summary finds. A short list is looked up, to avoid a scan."""
        if summary.codec != "exact" or summary.count > SMALL_SET:
            return where(contains(summary, self.keys))
        known = len(self._slot_of)
        if known < len(self.keys):
            self._slot_of.update(
                zip(self.keys[known:].tolist(), range(known, len(self.keys)), strict=True)
            )
        found = map(self._slot_of.get, unpack_keys(summary.data).tolist())
        return np.array([slot for slot in found if slot is not None], dtype=np.int64)

    def _search(self, slots: Ints) -> None:
        """Move each slot on to the next peer, after its present hop, that seems to hold it."""
        for number, group in _split(slots, self._route):
            # The slots, by the hop at which their search begins. After NOBODY, that is hop 0.
            joining = {hop + 1: part for hop, part in _split(group, self.hop)}
            self.hop[group] = NOBODY
            self.sure[group] = True
            active, keys = no_ints(), self.keys[:0]
            route = self._routes[number]
            for hop in range(min(joining), len(route)):
                if hop in joining:
                    active = np.concatenate([active, joining.pop(hop)])
                    keys = self.keys[active]
                if not len(active):
                    continue
                found, sure = self.views[route[hop]].test(keys)
                hits = active[found]
                if len(hits):
                    self.hop[hits] = hop
                    self.sure[hits] = sure if isinstance(sure, bool) else sure[found]
                    left = ~found
                    active, keys = active[left], keys[left]


def _split(slots: Ints, label: Ints) -> Iterator[tuple[int, Ints]]:
    """Group slots by `label[slot]`, and yield each label with its group."""
    if not len(slots):
        return
    labels = label[slots]
    if (labels == labels[0]).all():
        yield int(labels[0]), slots
        return
    order = np.argsort(labels)
    labels, slots = labels[order], slots[order]
    cuts = [0, *(where(labels[1:] != labels[:-1]) + 1).tolist(), len(slots)]
    for start, end in pairwise(cuts):
        yield int(labels[start]), slots[start:end]
