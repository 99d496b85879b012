"""The replication game on the simulated network, against the papers and against brute force."""

import itertools
import random

import pytest

import equicache
from equicache._games.replication.order import as_given
from equicache._reports.assemble import placements_of
from equicache._runtime.network import Faults, Network
from equicache._runtime.simulation import simulate_group
from support.games import Game, elsewhere, placements, random_game
from support.processes import cli


@pytest.mark.parametrize("k", [None, 1, 3, 12])
@pytest.mark.parametrize(
    ("codec", "rate"), [("exact", 0.01), ("bloom", 0.01), ("bloom", 0.3), ("pybloom", 0.3)]
)
def test_placements_are_those_of_complete_information(codec, rate, k):
    for seed in range(14):
        game = random_game(seed, k=k)
        result = equicache.simulate(game.scenario(codec, rate))
        assert placements(result) == game.tsls()[1], f"seed {seed}"
        assert result.order == game.order()
        assert result.settled and result.equilibrium


@pytest.mark.parametrize("k", [None, 2])
def test_start_order_delay_duplication_and_loss_change_nothing(k):
    for seed in range(20):
        game, rng = random_game(seed, nodes=(2, 6), k=k), random.Random(seed)
        network = Network(seed, Faults(loss=0.1 * (seed % 2), duplication=0.3, jitter=0.5))
        reports, _ = simulate_group(game.setup("bloom", 0.3), network, start_after=rng.random)
        found = {name: set(held) for name, held in placements_of(reports).items()}
        assert found == game.tsls()[1], f"seed {seed}"


def test_only_multiples_are_evicted_and_only_unrepresented_objects_inserted():
    moves = 0
    for seed in range(40):
        game = random_game(seed, nodes=(2, 6))
        result, state = equicache.simulate(game.scenario("bloom", 0.3)), game.tsls()[0]
        assert result.rounds <= 1
        for node in result.order:
            final, others = placements(result)[node], elsewhere(state, node)
            assert state[node] - final <= others, f"seed {seed}"
            assert not (final - state[node]) & others, f"seed {seed}"
            moves += len(final - state[node])
            state[node] = final
    assert moves > 100


def small_game(seed, *, sized=False, own_costs=False, per="request", in_objects=False):
    game, rng = (
        random_game(seed, nodes=(2, 4), objects=(2, 7), capacity=(1, 4)),
        random.Random(seed),
    )
    catalogue = sorted({name for rates in game.rates.values() for name in rates})
    game.per, game.in_objects = per, in_objects
    if sized:
        game.sizes = {name: rng.randint(0, 4) for name in catalogue}
        game.k = rng.choice([None, None, 1])
    for node, rates in game.rates.items():
        if own_costs:
            game.own_costs |= {(node, o): tuple(sorted(rng.sample(range(20), 3))) for o in rates}
        if len(rates) >= 2 and rng.random() < 0.4:
            fixed, blacklisted = rng.sample(sorted(rates), 2)
            game.blacklist[node] = (blacklisted,)
            fits = game.space([fixed]) <= game.capacity[node]
            game.permanent[node] = (fixed,) if fits else ()
    return game


@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"own_costs": True},
        {"sized": True},
        {"sized": True, "per": "byte"},
        {"sized": True, "per": "byte", "in_objects": True},
    ],
)
def test_small_games_agree_with_brute_force(kind):
    for seed in range(60):
        game = small_game(seed, **kind)
        result = equicache.simulate(game.scenario("bloom", 0.3))
        held = placements(result)
        for name, node in result.nodes.items():
            others = elsewhere(held, name)
            assert held[name] in list(game.choices(name)), f"seed {seed}"
            assert node.cost == pytest.approx(game.cost(name, held[name], others))
            assert node.cost_alone == pytest.approx(game.brute_force(name, set()))
            assert node.regret == pytest.approx(
                node.cost - game.brute_force(name, others), abs=1e-6
            )
            assert node.cost <= node.cost_alone + 1e-9, f"seed {seed}"
        assert result.equilibrium == (not any(node.regret for node in result.nodes.values()))
        assert result.equilibrium or game.k or not result.settled, f"seed {seed}"


