"""Confirms a filter's positives with the peers that seem to hold the objects."""

from collections.abc import Collection

from equicache._model.arrays import Bools, Keys
from equicache._protocols.machine import Action
from equicache._wire import confirm
from equicache._wire.endpoint import Send
from equicache._wire.messages import Answer, Ask


class Inquiry:
    """The unanswered Asks of one game, at most one for each peer. True while there is any.

    Batch n first goes out with the id 2n. Unless it is tiny, it lists only prefixes of the
    fingerprints. If the answer shows that a prefix matched another object, it goes out in full
    with the id 2n + 1.
    """

    def __init__(self, ballot: int, outbox: list[Action]) -> None:
        self._ballot, self._outbox = ballot, outbox
        self._open: dict[str, tuple[Ask, Keys]] = {}

    def __bool__(self) -> bool:
        return bool(self._open)

    @property
    def peers(self) -> Collection[str]:
        return self._open.keys()

    def ask(self, peer: str, number: int, ascending: Keys, peer_count: int) -> None:
        self._send(peer, confirm.ask(self._ballot, 2 * number, ascending, peer_count), ascending)

    def repeat(self) -> None:
        self._outbox += [Send(peer, ask) for peer, (ask, _) in self._open.items()]

    def read(self, peer: str, answer: Answer) -> Bools | None:
        """Return which keys `peer` holds, once that is certain."""
        if peer not in self._open or self._open[peer][0].id != answer.id:
            return None
        ask, keys = self._open[peer]
        held = confirm.read(answer, keys)
        if held is not None:
            del self._open[peer]
        elif ask.width == confirm.FULL:
            raise ValueError("an answer does not fit its question")
        else:
            self._send(peer, confirm.ask(self._ballot, ask.id + 1, keys, None), keys)
        return held

    def _send(self, peer: str, ask: Ask, keys: Keys) -> None:
        self._open[peer] = ask, keys
        self._outbox.append(Send(peer, ask))
