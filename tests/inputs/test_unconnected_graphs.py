"""A graph in which some vertices reach no server: the error's cause, and its remedies."""

import re
import tomllib

import pytest

import equicache
from support.processes import cli

LABELS = ["hub", "town", "Île Nord", "Île Sud", "rock"]
NET = (
    "graph [ "
    + "".join(f'node [ id {i} label "{label}" ] ' for i, label in enumerate(LABELS))
    + "edge [ source 0 target 1 ] edge [ source 2 target 3 ] ]"
)


def load(graph, **more):
    given = {"protocol": "graph", "demand": {"zipf": 1, "objects": 4}, "graph": graph}
    return equicache.load_scenario(given | more, capacity=None if more else 1)


def refusal(graph):
    with pytest.raises(equicache.InputError) as error:
        load(graph)
    return str(error.value)


def remedies(graph):
    """Yield the graph with each of the changes that its error suggests."""
    for key, text in re.findall(r"add to (links|servers)[^:]*: ([^;]*)", refusal(graph)):
        if key == "links":
            added = tomllib.loads(f"new = [{text.replace('COST', '7')}]")["new"]
            yield graph | {key: [*graph.get(key, []), *added]}
        else:
            yield graph | {key: graph[key] | tomllib.loads(f"new = {{ {text} }}")["new"]}


@pytest.fixture
def islands(tmp_path):
    (tmp_path / "net.gml").write_text(NET, "utf-8")
    return {"file": tmp_path / "net.gml", "servers": {"hub": ["*"]}}


def test_the_error_counts_the_parts_and_names_who_is_cut_off(islands):
    cause = refusal(islands).partition(" In [graph]")[0]
    assert cause == (
        "scenario: node 'Île Nord': it cannot reach server 'hub' of object '1', as the graph has "
        "3 parts with no link between them. Cut off: rock, Île Nord, Île Sud (3 of 5 vertices)."
    )


@pytest.mark.parametrize("routing", ["shortest", "tree"])
def test_both_remedies_for_a_graph_in_parts_work(islands, routing):
    mended = [*map(load, remedies(islands | {"routing": routing}))]
    assert len(mended) == 2
    for scenario in mended:
        result = equicache.simulate(scenario)
        assert set(result.nodes) == set(LABELS) and equicache.verify(scenario, result).holds


@pytest.mark.parametrize(("routing", "count"), [("shortest", 2), ("tree", 1)])
def test_the_remedies_for_one_way_links_work(routing, count):
    links = [["s", "a"], ["a", "b"], ["a", "c"]]
    graph = {"links": links, "directed": True, "servers": {"s": ["*"]}, "routing": routing}
    assert "only one way" in refusal(graph) and "parts" not in refusal(graph)
    assert len([*map(load, remedies(graph))]) == count


def test_the_remedy_names_an_object_that_has_its_own_server(islands):
    islands["servers"] = {"hub": ["*"], "rock": ["*"], "Île Sud": ["*"], "town": ["2"]}
    assert '"Île Nord" = ["2"]' in refusal(islands)


def test_parts_without_a_node_need_no_server(islands):
    assert equicache.simulate(load(islands, nodes=[{"name": "town", "capacity": 1}])).settled


def test_a_graph_with_a_server_in_each_part_has_its_pages(islands, tmp_path):
    scenario = tmp_path / "s.toml"
    scenario.write_text(
        'protocol = "graph"\ndemand = { zipf = 1, objects = 4 }\n[graph]\nfile = "net.gml"\n'
        'servers = { hub = ["*"], rock = ["*"], "Île Sud" = ["*"] }',
        "utf-8",
    )
    for command in (["run", "--simulate"], ["compare"]):
        cli(*command, scenario, "--capacity", 1, "--html", tmp_path / "page.html")
        assert "Île Nord" in (tmp_path / "page.html").read_text("utf-8")
