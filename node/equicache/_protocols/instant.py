"""One negotiation with instant, faultless messages, for replays that need thousands of them."""

from collections import deque
from collections.abc import Sequence

from equicache._protocols.negotiation import Negotiation
from equicache._protocols.table import Table
from equicache._wire.endpoint import Send
from equicache._wire.messages import GameBody


def negotiate(tables: Sequence[Table]) -> dict[str, list[str]]:
    outboxes = {table.entry.name: table.outbox for table in tables}
    games = {table.entry.name: Negotiation(table, 0.0) for table in tables}
    senders = deque(games)
    while senders:
        sender = senders.popleft()
        sends, outboxes[sender][:] = outboxes[sender][:], []
        for send in sends:
            assert isinstance(send, Send) and isinstance(send.body, GameBody)
            for name in [send.recipient] if send.recipient else games:
                if name != sender:
                    games[name].receive(sender, send.body, 0.0)
                    senders += [name] * bool(outboxes[name])
    return {name: game.outcome.placement for name, game in games.items() if game.outcome}
