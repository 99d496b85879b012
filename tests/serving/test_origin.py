"""A node and its origin: the prefix, names, addresses, TLS and failures."""

import json
import os
import signal
import ssl

import pytest

from support.certificates import certificate
from support.processes import cli, cli_json, eventually, metrics, settled
from support.web import Origin, body_of, get


def test_a_prefix_confines_clients_and_moves_and_is_taken_out_of_locations(edge):
    url = edge.origin.url
    node = edge.node("a", origin=f"{url}/pub")
    for target in (
        "/../x",
        "/%2e%2e/x",
        f"{url}/x",
        f"{url}/pub/../x",
        f"http://localhost:{node.port}/x",
    ):
        assert get(node, target).status == 400
    assert not edge.origin.seen
    replies = [get(node, target, X_Original_URL="/x") for target in ("/a?b", f"{url}/pub/a?b")]
    assert [(r.source, r.body) for r in replies] == [
        (s, body_of("/pub/a?b")) for s in ("origin", "local")
    ]
    assert "X-Original-URL" not in edge.origin.seen[0][2]
    edge.route("/pub/moved", status=301, Location=f"{url}/pub/a?b")
    assert [get(node, "/moved", X_Forwarded_Host="evil").headers["Location"] for _ in range(2)] == [
        "/a?b"
    ] * 2
    get(node, "/moved", "POST")
    assert get(node, "/a?b").source == "origin"
    settled(edge.broker.url, "a")
    cli("inject", "-", "--node", "a", "--broker", edge.broker.url, input="/../x\n/wanted\n")
    eventually(lambda: edge.origin.count("/pub/wanted"))
    assert not edge.origin.count("/pub/../x")


def test_tls_needs_the_right_ca_and_name_and_a_failure_is_logged_once_with_its_cause(edge):
    own, key = certificate(edge.lab.folder, "origin", host="DNS:origin.test")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(own, key)
    origin = Origin(context)
    url, host, ca = (
        origin.url.replace("http", "https"),
        "--origin-host=Origin.test",
        f"--origin-ca-file={own}",
    )
    for options, cause in (([host], "self"), ([ca], "mismatch")):
        node = edge.node("a", *options, origin=url)
        assert [get(node, "/x?secret").status for _ in range(5)] == [502] * 5
        [line] = [line for line in node.log.splitlines() if "the origin failed" in line]
        assert "TLS certificate" in line and cause in line and "secret" not in line
        assert metrics(node)["origin_errors_total"] == 5
        node.stop()
    assert get(edge.node("a", host, ca, origin=url), "/x").body == body_of("/x")
    origin.shutdown()
    assert [headers["Host"] for *_, headers in origin.seen] == ["origin.test"]


@pytest.mark.parametrize(
    ("option", "complaint"),
    [
        ("--origin-host=a/b", "--origin-host must be a name"),
        ("--origin-ca-file=absent.crt", "absent.crt: No such file"),
        ("--trust=nobody", "--trust must be members or origin"),
        ("--tls-cert=a.crt", "give both --tls-cert and --tls-key"),
        ("--cert-file=a.crt", "needs a broker's URL that starts with mqtts://"),
        ("--default-ttl=-1", "--default-ttl must be"),
        ("--access-log-format=xml", "must be common or json"),
    ],
)
def test_a_bad_option_is_named(lab, option, complaint):
    node = [
        "node",
        "a",
        "--scenario",
        lab.scenario(""),
        "--broker",
        "mqtt://127.0.0.1:1",
        "--capacity=1",
    ]
    serving = ["--origin", "https://127.0.0.1:1", "--listen", "127.0.0.1:0"]
    assert complaint in cli(*node, *serving, option, check=2).stderr


def test_the_operator_sees_what_a_node_does(edge):
    log = edge.lab.folder / "access.log"
    settings = {"EQUICACHE_DEFAULT_TTL": "600", "EQUICACHE_ACCESS_LOG_FORMAT": "json"}
    node = edge.node("a", "--access-log", log, capacity="2500B", env=os.environ | settings)
    edge.route('/a"b', Cache_Control=None)
    node.send(signal.SIGHUP)
    assert [get(node, '/a"b').source for _ in range(4)] == ["origin", "local", "local", "local"]
    settled(edge.broker.url, "a")
    assert cli_json("status", "--broker", edge.broker.url)["nodes"]["a"]["serving"] == {
        "local_share": 0.75,
        "peer_share": 0,
        "origin_share": 0.25,
        "stored_objects": 1,
        "stored_bytes": 1000,
        "capacity_bytes": 2500,
    }
    assert "2,500 bytes" in cli("status", "--broker", edge.broker.url).stdout
    records = [json.loads(line) for line in log.read_text().splitlines()]
    assert [(r["source"], r["duration"] > 0) for r in records[:2]] == [
        ("origin", True),
        ("local", True),
    ]
    assert 'node-1,"/a""b",4,1000' in cli("demand", log).stdout
    for target in ["/b", "/c", "/d"] * 8:
        get(node, target)
    shown = metrics(node)
    assert shown["capacity_bytes"] == 2500 and shown["evictions_total"] >= 1
    assert (
        shown['response_seconds_count{source="local"}'] == shown['responses_total{source="local"}']
    )
    assert shown['response_seconds_bucket{le="60.0",source="origin"}'] >= 4
