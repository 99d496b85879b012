"""Long-lived nodes as real processes, on an untuned Mosquitto and on the embedded broker."""

import asyncio
import random
import signal
import urllib.request

import aiomqtt
import msgpack
import pytest

from support import CASES, EXAMPLES
from support.games import random_game
from support.processes import (
    COMMAND,
    cli,
    cli_json,
    eventually,
    held,
    metrics,
    settled,
    write_table,
)

GAME = random_game(11, (3, 3), (300, 300), (40, 40), costs=(0, 1, 10), turns="hybrid")
NAMES = list(GAME.rates)
RULES = "".join(f'[[nodes]]\nname = "{name}"\ncapacity = 40\n' for name in NAMES)


def start(lab, urls, rules=RULES):
    scenario = lab.scenario(rules)
    return {
        n: lab.node(n, scenario, url, "--state", lab.folder / n)
        for n, url in zip(NAMES, urls, strict=True)
    }


def assert_recovered(url, names, injections=1, game=GAME):
    """The members are in equilibrium, and each has all its acknowledged demand, once."""
    result = settled(url, names)
    game.assert_equilibrium(held(result))
    for name, node in result["nodes"].items():
        assert node["cost_alone"] == pytest.approx(injections * game.least_cost(name, set()))
    return result


@pytest.mark.slow
def test_a_group_survives_each_fault(lab, broker):
    relay = lab.relay(broker)
    nodes = start(lab, [relay.url, broker.url, broker.url])
    table, before = write_table(lab.folder / "demand.csv", GAME.rates), settled(broker.url, NAMES)
    cli("inject", table, "--broker", broker.url)
    first = assert_recovered(broker.url, NAMES)
    assert first["epoch"] == before["epoch"] + 1
    assert held(first) == held(cli_json("run", table, "--capacity", 40, "--simulate"))

    nodes["n1"].stop(signal.SIGKILL)
    assert_recovered(broker.url, ["n0", "n2"])
    nodes["n1"].start()
    assert_recovered(broker.url, NAMES)

    nodes["n2"].send(signal.SIGSTOP)
    assert_recovered(broker.url, ["n0", "n1"])
    nodes["n2"].send(signal.SIGCONT)
    assert_recovered(broker.url, NAMES)

    broker.stop(signal.SIGKILL)
    broker.start()
    assert_recovered(broker.url, NAMES)

    relay.cut = True
    assert_recovered(broker.url, ["n1", "n2"])
    relay.cut = False
    assert_recovered(broker.url, NAMES)

    cli("inject", table, "--broker", broker.url)
    assert nodes["n0"].stop(signal.SIGTERM) == 0
    assert_recovered(broker.url, ["n1", "n2"], injections=2)
    assert "n0 left" in nodes["n1"].log


@pytest.mark.slow
async def test_a_node_killed_in_any_phase_loses_nothing(lab, broker):
    """One swap a turn makes the epoch long enough for the kill to land inside it."""
    games = [random_game(s, (3, 3), (500, 500), (100, 100), costs=(0, 1, 10)) for s in range(3)]
    nodes = start(lab, [broker.url] * 3, "tsls.k = 1\n" + RULES.replace("40", "100"))
    settled(broker.url, NAMES)
    phases = {"the epoch is announced": 4, "it has opened": 5, "it asks on its own turn": 7}
    for number, (game, tag) in enumerate(zip(games, phases.values(), strict=True)):
        game.rates = {
            n: {f"{o}-{number}": r for o, r in own.items()} for n, own in game.rates.items()
        }
        table = write_table(lab.folder / "demand.csv", game.rates)
        async with aiomqtt.Client("127.0.0.1", broker.port) as spy, asyncio.timeout(60):
            await spy.subscribe("equicache/default/#")
            injection = asyncio.create_task(
                asyncio.to_thread(cli, "inject", table, "--replace", "--broker", broker.url)
            )
            async for message in spy.messages:
                if msgpack.unpackb(msgpack.unpackb(message.payload)[3])[0] == tag:
                    victim = message.topic.value.rpartition("/")[2]
                    nodes[victim].stop(signal.SIGKILL)
                    break
            await injection
        assert_recovered(broker.url, set(NAMES) - {victim}, game=game)
        nodes[victim].start()
        assert_recovered(broker.url, NAMES, game=game)


