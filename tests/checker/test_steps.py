"""`verify` refuses steps that are not what the rules give, also if they end in the right place."""

import copy
import random

import pytest

import equicache
from equicache._checker.steps.history import History
from equicache._model.result import Step
from equicache._protocols.negotiation import variants
from equicache._protocols.negotiation.player import Player
from support import CASES, EXAMPLES
from support.games import Game, applied, elsewhere, random_game
from support.graphs import RandomGraph, load


def played(path, **options):
    scenario = equicache.load_scenario(path, **options)
    return scenario, equicache.simulate(scenario, explain=True)


def refusal(scenario, result):
    verdict = equicache.verify(scenario, result)
    assert not verdict.holds
    return "\n".join(verdict.problems)


def change(number, **fields):
    def forge(result):
        for name, value in fields.items():
            setattr(result.steps[number], name, value)

    return forge


def drop(number):
    return lambda result: result.steps.pop(number)


def exchange(first, second):
    def forge(result):
        steps = result.steps
        steps[first], steps[second] = steps[second], steps[first]

    return forge


def poorer_start(result):
    """Begin with 41 in place of 40, and still end in the same place."""
    start, move = result.steps[2], result.steps[4]
    start.inserted[-1] = move.inserted.pop(0)
    move.evicted.pop()


def in_two_moves(result):
    """Make all but the last swap in round 1, and that in round 2."""
    move = result.steps[4]
    last = {"evicted": [move.evicted.pop(0)], "inserted": [move.inserted.pop()], "bytes": 16}
    move.saving -= 1.112e-5
    result.steps.append(Step(phase="1", node="v1", round=2, saving=1.112e-5, **last))
    result.moves, result.rounds = [16, 1], 2


def in_a_later_round(result):
    result.steps[4].round = 2
    exchange(4, 5)(result)


# The two-node case has six steps: DT, phase 0 and phase 1, each for v1 and then v2.
@pytest.mark.parametrize(
    ("forge", "problem"),
    [
        (change(0, capacity=41), "v1's capacity is 40, not 41"),
        (change(1, rate=2.0), "v2's total rate is 1, not 2"),
        (change(0, turn=2), "v1's place in the order is 1, not 2"),
        (change(0, node="v3"), "'v3', which is no node"),
        (drop(1), "v2 has 0 steps in phase DT"),
        (lambda result: result.order.reverse(), "the order is not the one that the rules give"),
        (lambda result: result.steps.clear(), "v1 has 0 steps in phase DT"),
        (drop(2), "v1 has no initial placement"),
        (change(2, merged=1), "has 'merged', which does not belong"),
        (change(0, inserted=["1"]), "has 'inserted', which does not belong"),
        (change(4, saving=None), "lacks 'saving'"),
        (change(5, round=2**63 - 1), "cannot be in round 9223372036854775807"),
        (poorer_start, "step 3 (phase 0): v1 does not take the placement that is best alone"),
        (exchange(4, 5), "step 6 (phase 1, round 1): v1 is out of turn"),
        (drop(4), "the steps do not end in v1's placement"),
        (change(4, round=None), "lacks 'round'"),
        (change(4, saving=0.06), "v1 saves 0.0542"),
        (change(4, bytes=3), "cannot announce 34 objects in 3 bytes"),
        (change(5, bytes=3), "cannot announce 0 objects in 3 bytes"),
        (change(4, retreat=True), "retreats, although the game has settled"),
        (change(4, merged=1, saving=None), "a single turn after merged ones"),
        (change(5, phase="pact", attempt=1), "a pact that did not take place"),
        (change(5, evicted=["99"]), "evicts '99', which it does not hold"),
        (change(5, evicted=["2"], inserted=["1"]), "inserts '1', which it holds already"),
        (change(5, evicted=["1"], inserted=["1"]), "lists an object twice"),
        (change(5, inserted=["99"]), "then holds 41 objects, over its capacity of 40"),
        (in_two_moves, "step 5 (phase 1, round 1): v1 makes no best response"),
        (in_a_later_round, "v1 has no turn in round 1, where it could save 0.0542"),
        (lambda result: setattr(result, "moves", [18]), "the moves are not those of the steps"),
        (lambda result: setattr(result, "rounds", 2), "the steps have moves in 1 rounds, not 2"),
    ],
)
def test_a_forged_step_is_named(forge, problem):
    scenario, result = played(CASES / "two-nodes.toml")
    forge(result)
    assert problem in refusal(scenario, result)


