"""`--sweep` and `--csv`."""

import csv
import io
import json
import shutil

import numpy as np
import pytest

import equicache
from support import EXAMPLES
from support.processes import cli

REQUESTS = [
    ("=a" if i % 3 else "b", n) for i, n in enumerate(np.random.RandomState(0).zipf(1.3, 500))
]


def test_each_point_is_the_comparison_at_that_capacity():
    swept = equicache.compare(equicache.load_scenario({}, demand=REQUESTS, capacity=10), sweep=True)
    assert [point.scale for point in swept.sweep] == [0.25, 0.5, 1, 2, 4]
    for point, capacity in zip(swept.sweep, (2, 5, 10, 20, 40), strict=True):
        single = equicache.compare(equicache.load_scenario({}, demand=REQUESTS, capacity=capacity))
        assert capacity != 10 or swept.strategies == single.strategies
        for strategy in single.strategies.values():
            for node in strategy.nodes.values():
                node.placement = None
        assert (point.strategies, point.best_rival) == (single.strategies, single.best_rival)


def test_a_sweep_still_fits_permanent_objects_and_repeats_no_capacity():
    given = {"nodes": [{"name": "a", "capacity": "40B", "permanent": ["x"]}]}
    scenario = equicache.load_scenario(given, demand=[("a", "x", 1, 30), ("a", "y", 2, 20)])
    points = equicache.compare(scenario, sweep=True).sweep
    assert [p.strategies["equilibrium"].nodes["a"].capacity for p in points] == [30, 40, 80, 160]


def test_the_csv_has_a_row_for_each_capacity_strategy_and_node(tmp_path):
    (trace := tmp_path / "t.csv").write_text(
        "node,object\n" + "".join(f"{n},{o}\n" for n, o in REQUESTS)
    )
    done = cli(
        "compare", trace, "--capacity", 8, "--sweep", "--csv", "-", "--json", tmp_path / "c.json"
    )
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    assert list(rows[0])[:3] == ["capacity", "strategy", "node"] and "by capacity" in done.stderr
    expected = {
        (str(int(8 * point["scale"])), name, node.replace("=", "'=")): figures["cost"]
        for point in json.loads((tmp_path / "c.json").read_text())["sweep"]
        for name, strategy in point["strategies"].items()
        for node, figures in strategy["nodes"].items()
    }
    assert {(r["capacity"], r["strategy"], r["node"]): float(r["cost"]) for r in rows} == expected
    assert len(rows) == 5 * 12 * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--sweep"], "--sweep does not apply"),
        (["--csv", "-", "--json", "-"], "only one of --json and --csv"),
        (["--csv", "out", "--json", "./out"], "would replace another output"),
        (["--csv", EXAMPLES / "d2d.toml"], "would replace the input"),
    ],
)
def test_what_cannot_be_done_is_refused(options, message):
    assert message in cli("compare", EXAMPLES / "d2d.toml", *options, check=2).stderr


def test_no_output_replaces_a_file_that_the_scenario_reads(tmp_path):
    scenario, table = (
        shutil.copy(EXAMPLES / f"two-caches.{end}", tmp_path) for end in ("toml", "csv")
    )
    for command, option in (("compare", "--csv"), ("run", "--json")):
        assert "would replace the input" in cli(command, scenario, option, table, check=2).stderr
