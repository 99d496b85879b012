"""Serving nodes together, over real sockets."""

import http.client
import random
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.processes import cli, cli_json, eventually, held, metrics, settled
from support.web import body_of, connect, get


def test_objects_travel_through_a_peer_unchanged(edge):
    a, b = edge.group("ab")
    targets = ["/a%20b", "/a+b", "/A%20b"]
    edge.origin.routes["/aged"] = lambda request: request.reply(Age=300)
    for target in [*targets, "/aged", "/ranged", "/doomed"]:
        get(a, target)
    edge.told(a, b)
    for target in targets:
        reply = get(b, target)
        assert (reply.source, reply.body) == ("peer", body_of(target))
        assert edge.origin.count(target) == 1
    aged = get(b, "/aged")
    assert aged.source == "peer" and int(aged.headers["Age"]) >= 300
    assert not any(name.startswith("Equicache") for name in aged.headers)
    part = get(b, "/ranged", Range="bytes=10-19")
    assert (part.status, part.source, part.body) == (206, "peer", body_of("/ranged")[10:20])
    assert get(b, "/ranged").body == body_of("/ranged")

    edge.origin.routes["/doomed"] = lambda request: request.reply(b"new")
    get(b, "/doomed", "PUT", b"new")
    assert get(b, "/doomed").body == b"new"
    eventually(lambda: get(a, "/doomed").body == b"new")
    assert metrics(a)['response_bytes_total{source="upload"}'] >= 4000
    assert not any("Equicache" in str(headers) for *_, headers in edge.origin.seen)


def test_two_nodes_that_each_believe_the_other_has_it_both_answer(edge):
    a, b = edge.group("ab")
    size = 100_000  # large enough that no copy stays in memory
    edge.origin.routes["/x"] = lambda request: request.reply(body_of("/x", size))
    for node in (a, b):
        get(node, "/x")
    edge.told(a, b)
    edge.told(b, a)
    edge.broker.stop()  # Neither will hear that the other has lost it.
    for file in [*a.bodies.iterdir(), *b.bodies.iterdir()]:
        file.unlink()
    both = threading.Barrier(2)
    edge.origin.routes["/x"] = lambda request: (both.wait(60), request.reply(body_of("/x", size)))
    with ThreadPoolExecutor() as pool:
        replies = list(pool.map(get, (a, b), ["/x"] * 2))
    assert [(r.source, r.body) for r in replies] == [("origin", body_of("/x", size))] * 2
    assert all(m["false_hits_total"] + m["peer_failures_total"] == 1 for m in map(metrics, (a, b)))


def test_a_node_that_returns_on_another_port_serves_its_store_there(edge):
    a, b = edge.group("ab")
    get(a, "/kept")
    a.stop()
    again = edge.node("a")
    settled(edge.broker.url, "ab")
    edge.told(again, b)
    assert again.port != a.port and get(b, "/kept").source == "peer"
    assert edge.origin.count("/kept") == 1


def test_killing_a_node_under_load_fails_no_request_elsewhere(edge):
    a, b, c = edge.group("abc", capacity=15)
    served = []

    def load(node, seed):
        rng = random.Random(seed)
        for _ in range(400):
            target = f"/{rng.randrange(50)}"
            reply = get(node, target)
            assert (reply.status, reply.body) == (200, body_of(target))
            served.append(reply.source)

    for number in range(15):
        get(c, f"/{number}")
    edge.told(c, a)
    with ThreadPoolExecutor() as pool:
        runs = [pool.submit(load, node, seed) for seed, node in enumerate([a, a, b, b])]
        eventually(lambda: served.count("peer") > 20)
        c.stop()
        for run in runs:
            run.result()
    assert all(metrics(node)["stored_objects"] <= 15 for node in (a, b))


