"""Scenarios, and one clear line for each way to get them wrong."""

import re

import numpy as np
import pytest

import equicache
from support import CASES, EXAMPLES
from support.games import placements
from support.processes import cli

NODE = '[[nodes]]\nname = "a"\ncapacity = 1\n'
GRAPH = 'protocol = "graph"\n[demand]\nfile = "d.csv"\n' + NODE + "[graph]\n"
LINE = 'links = [["a", "b", 1], ["b", "s", 1]]\n'
SERVED = LINE + 'servers = { s = ["*"] }\n'
MOBILE = 'protocol = "psephos"\n' + NODE + "access_rate = 1\ncount = 2\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[costs]\nremot = 2\n" + NODE, "line 2: costs.remot: unknown key; did you mean 'remote'?"),
        (
            NODE + NODE.replace('"a"', '"b"') + "capcity = 2\n",
            "line 7: nodes.capcity: unknown key; did you mean 'capacity'?",
        ),
        (
            "\n[costs]\nremote = 11\n" + NODE,
            "line 2: costs: the costs must keep local <= remote <= origin",
        ),
        ("[costs]\nlocal = nan\n" + NODE, "line 2: costs.local: must be a number"),
        (NODE + NODE, "line 5: nodes.name: duplicate node 'a'"),
        (NODE + "count = 2\n" + NODE.replace('"a"', '"a-2"'), "duplicate node 'a-2'"),
        *[
            (NODE.replace('"a"', f'"a{mark}"'), f"line 2: nodes.name: 'a{mark}' contains")
            for mark in "/+#"
        ],
        (NODE.replace("1", "-1"), "line 3: nodes.capacity: must be a number of objects, or bytes"),
        (NODE.replace("1", '"5k"'), "nodes.capacity"),
        (NODE + "rate = -1\n", "line 4: nodes.rate: must not be negative"),
        (NODE + 'permanent = ["x"]\nblacklist = ["x"]\n', "'x' is both permanent and blacklisted"),
        (NODE + 'permanent = ["x", "y"]\n', "has 2 permanent objects, but room"),
        ('demand.file = "d.csv"\n' + NODE.replace('"a"', '"b"'), "d.csv, line 2: unknown node 'a'"),
        ('demand.file = "d.csv"\n' + NODE.replace("1", '"1MB"'), "'x' has no size"),
        ('[demand]\nfile = "none.csv"\n' + NODE, "line 2: demand.file: there is no file"),
        ("[demand]\nzipf = 0.8\n" + NODE, "objects is missing"),
        ("[tsls]\nk = 0\n" + NODE, "line 2: tsls.k: must be above 0"),
        ('[tsls]\nturns = ["a", "b"]\n' + NODE, "line 2: tsls.turns: there is no node 'b'"),
        ('[tsls]\nturns = ["a", "a"]\n' + NODE, "line 2: tsls.turns: lists 'a' twice"),
        ("[tsls]\nturns = []\n" + NODE, "must list every node, and lacks 'a'"),
        (MOBILE + "[psephos]\ncontacts = 2", "line 8: psephos.contacts: must be a matrix of rates"),
        ('protocol = "tls"\n', "must be one of tsls, graph"),
        ("seed = 1\n\nname =\n", "line 3: not valid TOML"),
        ("", "there are no nodes"),
        (GRAPH + LINE + 'servers = { s = ["y"] }\n', "object 'x' has no server"),
        (
            GRAPH + 'directed = true\nlinks = [["s", "a"]]\nservers = { s = ["*"] }\n',
            "node 'a': it cannot reach server 's'",
        ),
        (GRAPH + LINE + 'servers = { far = ["*"] }\n', "the server 'far' is unreachable"),
        (
            GRAPH + SERVED.replace('"s", 1', '"s", -1'),
            "line 8: graph.links: the link 'b' to 's' has a negative cost",
        ),
        (
            GRAPH + SERVED + 'paths = [{ object = "x", via = ["a", "s"] }]',
            "missing link, from 'a' to 's'",
        ),
        (
            GRAPH + SERVED + 'paths = [{ object = "x", via = ["a", "b", "a", "b", "s"] }]',
            "through 'a' twice",
        ),
        (GRAPH + SERVED + 'paths = [{ object = "x", via = ["a", "b"] }]', "must end at its server"),
        (
            MOBILE
            + NODE.replace('"a"', '"b"')
            + "access_rate = 1\n[psephos]\ncontacts = [[1, 1], [1, 0]]",
            "symmetric (Eq. 2)",
        ),
        (MOBILE + "[psephos]\ncontacts = [[2]]\nslotted = true", "a rate is a probability"),
        (MOBILE + '[psephos]\ncontacts = "d.csv"', "needs the columns time, a and b"),
        (MOBILE + "utility = { deadlin = 2 }", "did you mean 'deadline'?"),
    ],
    ids=lambda value: "" if "\n" in value else value[-30:],
)
def test_bad_scenarios_name_the_file_line_and_cause(tmp_path, text, message):
    (tmp_path / "d.csv").write_text("node,object,rate\na,x,1\n")
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(equicache.InputError, match=re.escape(message)) as error:
        equicache.load_scenario(tmp_path / "s.toml")
    assert str(error.value).startswith(str(tmp_path))


