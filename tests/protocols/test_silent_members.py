"""A member whose heartbeats arrive, but which does not play."""

import dataclasses

import pytest
from msgspec.structs import replace

import equicache
from equicache._api import live_result
from equicache._protocols.group import member as member_module
from equicache._protocols.group.blame import Position, culprits
from equicache._protocols.machine import Tick
from equicache._wire import messages as m
from equicache._wire.endpoint import Send
from support import EXAMPLES
from support.games import placements, random_game
from support.relay import tag_of
from support.simulated import ALL_BUT_BEATS, TAGS, LiveGroup, demands, started


def game_of(members):
    return random_game(3, (members,) * 2, (150, 150), (25, 30), costs=(0, 1, 10), turns="hybrid")


def left_out(group):
    """Return whom the members leave out, once all but those agree on it."""
    views = {
        name: set(member.coordinator.quarantine.out) for name, member in group.members().items()
    }
    out = set.union(*views.values())
    assert all(view == out for name, view in views.items() if name not in out)
    return out


@pytest.mark.parametrize("members", [2, 4])
@pytest.mark.parametrize(
    ("name", "lost", "reason"),
    [
        ("n0", {TAGS["Epoch"]}, "does not announce the epoch"),
        ("n0", {TAGS["Opening"]}, "does not send its opening"),
        ("n1", {TAGS["Opening"]}, "does not send its opening"),
        ("n0", {TAGS["Turn"]}, "does not take its turn"),
        ("n1", {TAGS["Turn"]}, "does not take its turn"),
        ("n0", {TAGS["Answer"]}, "does not answer questions"),
        ("n1", {TAGS["Answer"]}, "does not answer questions"),
        ("n0", ALL_BUT_BEATS, "does not announce the epoch"),
        ("n1", ALL_BUT_BEATS, "does not send its opening"),
    ],
)
def test_a_silent_member_is_named_left_out_and_taken_back(members, name, lost, reason):
    game = game_of(members)
    group, others = started(game), set(game.rates) - {name}
    group.inject(demands(game))
    group.settle()
    group.mute[name], began = lost, group.network.now
    group.inject(demands(game, others))
    group.wait(5)
    stuck = live_result(group.settle(None))
    assert (stuck.stuck, stuck.settled, stuck.equilibrium) == ({name: reason}, False, False)
    assert group.members()[min(others)].health_error() == f"the epoch is stuck: {name} {reason}"

    result = live_result(group.settle(20 - (group.network.now - began)))
    assert (set(result.nodes), result.left_out, result.stuck) == (others, {name: reason}, None)
    game.assert_equilibrium(placements(result))
    assert group.members()[name].health_error() == f"left out by the group: it {reason}"
    group.wait(60)  # It is not let in just to stall the group again.
    assert live_result(group.settle(0)).epoch == result.epoch

    group.mute.clear()
    group.wait(3)
    result = live_result(group.settle(1))
    assert set(result.nodes) == set(game.rates) and result.left_out is None
    game.assert_equilibrium(placements(result))


@pytest.mark.parametrize("name", ["n0", "n1", "n2", "n3"])
@pytest.mark.parametrize(
    ("side", "lost"),
    [("deaf", "Opening"), ("deaf", "Turn"), ("deaf", "Ask"), ("deaf", "Answer"), ("mute", "Ask")],
)
def test_a_member_that_loses_messages_does_not_get_the_others_blamed(name, side, lost):
    game = game_of(4)
    group = started(game)
    getattr(group, side)[name] = {TAGS[lost]}
    group.inject(demands(game))
    group.wait(19)
    assert left_out(group) == {name}
    game.assert_equilibrium(placements(live_result(group.settle(1))))


def test_two_silent_members_are_both_left_out():
    game = game_of(4)
    group = started(game)
    group.mute |= {"n1": {TAGS["Opening"]}, "n2": {TAGS["Opening"]}}
    group.inject(demands(game))
    assert set(group.settle(20).left_out) == {"n1", "n2"}


def test_a_user_that_keeps_no_contact_is_left_out():
    setup = equicache.load_scenario(EXAMPLES / "compose-psephos.toml")._setup
    group = LiveGroup(replace(setup.rules, psephos=replace(setup.rules.psephos, duration=20)))
    group.mute["node-2"] = {TAGS["Meet"]}
    for entry in setup.entries:
        group.start(entry)
    assert group.settle(20).left_out == {"node-2": "does not keep its contacts"}


def test_each_relapse_doubles_the_backoff():
    game, times_out = game_of(3), []
    group = started(game)
    for _ in range(3):
        group.mute["n1"] = {TAGS["Turn"]}
        group.inject(demands(game))
        group.settle(20)
        group.mute.clear()
        began = group.network.now
        group.network.run(done=lambda: not group.members()["n1"].coordinator.quarantine.out)
        times_out.append(group.network.now - began)
    assert [time - times_out[0] for time in times_out] == pytest.approx([0, 2, 6], abs=0.5)


