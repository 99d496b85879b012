"""What a serving node keeps, and what its ledger promises."""

import random

import numpy as np
import pytest

from equicache._cache.peers.trust import Trust
from equicache._cache.policy.forecast import TRACKED_LIMITS, Forecast
from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER, Bill, Ledger
from equicache._cache.policy.policy import Policy
from equicache._cache.policy.snapshot import Holdings
from equicache._model.arrays import fingerprint
from equicache._model.demand import Demand
from equicache._model.rules import Costs, Entry


def policy_with(capacity, *, in_bytes=False, per="request", **entry):
    return Policy(
        Entry("a", "a", capacity, in_bytes, **entry),
        Costs(per=per),
        lambda keys: [True] * len(keys),
    )


def serve(policy, name, *request, **options):
    policy.ledger.charge(policy.note_request(fingerprint(name), *request, **options))


def ask(policy, name, size=1, miss=ORIGIN):
    source = LOCAL if name in policy.stored else miss
    serve(policy, name, size, source)
    if source != LOCAL:
        victims = policy.victims(fingerprint(name), size, from_peer=source == PEER)
        if victims is not None:
            for victim in victims:
                policy.remove(victim)
            policy.add(fingerprint(name), name, size, from_peer=source == PEER)
    used = sum(policy.stored.values()) if policy.entry.in_bytes else len(policy.stored)
    assert used <= policy.entry.capacity
    return source


def test_a_forecast_learns_the_rates_of_steady_traffic():
    rates = 1 / np.arange(1, 301)
    rates /= rates.sum()
    forecast = Forecast(50)
    for key in np.random.default_rng(0).choice(300, 20_000, p=rates).tolist():
        forecast.note(key)
    found = forecast.rates(range(300))
    for part in (slice(5, 20), slice(20, 80), slice(80, 300)):
        assert found[part].sum() == pytest.approx(rates[part].sum(), rel=0.3)
    assert [forecast.rate(key, 0) for key in range(80, 300)] == pytest.approx(found[80:], rel=0.3)


def test_a_forecast_remembers_in_bounded_memory_and_follows_a_change_in_popularity():
    forecast, rng = Forecast(10), random.Random(0)
    for favourite in (1, 2):
        for _ in range(10_000):
            forecast.note(favourite if rng.random() < 0.2 else rng.getrandbits(64))
            forecast.note_at_peer(rng.getrandbits(64))
        assert forecast.rate(favourite, 0) > 100 * forecast.rate(3 - favourite, 0)
    assert len(forecast) <= 3 * TRACKED_LIMITS[0]


@pytest.mark.parametrize("in_bytes", [False, True])
def test_without_peers_the_cost_equals_the_cost_alone(in_bytes):
    policy, rng = policy_with(2000 if in_bytes else 20, in_bytes=in_bytes), random.Random(0)
    for _ in range(3000):
        number = int(rng.paretovariate(0.4)) % 500
        ask(policy, str(number), 1 + number * 37 % 300)
    assert policy.ledger.cost == policy.ledger.cost_alone > 0 and policy.ledger.requests == 3000


@pytest.mark.parametrize("capacity", [5, 50, 3000])
@pytest.mark.parametrize("others", [0, 1])
def test_an_object_that_gets_hot_is_copied_into_a_full_cache(capacity, others):
    policy, rng = policy_with(capacity), random.Random(0)
    for number in range(max(1000, 4 * capacity)):
        ask(policy, str(number % capacity))
        ask(policy, f"at a peer {number}", miss=PEER if number % 20 == 0 else ORIGIN)
    sources = []
    for _ in range(100):
        sources.append(ask(policy, "hot", miss=PEER))
        for _ in range(others if capacity > 5 else 0):
            ask(policy, str(rng.randrange(capacity)))
    assert policy.ledger.balance > 0 and sources.count(PEER) <= 50


def test_per_byte_a_large_object_soon_displaces_small_ones_that_were_seen_once():
    fetches = {}
    for per in ("request", "byte"):
        policy = policy_with(2**21, in_bytes=True, per=per)
        for number in range(2000):
            ask(policy, str(number), 2000)
        fetches[per] = [ask(policy, "large", 2**20) for _ in range(30)].count(ORIGIN)
    assert fetches["byte"] <= 3 < fetches["request"]


@pytest.mark.parametrize("seed", range(4))
def test_a_greedy_peer_costs_at_most_two_refills_in_any_run_of_requests(seed):
    """The peer is useful now and then, and keeps asking for whatever the node needs least."""
    capacity = 20
    rng = random.Random(seed)
    policy = policy_with(capacity)
    refill = capacity * 10
    best = lowest = 0
    for number in range(4000):
        name = str(rng.randrange(capacity)) if rng.random() < 0.7 else f"once {number}"
        ask(policy, name, miss=PEER if number % 2000 < 100 else ORIGIN)
        for junk in [name for name in policy.stored if name.startswith("once")] * (1 + seed % 2):
            policy.served_peer(fingerprint(junk))
        saved = policy.ledger.cost_alone - policy.ledger.cost
        best, lowest = max(best, saved), min(lowest, policy.ledger.balance)
        assert saved >= best - 2 * refill - 10 and saved >= -refill - 10
    assert lowest < 0  # It did give capacity to the group, until its veto.
    assert policy.stored.keys() == {policy.names[key] for key in policy.shadow.expires}


