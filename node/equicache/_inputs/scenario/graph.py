"""The `[graph]` table."""

from collections.abc import Sequence
from itertools import pairwise

from msgspec.structs import replace

from equicache._inputs.scenario.form import Form
from equicache._inputs.scenario.section import Section
from equicache._inputs.scenario.topology import UNMEASURED, Link, Links, read_topology
from equicache._model.link_costs import CostBases, CostBasis
from equicache._model.rules import ANY_OBJECT, Entry, GraphRules, Rules


def _read(top: Section, rules: Rules, entries: Sequence[Entry]) -> Rules:
    graph, top.cost_bases = _graph_rules(top.table("graph"), entries)
    return replace(rules, graph=graph)


def _graph_rules(section: Section, entries: Sequence[Entry]) -> tuple[GraphRules, CostBases]:
    section.allow("links", "directed", "file", "servers", "paths", "routing", "method")
    vertices: list[str] = []
    links: Links = {}
    directed = section.flag("directed")
    renamed: dict[str, str] = {}
    table = section.table("servers")
    if "file" in section:
        mentioned = [*table.values, *(entry.name for entry in entries)]
        vertices, listed, renamed = read_topology(section.file("file"), mentioned)
        # The file's own directions hold, unless the scenario says `directed = false`.
        links = _both_ways(listed, directed or "directed" not in section)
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


def _listed_links(section: Section) -> Links:
    links: Links = {}
    for link in section.array("links"):
        match link:
            case [str(a), str(b), *rest] if len(rest) <= 1 and a != b:
                cost = rest[0] if rest else UNMEASURED.cost
                if isinstance(cost, int | float) and cost < 0:
                    cause = f"the link {a!r} to {b!r} has a negative cost: {cost}"
                    raise section.error("links", cause, near=a)
                priced = (
                    Link(section.checked("links", cost), CostBasis.GIVEN) if rest else UNMEASURED
                )
                if links.setdefault((a, b), priced).cost != priced.cost:
                    raise section.error("links", f"the link {a!r} to {b!r} has two costs", near=a)
            case _:
                raise section.error("links", f'a link must look like ["a", "b", 1.0], not {link!r}')
    return links


def _path(
    item: Section, links: Links, servers: list[tuple[str, str]], renamed: dict[str, str]
) -> tuple[str, tuple[str, ...]]:
    item.allow("object", "via")
    name = item.text("object")
    via = tuple(renamed.get(vertex, vertex) for vertex in map(str, item.array("via")))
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