@pytest.mark.parametrize(
    ("number", "changed"),
    [(signal.SIGKILL, False), (signal.SIGSTOP, False), (signal.SIGKILL, True)],
)
def test_the_origin_finishes_a_body_that_a_peer_began_if_it_is_the_same(edge, number, changed):
    a, b = edge.node("a"), edge.node("b", capacity="1MiB")
    settled(edge.broker.url, "ab")
    whole = body_of("/long", 60_000_000)
    edge.origin.routes["/long"] = lambda request: request.reply(whole)
    for target in ("/long", "/short"):
        get(a, target)
    edge.told(a, b)
    connection = connect(b.port)
    connection.request("GET", "/long")
    response = connection.getresponse()
    assert "detail=peer" in response.headers["Cache-Status"]
    edge.route("/long", b"?" + whole[1:] if changed else whole)
    response.read(1)
    a.send(number)
    if changed:
        with pytest.raises((http.client.HTTPException, ConnectionError)):
            response.read()
    else:
        assert response.read() == whole[1:]
    assert get(b, "/short").source == "origin"
    assert metrics(b)["peer_failures_total"] == 1  # The second request skipped the peer.


def test_bytes_follow_an_injected_placement_from_a_peer_where_one_has_them(edge):
    a, b = edge.group("ab", capacity=200)
    get(a, "/popular")
    edge.told(a, b)
    cli(
        "inject",
        "-",
        "--node",
        "b",
        "--broker",
        edge.broker.url,
        input="/popular\n" * 30 + "/new\n",
    )
    assert held(settled(edge.broker.url, "ab"))["b"] >= {"/popular", "/new"}
    for target in ("/popular", "/new"):
        eventually(
            lambda target=target: get(b, target, Cache_Control="only-if-cached").status == 200
        )
        assert edge.origin.count(target) == 1


def test_a_node_learns_its_demand_from_its_traffic(edge):
    [a] = edge.group("a", capacity=4)
    for number in range(60):
        get(a, f"/often/{number % 3}")
        get(a, f"/once/{number}")
    assert held(settled(edge.broker.url, "a"))["a"] >= {f"/often/{n}" for n in range(3)}


@pytest.mark.parametrize("per", ["request", "byte"])
def test_the_ledger_agrees_with_a_count_by_hand(edge, per):
    a, b = edge.group("ab", rules=f"costs.per = '{per}'")
    edge.origin.routes["/private"] = lambda request: request.reply(Cache_Control="no-store")
    edge.origin.routes["/checked"] = lambda request: request.reply(
        b"" if "If-None-Match" in request.headers else None,
        304 if "If-None-Match" in request.headers else 200,
        Cache_Control="no-cache",
        ETag='"1"',
    )
    for target in ("/shared", "/injected"):
        get(a, target)
    edge.told(a, b)
    before = settled(edge.broker.url, "ab")["nodes"]["b"]["ledger"]
    targets = ["/shared", "/shared", "/own", "/own", "/private", "/checked", "/checked"]
    sources = [get(b, target).source for target in targets]
    assert sources == ["peer", "local", "origin", "local", "origin", "origin", "origin"]
    (table := edge.lab.folder / "t.csv").write_text("object,size\n/injected,1000\n/new,1000\n")
    cli("inject", table, "--node", "b", "--broker", edge.broker.url)
    moves = ["moved_from_peer_total", "moved_from_origin_total"]
    eventually(lambda: [metrics(b)[name] for name in moves] == [1, 1])
    page = edge.lab.folder / "status.html"
    printed = cli("status", "--broker", edge.broker.url, "--wait", 60, "--html", page).stdout
    ledger, unit = settled(edge.broker.url, "ab")["nodes"]["b"]["ledger"], 1000 ** (per == "byte")
    assert {key: ledger[key] - before[key] for key in ledger} == {
        "requests": 6,
        "cost": (1 + 10 + 20 + 1 + 10) * unit,
        "cost_alone": 60 * unit,
    }
    assert [metrics(b)[f"ledger_{key}_total"] for key in ("cost", "cost_alone")] == [
        ledger["cost"],
        ledger["cost_alone"],
    ]
    assert "would pay alone" in printed.splitlines()[0] and "would pay alone" in page.read_text()


