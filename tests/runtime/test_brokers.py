"""Users bring their own broker. Where it will not carry a group, the message says why."""

import os
import signal

import pytest

from support import CASES, EXAMPLES
from support.games import random_game
from support.processes import cli, cli_json, eventually, held, settled, write_table

GAME = random_game(11, (3, 3), (300, 300), (40, 40), costs=(0, 1, 10), turns="hybrid")


@pytest.mark.slow
def test_a_group_outlives_one_member_of_a_nats_cluster(lab):
    servers, scenario = lab.nats(members=3), lab.scenario("")
    # One address for all, as a load balancer gives it: each node's relay moves on to a survivor.
    relays = [lab.relay(server) for server in servers]
    for name, relay in zip(GAME.rates, relays, strict=True):
        lab.node(name, scenario, relay.url, "--capacity", 40)
    url, table = servers[1].url, write_table(lab.folder / "demand.csv", GAME.rates)
    settled(url, GAME.rates)
    cli("inject", table, "--broker", url)
    first = settled(url, GAME.rates)
    assert held(first) == GAME.tsls()[1]

    servers[0].stop(signal.SIGKILL)
    GAME.assert_equilibrium(held(settled(url, ["n1", "n2"])))
    relays[0].upstream = servers[2].port
    settled(url, GAME.rates)
    cli("inject", table, "--broker", url)
    last = settled(url, GAME.rates)
    GAME.assert_equilibrium(held(last))
    for name, node in last["nodes"].items():
        assert node["cost_alone"] == pytest.approx(2 * first["nodes"][name]["cost_alone"])


def test_a_name_that_nats_cannot_carry_is_named_as_the_cause(lab):
    [server], scenario = lab.nats(), lab.scenario("")
    for name, cause in (("www.north.edu", "a dot"), ("North Campus", "a space")):
        node = lab.node(name, scenario, server.url, "--capacity", 1)
        eventually(lambda n=node, text=f"the name {name!r} contains {cause}": text in n.log)
        table = write_table(lab.folder / "demand.csv", {name: {"x": 1}, "south": {"x": 1}})
        done = cli("run", table, "--capacity", 1, "--broker", server.url, check=3)
        assert f"the name {name!r} contains {cause}" in done.stderr
    error = cli("status", "--broker", server.url, "--group", "a.b", check=3).stderr
    assert "refuses a subscription" in error and "the name 'a.b' contains a dot" in error


def test_a_name_is_suspected_when_only_the_nodes_own_messages_vanish(lab):
    """RabbitMQ turns a dot into a further level, so such a node hears everyone but itself."""
    broker, scenario = lab.broker("mosquitto"), lab.scenario("")
    relay = lab.relay(broker)
    relay.mute = range(25)
    lab.node("south", scenario, broker.url, "--capacity", 1)
    node = lab.node("north.edu", scenario, relay.url, "--capacity", 1)
    eventually(lambda: "our heartbeats; the name 'north.edu' contains a dot" in node.log)


def test_such_names_still_work_where_the_broker_carries_them(lab, broker):
    table = write_table(lab.folder / "demand.csv", {"www.north.edu": {"x": 1}, "N C": {"x": 1}})
    assert cli_json("run", table, "--capacity", 1, "--broker", broker.url)["equilibrium"]


def test_the_keepalive_can_be_set_and_is_named_when_refused(lab):
    url = lab.relay(lab.broker("mosquitto"), max_keepalive=30).url
    given = ["run", CASES / "two-nodes.toml", "--broker", url]
    assert "set EQUICACHE_KEEPALIVE" in cli(*given, check=3).stderr
    assert cli_json(*given, env=os.environ | {"EQUICACHE_KEEPALIVE": "30"})["equilibrium"]
    for bad in ("0", "soon", "65536"):
        done = cli(*given, env=os.environ | {"EQUICACHE_KEEPALIVE": bad}, check=2)
        assert "EQUICACHE_KEEPALIVE must be from 1 to 65535" in done.stderr


LIMITS = pytest.mark.parametrize("limit", ["max_packet_size 3000", "message_size_limit 3000"])


@LIMITS
@pytest.mark.slow
def test_a_size_limit_is_named_by_inject_and_by_a_node_which_then_keeps_within_it(lab, limit):
    url = lab.broker("mosquitto", f"allow_anonymous true\n{limit}").url
    scenario = lab.scenario(
        "demand = { zipf = 1, objects = 9000 }\nnodes = [{ name = 'n', count = 2, capacity = 4000 }]"
    )
    nodes = [lab.node(name, scenario, url) for name in ("n-1", "n-2")]
    advice = "Set EQUICACHE_MAX_PAYLOAD=2048"
    eventually(lambda: all(advice in node.log for node in nodes))
    assert settled(url, ["n-1", "n-2"])["equilibrium"]
    given = ["inject", EXAMPLES / "access.log.gz", "--broker", url]
    assert advice in cli(*given, check=3).stderr
    cli(*given, env=os.environ | {"EQUICACHE_MAX_PAYLOAD": "2048"})


def test_a_size_limit_is_named_by_run(lab):
    url = lab.broker("mosquitto", "allow_anonymous true\nmax_packet_size 3000").url
    generated = lab.scenario(
        "demand = { zipf = 1, objects = 9000 }\nnodes = [{ name = 'n', count = 2, capacity = 4000 }]"
    )
    for given in ([generated], [EXAMPLES / "access.log.gz", "--nodes", 2, "--capacity", 5]):
        error = cli("run", *given, "--broker", url, check=3).stderr
        assert "size limit" in error and "EQUICACHE_MAX_PAYLOAD=2048" in error


def test_a_ca_file_without_tls_gets_a_warning(lab):
    given = ["run", CASES / "two-nodes.toml", "--broker", lab.broker("mosquitto").url]
    assert "is plain text" in cli(*given, "--ca-file", "ca.crt").stderr
    assert "plain text" not in cli(*given).stderr


def test_each_outage_is_logged_once(lab):
    broker = lab.broker("mosquitto")
    node = lab.node("a", lab.scenario(""), broker.url, "--capacity", 1)
    for outages in (1, 2, 3):
        eventually(lambda n=outages: node.log.count("connected to") == n)
        broker.stop()
        eventually(lambda n=outages: node.log.count("cannot connect") == n)
        assert node.log.count("lost the broker") == outages
        broker.start()
