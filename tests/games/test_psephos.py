"""PSEPHOS and its model of the welfare."""

import tomllib

import numpy as np
import pytest

import equicache
from equicache._checker.waits import observe
from equicache._games.psephos import welfare
from equicache._games.psephos.welfare import Welfare
from equicache._protocols.psephos import voting
from equicache._reports.assemble import placements_of
from equicache._reports.psephos import changes_of
from equicache._runtime.network import Faults, Network
from equicache._runtime.simulation import simulate_group
from support import CASES
from support.games import placements

UTILITIES = ["linear", {"exponential": 0.4}, {"deadline": 2}]


@pytest.fixture
def skip_best_known(monkeypatch):
    """Skip the search for the best known welfare, in tests that do not look at it."""
    monkeypatch.setattr(welfare, "_MAX_ITERATIONS", 1)


def two_classes(**settings):
    given = tomllib.loads((CASES / "two-classes.toml").read_text())
    given["psephos"] |= settings
    return equicache.load_scenario(given | {"demand": {"file": CASES / "two-classes.csv"}})


def small(
    utility="linear", slotted=False, objects=6, capacity=(3, 1), more=None, demand=None, **settings
):
    scale = 0.05 if slotted else 1
    contacts = [[scale, 2 * scale], [scale, 1.5 * scale]]
    nodes = [
        {"name": "a", "count": 2, "capacity": capacity[0], "access_rate": 0.1 if slotted else 0.6},
        {"name": "b", "count": 4, "capacity": capacity[1], "access_rate": 0.08 if slotted else 0.4},
    ]
    return equicache.load_scenario(
        {
            "protocol": "psephos",
            "psephos": {"contacts": contacts, "slotted": slotted, "duration": 100, "alpha": 0.2}
            | settings,
            "demand": {"zipf": 0.7, "objects": objects},
            "nodes": [node | {"utility": utility, "rate": 2 * scale} for node in nodes],
        }
        | (more or {}),
        demand=demand,
    )


@pytest.mark.parametrize("slotted", [False, True])
@pytest.mark.parametrize("utility", UTILITIES, ids=str)
def test_the_gradient_matches_finite_differences(utility, slotted):
    model = Welfare(small(utility, slotted)._setup)
    x = np.random.RandomState(0).uniform(0.1, 0.9, (2, 6))
    steps = 1e-6 * np.eye(12).reshape(12, 2, 6)
    slopes = [(model.value(x + step) - model.value(x - step)) / 2e-6 for step in steps]
    assert model.gradient(x).ravel() == pytest.approx(slopes, rel=1e-5)


@pytest.mark.parametrize(
    ("utility", "slotted"), [*((u, False) for u in UTILITIES), ("linear", True)], ids=str
)
@pytest.mark.slow
def test_the_mean_vote_approaches_the_gradient_and_requests_see_the_welfare(
    utility, slotted, monkeypatch, skip_best_known
):
    """Lemma 3, with caches that never change and votes that average over the whole run."""
    voters = {}
    make = voting.Voter
    duration = 40_000 if slotted else 4000
    monkeypatch.setattr(
        voting,
        "Voter",
        lambda r, entry, *more: voters.setdefault(entry.name, make(r, entry, *more)),
    )
    scenario = small(utility, slotted, duration=duration, alpha=0, beta=1e-9)
    result, model = equicache.simulate(scenario), Welfare(scenario._setup)
    x = np.array(
        [[result.replication[kind].get(name, 0) for name in model.objects] for kind in "ab"]
    )
    for kind, gradient in zip("ab", model.gradient(x) / [[2 / 6], [4 / 6]], strict=True):
        votes = [voter.votes(duration) for name, voter in voters.items() if name[0] == kind]
        mean = np.mean([[own[name] for name in model.objects] for own in votes], axis=0)
        assert mean / (1e-9 * duration) == pytest.approx(gradient, rel=0.15, abs=0.002)
    assert result.welfare_observed == pytest.approx(result.welfare, rel=0.08)


def test_the_best_known_and_fluid_welfare_of_two_classes():
    model = Welfare(two_classes()._setup)
    assert model.best_known()[0] == pytest.approx(-0.7059, abs=5e-5)
    start = np.outer([4, 2], np.ones(len(model.objects))) / len(model.objects)
    assert model.fluid(start)[-1][1] == pytest.approx(-0.7059, rel=0.01)


def test_votes_cut_the_delay_and_smooth_ones_cut_it_further(skip_best_known):
    """A short run with fast votes. scripts/reproduce checks the figures of the full ones."""
    delays = []
    for votes in ("published", "smooth"):
        result = equicache.simulate(two_classes(votes=votes, duration=50, alpha=0.3, beta=0.3))
        delays.append(-result.welfare)
    assert 0.7059 < delays[1] < delays[0] < -result.welfare_over_time[0][1]


def test_the_welfare_is_not_concave_for_two_classes():
    nodes = [{"name": name, "capacity": 1, "access_rate": 1, "rate": 2} for name in "ab"]
    given = {"protocol": "psephos", "psephos": {"contacts": [[0, 10], [10, 0]]}, "nodes": nodes}
    model = Welfare(equicache.load_scenario(given | {"demand": {"zipf": 0, "objects": 2}})._setup)
    assert model.value(np.full((2, 2), 0.5)) == pytest.approx(-1 / 6)
    assert model.best_known()[0] == pytest.approx(-1 / 11)


