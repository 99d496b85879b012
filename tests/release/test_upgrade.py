"""Owners upgrade one at a time: released nodes and today's, as real processes in one group."""

import json
import urllib.request

import pytest

from support import release
from support.games import random_game
from support.processes import cli, eventually, held, metrics, settled, write_table
from support.relay import publications, tag_of
from support.web import body_of, get

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("commit", release.COMMITS)
def test_a_mixed_group_reaches_the_same_equilibrium_under_either_operator(lab, commit):
    game = random_game(11, (4, 4), (300, 300), (40, 40), costs=(0, 1, 10), turns="hybrid")
    relay, scenario = lab.relay(lab.broker("mosquitto")), lab.scenario("")
    url, old = relay.url, release.environment(commit)
    for name, env in zip(game.rates, (None, old, None, old), strict=True):
        lab.node(name, scenario, url, "--capacity", 40, env=env)
    settled(url, game.rates)
    table = write_table(lab.folder / "demand.csv", game.rates)
    cli("inject", table, "--broker", url)
    result = settled(url, game.rates)
    assert held(result) == game.tsls()[1]

    cli("inject", table, "--broker", url, env=old)
    status = json.loads(cli("status", "--broker", url, "--wait", 60, "--json", "-", env=old).stdout)
    assert held(status) == held(result) and status["equilibrium"]
    assert status.keys() <= result.keys()
    assert status["nodes"]["n0"].keys() <= result["nodes"]["n0"].keys()
    assert [node["dropped"] for node in status["nodes"].values()] == [0] * 4

    # Whatever today's nodes sent, to each other too, is a message that the release understands.
    reader, tags = release.module("_wire.endpoint", commit).Endpoint("default", "any", 1), set()
    for sent, _ in relay.streams:
        for topic, payload in publications(bytes(sent)):
            reader.decode(topic, payload)
            tags.add(tag_of(payload))
    assert reader.traffic.dropped == 0 and tags >= {1, 4, 5, 6, 7, 8, 20, 21, 22, 23, 24}


def test_a_mixed_group_shares_objects_and_invalidations_both_ways(edge):
    old, new = edge.node("a", env=release.environment()), edge.node("b")
    settled(edge.broker.url, "ab")
    for holder, asker in ((old, new), (new, old)):
        target = f"/from/{holder.port}"
        get(holder, target)
        edge.told(holder, asker)
        reply = get(asker, target)
        assert (reply.source, reply.body, edge.origin.count(target)) == ("peer", body_of(target), 1)
        edge.origin.routes[target] = lambda request: request.reply(b"new")
        get(asker, target, "PUT", b"new")
        eventually(lambda holder=holder, target=target: get(holder, target).body == b"new")
    assert "regret" in metrics(old) and metrics(old).keys() <= metrics(new).keys()
    assert [urllib.request.urlopen(f"{n.monitor}/health").read() for n in (old, new)] == [
        b"ok\n"
    ] * 2


def test_a_released_member_is_named_by_a_purge_and_nobody_takes_those_targets_from_it(edge):
    old, new = edge.node("a", env=release.environment()), edge.node("b")
    settled(edge.broker.url, "ab")
    for target in ("/news/1", "/exact", "/other"):
        get(old, target)
        edge.route(target, b"new")
    for purged in (["/news", "--prefix"], ["/exact"]):
        refusal = cli("purge", *purged, "--broker", edge.broker.url, check=3).stderr
        assert "a (an older release); b did" in refusal
    eventually(lambda: get(old, "/exact").body == b"new")
    new.stop()
    new = edge.node("b")
    edge.told(old, new)
    assert [get(new, target).body for target in ("/news/1", "/other")] == [
        b"new",
        body_of("/other"),
    ]
    get(new, edge.route("/found", status=302))  # It could not take this from a peer.
    edge.told(new, old)
    assert get(old, "/found").status == 302
    assert metrics(old)["peer_failures_total"] == metrics(old)["messages_dropped_total"] == 0
