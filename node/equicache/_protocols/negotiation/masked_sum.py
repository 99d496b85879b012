"""Sums over all members, in which nobody sees another's numbers."""

from collections.abc import Generator
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from equicache._protocols.game import GameContext
from equicache._protocols.negotiation.lockstep import Lockstep
from equicache._wire.messages import OwedMessage, Share
from equicache._wire.sketch import CELL, Cells

if TYPE_CHECKING:
    from equicache._wire.masks import Masks

# A single number is in fixed point, wide enough to hold every float exactly.
_NUMBER_BYTES = 272
_ONE = 2**1074
_MAX_TOTAL = 10**300  # A false share could otherwise make a total too large for a float.


class MaskedSum:
    """One member's side of secure aggregation: pairwise masks that cancel in the total."""

    def __init__(self, context: GameContext, steps: Lockstep, masks: "Masks") -> None:
        self._ballot = context.ballot
        self._me = context.entry.name
        self._members = sorted(context.members)
        self._peers = [name for name in self._members if name != self._me]
        self._steps, self._masks = steps, masks

    def numbers(self, *values: float) -> Generator[None, None, list[float]]:
        """Return the group's total of each of a few numbers, none of them negative."""
        masked = b"".join(
            self._masks.number(int(Fraction(v) * _ONE), _NUMBER_BYTES) for v in values
        )
        others = yield from self._exchange({None: masked}, dict.fromkeys(self._peers, len(masked)))
        shares = [masked, *others.values()]
        totals = []
        for at in range(0, len(masked), _NUMBER_BYTES):
            total = sum(int.from_bytes(data[at : at + _NUMBER_BYTES], "little") for data in shares)
            total %= 256**_NUMBER_BYTES  # The masks cancel modulo the number's width.
            totals.append(min(total, _MAX_TOTAL * _ONE) / _ONE)
        return totals

    def cells(self, own: Cells) -> Generator[None, None, Cells]:
        """Return the sum of the members' sketches.

        Each member adds up one slice. That takes two sketches' worth of traffic for each member,
        and not one for each pair.
        """
        parts = np.array_split(self._masks.cells(own), len(self._members))
        slices = dict(zip(self._members, parts, strict=True))
        ours = slices.pop(self._me)
        outgoing: dict[str | None, bytes] = {name: part.tobytes() for name, part in slices.items()}
        incoming = yield from self._exchange(outgoing, dict.fromkeys(slices, ours.nbytes))
        for data in incoming.values():
            ours += np.frombuffer(data, CELL)
        sizes = {name: part.nbytes for name, part in slices.items()}
        sums = yield from self._exchange({None: ours.tobytes()}, sizes)
        sums[self._me] = ours.tobytes()
        return np.frombuffer(b"".join(sums[name] for name in self._members), CELL)

    def _exchange(
        self, outgoing: dict[str | None, bytes], sizes: dict[str, int]
    ) -> Generator[None, None, dict[str, bytes]]:
        """Send our shares, and return each peer's, which must have the length in `sizes`."""
        steps = self._steps
        incoming: dict[str, bytes] = {}

        def take(name: str, share: Share) -> None:
            if len(share.data) != sizes[name]:
                raise ValueError("a share has the wrong size")
            incoming[name] = share.data

        steps.send(
            {name: Share(self._ballot, steps.index, data) for name, data in outgoing.items()}
        )
        # Blame treats a missing message to all differently from one to a single member.
        debt: OwedMessage = "pledge" if None in outgoing else "share"
        yield from steps.collect(Share, sizes, debt, take)
        return incoming