def test_an_owner_can_cap_its_uploads(edge):
    a, b = edge.node("a", "--upload-limit", "10KB"), edge.node("b")
    settled(edge.broker.url, "ab")
    for target in ("/1", "/2"):
        edge.origin.routes[target] = lambda request: request.reply(bytes(5_000_000))
        get(a, target)
    edge.told(a, b)
    assert [get(b, target).source for target in ("/1", "/2")] == ["peer", "origin"]


def test_a_member_that_does_not_serve_what_it_lists_is_named(edge):
    a, b = edge.group("ab")
    whole = body_of("file", 70_000)
    for number in range(30):
        get(a, edge.route(f"/{number}", whole))
    edge.told(a, b)
    for file in a.bodies.iterdir():
        file.unlink()
    assert all(get(b, f"/{number}").body == whole for number in range(30))
    assert metrics(b)["false_hits_total"] <= 10
    accusers = eventually(
        lambda: cli_json("status", "--broker", edge.broker.url, check=None)["nodes"]["a"].get(
            "distrusted_by"
        )
    )
    assert accusers == {"b": "keeps failing to serve what it lists"}


@pytest.mark.parametrize("other", ["--origin=http://127.0.0.1:1", "--origin-host=other.test"])
def test_nodes_with_different_origins_do_not_mix(edge, other):
    edge.group("a")
    serving = ["--origin", edge.origin.url, other, "--listen", "127.0.0.1:0", "--capacity", 1]
    done = cli(
        "node",
        "b",
        "--scenario",
        edge.lab.scenario(""),
        "--broker",
        edge.broker.url,
        *serving,
        check=2,
    )
    assert "other group rules (origin)" in done.stderr


def test_hits_keep_their_order_on_a_connection_and_the_log_has_them(edge):
    log = edge.lab.folder / "access.log"
    node, release = edge.node("a", "--access-log", log), threading.Event()
    edge.origin.routes["/slow"] = lambda request: (release.wait(60), request.reply())
    for _ in range(2):
        get(node, "/hit")
    targets = ["/hit"] * 100 + ["/slow", "/hit", "/hit"]
    with socket.create_connection(("127.0.0.1", node.port), 60) as client:
        stream = client.makefile("rb")

        def read():
            assert stream.readline() == b"HTTP/1.1 200 OK\r\n"
            return stream.read(int(http.client.parse_headers(stream)["Content-Length"]))

        for number, target in enumerate(targets):
            client.sendall(f"GET {target} HTTP/1.1\r\nHost: x\r\n\r\n".encode())
            if number < 100:
                assert read() == body_of(target)
            else:
                eventually(lambda: edge.origin.count("/slow"))
        time.sleep(0.1)  # A hit that overtook would have been sent by now.
        release.set()
        assert [read() for _ in range(3)] == [*map(body_of, targets[100:])]
    eventually(lambda: log.read_text().count("127.0.0.1 - - [") == 105)


def test_invalidations_and_purges_reach_a_node_that_was_down_through_one_that_restarted(edge):
    a, b = edge.group("ab")
    targets = ["/posted", "/purged?x", "/news/1", "/news/2", "/sound"]
    for target in targets:
        get(b, target)
    assert cli("purge", "/none", "--broker", edge.broker.url).stdout == "Acknowledged by a, b.\n"
    b.stop()
    for target in targets:
        edge.route(target, b"new")
    get(a, "/posted", "POST")
    settled(edge.broker.url, "a")
    cli("purge", "/purged?x", "--broker", edge.broker.url)
    cli("purge", "/news/", "--prefix", "--broker", edge.broker.url)
    a.stop()
    b, a = edge.node("b"), edge.node("a")
    eventually(lambda: metrics(b).get("stored_objects") == 1)
    edge.told(b, a)
    for node in (a, b):
        assert [get(node, target).body for target in targets] == [b"new"] * 4 + [body_of("/sound")]
    assert "is no target" in cli("purge", "news", "--broker", edge.broker.url, check=2).stderr