@pytest.mark.parametrize("votes", ["published", "smooth"])
def test_transport_faults_and_false_positives_change_nothing(votes, skip_best_known):
    def scenario(**summary):
        return small(
            objects=120, capacity=(40, 20), votes=votes, duration=25, more={"summary": summary}
        )

    exact = equicache.simulate(scenario(codec="exact"))
    real = equicache.run(scenario(false_positive_rate=0.5))
    assert placements(real) == placements(exact)
    assert (real.welfare, real.delay_observed) == (exact.welfare, exact.delay_observed)
    reports, _ = simulate_group(
        scenario(false_positive_rate=0.5)._setup, Network(0, Faults(0.1, 0.2, 0.3))
    )
    assert {name: set(held) for name, held in placements_of(reports).items()} == placements(exact)


def test_contacts_from_a_trace_with_permanent_and_blacklisted_objects(tmp_path):
    (tmp_path / "met.csv").write_text(
        "Time;A;B\n" + "".join(f"{n},5;ferry;isle\n" for n in range(400))
    )
    (tmp_path / "d.csv").write_text("node,object,rate\nisle,news,1\nisle,film,2\nferry,map,0.1\n")
    nodes = [
        {
            "name": "ferry",
            "capacity": 2,
            "access_rate": 1,
            "permanent": ["log"],
            "blacklist": ["film"],
        },
        {"name": "isle", "capacity": 0, "access_rate": 0.05},
    ]
    given = {
        "psephos": {"contacts": tmp_path / "met.csv", "alpha": 1},
        "demand": {"file": tmp_path / "d.csv"},
    }
    result = equicache.simulate(
        equicache.load_scenario(given | {"protocol": "psephos", "nodes": nodes})
    )
    assert placements(result) == {"ferry": {"log", "news"}, "isle": set()}


def test_a_lost_message_from_a_forgotten_contact_stops_nobody(monkeypatch):
    monkeypatch.setattr(voting, "REMEMBERED_PEERS", 1)
    setup = small(objects=60, capacity=(30, 2))._setup
    reports, _ = simulate_group(setup, Network(0, Faults(0.2, 0.1, 0.1)))
    assert sorted(map(len, placements_of(reports).values())) == [2, 2, 2, 2, 30, 30]


def test_requests_that_are_never_served_count_with_the_time_that_they_waited(skip_best_known):
    nodes = [{"name": "u", "count": 3, "capacity": 2, "access_rate": 0.0001}]
    given = {"protocol": "psephos", "psephos": {"duration": 100, "contacts": [[1]]}, "nodes": nodes}
    scenario = equicache.load_scenario(given | {"demand": {"zipf": 0, "objects": 8}})
    result = equicache.simulate(scenario)
    # Of 300 requests three quarters miss, and wait half the run on average.
    assert result.pending == pytest.approx(225, rel=0.2)
    assert result.pending == sum(node.pending for node in result.nodes.values())
    assert result.delay_observed * result.requests / result.pending == pytest.approx(50, rel=0.15)
    assert equicache.verify(scenario, result).holds


@pytest.mark.parametrize("slotted", [False, True])
@pytest.mark.parametrize("utility", UTILITIES, ids=str)
def test_the_checkers_replay_sees_what_the_users_saw(utility, slotted, skip_best_known):
    rows = [(kind, f"o{i}", 0.2 / i, None, 1 + i % 3) for kind in "ab" for i in range(1, 9)]
    votes = "published" if slotted else "smooth"
    scenario = small(utility, slotted, demand=rows, votes=votes, alpha=1)
    reports, _ = simulate_group(scenario._setup)
    waits = observe(scenario._setup, changes_of(reports))
    for name, own in waits.items():
        journey = reports[name].outcome.journey
        assert (sum(own.counts), own.counts[-1]) == (journey.requests, journey.pending)
        assert (own.delay, own.utility) == pytest.approx((journey.delay, journey.utility))
    assert sum(own.counts[1] for own in waits.values()) > 0  # Peers served some.
    assert equicache.verify(scenario, equicache.simulate(scenario)).problems == []


@pytest.mark.parametrize("votes", ["published", "smooth"])
@pytest.mark.parametrize("holder", ["asker", "helper"])
def test_a_weight_makes_a_rarer_object_worth_more(votes, holder, skip_best_known):
    def held(weight):
        nodes = [
            {"name": name, "capacity": 1 if name == holder else 0, "access_rate": 0.5}
            for name in ("asker", "helper")
        ]
        rules = {"contacts": [[0, 1], [1, 0]], "duration": 300, "alpha": 0.3, "votes": votes}
        rows = [("asker", "common", 1, None, 1), ("asker", "rare", 0.2, None, weight)]
        given = {"protocol": "psephos", "psephos": rules, "nodes": nodes}
        result = equicache.simulate(equicache.load_scenario(given, demand=rows))
        return result.replication[holder].get("rare", 0)

    assert held(1) < 0.1 and held(100) > 0.9
