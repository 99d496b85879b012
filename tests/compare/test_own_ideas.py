"""A researcher's own policy or placement, and the strategies that put the papers to the test."""

import itertools
import pickle
import random
from collections import OrderedDict
from html import unescape

import numpy as np
import pytest

import equicache
from equicache._compare import rivals
from equicache._compare.caches import Lru
from support import CASES, EXAMPLES, release
from support.games import elsewhere, placements, random_game
from support.graphs import RandomGraph, load
from support.processes import cli, cli_json


class MyLru:
    def __init__(self, capacity):
        self.free, self.sizes = capacity, OrderedDict()

    def __contains__(self, key):
        return key in self.sizes

    def request(self, key, size):
        if key in self.sizes:
            self.sizes.move_to_end(key)
            return True
        while size > self.free:
            self.free += self.sizes.popitem(last=False)[1]
        self.sizes[key] = size
        self.free -= size
        return False


def random_trace(seed, nodes="abc", count=900):
    rng = random.Random(seed)
    wanted = [int(80 ** rng.random()) for _ in range(count)]
    return [{"node": rng.choice(nodes), "object": f"o{n}", "size": 1 + n * n % 23} for n in wanted]


@pytest.mark.parametrize("capacities", [(9, 17, 0), (1, 3, 5), ("20B", "200B", "90B")], ids=str)
def test_a_users_lru_fares_as_the_built_in_one(monkeypatch, caplog, capacities):
    monkeypatch.setitem(rivals.POLICIES, "twin", Lru)
    nodes = [{"name": n, "capacity": c} for n, c in zip("abc", capacities, strict=True)]
    nodes[1] |= {"permanent": ["o9"], "blacklist": ["o1"]}
    scenario = equicache.load_scenario({"nodes": nodes}, demand=random_trace(0))
    found = equicache.compare(scenario, policies={"mine": MyLru}).strategies
    for way in ("alone", "sibling", "hash"):
        assert found[f"{way}-mine"] == found[f"{way}-twin"], way
    assert "more than fit" not in caplog.text


def test_a_policy_that_never_evicts_wins_with_a_warning(caplog):
    scenario = equicache.load_scenario({}, demand=random_trace(0), capacity=3)
    found = equicache.compare(scenario, policies={"cheat": lambda _: MyLru(10**6)})
    assert found.best_rival.endswith("-cheat") and "'cheat' holds" in caplog.text


class Failing(MyLru):
    def request(self, key, size):
        return 1 / 0


class Silent(MyLru):
    def request(self, key, size):
        super().request(key, size)


class Boastful(MyLru):
    def request(self, key, size):
        return super().request(key, size) or key in self


class Closed:
    def __init__(self, capacity):
        self.request = lambda key, size: False


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ({"mine": Failing}, r"'mine' failed in request\('o\d+', 1\): ZeroDivisionError"),
        ({"mine": Silent}, "'mine' failed in request.*must return True or False, not None"),
        (
            {"mine": Boastful},
            "'mine' failed in request.*claims a hit for an object that it did not",
        ),
        ({"mine": Closed}, "'mine' failed in __contains__"),
        ({"mine": lambda: None}, "'mine' failed when it was made with the capacity 3"),
        ({"mine": MyLru(3)}, "'mine' must be a class or a function"),
        ({"lru": MyLru}, "'lru' has the name of a built-in one"),
        ({"": MyLru}, "name must be printable text"),
        ([MyLru], "policies must map names to classes"),
    ],
)
def test_a_bad_policy_is_named(policies, message):
    scenario = equicache.load_scenario({}, demand=random_trace(0), capacity=3)
    with pytest.raises(equicache.InputError, match=message):
        equicache.compare(scenario, policies=policies)


def test_policies_need_a_replay():
    with pytest.raises(equicache.InputError, match="policies is for a replay"):
        equicache.compare(equicache.load_scenario(CASES / "two-nodes.toml"), policies={"m": MyLru})


