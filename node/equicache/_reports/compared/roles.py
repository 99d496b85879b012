"""Which of a comparison's strategies are ours, and what each is measured against."""

from collections.abc import Mapping

from equicache._model.result import Comparison, Strategy
from equicache._model.rules import Protocol

Strategies = Mapping[str, Strategy]
VOTES = ("smooth", "published")
OURS_REPLAYED = ("equicache", "alone-equicache", "equilibrium-frozen")


def protocol_of(comparison: Comparison) -> Protocol:
    """Tell from its strategies which game a saved comparison is of. A graph is shown as `tsls`."""
    if VOTES[0] in comparison.strategies:
        return "psephos"
    return "d2d" if "partial" in comparison.strategies else "tsls"


def family(strategies: Strategies, *, replayed: bool) -> dict[str, Strategy]:
    """Return either the strategies of a `tsls` replay, which alone have `moved`, or the others."""
    return {n: own for n, own in strategies.items() if (own.moved is not None) == replayed}


def baseline(strategies: Strategies, name: str) -> str:
    """Return the strategy that stands for "alone" beside this one: the first of its family."""
    replayed = strategies[name].moved is not None
    return next(n for n, own in strategies.items() if (own.moved is not None) == replayed)


def best_alone(strategies: Strategies, node: str) -> str:
    alone = (name for name in strategies if name.startswith("alone-"))
    return min(alone, key=lambda name: strategies[name].nodes[node].cost)


def rivals(strategies: Strategies) -> list[str]:
    """Return the candidates for `best_rival`. Only replays and mobile users have any."""
    if VOTES[0] in strategies:
        return [name for name in strategies if name not in VOTES]
    return [name for name in family(strategies, replayed=True) if name not in OURS_REPLAYED]


def reference(comparison: Comparison, name: str) -> str:
    """Return what a strategy's saving is counted against: the best rival, or else the baseline."""
    alone, rival = baseline(comparison.strategies, name), comparison.best_rival
    return rival if rival and baseline(comparison.strategies, rival) == alone else alone
