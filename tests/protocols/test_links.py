"""Slow and thin links, on the simulated network."""

import dataclasses
import random

import numpy as np
import pytest

import equicache
from equicache._api import live_result
from equicache._model.demand import Demand
from equicache._protocols.group.delivery import deliver
from equicache._protocols.group.survey import roll_call
from equicache._reports.assemble import placements_of
from equicache._runtime.network import Faults, Line, Network
from equicache._runtime.simulation import simulate_group
from support.games import Game, placements, random_game
from support.simulated import demands, started

PAIR = Game({name: {"x": 2, "y": 1} for name in "ab"}, {"a": 1, "b": 3000})
NAMES = [f"/a/rather/long/path/to/object/{number}" for number in range(30_000)]
LARGE = Demand(NAMES, 1 / np.arange(1, len(NAMES) + 1))  # 1.3 MB
TWO_MBIT, MODEM = Line(0.02, 250_000), Line(0.1, 4000)
ACK, REPORT = 21, 24  # wire tags


def departures(group):
    return [note for note in group.notes if "fell silent" in note or "left" in note]


@pytest.mark.parametrize(
    ("kind", "line", "operator_line"),
    [
        ("plain", TWO_MBIT, None),
        ("plain", MODEM, None),
        ("plain", Line(0.1, 2000), None),
        ("plain", None, MODEM),
        ("legacy", TWO_MBIT, None),
    ],
)
def test_much_demand_crosses_a_thin_link_once_and_the_node_stays(kind, line, operator_line):
    group = started(PAIR, kinds={"a": kind}, lines={"a": line})
    host, began = group.hosts["a"], group.network.now
    group.inject({"a": LARGE}, line=operator_line, patience=20)
    assert len(group.disks["a"].demand) == len(LARGE)
    assert host.connections == 1 and not departures(group)
    assert group.network.now - began < 6 + 1.4 * 1.3e6 / (line or operator_line).bytes_per_s
    assert live_result(group.settle(30)).nodes["a"].placement == NAMES[:1]


@pytest.mark.parametrize("outage", ["cut", "restart"])
def test_a_transfer_goes_on_after_an_outage(outage):
    group = started(PAIR, lines={"a": Line(0.02, 50_000)})
    host = group.hosts["a"]
    injection = group.begin(lambda operator: deliver(operator, {"a": LARGE}, replace=False))
    group.wait(15)
    host.linked, host.up = False, outage == "cut"
    group.wait(8)
    host.linked = True
    if outage == "restart":
        group.start(PAIR.entry("a"), line=host.line)
    group.finish(injection)
    assert group.disks["a"].demand.rate.sum() == LARGE.rate.sum()
    assert injection.endpoint.traffic.published / 1.3e6 < (1.2 if outage == "cut" else 1.8)


def test_a_node_that_answers_but_never_acknowledges_is_given_up_on():
    group = started(PAIR)
    group.mute["a"] = {ACK}
    with pytest.raises(equicache.GroupError, match="a did not acknowledge the demand; 1 other"):
        group.inject(demands(PAIR), patience=20)
    assert group.network.now < 30


def test_long_messages_leave_a_thin_link_without_holding_up_heartbeats():
    group = started(PAIR, rate=1e-9, lines={"b": MODEM})
    group.disks["b"].demand = group.members()["b"].memory.demand = LARGE
    group.inject(demands(PAIR))
    result = live_result(group.settle(120))  # b's Opening has 16 kB, and its Report 110 kB.
    assert len(result.nodes["b"].placement) == 3000 and result.equilibrium
    assert group.hosts["b"].connections == 1 and not departures(group)


@pytest.mark.parametrize(("delay", "answers"), [(0.7, True), (1.9, False)])
def test_status_waits_for_a_late_member_or_else_names_it(delay, answers):
    group = started(PAIR, lines={"b": Line(delay)})
    group.wait(20)
    result = live_result(group.settle(None))
    assert (result.settled, result.equilibrium) == (answers, answers)
    assert (set(result.nodes), result.unanswered) == (
        ({"a", "b"}, None) if answers else ({"a"}, ["b"])
    )
    assert set(group.finish(group.begin(roll_call)).reports) == {"a", "b"}


def test_a_member_that_never_answers_is_named():
    group = started(PAIR)
    group.mute["b"] = {REPORT}
    assert live_result(group.settle(None)).unanswered == ["b"]
    assert group.finish(group.begin(roll_call)).unanswered == ["b"]
    with pytest.raises(equicache.GroupError, match="in 5 s; b did not answer"):
        group.settle(5)


@pytest.mark.parametrize("k", [None, 3, 20])
@pytest.mark.parametrize("rate", [0.01, 0.4])
def test_asking_ahead_changes_no_placement(k, rate):
    for seed in range(8):
        game, rng = random_game(seed, (2, 7), (50, 300), (10, 70), k=k), random.Random(seed)
        faults = rng.choice([None, Faults(0.1, 0.2, 0.7)])
        network = Network(seed, faults, delay=0.2)
        held = placements_of(simulate_group(game.setup("bloom", rate), network)[0])
        assert {n: set(own) for n, own in held.items()} == game.tsls()[1], f"seed {seed}"


def test_asking_ahead_changes_no_placement_with_sizes_or_in_a_later_epoch():
    for seed in range(6):
        game, rng = random_game(seed, (3, 5), (120, 120), (200, 400)), random.Random(seed)
        game.sizes = {f"/o{i}": rng.randint(1, 15) for i in range(120)} if seed % 2 else None
        game.capacity = {
            n: capacity // (1 if game.sizes else 10) for n, capacity in game.capacity.items()
        }
        later = random_game(seed + 50, (5, 5), (120, 120))
        later = dataclasses.replace(game, rates={n: later.rates[n] for n in game.rates})
        outcomes = []
        for delay in (0.002, 0.2):
            group = started(game, delay=delay)
            for step in (game, later):
                group.inject(demands(step), replace=True)
                outcomes.append(placements(live_result(group.settle(60))))
        assert outcomes[:2] == outcomes[2:], f"seed {seed}"


@pytest.mark.parametrize("capacity", [50, 1000])
def test_far_from_the_broker_filters_cost_a_round_of_questions_in_all(capacity):
    """Time is virtual here, so this counts trips through the broker."""

    def trips(codec):
        nodes = [{"name": "n", "count": 12, "capacity": capacity}]
        demand = {"zipf": 0.8, "objects": 30 * capacity, "noise": 0.5}
        given = {"summary": {"codec": codec}, "demand": demand, "nodes": nodes}
        network = Network(delay=0.2)
        simulate_group(equicache.load_scenario(given)._setup, network)
        return round(network.now / 0.2)

    assert trips("bloom") <= trips("exact") + 4