@pytest.mark.parametrize("legacy", ["n0", "n1", "n2"])
def test_with_a_legacy_member_it_is_only_named_and_the_epoch_is_started_again(legacy):
    game = game_of(4)
    group = started(game, kinds={legacy: "legacy"})
    group.mute["n1"] = {TAGS["Opening"]}
    group.inject(demands(game))
    ballots = set()
    for _ in range(5):
        group.wait(7)
        result = live_result(group.settle(None))
        assert set(result.nodes) == set(game.rates) and not result.settled
        assert (result.stuck, result.left_out) == ({"n1": "does not send its opening"}, None)
        ballots.add(group.members()["n3"].epoch.ballot)
    assert 1 < len(ballots) <= 4
    group.mute.clear()
    game.assert_equilibrium(placements(live_result(group.settle())))


def test_only_a_restart_ends_an_epoch_whose_players_disagree_on_the_order():
    """A legacy leader begins its epoch twice, and keeps an Opening that nobody else has."""
    game = game_of(3)
    group = started(game, kinds={"n0": "legacy"})
    leader, publish = group.hosts["n0"], group.network.publish

    def change_demand_once(host, recipient, topic, payload):
        if host is leader and tag_of(payload) == TAGS["Opening"]:
            group.network.publish = publish
            leader.machine.memory.demand = scaled(game.demand("n0"), 1000)
        publish(host, recipient, topic, payload)

    group.inject(demands(game) | {"n0": scaled(game.demand("n0"), 0.001)})
    group.network.publish = change_demand_once
    assert not live_result(group.settle(None)).settled
    game.assert_equilibrium(placements(live_result(group.settle(15))))


def scaled(demand, factor):
    return dataclasses.replace(demand, rate=demand.rate * factor)


@pytest.mark.parametrize(("silence", "stays"), [(8, True), (50, True), (130, False)])
def test_a_member_with_much_to_compute_says_so_and_gets_time_up_to_a_cap(
    silence, stays, monkeypatch
):
    monkeypatch.setattr(member_module, "MANY_OBJECTS", 100)
    monkeypatch.setattr(member_module, "OBJECTS_PER_S", 0.5)
    game = game_of(3)
    group = started(game)
    busy = group.hosts["n1"]
    group.inject(demands(game))
    group.network.run(done=lambda: busy.machine.epoch.unfinished)
    group.wait(0.01)
    assert busy.machine.epoch.game is None  # The warning has left before the work begins.
    busy.up, ballot = False, busy.machine.epoch.ballot
    group.wait(silence)
    assert (group.members()["n0"].epoch.ballot == ballot) == stays
    assert not any("stuck" in note for note in group.notes) or not stays
    busy.up, busy.wake = True, float("inf")
    group.network.perform(busy, busy.machine.step(Tick(), group.network.now))
    group.wait(3)
    found = group.settle()
    assert len(found.reports) == 3 and (found.reports["n1"].committed == ballot) == stays


def test_a_member_with_much_demand_gets_no_extra_time_while_it_is_not_computing(monkeypatch):
    monkeypatch.setattr(member_module, "MANY_OBJECTS", 100)
    monkeypatch.setattr(member_module, "OBJECTS_PER_S", 0.5)
    game = game_of(3)
    group = started(game)
    group.mute["n1"] = {TAGS["Turn"]}
    group.inject(demands(game))
    assert set(group.settle(20).left_out) == {"n1"}


@pytest.mark.parametrize(("lie", "limit"), [("progress", 125), ("pause", 95)])
def test_a_member_cannot_hold_the_group_for_ever_by_what_its_heartbeats_claim(lie, limit):
    game = game_of(3)
    group = started(game)
    liar, encode = group.hosts["n1"], group.hosts["n1"].endpoint.encode

    def lying(send):
        if isinstance(beat := send.body, m.Beat):
            busy = replace(beat.activity, steps=beat.sequence)
            send = Send(None, replace(beat, activity=busy, paused=lie == "pause"))
        return encode(send)

    liar.endpoint.encode = lying
    group.mute["n1"] = {TAGS["Opening"]} if lie == "progress" else set()
    group.wait(1)
    group.inject(demands(game))
    group.wait(limit - 20)
    assert not group.members()["n0"].current
    game.assert_equilibrium(placements(live_result(group.settle(20))))


def waits(step, debt, *names):
    return Position(1, 0, m.Wait(step, debt, names))


@pytest.mark.parametrize(
    ("positions", "blamed"),
    [
        pytest.param(
            {"a": waits(2, "answer", "c"), "b": waits(3, "turn", "a"), "c": waits(3, "turn", "a")},
            {"c": "answer"},
            id="not the member who waits for an Answer",
        ),
        pytest.param(
            {"a": waits(5, "turn", "b"), "b": waits(3, "turn", "a")},
            {"a": "turn"},
            id="the earlier of two missing turns",
        ),
        pytest.param(
            {"a": waits(5, "turn", "b"), "b": waits(3, "turn", "a"), "c": waits(5, "turn", "b")},
            {"b": "link"},
            id="whoever alone lacks a turn",
        ),
        pytest.param({"a": waits(3, "turn", "gone")}, {}, id="nobody who is not a player"),
    ],
)
def test_blame(positions, blamed):
    assert culprits(positions) == blamed
