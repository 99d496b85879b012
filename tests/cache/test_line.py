"""Which sizes are taken from a peer, and which peers a node counts on."""

import random
from math import inf

import pytest

from equicache._cache.peers.line import Line, largest_worth_taking
from equicache._model.arrays import fingerprint
from support.caching import Caches


def line(round_trip_s=None, bytes_per_s=None):
    measured = Line()
    if round_trip_s is not None:
        measured.note_round_trip(round_trip_s)
    if bytes_per_s is not None:
        measured.set_pace(bytes_per_s, now=0)
    return measured


def test_the_limit_agrees_with_comparing_the_two_times():
    rng = random.Random(0)
    for _ in range(3000):
        peer_s, origin_s = rng.uniform(0, 0.9), rng.uniform(0, 0.5)
        peer_pace, origin_pace, size = (10 ** rng.uniform(4, 9) for _ in range(3))
        slowdown = rng.choice([0, 0.5, 1, 2, 10])
        peer, origin = line(peer_s, peer_pace), line(origin_s, origin_pace)
        in_time = peer_s + size / peer_pace <= slowdown * (origin_s + size / origin_pace) + 1
        assert (size <= largest_worth_taking(peer, origin, slowdown, now=1)) == in_time


@pytest.mark.parametrize(
    ("peer", "origin", "slowdown", "now", "largest"),
    [
        (line(), line(), 2, 0, inf),
        (line(0, 1000), line(0), 2, 0, inf),
        (line(0, 1000), line(0, 1e12), 2, 299, 1000),
        (line(0, 1000), line(0, 1e12), 2, 300, inf),
        (line(1.5), line(0.1), 2, 0, 0),
        (line(1.5), line(0.3), 2, 0, inf),
        (line(9, 1), line(0, 1e12), inf, 0, inf),
    ],
)
def test_what_is_unknown_favours_the_peer(peer, origin, slowdown, now, largest):
    assert largest_worth_taking(peer, origin, slowdown, now) == pytest.approx(largest)


def test_a_shorter_round_trip_counts_at_once_and_a_longer_one_slowly():
    measured = line(1.0)
    measured.note_round_trip(0.1)
    measured.note_round_trip(0.5)
    assert measured.round_trip_s == pytest.approx(0.2)


def test_a_node_counts_on_a_peer_only_for_what_it_would_take_from_it():
    caches = Caches("ab")
    caches["a"].get("/x")
    caches.wait(1)
    directory, keys = caches["b"].directory, [fingerprint("/x")]
    directory.peers["a"].largest = 1000
    assert [directory.supplied(keys, lambda _, s=size: s) for size in (1000, 1001)] == [
        [True],
        [False],
    ]
    directory.peers["a"].unreachable = "no answer"
    assert directory.supplied(keys, lambda _: 1) == [False] and not directory.suppliers()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("news", ["flows", "is lost", "is late"])
def test_denials_count_only_while_the_peers_news_arrives(seed, news):
    caches, names = Caches("ab", seed=seed), [f"/{number}" for number in range(12)]
    for name in names:
        caches["a"].get(name)
    caches.wait(1)
    directory, network = caches["b"].directory, caches.group.network
    if news != "flows":
        caches["a"].host.linked = False
        caches.wait(0.5 * seed if news == "is lost" else 3)
    for name in names:
        directory.peers["a"].denied(fingerprint(name), network.now)
    if news == "is lost":
        caches["a"].get("/new")
        caches.wait(0.1)
    caches["a"].host.linked = True
    caches.wait(8)
    assert ("a" in directory.distrusted) == (news == "flows")
