"""A node of the second release and one of today's serve as peers, each in either role.

A released node gives a peer only 0.5 s, which a busy machine can miss. So each exchange is
repeated with new targets until it succeeds. Between incompatible versions it never does.
"""

import contextlib
import hashlib
import hmac
import itertools
import threading
import time

import pytest

from support import release
from support.large import SLICE, Large, span
from support.processes import cli, eventually, metrics, settled
from support.relay import publications
from support.web import begin, body_of, get

pytestmark = pytest.mark.slow

SIZES = (1000, 3_000_000)  # one body that is stored in the index, and one with its own file
TARGETS = (f"/object-{number}" for number in itertools.count())


def start_pair(edge, versions, *options):
    holder = edge.node("a", *options, env=versions[0])
    asker = edge.node("b", *options, env=versions[1])
    settled(edge.broker.url, "ab")
    return holder, asker


def body_requests(edge, target):
    return sum(method == "GET" and seen == target for method, seen, _ in edge.origin.seen)


def shares_a_fresh_copy(edge, holder, asker, size):
    target = next(TARGETS)
    body = body_of(target, size)
    edge.route(target, body, X_Checksum_Sha256=hashlib.sha256(body).hexdigest())
    get(holder, target)
    edge.told(holder, asker)
    reply = get(asker, target)
    assert (reply.status, reply.body) == (200, body)
    return reply.source == "peer" and body_requests(edge, target) == 1


def shares_ranges(edge, holder, asker):
    """Today's node takes slices out of a released node's whole copy, and the other way round."""
    large = Large(edge.origin, 2 * SLICE + 5)
    get(holder, large.target)
    edge.told(holder, asker)
    assert get(asker, large.target, "HEAD").status == 200
    reply = get(asker, large.target, Range=span(5, 2 * SLICE + 1))
    assert reply.body == large.body[5 : 2 * SLICE + 1]
    return reply.source == "peer" and large.sent == large.size


def shares_a_stale_copy(edge, holder, asker):
    target = next(TARGETS)
    edge.origin.routes[target] = lambda request: request.tagged('"v1"', Cache_Control="max-age=0")
    get(holder, target)
    edge.told(holder, asker)
    assert get(asker, target).body == body_of(target)
    return edge.origin.bodies[target] == 1  # The origin only had to confirm the holder's copy.


@contextlib.contextmanager
def fetch_under_way(edge, node):
    """Have `node` fetch a new target, whose second half the origin holds back until the exit."""
    target, finish = next(TARGETS), threading.Event()

    def slowly(request):
        request.head(Content_Length=1000)
        request.wfile.write(body_of(target)[:500])
        finish.wait(60)
        request.wfile.write(body_of(target)[500:])

    edge.origin.routes[target] = slowly
    with contextlib.closing(begin(node, target)) as client:
        response = client.getresponse()
        try:
            yield target
        finally:
            finish.set()
        assert response.read() == body_of(target)


def shares_a_fetch_under_way(edge, holder, asker):
    with fetch_under_way(edge, holder) as target:
        edge.told(holder, asker)
        response = begin(asker, target).getresponse()
        time.sleep(0.7)  # A peer that paused for so long in a stored body would be given up.
    assert response.read() == body_of(target)
    return "detail=peer" in response.headers["Cache-Status"] and body_requests(edge, target) == 1


def test_fresh_stale_and_arriving_copies_are_shared(edge, versions):
    holder, asker = start_pair(edge, versions)
    for size in SIZES:
        eventually(lambda size=size: shares_a_fresh_copy(edge, holder, asker, size), "a peer hit")
    eventually(lambda: shares_a_stale_copy(edge, holder, asker), "sharing a stale copy")
    eventually(lambda: shares_a_fetch_under_way(edge, holder, asker), "sharing a fetch")
    assert [metrics(node)["messages_dropped_total"] for node in (holder, asker)] == [0, 0]


def test_ranges_are_shared_and_a_head_gets_nobody_blamed(edge, versions):
    holder, asker = start_pair(edge, versions)
    eventually(lambda: shares_ranges(edge, holder, asker), "sharing a range")
    assert metrics(asker)["false_hits_total"] == 0


def test_bodies_are_shared_and_verified_when_only_the_origin_is_trusted(edge, versions):
    holder, asker = start_pair(edge, versions, "--trust", "origin")
    for size in SIZES:
        eventually(lambda size=size: shares_a_fresh_copy(edge, holder, asker, size), "a peer hit")
    samples = metrics(asker)
    assert samples["verified_total"] >= len(SIZES) and samples["wrong_bodies_total"] == 0


def test_invalidations_and_purges_reach_both_versions(edge, versions):
    sender, receiver = start_pair(edge, versions)
    for target in ("/put", "/exact", "/news/1", "/other"):
        for node in (sender, receiver):
            eventually(lambda node=node, target=target: get(node, target).source == "local")
        edge.route(target, b"new")

    get(sender, "/put", "PUT", b"new")
    eventually(lambda: get(receiver, "/put").body == b"new")
    for purged in (["/exact"], ["/news/", "--prefix"]):
        done = cli("purge", *purged, "--broker", edge.broker.url, env=versions[0])
        assert done.stdout == "Acknowledged by a, b.\n"
    for node in (sender, receiver):
        bodies = [get(node, target).body for target in ("/exact", "/news/1", "/other")]
        assert bodies == [b"new", b"new", body_of("/other")]


def announced_key(relay):
    """Return the key for peers' requests, once the node behind `relay` has announced it."""
    reader = release.module("_wire.endpoint", release.SECOND).Endpoint("default", "any", 1)
    stock = release.module("_wire.messages", release.SECOND).Stock
    for sent, _ in relay.streams:
        for topic, payload in publications(bytes(sent)):
            received = reader.decode(topic, payload)
            if received and isinstance(received.body, stock):
                return received.body.key
    return None


@pytest.mark.parametrize("commit", [release.SECOND, None], ids=["release", "today"])
def test_a_peer_is_greeted_served_and_refused_with_the_same_headers(edge, commit):
    relay = edge.broker = edge.lab.relay(edge.broker)
    node = edge.node("a", env=release.environment(commit) if commit else None)
    key = eventually(lambda: announced_key(relay))

    def sign(role, target):
        return hmac.new(key, f"{role} 0123 {target}".encode(), "sha256").hexdigest()

    def ask(target, role="miss", **headers):
        """Return the status, and the protocol's headers other than the proof."""
        credentials = f"{role} 0123 {sign(role, target)}"
        with contextlib.closing(begin(node, target, Equicache_Peer=credentials, **headers)) as peer:
            response = peer.getresponse()
        own = {name: value for name, value in response.headers.items() if "Equicache" in name}
        assert own.pop("Equicache-Proof") == sign("reply", target)
        return response.status, own

    greeting = "/.well-known/equicache"
    assert ask(greeting, "move") == (204, {"Equicache-Name": "a"})
    assert get(node, greeting, Equicache_Peer="move 0123 wrong").status == 403

    eventually(lambda: get(node, "/stored").source == "local")
    assert ask("/stored", Equicache_Accept="fresh") == (200, {})
    assert ask("/absent", Equicache_Accept="fresh") == (504, {"Equicache-Refusal": "absent"})
    # This copy has no validator, so it is of no use as a stale one.
    assert ask("/stored", Equicache_Accept="stale") == (504, {"Equicache-Refusal": "unsuitable"})
    with fetch_under_way(edge, node) as target:
        assert ask(target, Equicache_Accept="arriving") == (200, {"Equicache-Arriving": "1"})
