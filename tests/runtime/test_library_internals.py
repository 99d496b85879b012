"""What we rely on in other libraries beyond their public interfaces."""

import asyncio
import tomllib

import aiomqtt
import numpy as np
import pytest
from amqtt.broker import Broker as AmqttBroker
from pybloom_live import BloomFilter

from equicache._model.rules import SummaryRules
from equicache._runtime.address import Broker
from equicache._runtime.connection import BrokerError, connect
from equicache._wire import summaries
from support import ROOT
from support.processes import PATIENCE_S


@pytest.mark.parametrize("name", ["aiohttp", "aiomqtt", "amqtt", "paho-mqtt", "pybloom-live"])
def test_no_untried_minor_version_is_allowed(name):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    required = project["dependencies"] + project["optional-dependencies"]["pybloom"]
    pins = dict(
        line.split("==")[:2]
        for line in (ROOT / "requirements-dev.lock").read_text().splitlines()
        if "==" in line
    )
    major, minor = pins[name].split(".")[:2]
    [requirement] = [text for text in required if text.startswith(f"{name}>=")]
    assert requirement.endswith(f",<{major}.{int(minor) + 1}")


async def test_the_private_parts_are_there():
    """Setting or overriding one that is gone would do nothing, and raise no error."""
    client = aiomqtt.Client("127.0.0.1")
    for owner, names in [
        (client, "_connected _disconnected _pending_subscribes"),
        (client._client, "_handle_pingresp _in_packet _ping_t _send_pingreq _sock_close"),
        (AmqttBroker, "_authenticate _broadcast_message _get_handler _matches _topic_filtering"),
    ]:
        assert [name for name in names.split() if not hasattr(owner, name)] == []


async def test_amqtt_asks_us_whether_a_will_is_allowed(lab):
    """Only our `_authenticate` refuses such a connection."""
    keys = lab.folder / "keys"
    port = lab.broker("embedded", arguments=["--credentials", keys, "--member", "a"]).port
    broker = Broker(
        "127.0.0.1", port, username="a", password=(keys / "a.password").read_text().strip()
    )
    filters = ["equicache/g/demand/a"]
    async with connect(broker, filters, PATIENCE_S, ("equicache/g/all/a", b"x")):
        pass
    with pytest.raises(BrokerError, match="Not authorized"):
        async with connect(broker, filters, PATIENCE_S, ("equicache/g/all/b", b"x")):
            pass


async def test_paho_sends_its_keepalive_through_us_and_hands_us_the_reply(lab):
    broker = Broker("127.0.0.1", lab.broker("embedded").port, keepalive=1)
    async with connect(broker, ["x"], PATIENCE_S) as connection, asyncio.timeout(PATIENCE_S):
        sent, answered, send = asyncio.Event(), asyncio.Event(), connection._send_ping
        connection._send_ping = lambda: (sent.set(), send())[1]
        await sent.wait()
        connection.ping(answered.set)
        await answered.wait()


@pytest.mark.parametrize("rate", [0.3, 0.01, 1e-6, 1e-9])
def test_a_pybloom_filter_has_the_bytes_of_earlier_releases(monkeypatch, rate):
    def as_released(data, probes):
        bloom = BloomFilter(capacity=1)
        bloom._setup(0.5, probes, 8 * len(data) // probes, capacity=2**63, count=0)
        bloom.bitarray.clear()
        bloom.bitarray.frombytes(data)
        return bloom

    def made():
        batches = [np.arange(count, dtype=np.uint64) for count in range(1, 40)]
        found = [summaries.summarise(keys, SummaryRules("pybloom", rate), 7) for keys in batches]
        return [(summary, summaries.contains(summary, batches[-1]).tolist()) for summary in found]

    today = made()
    monkeypatch.setattr(summaries, "_pybloom", as_released)
    assert today == made()
