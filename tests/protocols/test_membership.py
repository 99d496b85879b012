"""Long-lived groups on the seeded simulated network."""

import gc
import random
import sys
from types import FunctionType, ModuleType

import pytest
from msgspec.structs import replace

import equicache
from equicache._api import live_result
from equicache._model.rules import Costs
from equicache._runtime.network import Faults
from equicache._wire import endpoint as wire
from equicache._wire import messages as m
from support.games import Game, placements, random_game
from support.simulated import LiveGroup, demands, started


def test_a_first_injection_is_one_epoch_with_the_outcome_of_run():
    for seed in range(30):
        game = random_game(seed, k=[None, 2][seed % 2])
        group = started(game, seed)
        before = live_result(group.settle()).epoch
        group.network.faults = Faults(duplication=0.5, jitter=0.3)
        group.inject(demands(game))
        group.network.faults = None
        result = live_result(group.settle())
        assert result.epoch == before + 1, f"seed {seed}"
        assert placements(result) == game.tsls()[1], f"seed {seed}"
        assert equicache.verify(game.scenario(), result).problems == []


def test_nodes_certify_the_figures_that_the_checker_finds_with_sizes_too():
    for seed in range(20):
        game, rng = random_game(seed, (2, 4), (5, 50), (10, 90)), random.Random(seed)
        game.sizes = {f"/o{i}": rng.randint(0, 20) for i in range(50)}
        group = started(game)
        group.inject(demands(game))
        live, run = live_result(group.settle()), equicache.simulate(game.scenario())
        assert placements(live) == placements(run)
        for name, node in live.nodes.items():
            other = run.nodes[name]
            assert [node.cost, node.cost_alone, node.regret] == pytest.approx(
                [other.cost, other.cost_alone, other.regret], abs=1e-6
            )


def test_a_later_epoch_starts_from_the_current_placement():
    game = random_game(3, nodes=(4, 4), objects=(150, 150), capacity=(20, 30), costs=(0, 1, 10))
    group = started(game)
    group.inject(demands(game))
    first = live_result(group.settle())
    group.inject(demands(game))
    second = live_result(group.settle())
    assert (first.rounds, second.rounds) == (1, 0)
    assert placements(second) == placements(first)


def test_a_node_that_is_cut_off_keeps_its_placement():
    game = random_game(3, nodes=(3, 3), objects=(99, 99), capacity=(20, 30), costs=(0, 1, 10))
    group = started(game)
    group.inject(demands(game))
    before = live_result(group.settle())
    group.hosts["n0"].linked = False
    group.wait(60)
    assert set(group.placements()["n0"]) == placements(before)["n0"]
    rest = live_result(group.settle())
    assert set(rest.nodes) == {"n1", "n2"}
    game.assert_equilibrium(placements(rest))


GAME = Game({name: {"x": 2, "y": 1} for name in "ab"}, {"a": 1, "b": 1, "c": 1})


def undisturbed(group, action):
    """Assert that `action` makes the group begin no new epoch."""
    before = group.settle()
    action()
    group.wait(8)
    after = group.settle()
    assert {n: r.ballot for n, r in after.reports.items()} == {
        n: r.ballot for n, r in before.reports.items()
    }


def test_a_second_node_of_one_name_is_refused():
    group = started(GAME)
    undisturbed(group, lambda: group.start(GAME.entry("a"), keep=False))
    assert group.refusals == [("a", "another node named 'a' is live in this group")]


def test_a_node_with_other_rules_is_told_which():
    group = started(GAME)
    other = replace(group.rules, costs=Costs(0, 2, 10))
    undisturbed(group, lambda: group.start(GAME.entry("c"), other, keep=False))
    assert group.refusals == [("c", "the group's member 'a' has other group rules (costs)")]


def test_another_wire_version_is_named_on_both_sides():
    group, alone = started(GAME), LiveGroup(GAME.rules())
    newcomer, payload = alone.start(GAME.entry("c")), wire.frame(9, b"anything", version=2)

    def speak():
        group.network.publish(group.hosts["a"], None, "equicache/default/all/z", payload)

    undisturbed(group, speak)
    assert "ignoring z: it speaks wire version 2, not 1" in group.notes
    alone.wait(0.5)
    alone.network.publish(newcomer, None, "equicache/default/all/z", payload)
    alone.wait(3)
    assert alone.refusals == [("c", "the group's member 'z' speaks wire version 2, not 1")]


def test_echoes_that_were_held_up_do_not_count_as_time():
    group = started(GAME)
    host, held = group.hosts["a"], []
    decode = host.endpoint.decode
    host.endpoint.decode = lambda *packet: held.append(packet)
    for number in range(8):  # Each change of pause makes it send a heartbeat at once.
        pause = wire.Incoming("", 1, m.Pause(1, paused=number % 2 == 0))
        group.network.perform(host, host.machine.step(pause, group.network.now))
        group.wait(0.2)
    host.endpoint.decode = decode
    echoes = [decode(*packet) for packet in held if packet[0].endswith("/all/a")]
    assert sum(isinstance(echo.body, m.Beat) for echo in echoes) > 5
    for echo in echoes:
        host.machine.step(echo, group.network.now)
    assert set(host.machine.coordinator.players()) == {"a", "b"}


def test_an_earlier_incarnation_is_ignored():
    group = started(GAME)
    old = group.hosts["b"]
    group.network.crash(old, will=False)
    group.start(GAME.entry("b"))
    group.wait(3)

    def send_as_old_incarnation():
        for body in (m.Beat(999, True, {}, 77, False, 0, 0), m.Bye()):
            topic, [payload] = old.endpoint.encode(wire.Send(None, body))
            group.network.publish(old, None, topic, payload)

    undisturbed(group, send_as_old_incarnation)
    assert not group.refusals


def test_demand_that_a_node_cannot_use_is_refused_with_the_reason():
    group = LiveGroup(GAME.rules())
    group.start(replace(GAME.entry("a"), in_bytes=True))
    group.wait(3)
    with pytest.raises(equicache.InputError, match=r"'a' refused its demand.*'x' has no size"):
        group.inject({"a": GAME.demand("a")})
    assert not len(group.members()["a"].memory.demand)


def deep_size(root):
    """Return the bytes of all that can be reached from `root`, without code."""
    seen = set()
    todo = [root]
    total = 0
    while todo:
        item = todo.pop()
        if id(item) not in seen and not isinstance(item, type | ModuleType | FunctionType):
            seen.add(id(item))
            total += sys.getsizeof(item)
            todo += gc.get_referents(item)
    return total


def test_200_epochs_leave_memory_flat():
    games = [random_game(seed, (3, 3), (40, 40), (10, 10), costs=(0, 1, 10)) for seed in range(3)]
    group, used = started(games[0]), []
    for number in range(240):
        group.inject(demands(games[number % 3]), replace=True)
        group.wait(0.3)
        if number in (29, 239):
            used.append((live_result(group.settle()).epoch, deep_size(group.members())))
    assert used[1][0] - used[0][0] == 210
    # Remembering each batch's id takes about 40 bytes a node; one leaked game takes 30,000.
    assert used[1][1] - used[0][1] < 210 * 3 * 200
