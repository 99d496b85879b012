"""The `[graph]` table."""

from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from numbers import Real

from msgspec.structs import replace

from equicache._inputs.scenario.form import Form
from equicache._inputs.scenario.names import as_text, naming_problem
from equicache._inputs.scenario.networkx_graphs import is_networkx_graph, read_networkx_graph
from equicache._inputs.scenario.section import Section
from equicache._inputs.scenario.topology import (
    UNMEASURED,
    Link,
    Links,
    Topology,
    read_topology,
    topology_of,
)
from equicache._inputs.source import Source
from equicache._model.link_costs import CostBases, CostBasis
from equicache._model.rules import ANY_OBJECT, Entry, GraphRules, Rules

_SHAPE = 'a link must look like ["a", "b", 1.0]'


def _read(top: Section, rules: Rules, entries: Sequence[Entry]) -> Rules:
    graph, top.cost_bases = _graph_rules(top.table("graph"), entries)
    return replace(rules, graph=graph)


def _graph_rules(section: Section, entries: Sequence[Entry]) -> tuple[GraphRules, CostBases]:
    section.allow("links", "directed", "file", "servers", "paths", "routing", "method")
    vertices: list[str] = []
    links: Links = {}
    directed = section.flag("directed")
    renamed: dict[str, str] = {}
    table = _servers(section)
    for topology in _topologies(section, [*table.values, *(entry.name for entry in entries)]):
        vertices += topology.vertices
        renamed |= topology.renamed
        # A whole graph's own directions hold, unless the scenario says `directed = false`.
        links |= _both_ways(topology.links, directed or "directed" not in section)
    # The scenario may use a vertex's original label, even if the vertex had to be renamed.
    listed = {
        (renamed.get(a, a), renamed.get(b, b)): c for (a, b), c in _listed_links(section).items()
    }
    links |= _both_ways(listed, directed)
    vertices = list(dict.fromkeys([*vertices, *(vertex for link in listed for vertex in link)]))
    if not vertices:
        raise section.error(None, "give links or a file")

    servers = []
    for vertex in table.values:
        if renamed.get(vertex, vertex) not in vertices:
            raise table.error(vertex, f"the server {vertex!r} is unreachable: no link names it")
        servers += [(name, renamed.get(vertex, vertex)) for name in table.objects(vertex)]
    paths: dict[tuple[str, str], tuple[str, ...]] = {}
    for item in section.tables("paths"):
        name, via = _path(item, links, servers, renamed)
        if paths.setdefault((name, via[0]), via) != via:
            raise item.error("via", f"{via[0]!r} has two paths for object {name!r}")
    rules = GraphRules(
        tuple(vertices),
        tuple(sorted((a, b, link.cost) for (a, b), link in links.items())),
        tuple(sorted(servers)),
        tuple(sorted((name, via) for (name, _), via in paths.items())),
        section.choice("routing", ("shortest", "tree")),
        section.choice("method", ("best-response", "add-swap")),
    )
    return rules, {ends: link.basis for ends, link in links.items()}


def _both_ways(listed: Links, directed: bool) -> Links:
    return listed if directed else {(b, a): link for (a, b), link in listed.items()} | listed


def _servers(section: Section) -> Section:
    """Return the table of servers, with each vertex as text."""
    table = section.table("servers")
    if problem := naming_problem(table.values):
        raise table.error(None, problem)
    table.values = {str(as_text(vertex)): objects for vertex, objects in table.values.items()}
    return table


def _topologies(section: Section, mentioned: Collection[str]) -> Iterator[Topology]:
    """Yield the graphs that are given whole: as a file, or as a networkx graph."""
    for key in ("file", "links"):
        if is_networkx_graph(section.values.get(key)):
            source = Source(None, f"{section.source.label}: graph.{key}")
            yield topology_of(source, read_networkx_graph(source, section.values[key]))
        elif key == "file" and key in section:
            yield read_topology(section.file(key), mentioned)


def _listed_links(section: Section) -> Links:
    rows = [] if is_networkx_graph(section.values.get("links")) else section.array("links")
    for row in rows:
        if not isinstance(row, list | tuple) or len(row) not in (2, 3):
            raise section.error("links", f"{_SHAPE}, not {row!r}")
    if problem := naming_problem(vertex for row in rows for vertex in row[:2]):
        raise section.error("links", problem)
    links: Links = {}
    for row in rows:
        a, b = (str(as_text(vertex)) for vertex in row[:2])
        if a == b:
            raise section.error("links", f"{_SHAPE}, not {row!r}")
        link = UNMEASURED
        if len(row) == 3:
            cost = row[2]
            if isinstance(cost, Real) and cost < 0:
                cause = f"the link {a!r} to {b!r} has a negative cost: {cost}"
                raise section.error("links", cause, near=a)
            link = Link(section.checked("links", cost), CostBasis.GIVEN)
        if links.setdefault((a, b), link).cost != link.cost:
            raise section.error("links", f"the link {a!r} to {b!r} has two costs", near=a)
    return links


def _path(
    item: Section, links: Links, servers: list[tuple[str, str]], renamed: dict[str, str]
) -> tuple[str, tuple[str, ...]]:
    item.allow("object", "via")
    name = item.label("object")
    given = (as_text(vertex) or str(vertex) for vertex in item.array("via"))
    via = tuple(renamed.get(vertex, vertex) for vertex in given)
    ends = [v for o, v in servers if o == name] or [v for o, v in servers if o == ANY_OBJECT]
    missing = [link for link in pairwise(via) if link not in links]
    twice = [vertex for vertex in via if via.count(vertex) > 1]
    if not ends:
        cause = "is for an object that has no server"
    elif twice:
        cause = f"passes through {twice[0]!r} twice"
    elif missing:
        cause = f"uses a missing link, from {missing[0][0]!r} to {missing[0][1]!r}"
    elif not via or via[-1] not in ends:
        cause = f"must end at its server ({', '.join(ends)})"
    else:
        return name, via
    raise item.error("via", f"the path {list(via)} of object {name!r} {cause}", near=name)


FORM = Form(sections=("graph",), read=_read)