def test_steps_played_under_other_rules_are_refused():
    (free, at_once), (fair, one_by_one) = (
        played(CASES / name) for name in ("two-nodes.toml", "two-nodes-fair.toml")
    )
    assert "inserts 17 objects, and k is 1" in refusal(fair, at_once)
    assert "makes no best response" in refusal(free, one_by_one)
    game = RandomGraph(1, capacity=3)
    swapping, responding = (
        load(game.section(method=method), game.rates, game.capacity)
        for method in ("add-swap", "best-response")
    )
    assert "does not begin empty" in refusal(swapping, equicache.simulate(responding, explain=True))
    assert "best alone" in refusal(responding, equicache.simulate(swapping, explain=True))


def test_a_turn_that_is_missing_in_a_later_round_is_found():
    scenario, result = played(CASES / "two-nodes-fair.toml")
    for step in result.steps[7:]:  # From v2's turn in round 2 on, everything is a round late.
        step.round += 1
    assert "v2 has no turn in round 2" in refusal(scenario, result)


def test_a_turn_that_is_missing_just_after_a_move_in_the_same_round_is_found():
    def turn(node, round_, *inserted):
        return Step(phase="1", node=node, round=round_, inserted=[*inserted])

    steps = [turn("v1", 1), turn("v2", 1), turn("v1", 2, "x"), turn("v1", 3)]
    assert History(steps, ["v1", "v2"]).skipped("v2", ["v1"]) == {2: 3}


def test_a_pointless_move_and_too_much_growth_are_refused():
    game = Game({"a": {"x": 1, "y": 1}}, {"a": 1})
    result = equicache.simulate(game.scenario("exact"), explain=True)
    [held] = result.nodes["a"].placement
    other = "x" if held == "y" else "y"
    change(1, inserted=[other])(result)
    change(2, evicted=[other], inserted=[held], bytes=16)(result)
    assert "gains nothing by its move" in refusal(game.scenario("exact"), result)

    graph = {"links": [["a", "s", 1]], "servers": {"s": ["*"]}, "method": "add-swap"}
    scenario = load(graph, game.rates, {"a": 2})
    result = equicache.simulate(scenario, explain=True)
    result.steps = result.steps[:3]
    change(2, inserted=["x", "y"], bytes=16, saving=2.0)(result)
    assert "adds more than one object" in refusal(scenario, result)


def test_merits_that_differ_only_by_rounding_are_a_tie():
    game = Game({"a": {"x": 0.1, "y": 0.2}, "b": {"x": 0.3}}, {"a": 1, "b": 1})
    result = equicache.simulate(game.scenario(), explain=True)
    assert result.order == ["a", "b"] and equicache.verify(game.scenario(), result).holds


def test_the_pacts_steps_must_lead_from_the_equilibrium_and_save_what_they_say():
    scenario, result = played(EXAMPLES / "two-caches.toml", pact=True)
    assert equicache.verify(scenario, result).holds
    forged = copy.deepcopy(result)
    forged.steps[6].saving = 9.0
    assert "(the pact, round 1): north saves -9, not 9" in refusal(scenario, forged)
    for forge, problem in (
        (change(7, attempt=3), "cannot be in attempt 3"),
        (change(6, retreat=True, attempt=None, saving=None), "although the pact is agreed"),
        (change(4, bytes=5), "cannot announce 4 objects in 5 bytes"),
    ):
        forge(forged := copy.deepcopy(result))
        assert problem in refusal(scenario, forged)
    forged = copy.deepcopy(result)
    forged.pact.attempts = 2
    assert "1 attempts at the pact, not 2" in refusal(scenario, forged)
    forged = copy.deepcopy(result)
    forged.nodes["north"].placement_equilibrium = ["C", "E"]
    assert "phase 1 does not end in north's placement" in refusal(scenario, forged)