@pytest.mark.parametrize(
    "arguments",
    [
        ["run", "absent.toml"],
        ["run", EXAMPLES / "campuses.csv"],
        ["run", EXAMPLES / "campuses.csv", "--capacity", "lots"],
        ["run", EXAMPLES / "campuses.toml", "--broker", "http://127.0.0.1"],
        ["run", EXAMPLES / "campuses.toml", "--json", "absent/result.json"],
        ["demand", EXAMPLES / "access.log.gz", "--nodes", 0],
        ["compare", EXAMPLES / "campuses.csv", "--capacity", 2],
        ["verify", EXAMPLES / "campuses.toml", EXAMPLES / "campuses.csv"],
        [
            "node",
            "a+",
            "--scenario",
            EXAMPLES / "group.toml",
            "--capacity",
            1,
            "--broker",
            "mqtt://127.0.0.1:1",
        ],
    ],
    ids=range(9),
)
def test_the_command_gives_one_line_and_status_2(arguments):
    done = cli(*arguments, check=2)
    [line] = [line for line in done.stderr.splitlines() if ": read as " not in line]
    assert not done.stdout and line.startswith("error: ")


def test_the_generator_follows_its_formula():
    nodes = [{"name": "a", "capacity": 0}, {"name": "b", "count": 2, "capacity": 0, "rate": 3}]
    given = {"seed": 7, "demand": {"zipf": 0.8, "objects": 50, "noise": 0.5}, "nodes": nodes}
    rates = np.arange(1, 51) ** -0.8 * np.exp(
        0.5 * np.random.RandomState([7, 2]).standard_normal(50)
    )
    assert equicache.load_scenario(given)._setup.demand("b-2").rate == pytest.approx(
        3 * rates / rates.sum()
    )


def test_rows_for_a_table_apply_to_each_of_its_nodes_and_an_own_trace_wins(tmp_path):
    (tmp_path / "all.csv").write_text("node,object,rate\na,x,2\na-2,y,3\nb,x,9\n")
    (tmp_path / "b.log").write_text("z\n")
    nodes = [
        {"name": "a", "count": 2, "capacity": 5},
        {"name": "b", "capacity": 5, "demand": tmp_path / "b.log"},
    ]
    scenario = equicache.load_scenario({"demand": {"file": tmp_path / "all.csv"}, "nodes": nodes})
    assert placements(equicache.simulate(scenario)) == {"a-1": {"x"}, "a-2": {"x", "y"}, "b": {"z"}}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_reads_the_same_however_it_was_saved(tmp_path, encoding):
    text = (CASES / "two-nodes.toml").read_text().replace("v1", "café").replace("\n", "\r\n")
    (tmp_path / "s.TOML").write_bytes(text.encode(encoding))
    assert list(equicache.simulate(equicache.load_scenario(tmp_path / "s.TOML")).nodes) == [
        "café",
        "v2",
    ]


def test_only_the_documented_names_are_public():
    assert all(getattr(equicache, name) for name in equicache.__all__)
    assert {name for name in vars(equicache) if not name.startswith("_")} <= set(equicache.__all__)