def test_with_many_sized_objects_the_regret_bounds_the_true_one():
    for seed in range(20):
        game, rng = random_game(seed, (2, 4), (30, 50), (40, 120)), random.Random(seed)
        game.sizes = {f"/o{i}": rng.randint(1, 20) for i in range(50)}
        result = equicache.simulate(game.scenario("bloom", 0.3))
        held = placements(result)
        for name, node in result.nodes.items():
            others, best = elsewhere(held, name), [0.0] * (game.capacity[name] + 1)
            for item in game.rates[name]:
                value, size = game.value(name, item, others), game.sizes[item]
                best = [
                    max(b, best[r - size] + value) if r >= size else b for r, b in enumerate(best)
                ]
            have = sum(game.value(name, item, others) for item in held[name])
            assert game.space(held[name]) <= game.capacity[name]
            assert node.regret >= best[-1] - have - 1e-6, f"seed {seed}"
            assert node.cost <= node.cost_alone + 1e-9, f"seed {seed}"


POPULAR = {f"o{i}": 1 / i for i in range(1, 9)}


@pytest.mark.parametrize(
    "game",
    [
        pytest.param(Game({"a": POPULAR}, {"a": 3}), id="one node"),
        pytest.param(Game({"a": POPULAR, "b": POPULAR}, {"a": 0, "b": 3}), id="capacity 0"),
        pytest.param(
            Game({"a": POPULAR, "b": POPULAR}, {"a": 0, "b": 0}, k=1), id="no capacity at all"
        ),
        pytest.param(Game({"a": POPULAR, "b": POPULAR}, {"a": 99, "b": 3}), id="ample capacity"),
        pytest.param(Game({"a": POPULAR, "b": {}}, {"a": 3, "b": 3}), id="no demand"),
        pytest.param(
            Game(dict.fromkeys("ab", dict.fromkeys("pqrstu", 1)), {"a": 3, "b": 3}), id="ties"
        ),
        pytest.param(
            Game({"a": POPULAR, "b": POPULAR}, {"a": 3, "b": 3}, (1, 1, 9)), id="free peers"
        ),
        pytest.param(
            Game({"a": POPULAR, "b": POPULAR}, {"a": 3, "b": 3}, (0, 9, 9)), id="expensive peers"
        ),
        pytest.param(
            Game({"a": POPULAR, "b": POPULAR}, {"a": 3, "b": 3}, (2, 2, 2)), id="flat costs"
        ),
    ],
)
@pytest.mark.parametrize("codec", ["bloom", "pybloom", "exact"])
def test_edge_cases_end_in_equilibrium(game, codec):
    result = equicache.simulate(game.scenario(codec))
    assert result.equilibrium and placements(result) == game.tsls()[1]
    game.assert_equilibrium(placements(result))


def test_merits_within_a_billionth_are_ordered_by_name():
    rates = {"b": {"x": 0.1, "y": 0.2}, "c": {"x": 0.3}, "a": {"x": 0.3 + 1e-12}, "0": {"x": 0.31}}
    game = Game(rates, dict.fromkeys(rates, 1))
    assert equicache.simulate(game.scenario()).order == ["a", "b", "c", "0"]


def test_costs_per_byte_reach_run_and_verify_and_need_sizes(tmp_path):
    (table := tmp_path / "d.csv").write_text("node,object,rate,size\na,small,5,10\na,large,1,900\n")
    given, saved = [table, "--capacity", 1], tmp_path / "result.json"
    cli("run", *given, "--simulate", "--cost-per", "byte", "--json", saved)
    node = equicache.load_result(saved).nodes["a"]
    assert (node.placement, node.cost) == (["large"], 500)
    cli("verify", table, saved, "--capacity", 1, "--cost-per", "byte")
    cli("verify", table, saved, "--capacity", 1, check=1)
    table.write_text("node,object,rate\na,small,5\n")
    error = cli("run", *given, "--cost-per", "byte", check=2).stderr
    assert "costs are per byte, but 'small' has no size" in error


def test_each_given_order_of_turns_has_its_own_equilibrium():
    found = set()
    for order in itertools.permutations("abc"):
        nodes = [{"name": name, "capacity": 10} for name in "abc"]
        given = {"demand": {"zipf": 0.8, "objects": 60}, "nodes": nodes, "tsls": {"turns": order}}
        scenario = equicache.load_scenario(given, costs=(0, 1, 3))
        result = (equicache.run if order == ("c", "a", "b") else equicache.simulate)(scenario)
        assert result.equilibrium and result.order == list(order)
        assert min(result.nodes, key=lambda name: result.nodes[name].cost) == order[-1]
        found.add(tuple(frozenset(node.placement) for node in result.nodes.values()))
        result.order.reverse()
        assert "the order is not" in equicache.verify(scenario, result).problems[0]
    assert len(found) == 6


def test_a_newcomer_that_the_order_does_not_name_moves_first():
    assert as_given({"a", "b", "y", "x"}, ["b", "gone", "a"]) == ["x", "y", "b", "a"]
