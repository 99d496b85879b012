"""A networkx graph, read as if it were a topology file."""

import sys
from collections.abc import Mapping
from numbers import Real
from typing import Any

from equicache._inputs.scenario.graph_files import Attributes, Edge, GraphFile
from equicache._inputs.scenario.names import as_text, naming_problem
from equicache._inputs.source import Source

# Labels are left out: a program knows the vertices by their keys in the graph.
_ATTRIBUTES = ("weight", "latitude", "longitude")


def is_networkx_graph(value: object) -> bool:
    # Whoever has such a graph has imported networkx. Other callers need not wait for the import.
    networkx = sys.modules.get("networkx")
    return networkx is not None and isinstance(value, networkx.Graph)


def read_networkx_graph(source: Source, graph: Any) -> GraphFile:
    """`source` only names the graph in errors."""
    if problem := naming_problem(graph):
        raise source.error(problem)
    ids = {vertex: str(as_text(vertex)) for vertex in graph}
    # `networkx.read_graphml` keeps a file's defaults here.
    of_vertex, of_edge = (
        _attributes(graph.graph.get(f"{k}_default", {})) for k in ("node", "edge")
    )
    return GraphFile(
        {ids[vertex]: of_vertex | _attributes(own) for vertex, own in graph.nodes(data=True)},
        [
            Edge((ids[a], ids[b]), of_edge | _attributes(own))
            for a, b, own in graph.edges(data=True)
        ],
        graph.is_directed(),
    )


def _attributes(given: Mapping[Any, object]) -> Attributes:
    return {
        name: _number_text(value)
        for key, value in given.items()
        if (name := str(key).lower()) in _ATTRIBUTES and value is not None
    }


def _number_text(value: object) -> str:
    """Return text that `float` reads back. A fraction's own text, such as 1/2, would not do."""
    return str(float(value) if isinstance(value, Real) and not isinstance(value, int) else value)
