"""Serving groups on the simulated network, with traffic, invalidations and faults."""

import random

import numpy as np
import pytest

from equicache._api import live_result
from equicache._compare.ours import replay_ours
from equicache._model.arrays import fingerprint
from equicache._model.demand import Demand
from equicache._model.rules import Costs, Entry, Rules, SummaryRules
from equicache._model.setup import Requests
from equicache._protocols.group.delivery import deliver
from equicache._runtime.network import Faults, Line
from support.caching import Caches
from support.simulated import each_seed


def test_nodes_on_the_network_pay_exactly_what_compare_says():
    caches, rng = Caches(rules=Rules(summary=SummaryRules("exact"))), random.Random(0)
    trace = [(rng.randrange(3), int(rng.paretovariate(0.4)) % 300) for _ in range(1500)]
    for node, wanted in trace:
        caches["abc"[node]].get(f"/{wanted}")
        caches.wait(0.02)
    requests = Requests(*np.array(trace).T, [f"/{n}" for n in range(300)], np.ones(300, dtype=int))
    replayed = replay_ours([Entry(name, name, 20) for name in "abc"], requests, Costs(), 0)
    shown = live_result(caches.group.settle()).nodes
    for name, ours, alone in zip("abc", *replayed.values(), strict=True):
        ledger = shown[name].ledger
        assert ledger.cost == ours.cost(Costs()) == caches[name].paid
        assert ledger.cost < ledger.cost_alone == alone.cost(Costs())
        assert (ledger.requests, sorted(shown[name].placement)) == (sum(ours.requests), ours.stored)


def test_traffic_starts_no_epoch():
    caches = Caches()
    epoch = live_result(caches.group.settle()).epoch
    for number in range(600):
        caches["abc"[number % 3]].get(f"/{number % 100}")
        caches.wait(0.05)
    assert live_result(caches.group.settle()).epoch == epoch


def test_injected_demand_is_fetched_into_a_full_cache_and_each_prefetch_is_charged():
    caches = Caches("ab", capacity=4, permanent=("/logo",))
    for number in range(40):
        caches["a"].get(f"/{number % 8}")
    caches["b"].get("/shared")
    caches.wait(1)
    caches.group.inject({"a": Demand(["/shared", "/own"], np.array([900.0, 900.0]))})
    shown = live_result(caches.group.settle()).nodes["a"]
    assert {"/logo", "/shared", "/own"} < set(shown.placement) == caches["a"].versions.keys()
    assert sum(caches["a"].policy.ledger.prefetches) == 3 and shown.ledger.cost == caches["a"].paid
    for number in range(3000):  # Injected demand does not fade.
        caches["a"].get(f"/{number % 50}")
    assert {"/logo", "/shared", "/own"} < caches["a"].versions.keys()


def distrusting():
    caches = Caches("ab")
    for number in range(12):
        caches["b"].get(f"/{number}")
    caches["b"].refuses = True
    caches.wait(1)
    for number in range(12):
        caches["a"].get(f"/{number}")
    caches.wait(4)
    return caches


@pytest.mark.parametrize("restart", [False, True])
def test_leaving_and_returning_does_not_erase_distrust(restart):
    caches = distrusting()
    caches["b"].host.linked = False
    caches.wait(10)
    assert not caches["a"].directory.peers
    if restart:
        caches["b"].host.up = False
        caches.start("b")
    caches["b"].host.linked = True
    caches.wait(5)
    assert list(live_result(caches.group.settle()).nodes["b"].distrusted_by) == ["a"]


@pytest.mark.parametrize("distrusted", [False, True])
def test_the_game_does_not_count_on_a_distrusted_peer(distrusted):
    caches = distrusting() if distrusted else Caches("ab")
    demand = Demand([f"/o{n}" for n in range(40)], np.linspace(2, 1, 40))
    caches.group.inject({"b": Demand(demand.names[:20], demand.rate[:20])})
    caches.group.settle()
    caches.group.inject({"a": demand})
    node = live_result(caches.group.settle()).nodes["a"]
    assert (node.cost == pytest.approx(node.cost_alone)) == distrusted


def test_a_copy_is_not_cheap_when_only_a_distrusted_peer_has_the_object():
    caches = distrusting()
    keys = list(caches["b"].policy.names)
    assert not any(caches["a"].directory.supplied(keys, lambda _: 1))
    assert all(caches["b"].directory.supplied(keys, lambda _: 1))


def play(seed):
    """After the faults and restarts end, nothing stale is left, and each node sees what the others store."""
    rng, names = random.Random(seed), "abcd"[: 3 + seed % 2]
    lines = {name: Line(rng.choice([0.001, 0.05])) for name in names if rng.random() < 0.3}
    caches = Caches(names, capacity=12, seed=seed, lines=lines)
    network = caches.group.network
    network.faults = Faults(rng.choice([0, 0.05, 0.2]), duplication=0.1, jitter=rng.random() / 10)
    for _ in range(300):
        shell, target, chance = caches[rng.choice(names)], f"/{rng.randrange(30)}", rng.random()
        if not shell.host.up:
            if chance < 0.15:
                caches.start(shell.policy.entry.name)
            continue
        if chance > 0.985:
            caches.kill(shell.policy.entry.name)
            continue
        if chance < 0.02:
            shell.host.linked = not shell.host.linked
        elif chance < 0.03:
            demand = Demand([target], np.array([5.0]))
            caches.group.begin(lambda op, d=demand, n=shell.policy.entry.name: give(op, n, d))
        elif chance < 0.15:
            shell.put(target)
        if rng.random() < 0.9:
            shell.get(target)
        caches.wait(rng.choice([0, 0.002, 0.2]))
    network.faults = None
    for name in names:
        caches[name].host.linked = True
        if not caches[name].host.up:
            caches.start(name)
    caches.wait(8)
    shown = live_result(caches.group.settle(200))
    caches.wait(31)  # A peer that failed is skipped for up to 30 s.
    assert shown.equilibrium and list(shown.nodes) == list(names)
    for name, shell in caches.items():
        assert shell.versions == {target: caches.origin[target] for target in shell.versions}
        assert shell.policy.ledger.cost == shell.paid and not shell.soft_purged
        for other in (caches[o].directory for o in names if o != name):
            seen = (
                name in other.holders(fingerprint(target), target, network.now)
                for target in shell.versions
            )
            assert name in other.distrusted or all(seen)


def give(operator, name, demand):
    return deliver(operator, {name: demand}, replace=False)


@pytest.mark.parametrize("first", range(0, 20, 10))
def test_fault_schedules_leave_nothing_stale_and_nothing_hidden(first):
    each_seed(play, first, 10)
