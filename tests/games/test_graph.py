"""The graph game, against brute force and the examples of Ma, Yeh and Huang."""

import itertools
import random
import tomllib

import networkx as nx
import pytest

import equicache
from equicache._checker.verify import audit
from equicache._games.graph.anarchy import anarchy_bounds
from equicache._model.routing import router
from equicache._reports.assemble import placements_of
from equicache._runtime.network import Faults, Network
from equicache._runtime.simulation import simulate_group
from support import CASES, NASA, public_trace
from support.games import placements
from support.graphs import RandomGraph, load
from support.processes import cli


@pytest.mark.parametrize("method", ["best-response", "add-swap"])
def test_without_a_loop_both_methods_end_in_equilibrium_under_the_bound(method):
    loops = 0
    for seed in range(60):
        game = RandomGraph(seed, servers=3)
        summary = {"false_positive_rate": [0.01, 0.3, 0.9][seed % 3]}
        result = equicache.simulate(
            load(game.section(method=method), game.rates, game.capacity, summary=summary)
        )
        held = placements(result)
        if result.loops:
            loops += 1
        assert bool(result.loops) == game.has_loop(), f"seed {seed}"
        assert result.loops or (result.settled and result.equilibrium), f"seed {seed}"
        for name, node in result.nodes.items():
            best = min(game.cost(name, held | {name: choice}) for choice in game.choices(name))
            assert node.cost == pytest.approx(game.cost(name, held)), f"seed {seed}"
            assert node.regret == pytest.approx(node.cost - best, abs=1e-6), f"seed {seed}"
        profiles = itertools.product(*map(game.choices, game.capacity))
        optimum = max(game.gain(dict(zip(game.capacity, p, strict=True))) for p in profiles)
        assert result.gain == pytest.approx(game.gain(held))
        assert result.gain_bound >= optimum * (1 - 1e-7), f"seed {seed}"
    assert 0 < loops < 50


@pytest.mark.parametrize("method", ["best-response", "add-swap"])
def test_filters_and_a_faulty_network_change_no_placement(method):
    for seed in range(12 if method == "best-response" else 4):  # Add-swap takes many rounds.
        game = RandomGraph(seed, vertices=9, objects=90, capacity=30, servers=3)
        given = (game.section(method=method, routing="tree"), game.rates, game.capacity)
        exact = equicache.simulate(load(*given, summary={"codec": "exact"}))
        setup = load(*given, summary={"false_positive_rate": 0.4})._setup
        reports, _ = simulate_group(setup, Network(seed, Faults(0.05, 0.2, 0.3)))
        assert exact.equilibrium and exact.loops == []
        assert {n: set(held) for n, held in placements_of(reports).items()} == placements(exact), (
            f"seed {seed}"
        )


def test_a_spanning_tree_ends_the_cycle():
    given = tomllib.loads((CASES / "no-equilibrium.toml").read_text())
    given["demand"]["file"] = CASES / "no-equilibrium.csv"
    cycling = equicache.simulate(equicache.load_scenario(given))
    assert cycling.ending == "cycle" and [sorted(loop) for loop in cycling.loops] == [
        ["a", "b", "c"]
    ]
    given["graph"]["routing"] = "tree"
    assert equicache.simulate(equicache.load_scenario(given)).equilibrium


def test_an_equilibrium_can_be_arbitrarily_poor():
    graph = {"links": [["1", "2", 1e-4], ["2", "3", 1]], "servers": {"3": ["*"]}}
    for items in (5, 40):
        rates = {"1": {f"o{i}": 1 if i == 0 else 1 - 1e-6 for i in range(items)}}
        result = equicache.simulate(load(graph, rates, {"1": 1, "2": items - 1}))
        assert placements(result) == {"1": {"o0"}, "2": set()}
        assert (
            result.gain_ratio == pytest.approx(1 / items, rel=1e-3) and result.anarchy_bound is None
        )


def test_the_cache_paradox():
    rates, servers = {"1": {"p": 3, "q": 2}}, {"2": ["*"]}
    before = equicache.simulate(
        load({"links": [["1", "2", 5]], "servers": servers}, rates, {"1": 1})
    )
    links = [["1", "3", 1], ["3", "2", 4]]
    after = equicache.simulate(load({"links": links, "servers": servers}, rates, {"1": 1, "3": 1}))
    assert (before.gain, before.gain_ratio) == pytest.approx((15, 1))
    assert (after.gain, after.gain_ratio) == pytest.approx((15, 15 / 23))


