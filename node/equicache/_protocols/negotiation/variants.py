"""Where the replication game and the graph game differ. `Negotiation` plays either."""

from collections.abc import Mapping
from typing import Protocol

from equicache._games.graph.order import by_level
from equicache._games.graph.stakes import graph_stakes
from equicache._games.replication.order import as_given, by_merit
from equicache._games.replication.stakes import replication_stakes
from equicache._games.stakes import Stakes
from equicache._protocols.game import GameContext
from equicache._protocols.negotiation.turns import BASE_ROUND_LIMIT, Turns
from equicache._wire.messages import Opening

# With k swaps a turn, the round limit grows by enough to refill the largest cache this many times.
_REFILLS = 4
_MAX_COUNTED_CAPACITY = 10**6


class Variant(Protocol):
    """What one game tells a Negotiation: the objects' values, and the rules for turns."""

    stakes: Stakes
    limit: int | None  # the most insertions in one turn
    add_swap: bool  # whether caches start empty and grow by one object at a time
    # These three go into the node's Opening.
    rate: float
    classic: bool
    watches: tuple[str, ...] | None

    def turns(self, openings: Mapping[str, Opening]) -> Turns: ...


class Replication(Variant):
    """TSLS and TSLS(k): Laoutaris, Telelis, Zissimopoulos and Stavrakakis, Section 6."""

    def __init__(self, context: GameContext) -> None:
        rules, entry, demand = context.rules, context.entry, context.demand
        self._rule = rules.tsls.turns
        self.stakes = replication_stakes(rules, entry, demand, context.helpers)
        self.limit = rules.tsls.k
        self.add_swap = False
        self.watches = None
        self.rate = float(demand.rate.sum()) if self._rule in ("rate", "hybrid") else 0.0
        self.classic = not entry.in_bytes and demand.costs is None and not context.inputs.ignored

    def turns(self, openings: Mapping[str, Opening]) -> Turns:
        pairs = {name: (opening.capacity, opening.rate) for name, opening in openings.items()}
        rounds = BASE_ROUND_LIMIT
        if self.limit is not None:
            capacity = min(max(o.capacity for o in openings.values()), _MAX_COUNTED_CAPACITY)
            rounds += _REFILLS * capacity // self.limit
        # Propositions 2 to 4: from the greedy start, no later move can outdate an earlier one.
        one_round = self.limit is None and all(o.classic for o in openings.values())
        rule = self._rule
        order = as_given(pairs, rule) if isinstance(rule, tuple) else by_merit(pairs, rule)
        return Turns(order, None, one_round=one_round, round_limit=rounds)


class Graph(Variant):
    """Ma, Yeh and Huang, Algorithms 1 and 2."""

    def __init__(self, context: GameContext) -> None:
        rules, entry = context.rules, context.entry
        self._seed = rules.seed
        self.stakes = graph_stakes(rules, entry, context.demand, context.helpers)
        self.add_swap = rules.graph.method == "add-swap" and not entry.in_bytes
        self.limit = None
        self.rate = 0.0
        self.classic = False
        self.watches = tuple(sorted({peer for route in self.stakes.routes for peer in route}))

    def turns(self, openings: Mapping[str, Opening]) -> Turns:
        watches = {
            name: (openings.keys() & set(opening.watches or ())) - {name}
            for name, opening in openings.items()
        }
        return Turns(by_level(watches), watches, seed=self._seed)
