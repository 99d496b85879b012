"""The Python calls: demand from memory, overridden rules, and arguments of the wrong kind."""

import re
from collections import namedtuple

import numpy as np
import pytest

import equicache
from support import EXAMPLES
from support.processes import cli, cli_json

TWO = EXAMPLES / "two-caches.toml"
RATES = np.array([[10, 8, 5, 4, 3], [12, 15, 10, 1, 4]])
ROWS = [
    (n, i, r)
    for n, own in zip(("north", "south"), RATES, strict=True)
    for i, r in enumerate(own, 1)
]
FIELDS = ("node", "object", "rate")


def costs(result):
    return [(node.cost_alone, node.cost) for node in result.nodes.values()]


@pytest.mark.parametrize(
    "demand",
    [
        lambda: RATES,
        lambda: iter(ROWS),
        lambda: [dict(zip(FIELDS, row, strict=True)) for row in ROWS],
        lambda: [namedtuple("Row", FIELDS[::-1])(*row[::-1]) for row in ROWS],
        lambda: dict(zip(FIELDS, map(np.array, zip(*ROWS, strict=True)), strict=True)),
        lambda: np.array(ROWS, dtype=[("node", "U5"), ("object", "i4"), ("rate", "f4")]),
        lambda: [(node, name) for node, name, rate in ROWS for _ in range(rate)],
    ],
    ids=["matrix", "tuples", "mappings", "named", "columns", "records", "requests"],
)
def test_each_shape_of_demand_gives_the_same_game(demand):
    alone = equicache.load_scenario({}, demand=demand(), capacity=2, costs=(0, 1, 3))
    for scenario in (alone, equicache.load_scenario(TWO, demand=demand())):
        assert costs(equicache.simulate(scenario)) == [(36, 27), (45, 23)]


def test_a_matrix_reaches_real_nodes_and_is_copied_on_loading():
    rates = RATES.astype(float)
    scenario = equicache.load_scenario(TWO, demand=rates)
    rates[:] = 0
    assert costs(equicache.run(scenario)) == [(36, 27), (45, 23)]


def test_names_from_memory_stay_as_they_are():
    names = ["=1+1", "'=x", "a,b\nc", "007"]
    scenario = equicache.load_scenario({}, demand=[("-n", name, 1) for name in names], capacity=9)
    assert sorted(equicache.simulate(scenario).nodes["-n"].placement) == sorted(names)


def test_requests_from_memory_are_replayed_like_a_file(tmp_path):
    requests = np.random.RandomState(0).zipf(1.3, 600)
    (tmp_path / "ids.txt").write_text("\n".join(map(str, requests)))
    from_memory = equicache.load_scenario({}, demand=requests, nodes=3, capacity=4)
    from_file = equicache.load_scenario(tmp_path / "ids.txt", nodes=3, capacity=4)
    assert equicache.compare(from_memory, sweep=True) == equicache.compare(from_file, sweep=True)


def test_costs_and_the_seed_override_the_scenario(tmp_path):
    text = "seed = {}\ncosts.origin = {}\ndemand = {{ zipf = 1, objects = 30, noise = 1 }}"
    (usual := tmp_path / "usual.toml").write_text(text.format(0, 10))
    (other := tmp_path / "other.toml").write_text(text.format(7, 4))
    group, options = ["--nodes", 2, "--capacity", 3], ["--costs", "0,1,4", "--seed", 7]
    expected = equicache.simulate(equicache.load_scenario(other, nodes=2, capacity=3))
    scenario = equicache.load_scenario(usual, nodes=2, capacity=3, costs=[0, 1, 4], seed=7)
    assert costs(equicache.simulate(scenario)) == costs(expected)
    cli("run", usual, *group, *options, "--simulate", "--json", saved := tmp_path / "r.json")
    assert costs(equicache.load_result(saved)) == costs(expected)
    cli("verify", usual, saved, *group, *options)
    cli("verify", usual, saved, *group, *options[:2], check=1)
    assert cli_json("compare", usual, *group, *options) == cli_json("compare", other, *group)


def load(demand, source=None, **more):
    return lambda: equicache.load_scenario(source or {}, demand=demand, **{"capacity": 1} | more)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: equicache.simulate("x.toml"), "expected a Scenario, not 'x.toml': load_scenario"),
        (lambda: equicache.run({}), "expected a Scenario"),
        (lambda: equicache.compare(None), "expected a Scenario"),
        (lambda: equicache.verify(equicache.load_scenario(TWO), "r.json"), "load_result(path)"),
        (lambda: equicache.load_scenario(ROWS), "expected a path or a mapping"),
        (lambda: equicache.compare(equicache.load_scenario(TWO), warmup="1"), "warmup must be"),
        (lambda: equicache.run(equicache.load_scenario(TWO), timeout="1"), "timeout must be"),
        (load("d.csv"), "demand: must be rows"),
        (load([]), "no rows"),
        (load(np.array(3)), "demand: must be rows"),
        (load(np.array([0.5, 0.3])), "row 1: 0.5 is no name for an object"),
        (load(ROWS, capacity=None), "give the capacity"),
        (load(ROWS, EXAMPLES / "access.log.gz"), "either a trace or demand"),
        (load([*ROWS[:2], ("north", "x", -1)]), "demand, row 3: the rate '-1' is negative"),
        (load([("east", "x", 1)], TWO), "demand, row 1: unknown node 'east'"),
        (load([("x",)]), "row 1: a row has the first two or more of"),
        (load({"object": [1, 2], "rate": [1]}), "differ in length: object 2, rate 1"),
        (load({"north": {"x": 1}}), "unknown column 'north'"),
        (load(np.array([[1, 2], [3, np.nan]])), "row 2: the rate of object 2"),
        (load(np.ones((3, 4)), TWO), "3 rows of rates, and there are 2 nodes"),
        (load(ROWS, nodes="2"), "--nodes must be"),
        (load(ROWS, costs=(1, 10)), "three numbers"),
        (load(ROWS, costs=(0, "x", 1)), "'x' is not a number"),
        (load(ROWS, costs=(0, 5, 1)), "local <= remote <= origin"),
        (load(ROWS, cost_per="hour"), "request or byte"),
        (load(ROWS, seed=-1), "--seed must be a whole number"),
        (load(None, EXAMPLES / "d2d.toml", costs=(0, 1, 2)), "--costs does not apply"),
    ],
    ids=lambda value: "" if callable(value) else None,
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(equicache.InputError, match=re.escape(message)):
        call()
