"""The checker has its own routes and costs. They agree with the solver's, unless that is wrong."""

import itertools
import random

import numpy as np
import pytest

import equicache
from equicache._checker.routes import Routes
from equicache._games.replication import stakes
from equicache._model.demand import Demand
from equicache._model.routing import Router
from equicache._model.rules import GraphRules
from support import CASES, EXAMPLES


@pytest.mark.parametrize("routing", ["shortest", "tree"])
def test_both_find_the_same_routes_where_many_are_equally_short(routing):
    compared = 0
    for seed in range(300):
        rng = random.Random(seed)
        vertices = rng.sample("abcdefghij", rng.randint(3, 10))
        pairs = [pair for pair in itertools.combinations(vertices, 2) if rng.random() < 0.5]
        ways = [link for a, b in pairs for link in ((a, b), (b, a)) if rng.random() < 0.9]
        links = sorted((a, b, rng.choice([0.0, 0.1, 0.2, 1.0, 1.0, 1.0])) for a, b in ways)
        servers = [(name, v) for name in "p*" for v in rng.sample(vertices, rng.randint(1, 2))]
        rules = GraphRules(tuple(vertices), tuple(links), tuple(sorted(servers)), (), routing)
        demand, solver, checker = Demand(list("qpr"), np.ones(3)), Router(rules), Routes(rules)
        for node in vertices:
            try:
                expected = solver.paths(node, demand)
            except equicache.InputError:
                continue
            found = checker.of(node, demand)
            compared += 1
            assert {r: {*o} for r, o in found.items()} == {r: {*o} for r, o in expected.items()}, (
                seed
            )
    assert compared > 1000


def test_wrong_access_costs_in_the_solver_are_caught(monkeypatch):
    monkeypatch.setattr(stakes, "access_costs", lambda *_: np.array([0.0, 3.0, 3.0]))
    assert not equicache.simulate(equicache.load_scenario(EXAMPLES / "two-caches.toml")).equilibrium


def test_wrong_routes_in_the_solver_are_caught(monkeypatch):
    scenario = equicache.load_scenario(CASES / "chain.toml")
    true_path = Router.path
    monkeypatch.setattr(Router, "path", lambda *given: true_path(*given)[:2])
    assert not equicache.simulate(scenario).equilibrium
