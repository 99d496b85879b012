"""Interest groups."""

import math
import tomllib

import numpy as np
import pytest
from scipy.optimize import minimize

import equicache
from equicache._games.d2d.groups import InterestGroups
from support import CASES


def random_groups(seed, weights):
    random = np.random.RandomState(seed)
    requests = random.dirichlet(np.ones(5), 3) * (random.random_sample((3, 5)) > 0.2) + np.eye(3, 5)
    return InterestGroups(
        list("vwxyz"),
        requests / requests.sum(axis=1, keepdims=True),
        random.uniform(0.2, 6, 3),
        np.array(weights),
    )


@pytest.mark.parametrize("weights", [(0.2, 0.3, 0.5), (1.0, 0.0, 0.0), (0.0, 0.5, 0.5)])
def test_full_cooperation_is_as_good_as_a_general_solver(weights):
    for seed in range(2):
        groups = random_groups(seed, weights)
        general = minimize(
            lambda c, s=groups: -s.weights @ s.utilities(c.reshape(3, 5)),
            np.full(15, 0.2),
            method="SLSQP",
            bounds=[(0, 1)] * 15,
            constraints={"type": "eq", "fun": lambda c: c.reshape(3, 5).sum(axis=1) - 1},
        )
        caching = groups.cooperative(groups.weights, seed)
        assert caching.sum(axis=1) == pytest.approx(1) and caching.min() >= 0
        assert groups.weights @ groups.utilities(caching) >= -general.fun - 1e-6


@pytest.mark.parametrize("cooperation", ["full", "partial", "none"])
def test_moving_devices_see_the_utility_of_theorem_2_1(cooperation):
    given = tomllib.loads((CASES / f"d2d-{cooperation}.toml").read_text())
    given["demand"]["file"], given["d2d"]["slots"] = CASES / "d2d.csv", 100
    for group in equicache.simulate(equicache.load_scenario(given)).nodes.values():
        assert group.utility_simulated == pytest.approx(group.utility, abs=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cooperation", ["full", "partial", "none"])
@pytest.mark.parametrize("density", [1e-15, 1e-6, 30, 1e6, 1e12])
def test_extreme_densities_and_unwanted_files_give_sound_numbers(tmp_path, cooperation, density):
    (tmp_path / "d.csv").write_text(
        "node,object,rate\na,x,3\na,y,1\na,z,0\nb,z,1\nb,y,1e-300\nc,w,1\n"
    )
    nodes = [
        {"name": "a", "density": density},
        {"name": "b", "density": 0.02},
        {"name": "c", "density": density, "weight": 0},
    ]
    given = {"protocol": "d2d", "d2d": {"cooperation": cooperation}, "nodes": nodes}
    scenario = equicache.load_scenario(given | {"demand": {"file": tmp_path / "d.csv"}})
    result = equicache.simulate(scenario)
    assert all(math.isfinite(group.utility) for group in result.nodes.values())
    assert result.nodes["a"].utility > (0.99 if density > 1 else 0) or cooperation == "full"
    assert equicache.verify(scenario, result).holds


def test_the_pareto_boundary_trades_one_group_against_the_other():
    scenario = equicache.load_scenario(CASES / "d2d-none.toml")
    points = np.array([[*point.values()] for point in equicache.simulate(scenario).pareto])
    assert (np.diff(points[:, 0]) > 0).all() and (np.diff(points[:, 1]) < 0).all()
    groups, halves = InterestGroups.of(scenario._setup), np.array([0.5, 0.5])
    best = halves @ groups.utilities(groups.cooperative(halves, 0))
    assert (points @ halves).max() == pytest.approx(best, abs=1e-4)


def test_a_selfish_group_gains_at_the_cost_of_an_unselfish_one():
    popularity = np.arange(1, 21) ** -0.9
    tastes = np.array([popularity, np.random.RandomState(0).permutation(popularity)])

    def solved(unselfish):
        nodes = [{"name": n, "density": 0.05, "unselfish": n in unselfish} for n in "ab"]
        given = {"protocol": "d2d", "d2d": {"cooperation": "partial"}, "nodes": nodes}
        scenario = equicache.load_scenario(given, demand=tastes)
        return scenario, equicache.simulate(scenario)

    (strict, both), (scenario, one) = solved("ab"), solved("b")
    assert [*one.nodes["b"].distribution.values()] == pytest.approx(tastes[1] / tastes[1].sum())
    assert one.nodes["a"].utility > both.nodes["a"].utility
    assert one.nodes["b"].utility < both.nodes["b"].utility
    assert equicache.verify(scenario, one).holds
    assert "a is unselfish, but" in equicache.verify(strict, one).problems[0]