def test_permanent_and_blacklisted_objects_and_weights_keep_their_meaning():
    policy = policy_with(3, permanent=("logo",), blacklist=("secret",))
    policy.prices.set_demand(Demand(["cheap", "dear"], np.zeros(2), weight=np.array([0.01, 100])))
    ask(policy, "logo")
    for number in range(300):
        for name in ("secret", "cheap", "plain"):
            ask(policy, name)
        if number % 10 == 0:
            ask(policy, "dear")
    assert policy.stored.keys() == {"logo", "plain", "dear"}


def test_alone_an_object_would_have_expired_or_been_invalidated_too():
    policy = policy_with(5)
    script = [(0, PEER, 10), (5, LOCAL, 10), (11, PEER, 20), (12, LOCAL, 20)]
    for now, source, alone in script:
        serve(policy, "x", 1, source, now, lifetime=10)
        assert policy.ledger.cost_alone == alone
    policy.invalidated(None)
    serve(policy, "x", 1, ORIGIN, 13, lifetime=10)
    assert (policy.ledger.cost, policy.ledger.cost_alone) == (12, 30)


def test_false_positives_cause_no_distrust_but_an_unfilled_capacity_does():
    trust, rng = Trust(), random.Random(0)
    for _ in range(20_000):
        trust.looked_up(0.01)
        if rng.random() < 0.01:
            trust.denied(0)
            trust.confirm(5)
    for announced in (100, 100, 20, 100, 100):
        trust.announced(announced, 10, 0)
    assert trust.distrust(0) is None
    trust.announced(100, 10, 0)
    assert trust.distrust(0) == "announced a capacity of 100 but stores 10" and not trust.usable(1)


def test_the_veto_counts_all_open_bills_and_the_totals_only_settled_ones():
    ledger = Ledger(Costs(local=0, remote=1, origin=10))
    ledger.set_refill(5)
    saving, debt = Bill(PEER, 1, cost_alone=10), Bill(ORIGIN, 1, cost_alone=0)
    script = [
        (ledger.open, saving, False, 0),
        (ledger.open, debt, True, 0),
        (ledger.settle, saving, True, 1),
        (ledger.open, saving, False, 1),
        (ledger.settle, debt, False, 11),
        (ledger.settle, saving, False, 12),
    ]
    for step, bill, vetoes, cost in script:
        step(bill)
        assert (ledger.vetoes(), ledger.cost) == (vetoes, cost)
    assert (ledger.balance, ledger.requests) == (8, 3)


def test_a_range_of_a_stale_copy_saves_nothing():
    policy = policy_with(5)
    serve(policy, "x", 100, ORIGIN, now=0, lifetime=10)
    serve(policy, "x", 100, LOCAL, now=20, lifetime=10, part=5, source_alone=LOCAL)
    assert (policy.ledger.cost, policy.ledger.cost_alone) == (10, 10)


def restarted(policy):
    names, again = list(policy.stored), policy_with(policy.entry.capacity, in_bytes=True)
    keys, sizes = [*map(fingerprint, names)], list(policy.stored.values())
    again.restore(Holdings(names, keys, sizes, [np.inf] * len(names)), policy.snapshot())
    return again


@pytest.mark.parametrize("restart_at", [None, 0, 100], ids="restart at {}".format)
@pytest.mark.parametrize("order", ["rounds", "random"])
@pytest.mark.parametrize("scale", [1, 10])
def test_a_scan_of_smaller_objects_does_not_flush_the_hot_ones(scale, order, restart_at):
    policy = policy_with(scale * 2**20, in_bytes=True)
    hot = [f"hot {number}" for number in range(30 * scale)]
    requests = hot * 30
    if order == "random":
        random.Random(0).shuffle(requests)
    for name in requests:
        ask(policy, name, 20 * 1024)
    for number in range(250 * scale):
        if number == restart_at:
            policy = restarted(policy)
        ask(policy, f"scan {number}", 10 * 1024)
    assert len(policy.stored.keys() & hot) >= 0.9 * len(hot)


def test_after_a_scan_a_new_working_set_still_displaces_the_old_one():
    policy, rng = policy_with(40), random.Random(0)
    for _ in range(900):
        ask(policy, f"old {rng.randrange(30)}")
    for number in range(250):
        ask(policy, f"scan {number}")
    sources = [ask(policy, f"new {rng.randrange(30)}") for _ in range(600)]
    assert set(sources[300:]) == {LOCAL}


def test_a_snapshot_has_the_waits_that_ended_since_the_last_fit():
    forecast = Forecast(50)
    for number in range(900):
        forecast.note(number % 30)
    assert forecast.snapshot().history.sum() == pytest.approx(870, rel=0.05)