def test_each_bound_is_given_only_under_its_conditions():
    chain = {"links": [["a", "b", 1], ["b", "s", 10]], "servers": {"s": ["*"]}}
    same, capacity = dict.fromkeys("ab", {"p": 5, "q": 2}), {"a": 1, "b": 1}
    found = equicache.simulate(load(chain, same, capacity)).anarchy_bounds
    assert found == pytest.approx({"theorem_5": 1 / 3, "theorem_6": 1 / (2 + 10 / 11)})
    sized = equicache.simulate(load(chain, same, capacity, {"p": 1, "q": 1}))
    assert sized.anarchy_bounds == pytest.approx({"theorem_9": 1 / 3})
    assert (
        equicache.simulate(load(chain, same | {"b": {"p": 5, "q": 3}}, capacity)).anarchy_bound
        is None
    )
    detour = chain | {"links": [*chain["links"], ["b", "c", 1], ["c", "s", 20]]}
    detour["paths"] = [{"object": "p", "via": ["a", "b", "c", "s"]}]
    assert equicache.simulate(load(detour, same, capacity)).anarchy_bound is None


def test_theorem_4_fails_on_a_star_and_the_bounds_that_rest_on_it_are_withheld():
    leaves = ["l1", "l2", "l3"]
    links = [["hub", "S", 1]]
    links += [link for leaf in leaves for link in ([leaf, "hub", 0.01], [leaf, "S", 1.02])]
    paths = [{"object": "p", "via": [leaf, "S"]} for leaf in leaves]
    paths += [{"object": "q", "via": [leaf, "hub", "S"]} for leaf in leaves]
    capacity = {"hub": 1} | dict.fromkeys([*leaves, "S"], 0)
    graph = {"links": links, "servers": {"S": ["*"]}, "paths": paths}
    scenario = load(graph, dict.fromkeys(capacity, {"p": 1.01, "q": 1}), capacity)
    result = equicache.simulate(scenario)
    # The paper's conditions hold, and its alpha of 2 would promise a third.
    assert result.equilibrium and result.loops == []
    assert anarchy_bounds(scenario._setup, 1)["theorem_5"] == pytest.approx(1 / 3)
    assert (result.gain, result.gain_bound) == pytest.approx((1.01, 4))
    assert result.anarchy_bound is None
    # With q the hub would earn 1 and give the group 4, so alpha is 4, and Theorem 5's fifth holds.
    gains = {
        n: f.gain
        for n, f in audit(scenario._setup, dict.fromkeys(capacity, []) | {"hub": ["q"]}).items()
    }
    alpha = sum(gains.values()) / gains["hub"]
    assert alpha == pytest.approx(4) and 1 / (1 + alpha) < result.gain_ratio < 1 / 3


def test_sized_objects_under_one_server_take_one_pass_within_a_factor_of_two():
    for seed in range(15):
        game, rng = (
            RandomGraph(seed, vertices=8, objects=30, capacity=40, servers=1),
            random.Random(seed),
        )
        sizes = {name: rng.randint(1, 15) for name in game.servers}
        result = equicache.simulate(load(game.section(), game.rates, game.capacity, sizes))
        assert result.settled and result.rounds <= 1 and result.epsilon <= 1, f"seed {seed}"


GML = """graph [
  node [ id 0 label "Zürich" Latitude 0 Longitude 0 ]  node [ id 1 label "Bern" Latitude 0 Longitude 90 ]
  node [ id 2 label "None" ]  node [ id 3 label "None" ]
  edge [ source 0 target 1 ]  edge [ source 0 target 1 ]  edge [ source 1 target 2 ]
  edge [ source 2 target 3 weight 7.5 ]
]"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("form", ["gml", "graphml"])
def test_link_costs_come_from_weights_then_positions_then_one(tmp_path, encoding, form):
    graph = nx.parse_gml(GML.replace("ü", "&#252;").replace("[", "[ multigraph 1", 1), label="id")
    text = GML if form == "gml" else "\n".join(nx.generate_graphml(graph))
    (tmp_path / "net").write_text(text, encoding=encoding)
    given = {"protocol": "graph", "graph": {"file": tmp_path / "net", "servers": {"None-3": ["*"]}}}
    network = router(equicache.load_scenario(given, capacity=1)._setup.rules.graph)
    assert network.distances(network.path("Zürich", "x")) == pytest.approx(
        [0, 10007.5, 10008.5, 10016], abs=0.1
    )


@pytest.mark.parametrize(
    ("topology", "server", "count"),
    [("Abilene.graphml", "Washington DC", 11), ("Geant2012.gml", "DE", 40)],
)
@pytest.mark.slow
def test_real_topologies_end_in_a_verified_equilibrium_over_mqtt(tmp_path, topology, server, count):
    (scenario := tmp_path / "s.toml").write_text(
        f"protocol = 'graph'\ndemand.file = '{public_trace(NASA)}'\n"
        f"graph = {{ file = '{public_trace(topology)}', servers = {{ '{server}' = ['*'] }} }}"
    )
    cli("run", scenario, "--capacity", 30, "--json", tmp_path / "r.json")
    cli("verify", scenario, tmp_path / "r.json", "--capacity", 30)
    result = equicache.load_result(tmp_path / "r.json")
    assert result.equilibrium and len({node.pid for node in result.nodes.values()}) == count
