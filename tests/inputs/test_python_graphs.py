"""Scenarios as a Python program writes them: networkx graphs, integers and tuples."""

import re
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest

import equicache
from support import ROOT, public_trace


def load(graph, **more):
    given = {"protocol": "graph", "demand": {"zipf": 1, "objects": 4}, "graph": graph}
    return equicache.load_scenario(given | more, capacity=None if more else 1)


def rules(graph, **more):
    return load(graph, **more)._setup.rules.graph


def test_the_example_of_the_manual_runs(capsys):
    page = (ROOT / "docs" / "python.md").read_text("utf-8")
    exec(re.search(r"## Graphs from networkx.*?```python\n(.*?)```", page, re.DOTALL)[1], {})
    assert re.fullmatch(r"\['\d+', '\d+'\]\n", capsys.readouterr().out)


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize("more", [{}, {"directed": False}])
def test_a_graph_has_the_rules_of_its_graphml_file(tmp_path, kind, more):
    network = kind()
    for vertex in range(3):
        network.add_node(vertex, Latitude=10.0 * vertex, Longitude=5.0)
    network.add_edges_from([(1, 0), (2, 1), (3, 2), (3, 3), (0, 1, {"weight": 2.5})])
    network.add_weighted_edges_from([(2, 0, 4.0), (2, 0, 9.0)])
    nx.write_graphml(network, tmp_path / "net.graphml")
    expected = load({"file": tmp_path / "net.graphml", "servers": {"0": ["*"]}} | more)._setup
    for key in ("links", "file"):
        found = load({key: network, "servers": {0: ["*"]}} | more)._setup
        assert (found.rules, found.cost_bases) == (expected.rules, expected.cost_bases)


def test_geant_is_the_same_through_networkx():
    path, servers = public_trace("Geant2012.gml"), {"DE": ["*"]}
    found, expected = (rules({"file": f, "servers": servers}) for f in (nx.read_gml(path), path))
    assert [link[:2] for link in found.links] == [link[:2] for link in expected.links]
    assert [link[2] for link in found.links] == pytest.approx([link[2] for link in expected.links])


def test_weights_of_any_kind_of_number_and_a_graphml_default():
    network = nx.Graph(edge_default={"weight": 50})
    weights = [np.float32(0.5), np.int64(2), Fraction(1, 4), None]
    network.add_weighted_edges_from((0, i, weight) for i, weight in enumerate(weights, 1))
    links = rules({"links": network, "servers": {0: ["*"]}}).links
    assert [cost for a, _, cost in links if a == "0"] == [0.5, 2, 0.25, 50]


def test_vertices_go_by_their_keys_and_listed_links_are_added():
    network = nx.grid_2d_graph(1, 2)
    nx.set_node_attributes(network, "ignored", "label")
    servers = {(np.int64(0), 0): ["*"]}
    scenario = load({"file": network, "links": [((0, 1), "ab")], "servers": servers})
    assert set(equicache.simulate(scenario).nodes) == {"(0, 0)", "(0, 1)", "ab"}


@pytest.mark.parametrize("number", [int, np.int64, np.uint8])
def test_integers_and_tuples_are_the_same_as_text_and_lists(number):
    def setup(name, many):
        a, b, c = map(name, range(3))
        graph = {
            "links": many([many([a, b, 2]), many([b, c]), many([a, c, 9])]),
            "servers": {a: many(["*"]), b: many([name(4)])},
            "paths": many([{"object": b, "via": many([c, a])}]),
        }
        nodes = many([{"name": c, "capacity": 2, "rate": 3, "permanent": many([name(3)])}])
        return load(graph, nodes=nodes)._setup

    found, expected = setup(number, tuple), setup(str, list)
    assert (found.rules, found.entries) == (expected.rules, expected.entries)
    assert found.demand("2").rate.sum() == pytest.approx(3)


def test_arrays_and_ranges_stand_for_lists():
    found = rules({"links": np.array([[0, 1, 5]]), "servers": {0: range(1, 3), 1: np.arange(3, 5)}})
    assert found.links == (("0", "1", 5), ("1", "0", 5))
    assert found.servers == (("1", "0"), ("2", "0"), ("3", "1"), ("4", "1"))


def test_an_order_of_turns_may_name_nodes_by_integers():
    nodes = [{"name": name, "capacity": 1} for name in (0, 1)]
    scenario = equicache.load_scenario({"nodes": nodes, "tsls": {"turns": (1, 0)}})
    assert scenario._setup.rules.tsls.turns == ("1", "0")


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ({"links": nx.Graph([(1, "1")])}, "graph.links: 1 and '1' would both be the vertex '1'"),
        ({"links": [(0, 1), ("1", 2)]}, "graph.links: 1 and '1' would both be the vertex '1'"),
        ({"links": [(0, 1)], "servers": {0: [1], "0": [2]}}, "graph.servers: 0 and '0' would both"),
        ({"links": [(0, 1)], "servers": {7: ["*"]}}, "the server '7' is unreachable"),
        ({"file": nx.Graph([(0, 1.5)])}, "graph.file: a vertex must be text, an integer or"),
        ({"links": [(0, True)]}, "a vertex must be text, an integer or a tuple of those, not True"),
        ({"links": [(0, 0)]}, "a link must look like"),
        ({"links": [(0, 1, np.int64(-1))]}, "the link '0' to '1' has a negative cost"),
        ({"links": nx.Graph([(0, 1, {"weight": -1})])}, "the link '0' to '1' has a negative cost"),
        ({"links": nx.Graph([(0, 1, {"weight": "far"})])}, "a cost that is not a finite number"),
        ({"links": nx.Graph()}, "give links or a file"),
    ],
)
def test_bad_graphs_get_a_clear_error(graph, message):
    with pytest.raises(equicache.InputError, match=re.escape(message)):
        load(graph)


def test_a_node_cannot_be_listed_as_an_integer_and_as_text():
    nodes = [{"name": name, "capacity": 1} for name in (1, "1")]
    with pytest.raises(equicache.InputError, match="duplicate node '1'"):
        load({"links": [(0, 1)], "servers": {0: ["*"]}}, nodes=nodes)
