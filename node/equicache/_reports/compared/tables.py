"""The rows that every game's comparison has."""

from collections.abc import Callable, Mapping

from equicache._model.result import Figures, Strategy
from equicache._reports.summary import flagged


def by_node(strategies: Mapping[str, Strategy], shown: Callable[[Figures], str]) -> list[list[str]]:
    """A row per node and a column per strategy, flagged where the node does worse than alone."""

    def cell(own: Figures) -> str:
        return flagged(shown(own), own.worse_than_alone)

    nodes = next(iter(strategies.values())).nodes
    return [[node, *(cell(s.nodes[node]) for s in strategies.values())] for node in nodes]