def test_psephos_steps_must_agree_with_the_changes():
    scenario, result = played(EXAMPLES / "compose-psephos.toml")
    assert equicache.verify(scenario, result).holds
    result.steps = [step for step in result.steps if step.phase == "0"]
    for step in result.steps:
        step.inserted = result.nodes[step.node].placement
    assert "does not begin as its changes do" in refusal(scenario, result)


def test_a_step_over_a_capacity_in_bytes_is_refused():
    game = Game({"a": {"x": 3, "y": 2}}, {"a": 4}, sizes={"x": 3, "y": 3})
    result = equicache.simulate(game.scenario("exact"), explain=True)
    change(1, inserted=["x", "y"], bytes=16)(result)
    change(2, evicted=["y"], bytes=8)(result)
    assert "more than its capacity of 4 bytes" in refusal(game.scenario("exact"), result)


def test_any_other_object_in_a_move_is_refused():
    tried = 0
    for seed in range(40):
        game = random_game(seed, nodes=(2, 5), objects=(60, 90), k=[None, 2][seed % 2])
        result = equicache.simulate(game.scenario(), explain=True)
        rng = random.Random(seed)
        if moves := [step for step in result.steps if step.phase == "1" and step.inserted]:
            # Swap in an object that nobody wants, and swap it out again in a last round.
            move = rng.choice(moves)
            if (name := rng.choice(move.inserted)) not in result.nodes[move.node].placement:
                continue
            held = next(before for step, before, _ in applied(result.steps) if step is move)
            move.inserted[move.inserted.index(name)] = "/unwanted"
            move.saving -= game.value(move.node, name, elsewhere(held, move.node))
            last = result.steps[-1].round
            undo = {"evicted": ["/unwanted"], "inserted": [name], "bytes": 16}
            result.steps.append(Step(phase="1", node=move.node, round=last + 1, saving=0.0, **undo))
            assert "makes no best response" in refusal(game.scenario(), result), seed
            tried += 1
    assert tried > 15


@pytest.mark.parametrize(
    ("rule", "path"),
    [("by_merit", EXAMPLES / "two-caches.toml"), ("by_level", CASES / "chain.toml")],
)
def test_a_wrong_order_in_the_solver_is_caught(monkeypatch, rule, path):
    true_rule = getattr(variants, rule)
    monkeypatch.setattr(variants, rule, lambda *given: true_rule(*given)[::-1])
    assert "the order is not the one that the rules give" in refusal(*played(path))


def test_a_wrong_saving_in_the_solver_is_caught(monkeypatch):
    monkeypatch.setattr(Player, "saving", lambda *_: 1.0)
    assert "north saves 9, not 1" in refusal(*played(EXAMPLES / "two-caches.toml"))


def test_a_blacklisted_or_missing_permanent_object_is_refused_in_any_step():
    rates = {"a": {"x": 3, "y": 2, "z": 1}}
    game = Game(rates, {"a": 2}, permanent={"a": ("z",)}, blacklist={"a": ("x",)})
    for held, problem in (
        (["x", "z"], "the blacklisted object 'x'"),
        (["y"], "lacks its permanent"),
    ):
        result = equicache.simulate(game.scenario("exact"), explain=True)
        change(1, inserted=held)(result)
        assert problem in refusal(game.scenario("exact"), result)


def test_a_retreat_must_lead_to_the_placement_chosen_alone():
    scenario, result = played(CASES / "no-equilibrium.toml")
    move = next(step for step in result.steps if step.phase == "1" and step.inserted)
    move.retreat = True
    assert "does not take the placement that is best alone" in refusal(scenario, result)
