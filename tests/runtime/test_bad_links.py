"""Real nodes behind relays that are slow, thin or selective."""

import json
import urllib.error
import urllib.request

import pytest

from support import release
from support.games import random_game
from support.processes import cli, cli_json, eventually, held, settled, write_table
from support.relay import publications, tag_of
from support.simulated import TAGS

pytestmark = pytest.mark.slow

GAME = random_game(11, (3, 3), (300, 300), (40, 40), costs=(0, 1, 10), turns="hybrid")


def health(node):
    try:
        return urllib.request.urlopen(f"{node.monitor}/health").status, ""
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def test_a_leader_that_never_takes_its_turn_is_named_left_out_and_taken_back(lab):
    broker, scenario = lab.broker("mosquitto"), lab.scenario("")
    relay, url = lab.relay(broker), broker.url
    urls = zip(GAME.rates, (relay.url, url, url), strict=True)
    nodes = {name: lab.node(name, scenario, own, "--capacity", 40) for name, own in urls}
    settled(url, GAME.rates)
    relay.mute = {TAGS["Turn"]}
    cli("inject", write_table(lab.folder / "demand.csv", GAME.rates), "--broker", url)
    stuck = (503, "the epoch is stuck: n0 does not take its turn\n")
    eventually(lambda: health(nodes["n1"]) == stuck)

    result = settled(url, ["n1", "n2"])
    GAME.assert_equilibrium(held(result))
    assert result["left_out"] == {"n0": "does not take its turn"}
    assert "n0 is left out: it does not take its turn" in cli("status", "--broker", url).stdout
    assert [health(node)[0] for node in nodes.values()] == [503, 200, 200]
    relay.mute = ()
    GAME.assert_equilibrium(held(settled(url, GAME.rates)))

    relay.mute = {24}  # Reports
    done = cli("status", "--broker", url, "--json", "-", check=1)
    assert json.loads(done.stdout)["unanswered"] == ["n0"]
    assert "n0 is a member, but did not answer" in done.stderr and "Nash" not in done.stderr


def test_much_demand_and_a_long_report_cross_a_thin_link(lab, broker):
    relay, scenario = lab.relay(broker, delay=0.02, rate=250_000), lab.scenario("")
    nodes = [
        lab.node(name, scenario, url, "--capacity", 30_000)
        for name, url in (("a", broker.url), ("b", relay.url))
    ]
    settled(broker.url, "ab")
    rates = {f"/a/rather/long/path/to/object/{number}": 1 + number for number in range(30_000)}
    cli("inject", write_table(lab.folder / "demand.csv", {"b": rates}), "--broker", broker.url)
    assert held(settled(broker.url, "ab"))["b"] == rates.keys()
    assert not [node.log for node in nodes if "silent" in node.log or "warning" in node.log]
    assert len(relay.streams[0][1]) < 1.2 * 1.3e6  # It was sent once.


def test_a_node_outlasts_the_legacy_operator_which_sends_all_at_once(lab):
    broker = lab.broker("mosquitto")
    relay = lab.relay(broker, rate=200_000)
    node = lab.node("a", lab.scenario(""), relay.url, "--capacity", 1)
    settled(broker.url, "a")
    rates = {f"/a/rather/long/path/to/object/{number}": 1 + number for number in range(30_000)}
    table = write_table(lab.folder / "demand.csv", {"a": rates})
    cli("inject", table, "--broker", broker.url, env=release.environment())
    assert len(relay.streams) == 1 and "warning" not in node.log


def test_far_from_the_broker_a_run_asks_ahead_and_places_the_same(lab):
    relay = lab.relay(lab.broker("mosquitto"), delay=0.02)
    given = ["run", write_table(lab.folder / "demand.csv", GAME.rates), "--capacity", 40]
    assert held(cli_json(*given, "--broker", relay.url)) == GAME.tsls()[1]
    direct = [p for up, _ in relay.streams for topic, p in publications(up) if "/to/" in topic]
    assert any(tag_of(payload) == TAGS["Turn"] and b"exact" in payload for payload in direct)
