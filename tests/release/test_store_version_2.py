"""A version 2 store opens whole: the second release's in today's code, and today's in it.

In each test a node of one version writes the store, and a node of the other reads it.
"""

import contextlib
import signal
import sqlite3

import pytest

from support import release
from support.processes import cli, eventually, metrics, settled
from support.web import begin, body_of, get

pytestmark = pytest.mark.slow

LARGE = 700_000  # A body of this size has a file of its own, with several checksums.


def stop(node):
    assert node.stop(signal.SIGTERM) == 0


def wait_for_objects(node, count):
    eventually(lambda: metrics(node)["stored_objects"] == count, f"a store of {count} objects")


def serve_with_etag(edge, target, size=1000):
    edge.origin.routes[target] = lambda request: request.tagged('"v1"', body_of(target, size))


def test_responses_are_served_as_they_were_stored(edge, versions):
    writer_env, reader_env = versions
    for target, size in {"/empty": 0, "/small?q=%20": 900, "/large": LARGE}.items():
        serve_with_etag(edge, target, size)
    edge.route("/gone", status=410)
    edge.route("/found", status=302, Location="/large")
    edge.origin.routes["/varied"] = lambda request: request.reply(
        request.headers["Accept-Language"].encode(), Vary="Accept-Language"
    )

    def with_own_reason(request):
        request.send_response(200, "Fine")
        request.send_header("Cache-Control", "max-age=600")
        request.send_header("Content-Length", "0")
        request.end_headers()

    edge.origin.routes["/reason"] = with_own_reason
    requests = [(target, "en") for target in edge.origin.routes] + [("/varied", "de")]

    def fetch(node, target, language):
        with contextlib.closing(begin(node, target, Accept_Language=language)) as connection:
            response = connection.getresponse()
            headers = dict(response.headers)
            for changing in ("Age", "Cache-Status"):
                headers.pop(changing, None)
            return response.status, response.reason, headers, response.read()

    writer = edge.node("a", env=writer_env)
    for request in requests:
        fetch(writer, *request)
    wait_for_objects(writer, len(edge.origin.routes))
    stored = [fetch(writer, *request) for request in requests]
    stop(writer)

    reader = edge.node("a", env=reader_env)
    assert [fetch(reader, *request) for request in requests] == stored
    assert len(edge.origin.seen) == len(requests)
    assert metrics(reader)["store_faults_total"] == 0
    stop(reader)

    # A large body's file describes itself, so it outlasts the index.
    (reader.objects / "index.sqlite").write_bytes(b"damaged" * 1000)
    reply = get(edge.node("a", env=reader_env), "/large")
    assert reply.body == body_of("/large", LARGE) and edge.origin.bodies["/large"] == 1


def test_the_ledger_and_accused_peers_are_kept(edge, versions):
    writer_env, reader_env = versions

    def totals(node):
        status = settled(edge.broker.url, "a")["nodes"]["a"]
        samples = metrics(node)
        names = ("moved_from_origin_total", 'distrusted_peer{peer="liar"}')
        return status["ledger"], status["serving"], [samples[name] for name in names]

    release.accuse(edge.lab.folder / "a" / "objects", edge.origin.url, "liar")
    writer = edge.node("a", env=writer_env)
    for target in ("/1", "/2", "/1"):
        get(writer, target)
    get(writer, "/3", Cookie="mine")  # The store gets its copy by a background fetch.
    wait_for_objects(writer, 3)
    before = totals(writer)
    stop(writer)
    assert before[0]["requests"] == 4 and before[0]["cost"] > 0 and before[2] == [1, 1]
    assert totals(edge.node("a", env=reader_env)) == before


def test_saved_invalidations_reach_a_member_that_was_away(edge, versions):
    writer_env, reader_env = versions
    invalidated = ["/put", "/exact", "/news/1"]
    away = edge.node("b")
    for target in (*invalidated, "/other"):
        get(away, target)
        edge.route(target, b"new")
    wait_for_objects(away, 4)
    stop(away)

    writer = edge.node("a", env=writer_env)
    settled(edge.broker.url, "a")
    get(writer, "/put", "PUT", b"new")
    cli("purge", "/exact", "--broker", edge.broker.url)
    cli("purge", "/news/", "--prefix", "--broker", edge.broker.url)
    stop(writer)

    edge.node("a", env=reader_env)
    away = edge.node("b")
    eventually(lambda: all(get(away, target).body == b"new" for target in invalidated))
    assert get(away, "/other").body == body_of("/other")


def test_learnt_demand_decides_what_a_smaller_store_keeps(edge, versions):
    writer_env, reader_env = versions
    targets, popular = [f"/{number}" for number in range(20)], ["/4", "/9", "/13"]
    writer = edge.node("a", capacity=len(targets), env=writer_env)
    for target in targets + popular * 20:
        get(writer, target)
    wait_for_objects(writer, len(targets))
    stop(writer)

    reader = edge.node("a", capacity=len(popular), env=reader_env)
    assert [get(reader, target).source for target in popular] == ["local"] * len(popular)
    assert "learnt anew" not in reader.log


def test_copies_that_must_be_validated_still_are(edge, versions):
    writer_env, reader_env = versions
    for target in ("/older", "/newer", "/questioned"):
        serve_with_etag(edge, target)
    writer = edge.node("a", env=writer_env)
    get(writer, "/older")
    wait_for_objects(writer, 1)
    stop(writer)

    # A node whose notes are damaged marks all that it has stored so far for validation.
    with contextlib.closing(sqlite3.connect(writer.objects / "index.sqlite")) as index, index:
        index.execute("UPDATE notes SET data = x'00' WHERE kind = 'standing'")
    writer = edge.node("a", env=writer_env)
    get(writer, "/newer")
    get(writer, "/questioned")
    wait_for_objects(writer, 3)
    # It marks a single copy when only a client with a cookie is told that the object has gone.
    edge.route("/questioned", status=404, Cache_Control="no-store")
    assert get(writer, "/questioned", Cookie="mine", Cache_Control="no-cache").status == 404
    serve_with_etag(edge, "/questioned")
    stop(writer)

    reader = edge.node("a", env=reader_env)
    for target in ("/older", "/questioned"):
        reply = get(reader, target)
        assert "fwd-status=304" in reply.headers["Cache-Status"], target
        assert reply.body == body_of(target)
    assert get(reader, "/newer").source == "local"


def test_bodies_from_a_peer_are_dropped_on_a_switch_to_trusting_the_origin(edge, versions):
    writer_env, reader_env = versions
    writer, peer = edge.node("a", env=writer_env), edge.node("b")
    settled(edge.broker.url, "ab")
    edge.told(peer, writer)  # This ends when the writer has taken an object from the peer.
    from_peer = edge.origin.seen[-1][1]
    get(writer, "/from-origin")
    for target in (from_peer, "/from-origin"):
        eventually(lambda target=target: get(writer, target).source == "local")
    stop(peer)
    stop(writer)

    reader = edge.node("a", "--trust", "origin", env=reader_env)
    assert get(reader, "/from-origin").source == "local"
    assert get(reader, from_peer).source == "origin"
