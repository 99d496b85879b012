"""`compare --seeds`: means and paired intervals, against single runs and scipy."""

import csv
import io

import numpy as np
import pytest
from scipy import stats

import equicache
from support import CASES, EXAMPLES
from support.processes import cli

NOISY = {
    "demand": {"zipf": 0.8, "objects": 30, "noise": 0.7},
    "nodes": [{"name": "n", "count": 3, "capacity": 4}],
}


@pytest.fixture
def votes(tmp_path):
    text = (EXAMPLES / "psephos.toml").read_text().replace("duration = 600", "duration = 20")
    (tmp_path / "s.toml").write_text(text)
    return tmp_path / "s.toml"


def assert_follows_from(mean, singles, against):
    for name, strategy in mean.strategies.items():
        for node in (None, *strategy.nodes):

            def figures(comparison, name=name, node=node):
                whole = comparison.strategies[name]
                return whole.nodes[node] if node else whole

            own, other = (
                np.array([figures(one, n).cost_per_request for one in singles])
                for n in (name, against)
            )
            assert figures(mean).cost_per_request == pytest.approx(own.mean())
            if own.std() > 1e-12:
                true = stats.ttest_1samp(own, 0).confidence_interval()
                assert figures(mean).interval == pytest.approx(true)
            if (other - own).std() > 1e-12:
                paired = np.array(stats.ttest_rel(other, own).confidence_interval())
                assert figures(mean).saving_interval == pytest.approx(paired / other.mean())


def test_generated_demand_is_drawn_anew_for_each_seed():
    mean = equicache.compare(equicache.load_scenario(NOISY, seed=5), seeds=3)
    singles = [equicache.compare(equicache.load_scenario(NOISY, seed=s)) for s in (5, 6, 7)]
    assert_follows_from(mean, singles, "greedy-local")
    low, high = mean.strategies["equilibrium"].interval
    assert mean.seeds == 3 and low < high and singles[0].strategies["equilibrium"].interval is None


def test_mobile_users_are_paired_with_the_rival_that_is_best_on_average(votes):
    mean = equicache.compare(equicache.load_scenario(votes, seed=0), seeds=3)
    singles = [equicache.compare(equicache.load_scenario(votes, seed=s)) for s in range(3)]
    delays = {name: own.cost_per_request for name, own in mean.strategies.items()}
    assert mean.best_rival == min(("greedy-local", "proportional"), key=delays.get)
    assert_follows_from(mean, singles, mean.best_rival)
    alone, smooth = (mean.strategies[name].nodes for name in ("greedy-local", "smooth"))
    losers = [n for n in alone if smooth[n].cost_per_request > alone[n].cost_per_request]
    assert mean.strategies["smooth"].mistreated == losers


def test_add_swap_depends_on_the_seed_even_if_the_demand_does_not():
    links = [["a", "b"], ["b", "a"], ["a", "s"], ["b", "s"]]
    paths = [{"object": name, "via": [*via]} for name in "pq" for via in ("abs", "bas")]
    graph = {"links": links, "servers": {"s": ["*"]}, "paths": paths, "method": "add-swap"}
    rates = [("a", "p", 3), ("a", "q", 2), ("b", "p", 7), ("b", "q", 4)]
    scenario = equicache.load_scenario(
        {"protocol": "graph", "graph": graph}, demand=rates, capacity=1
    )
    low, high = equicache.compare(scenario, seeds=6).strategies["equilibrium"].interval
    assert low < high


def test_each_seed_takes_another_sample():
    def scenario(seed):
        return equicache.load_scenario(EXAMPLES / "access.log.gz", nodes=3, capacity=99, seed=seed)

    mean = equicache.compare(scenario(0), sample=0.1, seeds=2)
    singles = [equicache.compare(scenario(seed), sample=0.1) for seed in (0, 1)]
    assert singles[0] != singles[1]
    ours = [one.strategies["equicache"] for one in (mean, *singles)]
    assert ours[0].cost == pytest.approx((ours[1].cost + ours[2].cost) / 2)
    widths = [high - low for low, high in (own.saving_interval for own in ours)]
    assert widths[0] >= (widths[1] + widths[2]) / 2 * (1 - 1e-9)
    assert f",{mean.sample},{mean.margin}," in mean.to_csv()


def test_the_headline_the_csv_and_the_charts_have_the_intervals(votes, tmp_path):
    files = ("--html", tmp_path / "p.html", "--json", tmp_path / "c.json")
    done = cli("compare", votes, "--seeds", 3, "--csv", "-", *files)
    found, page = equicache.load_result(tmp_path / "c.json"), (tmp_path / "p.html").read_text()
    best = min(("smooth", "published"), key=lambda name: found.strategies[name].cost_per_request)
    low, high = found.strategies[best].saving_interval
    words = f"95% interval of the saving: {low:.1%} to {high:.1%}"
    assert words in done.stderr and words in page[page.index("<h1>") : page.index("</h1>")]
    assert "means over 3 seeds" in done.stderr and page.count('class="whisker"') == 4 + 3
    for row in csv.DictReader(io.StringIO(done.stdout)):
        own = found.strategies[row["strategy"]].nodes[row["node"]]
        assert (float(row["interval_low"]), float(row["interval_high"])) == own.interval
        assert (float(row["saving_low"]), float(row["saving_high"])) == own.saving_interval


@pytest.mark.parametrize(
    "given",
    [[CASES / "two-nodes.toml"], [EXAMPLES / "access.log.gz", "--nodes", 2, "--capacity", 9]],
    ids=["no noise", "trace"],
)
def test_it_is_said_when_the_seed_changes_nothing(given, tmp_path):
    out = cli("compare", *given, "--seeds", 1000, "--json", tmp_path / "c.json").stdout
    assert "The seed changes nothing" in out and "95%" not in out
    for own in equicache.load_result(tmp_path / "c.json").strategies.values():
        assert own.interval == (own.cost_per_request, own.cost_per_request)


@pytest.mark.parametrize("seeds", [0, -1, 1001, 2.5, "3"])
def test_a_bad_count_is_refused(seeds):
    with pytest.raises(equicache.InputError, match="--seeds must be a whole number from 1 to"):
        equicache.compare(equicache.load_scenario(NOISY), seeds=seeds)
