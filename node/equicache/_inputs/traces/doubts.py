"""Notices a trace whose result cannot be right, and names the likely cause."""

from collections.abc import Iterator

import numpy as np

from equicache._inputs.traces.batch import Remedy
from equicache._model.arrays import Floats, Ints
from equicache._model.demand import UNKNOWN_SIZE

_FEWEST_ROWS = 5  # A shorter trace may look like anything.


class Doubts:
    """Follows the requests that count, in constant memory."""

    def __init__(self, nodes: int) -> None:
        self._rows = 0
        self._objects: set[int] = set()  # until there are two
        self._largest = UNKNOWN_SIZE
        self._load = np.zeros(nodes)  # each node's requests, if spread by client

    def note(self, objects: Ints, sizes: Ints | None) -> None:
        self._rows += len(objects)
        if len(objects) and len(self._objects) < 2:
            self._objects |= {int(objects.min()), int(objects.max())}
        if sizes is not None:
            self._largest = int(sizes.max(initial=self._largest))

    def note_spread(self, nodes: Ints, times: Ints | None) -> None:
        self._load += np.bincount(nodes, times, len(self._load))

    def warnings(self, remedy: Remedy) -> Iterator[str]:
        if self._rows >= _FEWEST_ROWS and remedy is not Remedy.NONE:
            if len(self._objects) == 1:
                yield (
                    "all requests are for one object, so another field was probably taken for the "
                    f"target.{remedy.advice('object')}"
                )
            if self._largest == 0:
                yield (
                    "all sizes are 0, so another field was probably taken for the size."
                    f"{remedy.advice('size')}"
                )
        load: Floats = np.sort(self._load)[::-1]
        total = load.sum()
        busy = int(np.searchsorted(load.cumsum(), 0.9 * total)) + 1  # nodes with nine tenths of all
        if total > 1 and (busy == 1 or (total >= 20 * len(load) and 4 * busy <= len(load))):
            yield (
                f"{load[:busy].sum() / total:.0%} of the requests land on {busy} of the "
                f"{len(load)} nodes, as they come from one client or a few. Behind a load "
                f"balancer, log the forwarded address.{remedy.advice('client')}"
            )