def test_evaluate_agrees_with_brute_force():
    equilibria = 0
    for seed in range(60):
        game = random_game(seed, nodes=(1, 3), objects=(2, 6), capacity=(0, 3))
        rng = random.Random(seed)
        given = {node: rng.choice(list(game.choices(node))) for node in game.rates}
        result = equicache.evaluate(game.scenario(), given)
        for node, own in result.nodes.items():
            others = elsewhere(given, node)
            assert own.cost == pytest.approx(game.cost(node, given[node], others)), seed
            assert own.cost - own.regret == pytest.approx(game.brute_force(node, others)), seed
            assert own.cost_alone == pytest.approx(game.brute_force(node, set())), seed
        assert result.equilibrium == all(not own.regret for own in result.nodes.values())
        assert equicache.verify(game.scenario(), result).holds == result.equilibrium, seed
        equilibria += result.equilibrium
    assert 3 < equilibria < 57


def test_evaluate_on_a_graph_and_with_numbers_for_names(caplog):
    game = RandomGraph(3)
    given = {node: game.choices(node)[-1] for node in game.capacity}
    result = equicache.evaluate(load(game.section(), game.rates, game.capacity), given)
    assert result.gain == pytest.approx(game.gain(given))
    scenario = equicache.load_scenario(CASES / "two-nodes.toml")
    table_2 = {"v1": [*range(1, 24), *range(41, 58)], "v2": range(1, 41)}
    assert equicache.evaluate(scenario, table_2).equilibrium and not caplog.text
    assert equicache.evaluate(scenario, {"v1": ["one"]}).nodes["v2"].placement == []
    assert "no node requests 1 of the objects, such as 'one'" in caplog.text


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"c": []}, "no node 'c'"),
        ({"a": "x"}, "a needs a list of objects"),
        ({"a": [1.5]}, "1.5, which is no name"),
        ({"a": ["x", "x"]}, "a lists an object twice"),
        ({"a": ["x", "y"]}, "a holds 2 objects, over its capacity of 1"),
        ({"b": ["x"]}, "b holds 9 bytes, over its capacity of 5"),  # Only a knows that size.
        ({"b": ["z"]}, "'z' has no size"),
        ([["x"]], "must map nodes to objects"),
    ],
)
def test_a_bad_placement_is_refused(given, message):
    nodes = [{"name": "a", "capacity": 1}, {"name": "b", "capacity": "5B"}]
    scenario = equicache.load_scenario(
        {"nodes": nodes}, demand=[("a", "x", 1, 9), ("b", "y", 1, 2)]
    )
    with pytest.raises(equicache.InputError, match=message):
        equicache.evaluate(scenario, given)


@pytest.mark.parametrize("capacity", [6, "60B"])
def test_the_frozen_equilibrium_is_that_of_the_warm_up_priced_on_the_rest(capacity):
    for seed in range(4):
        rows = random_trace(seed)
        past = equicache.load_scenario({}, demand=rows[:225], capacity=capacity)
        held = placements(equicache.simulate(past))
        scenario = equicache.load_scenario({}, demand=rows, capacity=capacity)
        frozen = equicache.compare(scenario, warmup=0.25).strategies["equilibrium-frozen"]
        assert placements(frozen) == held
        for row in rows[225:]:
            node, name = row["node"], row["object"]
            frozen.cost -= 0 if name in held[node] else 1 if name in elsewhere(held, node) else 10
        assert frozen.cost == 0


def test_the_frozen_equilibrium_leaves_room_for_a_permanent_object_that_is_requested_later():
    rows = [{"node": "a", "object": name, "size": 6} for name in ("early", "late")]
    nodes = [{"name": "a", "capacity": "10B", "permanent": ["late"]}]
    scenario = equicache.load_scenario({"nodes": nodes}, demand=rows)
    assert placements(equicache.compare(scenario).strategies["equilibrium-frozen"]) == {
        "a": {"late"}
    }
    assert equicache.evaluate(scenario, {}).nodes["a"].placement == ["late"]


def test_the_frozen_equilibrium_is_no_rival_even_where_it_beats_them():
    scenario = equicache.load_scenario({}, demand=random_trace(0), capacity=3)
    found = equicache.compare(scenario)
    frozen = found.strategies["equilibrium-frozen"]
    assert frozen.cost < found.strategies[found.best_rival].cost
    assert frozen.served_to_peers == pytest.approx(frozen.peer_share * frozen.requests)


