"""A copy of what a peer has is worth only the saving against that peer."""

import numpy as np
import pytest

from equicache._cache.policy.ledger import ORIGIN, PEER, Bill
from equicache._cache.policy.policy import Policy
from equicache._cache.policy.snapshot import Holdings
from equicache._model.arrays import fingerprint
from equicache._model.demand import Demand
from equicache._model.rules import Costs, Entry


def policy_with(demand, at_peers):
    """Return a policy for two objects. The injected `demand` dwarfs the test's few requests."""
    policy = Policy(
        Entry("a", "a", 2, False),
        Costs(local=0, remote=1, origin=10),
        lambda keys: [key in map(fingerprint, at_peers) for key in keys],
    )
    policy.prices.set_demand(Demand(list(demand), 1e6 * np.array([*demand.values()])))
    return policy


def serve(policy, name, source):
    policy.ledger.charge(policy.note_request(fingerprint(name), 1, source))


def store(policy, name, source):
    serve(policy, name, source)
    policy.add(fingerprint(name), name, 1, from_peer=source == PEER)


def victims_for(policy, name, source):
    serve(policy, name, source)
    victims = policy.victims(fingerprint(name), 1, from_peer=source == PEER)
    return None if victims is None else [policy.names[key] for key in victims]


def earn_savings(policy):
    """A peer hit makes the balance positive, which lifts the ledger's veto."""
    serve(policy, "something else", PEER)
    assert policy.ledger.balance > 0


@pytest.mark.parametrize(
    ("source", "demand", "victims"),
    [
        (ORIGIN, 0.9, None),
        (ORIGIN, 1.1, ["cold"]),
        # A copy saves a tenth as much, and must win by a margin of a quarter.
        (PEER, 1.1, None),
        (PEER, 12, None),
        (PEER, 13, ["cold"]),
    ],
)
def test_a_new_copy_needs_far_more_demand_than_an_object_from_the_origin(source, demand, victims):
    policy = policy_with({"cold": 1, "hot": 100, "new": demand}, at_peers=["new"])
    store(policy, "cold", ORIGIN)
    store(policy, "hot", ORIGIN)
    earn_savings(policy)
    assert victims_for(policy, "new", source) == victims


@pytest.mark.parametrize(
    ("source", "at_peers", "demand", "victim"),
    [
        (PEER, ["shared"], 9, "shared"),
        (PEER, ["shared"], 11, "own"),
        (PEER, [], 9, "own"),  # The peer has dropped it, so this is the group's only one.
        (ORIGIN, ["shared"], 9, "own"),  # The peer's is the copy.
    ],
)
def test_only_a_copy_of_what_a_peer_still_has_is_cheap_to_evict(source, at_peers, demand, victim):
    policy = policy_with({"own": 1, "shared": demand, "new": 100}, at_peers)
    store(policy, "own", ORIGIN)
    store(policy, "shared", source)
    earn_savings(policy)
    assert victims_for(policy, "new", ORIGIN) == [victim]


def test_a_copy_that_is_dropped_and_fetched_from_the_origin_is_a_copy_no_more():
    policy = policy_with({"own": 1, "shared": 9, "new": 100}, at_peers=["shared"])
    store(policy, "own", ORIGIN)
    store(policy, "shared", PEER)
    policy.remove(fingerprint("shared"))
    store(policy, "shared", ORIGIN)
    earn_savings(policy)
    assert victims_for(policy, "new", ORIGIN) == ["own"]


def test_a_copy_is_still_a_copy_after_a_restart():
    demand = {"own": 1, "shared": 9, "new": 100}
    before, after = (policy_with(demand, at_peers=["shared"]) for _ in range(2))
    store(before, "own", ORIGIN)
    store(before, "shared", PEER)
    names = ["own", "shared"]
    after.restore(
        Holdings(names, [*map(fingerprint, names)], [1, 1], [1e9, 1e9]), before.snapshot()
    )
    earn_savings(after)
    assert victims_for(after, "new", ORIGIN) == ["shared"]


def test_a_copy_is_stored_while_there_is_free_capacity():
    policy = policy_with({"hot": 100}, at_peers=["new"])
    store(policy, "hot", ORIGIN)
    assert victims_for(policy, "new", PEER) == []


def test_without_savings_a_copy_is_kept_as_the_shadow_cache_would_keep_it():
    policy = policy_with({"cold": 1, "hot": 100, "new": 2}, at_peers=["new"])
    store(policy, "cold", ORIGIN)
    store(policy, "hot", ORIGIN)
    policy.ledger.charge(Bill(ORIGIN, units=100, cost_alone=0))
    assert victims_for(policy, "new", PEER) == ["cold"]
