"""Every figure of a result is recomputed, bounded, or listed as unchecked."""

import json
from functools import cache

import msgspec
import pytest

import equicache
from support import CASES, EXAMPLES
from support.processes import cli

SCENARIOS = {
    "tsls": (EXAMPLES / "two-caches.toml", {"pact": True}),
    "sized": (
        {},
        {
            "capacity": "9B",
            "demand": [(n, i, i + len(n), 2 + i % 5) for n in ("a", "bb") for i in range(30)],
        },
    ),
    "graph": (CASES / "chain.toml", {}),
    "psephos": (EXAMPLES / "ward.toml", {}),
    "d2d": (CASES / "d2d-partial.toml", {}),
}


@cache
def solved(name):
    source, options = SCENARIOS[name]
    scenario = equicache.load_scenario(source, **options)
    return scenario, equicache.simulate(scenario).to_json()


def verdict_after(name, edit):
    scenario, text = solved(name)
    edit(values := json.loads(text))
    return equicache.verify(scenario, msgspec.convert(values, equicache.Result))


def no_edit(values):
    pass


def without_changes(values):
    for node in values["nodes"].values():
        del node["changes"]


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_figure_that_is_off_by_a_hundredth_is_rejected_or_was_listed(name):
    honest = verdict_after(name, no_edit)
    values = json.loads(solved(name)[1])
    assert honest.holds
    first = next(iter(values["nodes"]))
    figures = {**values, **{f"nodes.{key}": v for key, v in values["nodes"][first].items()}}
    numbers = {key for key, v in figures.items() if type(v) in (int, float)}
    checked = numbers - {"version", "nodes.pid", *honest.bounded, *honest.unchecked}
    assert checked
    for key in checked:

        def edit(values, key=key):
            owner = values["nodes"][first] if key.startswith("nodes.") else values
            field = key.removeprefix("nodes.")
            if type(owner[field]) is int:
                owner[field] += 1
            elif owner[field] == 0:
                owner[field] = 0.01
            else:
                owner[field] *= 0.99

        assert not verdict_after(name, edit).holds, key


@pytest.mark.parametrize(
    ("name", "bounded", "unchecked"),
    [
        ("tsls", "", "epoch moves order pact.attempts rounds wire"),
        (
            "sized",
            "epsilon equilibrium nodes.cost_alone nodes.regret",
            "epoch moves order rounds wire",
        ),
        (
            "graph",
            "anarchy_bound anarchy_bounds gain_bound gain_ratio",
            "epoch moves order rounds wire",
        ),
        ("psephos", "welfare_best_known welfare_fluid", "epoch wire"),
        ("d2d", "pareto", ""),
    ],
)
def test_what_is_not_recomputed_is_listed(name, bounded, unchecked):
    verdict = verdict_after(name, no_edit)
    assert (verdict.bounded, verdict.unchecked) == (bounded.split(), unchecked.split())


@pytest.mark.parametrize(
    ("name", "edit", "complaint"),
    [
        ("tsls", lambda r: r.update(ending="cycle"), "its ending is 'cycle'"),
        ("tsls", lambda r: r.update(rounds=7), "moves for 1 rounds"),
        ("tsls", lambda r: r["order"].pop(), "each node once"),
        ("sized", lambda r: r.update(epsilon=0.9), "epsilon is"),
        ("sized", lambda r: r["nodes"]["a"].update(regret=1e9), "a has a regret of"),
        (
            "psephos",
            lambda r: r["welfare_over_time"].append([1e9, r["welfare"]]),
            "outside the run",
        ),
        (
            "psephos",
            lambda r: r["nodes"]["101"]["changes"].insert(1, [0.001, [], []]),
            "does not reshuffle",
        ),
        ("graph", lambda r: r.update(gain_bound=1e9), "the bound on the gain"),
        ("graph", lambda r: r.update(gain_ratio=0.5), "share of its bound"),
        ("graph", lambda r: r.update(anarchy_bounds={"theorem_5": 1.5}), "theorem_5"),
        ("graph", lambda r: r.update(anarchy_bound=0.3), "the best bound"),
        ("graph", lambda r: r.update(loops=[["a", "b", "c"]]), "no mixed request loop"),
        ("psephos", lambda r: r.update(welfare_best_known=r["welfare"]), "best known"),
        ("psephos", lambda r: r.update(welfare_best_known=0), "best known"),
        ("psephos", lambda r: r["welfare_over_time"].__setitem__(1, [1.0, -3.0]), "at time 1 is"),
        ("psephos", lambda r: r["welfare_fluid"].append([1.0, 5.0]), "fluid at time 1"),
        ("psephos", lambda r: r["replication"].update(ghosts={}), "no class 'ghosts'"),
        ("psephos", lambda r: r["replication"]["staff"].pop("1"), "not what the changes give"),
        ("psephos", lambda r: r["nodes"]["101"]["changes"].pop(), "do not end in its placement"),
        (
            "psephos",
            lambda r: r["nodes"]["101"]["changes"].insert(1, [0, [], ["?"]]),
            "cannot follow",
        ),
        ("psephos", lambda r: r["nodes"]["101"]["changes"][0][1].append("?"), "over its capacity"),
        ("psephos", lambda r: r["nodes"]["101"].pop("changes"), "begin at time 0"),
        ("psephos", lambda r: (without_changes(r), r.update(welfare=-50)), "the welfare must be"),
        (
            "psephos",
            lambda r: (without_changes(r), r.update(delay_observed=0)),
            "the mean delay must",
        ),
        ("d2d", lambda r: r["pareto"][0].update(films=2), "from 0 to 1"),
        ("d2d", lambda r: r["pareto"].append(dict.fromkeys(r["nodes"], 0.9)), "worse than another"),
        ("d2d", lambda r: r["pareto"].append({}), "not for these groups"),
    ],
)
def test_a_figure_outside_its_bounds_is_rejected(name, edit, complaint):
    assert complaint in " ".join(verdict_after(name, edit).problems)


def test_with_sizes_a_claim_to_have_settled_is_listed_if_a_node_could_still_move():
    scenario = equicache.load_scenario(CASES / "sized-no-equilibrium.toml")
    result = equicache.simulate(scenario)
    result.settled, result.ending = True, "settled"
    assert "settled" in equicache.verify(scenario, result).unchecked


def test_a_hidden_loop_is_found():
    scenario = equicache.load_scenario(CASES / "no-equilibrium.toml")
    result = equicache.simulate(scenario)
    assert "loop" not in " ".join(equicache.verify(scenario, result).problems)
    result.loops = []
    assert "lists none" in " ".join(equicache.verify(scenario, result).problems)


def test_the_command_names_what_a_result_without_changes_leaves_open(tmp_path):
    without_changes(values := json.loads(solved("psephos")[1]))
    (tmp_path / "r.json").write_text(json.dumps(values))
    lines = cli("verify", EXAMPLES / "ward.toml", tmp_path / "r.json").stdout.splitlines()
    assert lines[0].startswith("Only bounded: replication, welfare, ")
    assert lines[1].startswith("Not checked: delay_observed, ") and lines[2].startswith("Verified.")