async def test_junk_on_every_topic_is_counted_and_stops_nobody(lab, broker):
    nodes, rng = start(lab, [broker.url] * 3), random.Random(0)
    settled(broker.url, NAMES)
    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        for tail in ("all/n1", "all/ghost", "to/n0/n2", "control", "demand/n0", "report/n0"):
            for payload in (
                b"",
                b"{}",
                rng.randbytes(40),
                bytes(2**21),
                msgpack.packb([1, 1, 1, b""]),
            ):
                await client.publish(f"equicache/default/{tail}", payload, qos=1)
    eventually(lambda: metrics(nodes["n0"]).get("messages_dropped_total") == 25)
    cli("inject", write_table(lab.folder / "demand.csv", GAME.rates), "--broker", broker.url)
    assert assert_recovered(broker.url, NAMES)["nodes"]["n0"]["dropped"] == 25


def test_an_operators_day(lab):
    broker = lab.broker("embedded")
    url, scenario = broker.url, lab.scenario(RULES)
    assert "no node of this group is live" in cli("status", "--broker", url, check=3).stderr
    broker.stop()
    nodes = start(lab, [url] * 3)
    eventually(lambda: all("cannot connect" in node.log for node in nodes.values()))
    with pytest.raises(OSError, match="503"):
        urllib.request.urlopen(nodes["n0"].monitor + "/health")
    broker.start()
    before = settled(url, NAMES)
    assert urllib.request.urlopen(nodes["n0"].monitor + "/health").status == 200

    absent = write_table(lab.folder / "absent.csv", {"n0": {"x": 1}, "n7": {"x": 1}})
    assert "not live: n7" in cli("inject", absent, "--broker", url, check=3).stderr
    twin = cli("node", "n0", "--scenario", scenario, "--broker", url, check=2)
    assert "another node named 'n0'" in twin.stderr
    other = lab.scenario("costs.origin = 11", "other.toml")
    assert "--capacity" in cli("node", "n3", "--scenario", other, "--broker", url, check=2).stderr
    odd = cli("node", "n3", "--scenario", other, "--broker", url, "--capacity", 5, check=2)
    assert "other group rules (costs)" in odd.stderr
    after = settled(url, NAMES)
    assert (after["epoch"], held(after)) == (before["epoch"], held(before))

    watch = lab.spawn(*COMMAND, "status", "--broker", url, "--watch")
    lab.node("n3", scenario, url, "--capacity", 2)
    settled(url, [*NAMES, "n3"])
    cli("inject", "-", "--node", "n3", "--broker", url, input="a\nb\na\nc\nb\na\n")
    assert held(settled(url, [*NAMES, "n3"]))["n3"] == {"a", "b"}
    eventually(lambda: "n3" in watch.log)


def test_state_is_locked_and_a_damaged_file_is_reported_and_kept(lab):
    url, scenario = lab.broker("embedded").url, lab.scenario(RULES)
    given = ["--scenario", scenario, "--broker", url, "--state", lab.folder / "state"]
    node = lab.node("n0", scenario, url, *given[-2:])
    settled(url, ["n0"])
    cli("inject", "-", "--broker", url, input="a\nb\n")
    settled(url, ["n0"])
    assert "another node is using" in cli("node", "n1", *given, check=2).stderr
    node.stop()
    assert "the state of node 'n0'" in cli("node", "n1", *given, check=2).stderr
    for name in ("demand.state", "placement.state"):
        file = lab.folder / "state" / name
        intact = file.read_bytes()
        for content, cause in (
            (intact[:-1], "damaged"),
            (b"", "damaged"),
            (intact.replace(b" 1 ", b" 2 ", 1), "version 2"),
        ):
            file.write_bytes(content)
            error = cli("node", "n0", *given, check=2).stderr
            assert name in error and cause in error and file.read_bytes() == content
        file.write_bytes(intact)


@pytest.mark.slow
def test_three_kinds_of_group_share_one_broker(lab):
    url = lab.broker("mosquitto").url
    groups = {
        "default": (CASES / "two-nodes.toml", ["v1", "v2"]),
        "graph": (EXAMPLES / "graph.toml", [f"node-{n}" for n in (1, 2, 3)]),
        "psephos": (EXAMPLES / "compose-psephos.toml", [f"node-{n}" for n in (1, 2, 3, 4)]),
    }
    nodes = {
        (g, n): lab.node(n, scenario, url) for g, (scenario, names) in groups.items() for n in names
    }
    for group, (scenario, names) in groups.items():
        settled(url, names, "--group", group)
        cli(
            "status",
            "--broker",
            url,
            "--group",
            group,
            "--wait",
            60,
            "--json",
            lab.folder / "status.json",
        )
        cli("verify", scenario, lab.folder / "status.json")
    nodes["psephos", "node-2"].stop()  # Contacts with it are skipped from now on.
    rest = settled(url, ["node-1", "node-3", "node-4"], "--group", "psephos")
    assert rest["delay_observed"] > 0 and sum(
        rest["replication"]["node"].values()
    ) == pytest.approx(3)
