"""Invalidations and purges on the simulated network."""

import itertools
import random

import numpy as np
import pytest

from equicache._cache.peers import history as history_module
from equicache._cache.peers.history import History
from equicache._cache.peers.verification import priced_without_trust
from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER
from equicache._model.costs import access_costs
from equicache._model.demand import Demand
from equicache._model.errors import GroupError
from equicache._model.rules import Costs, Entry
from equicache._runtime.network import Faults
from equicache._wire.messages import MAX_MARKS, Run
from support.caching import Caches
from support.simulated import each_seed

PURGE, SYNC_REPLY, ORDER = 13, 16, 25  # tags on the wire


def test_a_copy_that_is_invalidated_and_fetched_again_at_once_stays_visible():
    caches = Caches()
    caches["a"].get("/x")
    caches.wait(1)
    caches["a"].put("/x")
    caches["a"].get("/x")
    caches.wait(0.1)
    assert caches["b"].get("/x") == (1, PEER)


def test_a_copy_whose_announcement_overtook_the_invalidation_becomes_visible():
    caches = Caches()
    caches.group.deaf["c"] = {PURGE, SYNC_REPLY}
    caches["a"].put("/x")
    caches.wait(0.1)
    caches["b"].get("/x")
    caches.wait(0.1)
    caches.group.deaf.clear()
    caches.wait(3)
    assert caches["c"].get("/x") == (1, PEER)


def test_a_lost_invalidation_is_made_up_for_and_the_stale_copy_is_not_asked_for_meanwhile():
    caches = Caches()
    caches["b"].get("/x")
    caches.wait(1)
    caches.group.deaf["b"] = {PURGE, SYNC_REPLY}
    caches["a"].put("/x")
    caches.wait(0.1)
    assert caches["b"].get("/x") == (0, LOCAL) and caches["c"].get("/x") == (1, ORIGIN)
    caches.group.deaf.clear()
    caches.wait(2)
    assert caches["b"].get("/x")[0] == 1


def test_a_peer_that_was_away_is_not_asked_until_it_has_caught_up():
    caches = Caches()
    caches["b"].get("/x")
    caches["b"].host.linked = False
    caches.wait(8)
    caches["a"].put("/x")
    caches.group.deaf["b"] = {PURGE, SYNC_REPLY}
    caches["b"].host.linked = True
    caches.wait(15)
    assert "b" in caches["c"].directory.suppliers() and caches["c"].get("/x") == (1, ORIGIN)


@pytest.mark.parametrize("missed", [MAX_MARKS, MAX_MARKS + 1])
def test_a_node_that_missed_more_than_is_kept_validates_all_and_drops_no_more(missed):
    caches = Caches("ab")
    for name in ("/x", "/sound"):
        caches["b"].get(name)
    caches["b"].host.linked = False
    caches["a"].put("/x", *map(str, range(missed - 1)))
    caches.wait(8)
    caches["b"].host.linked = True
    caches.wait(5)
    assert "/sound" in caches["b"].versions
    assert caches["b"].get("/x") == (1, ORIGIN)
    assert caches["b"].get("/sound") == (0, LOCAL if missed == MAX_MARKS else ORIGIN)


@pytest.mark.parametrize("informant", "ac")
def test_an_invalidation_outlives_every_incarnation_that_heard_of_it(informant):
    caches = Caches()
    for name in ("/x", "/sound"):
        caches["b"].get(name)
    caches.kill("b")
    caches["a"].put("/x")
    caches.wait(1)
    for name in "ac":
        caches.kill(name)
    for name in ("b", informant):
        caches.start(name)
        caches.wait(3)
    assert caches[informant].get("/x")[0] == 1 and list(caches["b"].versions) == ["/sound"]


def test_a_restart_applies_no_invalidation_twice():
    caches = Caches("ab")
    caches["a"].put("/x")
    caches.wait(1)
    caches["b"].get("/x")
    for name in "ba":
        caches.kill(name)
        caches.start(name)
        caches.wait(4)
    assert caches["a"].get("/x") == (1, PEER)


@pytest.mark.parametrize("prefix", [False, True])
def test_a_purge_reaches_an_absent_member_through_its_peers(prefix):
    caches = Caches()
    for name, target in itertools.product("abc", ("/news/1", "/other")):
        caches[name].get(target)
    caches.kill("c")
    assert caches.purge("/news" if prefix else "/news/1", prefix=prefix) == ["a", "b"]
    assert [list(caches[name].versions) for name in "ab"] == [["/other"]] * 2
    caches.group.deaf["c"] = {SYNC_REPLY}
    caches.start("c")
    caches.wait(5)
    assert "/news/1" in caches["c"].versions and caches["a"].get("/news/1") == (1, ORIGIN)
    caches.group.deaf.clear()
    caches.wait(6)
    assert list(caches["c"].versions) == ["/other"]


