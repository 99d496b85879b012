"""Why some vertices of a graph cannot reach a server, and what the scenario can do about it."""

import json
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

from equicache._model.wording import listed

if TYPE_CHECKING:
    import networkx as nx

_MAX_EXAMPLES = 10  # links or servers in a remedy


def explain_unreachable(
    usable: "nx.DiGraph[str]",
    reached: Collection[str],
    servers: Sequence[str],
    served: str,
    *,
    on_tree: bool,
) -> str:
    """Return the cause and the remedy.

    `usable` has the links that requests may take, from the asker to the one asked. `reached` are
    the vertices with a path to one of `servers`, which list the object as `served`.
    """
    import networkx as nx  # Only graph games pay for this import.

    cut_off = usable.subgraph(vertex for vertex in usable if vertex not in reached)
    parts = list(nx.weakly_connected_components(usable))
    one_way = any(a in reached for a, b in usable.edges if b not in reached)
    causes = []
    if len(parts) > 1:
        causes.append(f"the graph has {len(parts):,} parts with no link between them")
    if one_way:
        causes.append(f"some links{' of the spanning tree' if on_tree else ''} lead only one way")

    # Every vertex that is cut off leads into a group that no link leaves. So a way out, or a
    # server, at one vertex of each such group is enough for all.
    ends = sorted(min(group) for group in nx.attracting_components(cut_off))
    more = f", and so on for {len(ends) - _MAX_EXAMPLES:,} more" * (len(ends) > _MAX_EXAMPLES)
    shown = [_toml(vertex) for vertex in ends[:_MAX_EXAMPLES]]
    new_servers = ", ".join(f"{vertex} = [{_toml(served)}]" for vertex in shown)
    remedies = [f"add to servers: {new_servers}{more}"]
    if not (on_tree and one_way):  # The spanning tree might pass a new link over.
        new_links = ", ".join(f"[{vertex}, {_toml(servers[0])}, COST]" for vertex in shown)
        remedies.insert(0, f"add to links (also beside a file): {new_links}{more}")
    return (
        f"{', and '.join(causes)}. Cut off: {listed(cut_off)} "
        f"({len(cut_off):,} of {len(usable):,} vertices). In [graph], {'; or '.join(remedies)}"
    )


def _toml(name: str) -> str:
    return json.dumps(name, ensure_ascii=False)
