"""`compare` for mobile users and for interest groups."""

import json
import tomllib

import numpy as np
import pytest

import equicache
from equicache._compare.mobile import _by_popularity
from support import CASES
from support.games import placements


def mobile(count=4, node=None, **rules):
    nodes = [{"name": "u", "count": count, "capacity": 2, "access_rate": 0.1} | (node or {})]
    rules = {"contacts": [[2]], "duration": 150, "alpha": 0.5} | rules
    given = {"protocol": "psephos", "psephos": rules, "nodes": nodes}
    return equicache.load_scenario(given | {"demand": {"zipf": 1, "objects": 6}})


def test_each_strategy_has_the_delay_that_such_a_run_sees():
    comparison = equicache.compare(mobile())
    found = comparison.strategies
    assert list(found) == ["greedy-local", "proportional", "published", "smooth"]
    for name, rules in (
        ("greedy-local", {"alpha": 0}),
        ("published", {}),
        ("smooth", {"votes": "smooth"}),
    ):
        result = equicache.simulate(mobile(**rules))
        assert found[name].cost_per_request == pytest.approx(result.delay_observed)
        assert (found[name].pending, placements(found[name])) == (
            result.pending,
            placements(result),
        )
    assert found["greedy-local"].peer_share == 0 < found["proportional"].peer_share
    assert found["smooth"].cost_per_request < found["greedy-local"].cost_per_request
    assert comparison.best_rival == "proportional"


def test_the_proportional_placement_follows_popularity_within_the_restrictions():
    node = {"permanent": ["6"], "blacklist": ["2"]}
    drawn = _by_popularity(mobile(2000, node)._setup).values()
    assert all(len(held) == 2 and held[0] == "6" for held in drawn)
    shares = [np.mean([held[1] == name for held in drawn]) for name in "12345"]
    chances = np.array([1, 0, 1 / 3, 1 / 4, 1 / 5])
    assert shares == pytest.approx(chances / chances.sum(), abs=0.03)


def test_interest_groups_are_compared_by_their_known_utilities():
    found = equicache.compare(equicache.load_scenario(CASES / "d2d-none.toml")).strategies
    assert list(found) == ["none", "partial", "full"]
    for name in ("none", "partial"):
        for group, known in json.loads((CASES / f"d2d-{name}.expected.json").read_text())[
            "nodes"
        ].items():
            assert found[name].nodes[group].utility == pytest.approx(known["utility"], abs=1e-4)
    known = json.loads((CASES / "d2d-full.expected.json").read_text())["nodes"].values()
    best = np.average([group["utility"] for group in known], weights=[0.02, 0.06])
    assert found["full"].utility == pytest.approx(best, abs=1e-4)


def test_a_group_that_full_cooperation_sacrifices_is_named():
    given = tomllib.loads((CASES / "d2d-full.toml").read_text())
    given["demand"]["file"] = CASES / "d2d.csv"
    for node, weight in zip(given["nodes"], (0, 1), strict=True):
        node["weight"] = weight
    found = equicache.compare(equicache.load_scenario(given)).strategies
    assert (found["none"].mistreated, found["full"].mistreated) == ([], [given["nodes"][0]["name"]])
