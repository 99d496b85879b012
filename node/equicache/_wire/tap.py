"""The end of the wire for a process that overhears all of a group's topics."""

from typing import NamedTuple

from equicache._wire import messages as m
from equicache._wire import topics
from equicache._wire.endpoint import Arriving, Endpoint, Foreign, Incoming

MAX_TAPPED_BYTES = 2**26  # of unfinished bodies, and so also of one body


class Overheard(NamedTuple):
    """A message, and whom it was meant for."""

    sender: str
    incarnation: int
    recipient: str | None  # None is every node
    body: m.Body | Foreign | Arriving


class Tap(Endpoint):
    """An operator's endpoint that subscribes to everything, and keeps each message's recipient."""

    max_pending_bytes = MAX_TAPPED_BYTES

    def __init__(self, group: str, incarnation: int) -> None:
        super().__init__(group, topics.OPERATOR, incarnation)
        self.subscriptions = topics.all_topics(group)

    def overhear(self, topic: str, payload: bytes) -> Overheard | None:
        """Return None for a malformed payload."""
        message = self.decode(topic, payload)
        if message is None:
            return None
        sender, incarnation, body = message
        return Overheard(sender, incarnation, topics.recipient_of(topic), body)

    def _source(self, topic: str, message: Incoming) -> str:
        """One body may be on its way to several recipients at once."""
        return topic