def test_a_purge_names_who_did_not_acknowledge_and_passes_over_a_node_without_a_store():
    caches = Caches("ab")
    caches.group.start(Entry("plain", "plain", 5))
    caches.wait(3)
    caches["b"].get("/x")
    caches.group.deaf["b"] = {ORDER, SYNC_REPLY}
    with pytest.raises(GroupError, match=r"purge: b \(no answer\); a did"):
        caches.purge("/x")
    assert caches["b"].get("/x") == (0, LOCAL) and caches["a"].get("/x") == (1, ORIGIN)


def test_old_streams_are_forgotten_without_losing_invalidations(monkeypatch):
    monkeypatch.setattr(history_module, "MAX_STREAMS", 8)
    caches = Caches()
    caches["a"].put("/early")
    caches["c"].get("/x")
    caches.wait(1)
    caches.kill("c")
    for target in ("/x", *(f"/{number}" for number in range(12))):
        caches.purge(target)
    caches.start("c")
    caches.wait(5)
    assert caches["c"].get("/x") == (1, ORIGIN)
    caches["a"].put("/x")  # Its first stream is long forgotten.
    caches.wait(5)
    assert caches["c"].get("/x") == (2, ORIGIN)
    caches.wait(5)
    assert caches["b"].get("/x") == (2, PEER)
    assert len(caches["a"].directory.invalidations.history.positions) <= 8


def play(seed):
    """A purge that returns has reached the live members, and nothing stale comes back later."""
    rng, caches = random.Random(seed), Caches(seed=seed)
    caches.group.network.faults = Faults(rng.choice([0, 0.1]), duplication=0.1, jitter=0.02)
    for _ in range(80):
        name, target, chance = rng.choice("abc"), f"/{rng.randrange(30)}", rng.random()
        if not caches[name].host.up:
            if chance < 0.3:
                caches.start(name)
        elif name != "a" and chance < 0.06:
            caches.kill(name)
            caches.wait(7)  # If its will is lost, it counts as live for so long.
        elif chance < 0.12:
            for member in caches.purge(target, prefix=rng.random() < 0.5):
                assert caches[member].get(target)[0] == caches.origin[target]
        else:
            caches[name].get(target)
        caches.wait(rng.choice([0, 0.3]))
    caches.group.network.faults = None
    for name in [name for name in "bc" if not caches[name].host.up]:
        caches.start(name)
    caches.wait(10)
    for shell in caches.values():
        assert shell.versions == {target: caches.origin[target] for target in shell.versions}


def test_purge_schedules_leave_nothing_stale():
    each_seed(play, 0, 8)


@pytest.mark.parametrize("seed", range(20))
def test_a_short_history_agrees_with_a_complete_one(monkeypatch, seed):
    monkeypatch.setattr(history_module, "MAX_MARKS", 12)
    rng, history, complete = random.Random(seed), History(), {1: [], 2: [], 3: []}
    for _ in range(rng.randrange(1, 25)):
        stream, marks = rng.randint(1, 3), rng.choices(range(9), k=rng.randint(1, 4))
        complete[stream] += marks
        if rng.random() < 0.9:
            overlap = complete[stream][-len(marks) - rng.randrange(3) :]
            history.add(Run(stream, len(complete[stream]), overlap, by_operator=stream == 3))
    twin = History()
    for run in history.as_runs():
        twin.add(run)
    for stream, last in history.positions.items():
        for after in range(last):
            [run], rest = history.after({stream: after}), complete[stream][after:last]
            assert [run] == twin.after({stream: after}) and run.sequence == last
            assert run.marks == rest[len(rest) - len(run.marks) :]
            unaffected = {
                key for key in range(9) if history.unaffected(key, {stream: after}, [stream])
            }
            assert unaffected == (set(range(9)) - set(rest) if run.marks == rest else set())


@pytest.mark.parametrize("stream", ["the author's", "far in the future"])
def test_a_member_that_lies_about_the_history_silences_nobody(stream, monkeypatch):
    monkeypatch.setattr(history_module, "MAX_STREAMS", 8)
    caches = Caches()
    liar, author = (caches[name].directory.invalidations for name in "ca")
    streams = (
        [caches["a"].host.endpoint.incarnation]
        if stream == "the author's"
        else range(2**61, 2**61 + 20)
    )
    for number in streams:
        liar.history.add(Run(number, 10**6, [], by_operator=False))
        liar.unannounced.add(number)
    caches.wait(5)
    caches["b"].get("/x")
    caches["a"].put("/x")
    caches.wait(1)
    assert caches["b"].get("/x")[0] == 1 and max(author.history.positions.values()) == 1
    caches.kill("c")
    assert caches.purge("/x") == ["a", "b"]


def test_without_trust_the_game_counts_on_a_peer_only_for_what_can_be_verified():
    names = ["/plain", f"/by-hash/SHA256/{'0' * 64}"]
    costs = access_costs(priced_without_trust(Demand(names, np.ones(2)), Costs()), Costs())
    assert costs.T.tolist() == [[0, 10, 10], [0, 1, 10]]
