"""A graph's pages say where its link costs come from."""

import html
import re

import pytest

from support import public_trace
from support.processes import cli

NET = """graph [
  node [ id 0 label "a" Latitude 0 Longitude 0 ] node [ id 1 label "b" Latitude 0 Longitude 1 ]
  node [ id 2 label "c" Latitude 0 Longitude 3 ] node [ id 3 label "lost" ]
  edge [ source 0 target 1 ] edge [ source 0 target 2 weight 5 ]
  edge [ source 1 target 3 ] edge [ source 3 target 2 ]
]"""


@pytest.fixture
def page(tmp_path):
    def page(graph, command="run", server="a"):
        (tmp_path / "net.gml").write_text(NET)
        (tmp_path / "s.toml").write_text(
            'protocol = "graph"\ndemand = { zipf = 1, objects = 3 }\n'
            f'[graph]\nservers = {{ {server} = ["*"] }}\n{graph}'
        )
        options = ["--capacity", 1, "--html", tmp_path / "page.html"]
        cli(command, tmp_path / "s.toml", *options, *(["--simulate"] if command == "run" else []))
        return html.unescape((tmp_path / "page.html").read_text("utf-8"))

    return page


@pytest.mark.parametrize("command", ["run", "compare"])
def test_the_page_counts_the_links_of_each_kind(page, command):
    text = page('file = "net.gml"\nlinks = [["c", "d"]]', command)
    assert "The cost of 1 link is given" in text
    assert "The cost of 1 link is the distance in km" in text
    assert "The cost of 2 links (b ↔ lost, c ↔ lost) is made up, by placing a vertex" in text
    assert "The cost of 1 link (c ↔ d) is made up: 1" in text


def test_made_up_costs_are_marked_in_the_picture_and_the_table(page):
    text = page('file = "net.gml"')
    assert re.findall(r">(~[\d.]+)</text>", text) == ["~111.2"] * 2
    assert re.findall(r">(~[\d.]+)</td>", text) == ["~111.2"] * 4
    assert "(~ is made up)" in text


def test_a_cost_from_the_scenario_replaces_a_made_up_one(page):
    text = page('file = "net.gml"\nlinks = [["b", "lost", 2], ["c", "lost", 2], ["a", "b", 1]]')
    assert "Each link's cost is given" in text and "made up" not in text


def test_geant_has_made_up_costs(page):
    text = page(f"file = '{public_trace('Geant2012.gml')}'", server="DE")
    assert "is the distance in km" in text and "is made up, by placing" in text
