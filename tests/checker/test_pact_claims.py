"""`verify` on results with a pact, and the commands that show one."""

import json
import tomllib

import pytest

import equicache
from support import EXAMPLES, ROOT
from support.games import unequal_game
from support.processes import cli, cli_json, held, settled, write_table


@pytest.fixture(scope="module")
def game():
    return unequal_game(4, pact=True)


def worse_for_one(result):
    node = result.nodes["n0"]
    node.placement, node.cost, node.regret = node.placement[:1], None, None
    for other in result.nodes.values():
        other.cost = other.regret = None


def pact_as_the_fallback(result):
    for node in result.nodes.values():
        node.placement_equilibrium, node.cost_equilibrium = node.placement, node.cost


@pytest.mark.parametrize(
    ("edit", "problem"),
    [
        (worse_for_one, "under the pact, and"),
        (pact_as_the_fallback, "at the equilibrium, n1 would save"),
        (
            lambda r: setattr(r.nodes["n1"], "cost_equilibrium", 1e9),
            "at the equilibrium, n1 has the cost",
        ),
        (lambda r: setattr(r.nodes["n1"], "placement_equilibrium", None), "has no placement at"),
        (lambda r: setattr(r, "equilibrium", True), "would save"),
        (lambda r: setattr(r.pact, "agreed", False), "has left the equilibrium without a pact"),
        (lambda r: setattr(r.pact, "attempts", 0), "agreed without an attempt"),
        (lambda r: setattr(r, "pact", None), "the result has none"),
    ],
)
def test_an_untrue_claim_is_found(game, edit, problem):
    result = equicache.simulate(game.scenario())
    assert equicache.verify(game.scenario(), result).holds
    edit(result)
    assert problem in "\n".join(equicache.verify(game.scenario(), result).problems)


def test_run_simulate_live_nodes_and_compare_show_the_same_pact(lab):
    game = unequal_game(12, pact=True)
    table = write_table(lab.folder / "t.csv", game.rates)
    saved = lab.folder / "r.json"
    page = lab.folder / "r.html"
    nodes = ", ".join(
        f"{{ name = '{name}', capacity = {capacity} }}" for name, capacity in game.capacity.items()
    )
    plain = lab.scenario(f"demand.file = 't.csv'\nnodes = [{nodes}]", "plain.toml")
    printed = cli("run", plain, "--pact", "--json", saved, "--html", page).stdout
    result = json.loads(saved.read_text())
    for text in (printed, page.read_text()):
        assert "under the pact" in text and "Pact agreed" in text
    assert "Verified" in printed and result["settled"] and not result["equilibrium"]
    assert held(result) == held(cli_json("run", plain, "--pact", "--simulate"))
    cli("verify", plain, saved, "--pact")
    assert "give --pact" in cli("verify", plain, saved, check=1).stdout

    url = lab.broker("mosquitto").url
    rules = lab.scenario("tsls.pact = true")
    for name, capacity in game.capacity.items():
        lab.node(name, rules, url, "--capacity", capacity)
    settled(url, game.rates)
    cli("inject", table, "--broker", url)
    status = settled(url, game.rates)
    assert held(status) == held(result) and status["pact"] == result["pact"]
    assert "Pact agreed" in cli("status", "--broker", url).stdout
    joining = ["node", "late", "--broker", url, "--capacity", 1, "--scenario"]
    assert (
        "other group rules (tsls)" in cli(*joining, lab.scenario("", "none.toml"), check=2).stderr
    )
    serving = ["--origin", "http://127.0.0.1:1", "--listen", "127.0.0.1:0"]
    assert "cannot have pact = true" in cli(*joining, rules, *serving, check=2).stderr


def test_compare_puts_the_pact_between_the_equilibrium_and_the_optimum():
    rules = tomllib.loads("demand = { zipf = 0.8, objects = 30, noise = 0.5 }\ntsls.pact = true")
    strategies = equicache.compare(equicache.load_scenario(rules, nodes=3, capacity=4)).strategies
    best, pact, fallback = (strategies[n].cost for n in ("no-loser-optimum", "pact", "equilibrium"))
    assert best <= pact * (1 + 1e-9) < fallback


def test_an_unsettled_game_gets_no_pact_and_another_game_refuses_the_option():
    result = cli_json(
        "run", ROOT / "tests/cases/sized-no-equilibrium.toml", "--pact", "--simulate", check=1
    )
    assert result["pact"] == {"agreed": False, "attempts": 0} and not result["settled"]
    assert "--pact does not apply" in cli("run", EXAMPLES / "graph.toml", "--pact", check=2).stderr
