"""One replication game with instant, faultless messages, from a given start."""

from collections import deque
from collections.abc import Collection, Mapping, Sequence

from equicache._model.rules import Rules
from equicache._protocols.game import GameContext, GameInputs
from equicache._protocols.negotiation.game import Negotiation
from equicache._protocols.negotiation.variants import Replication
from equicache._wire.endpoint import Send
from equicache._wire.messages import GameBody


def negotiate(
    rules: Rules, all_inputs: Sequence[GameInputs], start: Mapping[str, Collection[str]]
) -> dict[str, list[str]]:
    """Return each node's placement, having begun from those in `start`."""
    members = [inputs.entry.name for inputs in all_inputs]
    contexts = [
        GameContext(
            rules=rules, inputs=inputs, committed=start[name], ballot=1, members=members, outbox=[]
        )
        for name, inputs in zip(members, all_inputs, strict=True)
    ]
    outboxes = {context.entry.name: context.outbox for context in contexts}
    games = {context.entry.name: Negotiation(Replication, context, 0.0) for context in contexts}
    senders = deque(games)
    while senders:
        sender = senders.popleft()
        sends = outboxes[sender].copy()
        outboxes[sender].clear()
        for send in sends:
            assert isinstance(send, Send) and isinstance(send.body, GameBody)
            for name in [send.recipient] if send.recipient else games:
                if name != sender:
                    games[name].receive(sender, send.body, 0.0)
                    if outboxes[name]:
                        senders.append(name)
    return {name: game.outcome.placement for name, game in games.items() if game.outcome}