def test_on_path_lru_tells_a_nodes_own_hits_from_those_further_on():
    graph = {"links": [["a", "b"], ["b", "s"]], "servers": {"s": ["*"]}}
    rows = [("b", "x"), ("a", "x"), ("a", "x"), ("a", "x")]
    scenario = equicache.load_scenario(
        {"protocol": "graph", "graph": graph}, demand=rows, capacity=1
    )
    own = equicache.compare(scenario, warmup=0).strategies["on-path-lru"]
    assert (own.local_share, own.peer_share, own.origin_share) == (0.5, 0.25, 0.25)


def test_greedy_shared_is_the_greedy_placement_with_peers():
    found = equicache.compare(equicache.load_scenario(EXAMPLES / "campuses.toml")).strategies
    held = placements(found["greedy-local"])
    priced = equicache.evaluate(equicache.load_scenario(EXAMPLES / "campuses.toml"), held)
    assert placements(found["greedy-shared"]) == held
    assert found["greedy-shared"].cost == pytest.approx(sum(n.cost for n in priced.nodes.values()))
    assert found["greedy-shared"].cost < found["greedy-local"].cost


def test_on_path_lru_against_a_plain_simulation():
    for seed in range(8):
        game, rng = RandomGraph(seed, vertices=7, objects=8, capacity=3), random.Random(seed)
        rows = [(rng.choice([*game.capacity]), rng.choice([*game.servers])) for _ in range(300)]
        caches, paid = {node: [] for node in game.capacity}, dict.fromkeys(game.capacity, 0)
        for number, (node, name) in enumerate(rows):
            for here, there in itertools.pairwise(game.paths[node, name]):
                cache = caches.get(here, [])
                hit = name in cache
                cache[:] = [name, *(other for other in cache if other != name)]
                del cache[game.capacity.get(here, 0) :]
                if hit:
                    break
                paid[node] += game.network[here][there]["weight"] * (number >= 150)
        nodes = [{"name": name, "capacity": size} for name, size in game.capacity.items()]
        given = {"protocol": "graph", "graph": game.section(), "nodes": nodes}
        found = equicache.compare(equicache.load_scenario(given, demand=rows))
        costs = {name: own.cost for name, own in found.strategies["on-path-lru"].nodes.items()}
        assert costs == pytest.approx(paid), seed
        assert "on-path-lru is replayed" in found._repr_html_()


def test_released_strategies_keep_their_figures_and_their_order(tmp_path):
    lines = [f"{row['node']},{row['object']},{row['size']}\n" for row in random_trace(1, "ab", 200)]
    (tmp_path / "t.csv").write_text("node,object,size\n" + "".join(lines))
    given = ("compare", tmp_path / "t.csv", "--capacity", 2, "--pact")
    then = cli_json(*given, env=release.environment(release.SECOND))
    now = cli_json(*given)
    assert list(now["strategies"]) == [*then["strategies"], "equilibrium-frozen", "greedy-shared"]
    assert now["best_rival"] == then["best_rival"]
    for name, figures in then["strategies"].items():
        assert "equicache" in name or now["strategies"][name] == figures, name


def test_a_warm_up_from_numpy_can_be_saved():
    scenario = equicache.load_scenario({}, demand=random_trace(0, count=50), capacity=3)
    assert '"warmup": 0.25' in equicache.compare(scenario, warmup=np.float64(0.25)).to_json()


def test_results_are_short_in_a_repr_and_a_page_in_a_notebook(tmp_path):
    scenario = equicache.load_scenario(EXAMPLES / "access.log.gz", nodes=8, capacity=50)
    small = equicache.load_scenario({}, demand=random_trace(0), capacity=8)
    for found, words in (
        (equicache.compare(small, sweep=True), "the best of the others"),
        (equicache.simulate(scenario, explain=True), "Nash equilibrium"),
        (equicache.evaluate(small, {"a": ["o1"]}), "No equilibrium"),
        (equicache.compare(equicache.load_scenario(CASES / "d2d-none.toml")), "full cooperation"),
    ):
        (tmp_path / "saved.json").write_text(found.to_json())
        loaded = equicache.load_result(tmp_path / "saved.json")
        assert loaded == found == pickle.loads(pickle.dumps(found))
        assert 50 < len(repr(found)) < 600
        for shown in (found._repr_html_(), loaded._repr_html_()):
            assert shown.startswith("<iframe sandbox srcdoc=") and shown.count("<") == 2
            assert words in unescape(shown)
    refusal = cli("verify", CASES / "d2d-none.toml", tmp_path / "saved.json", check=2).stderr
    assert "this is a comparison" in refusal
