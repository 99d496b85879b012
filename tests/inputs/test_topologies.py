"""Topology files: what their links cost, and what their vertices are called."""

import pytest

from equicache._inputs.scenario.topology import read_topology
from equicache._inputs.source import Source
from support import ROOT
from support.processes import cli, cli_json


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "net").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_topology(Source.of(tmp_path / "net"), ())

    return read


@pytest.mark.parametrize(
    ("name", "least", "most"),
    [
        ("key-default", 50, 50),
        ("exponent", 2e-5, 2e-5),
        ("cytoscape", 5, 5),
        ("slash-label", 2, 2),
        ("no-position", 5949, 5960),
    ],
)
def test_the_route_through_an_awkward_file_has_its_cost(name, least, most):
    result = cli_json("run", ROOT / f"tests/awkward/{name}.toml", "--capacity", 0, "--simulate")
    assert least * (1 - 1e-9) <= result["nodes"]["a"]["cost"] <= most * (1 + 1e-9)


def test_an_estimated_position_gets_a_warning():
    done = cli("run", ROOT / "tests/awkward/no-position.toml", "--capacity", 1, "--simulate")
    assert "placed among their neighbours" in done.stderr


def test_the_cheapest_of_parallel_links_counts(read):
    edges = "".join(f"edge [ source 1 target 2 weight {w} ] " for w in (7, "3E0", 9))
    links = read(f"graph [ node [ id 1 ] node [ id 2 ] {edges}]").links
    assert {ends: link.cost for ends, link in links.items()} == {("1", "2"): 3, ("2", "1"): 3}


def test_the_declared_encoding_is_used(read):
    text = '<?xml version="1.0" encoding="ISO-8859-2"?><graphml><graph><node id="Łódź"/></graph></graphml>'
    assert read(text.encode("iso8859-2")).vertices == ["Łódź"]


def test_a_label_that_is_made_valid_stays_apart_from_the_others(read):
    found = read('graph [ node [ id 1 label "a/b" ] node [ id 2 label "a-b" ] ]')
    assert found.vertices == ["a-b-2", "a-b"]
