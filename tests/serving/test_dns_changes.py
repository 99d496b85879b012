"""A busy node follows its origin's DNS record. The resolver and the clocks are the test's."""

import asyncio
import socket
import time

import aiohttp
import pytest
from aiohttp import web
from multidict import CIMultiDict

from equicache._serving.http.hops import Via
from equicache._serving.http.origin import Origin
from equicache._serving.routing.upstream import Upstream
from equicache._serving.upstream import dns
from equicache._serving.upstream.transport import ORIGIN_CONNECT_S, Certificates, Transport


class World:
    """Two servers, `old` and `new`, and a record for origin.test that leads to one of them."""

    def __init__(self):
        self.now, self.record, self.ports = time.monotonic(), "old", {}
        self.resolver_answers, self.body_goes_on = asyncio.Event(), asyncio.Event()
        self.resolver_answers.set()
        self.connections = set()
        self.upstream = Upstream(name="origin", origin=Origin.parse("http://origin.test", None))
        self.transport = Transport(Certificates([]), None, Via())

    async def start(self, name):
        async def handle(request):
            self.connections.add(request.protocol)
            response = web.StreamResponse()
            await response.prepare(request)
            await response.write(name.encode())
            if request.path == "/slow":
                await self.body_goes_on.wait()
                await response.write(b" to the end")
            return response

        runner = web.ServerRunner(web.Server(handle), shutdown_timeout=0.1)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        self.ports[name] = runner.addresses[0][1]
        return runner

    async def getaddrinfo(self, host, port, **_):
        assert host == "origin.test"
        await self.resolver_answers.wait()
        if self.record not in self.ports:
            raise socket.gaierror(self.record, "no answer")
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", ("127.0.0.1", self.ports[self.record]))]

    async def send(self, target):
        place = self.upstream.origin, target
        return await self.transport.send(self.upstream, place, "GET", CIMultiDict())

    async def ask(self, seconds, every=1):
        """Return who answered each request of that time."""
        answers = []
        for _ in range(seconds // every):
            self.now += every
            answers.append(await (await self.send("/")).text())
        return answers


@pytest.fixture
async def world(monkeypatch):
    world = World()
    monkeypatch.setattr(asyncio.get_running_loop(), "getaddrinfo", world.getaddrinfo)
    for module in (aiohttp.connector, dns):
        monkeypatch.setattr(module, "monotonic", lambda: world.now)
    runners = [await world.start(name) for name in ("old", "new")]
    yield world
    await world.transport.close()
    for runner in runners:
        await runner.cleanup()


def test_the_intervals_add_up_to_what_the_manual_promises():
    lookup = 2 * dns.DNS_CACHE_S + dns.LOOKUP_WAIT_S
    assert lookup + ORIGIN_CONNECT_S + dns.MAX_CONNECTION_AGE_S + dns.IDLE_S <= 90


@pytest.mark.parametrize("every", [1, 13])
async def test_a_connection_that_is_never_idle_follows_the_record(world, every):
    assert await world.ask(1) == ["old"]
    world.record = "new"
    await world.ask(90 - every, every)
    assert set(await world.ask(90, every)) == {"new"}
    assert len(world.connections) <= 5  # They are still reused.


async def test_a_body_under_way_outlives_its_connections_age(world):
    slow = await world.send("/slow")
    world.record = "new"
    assert (await world.ask(200))[-1] == "new"
    world.body_goes_on.set()
    assert await slow.text() == "old to the end"
    assert await world.ask(3) == ["new"] * 3


async def test_an_outage_of_the_resolver_is_not_one_of_the_origin(world):
    await world.ask(1)
    world.record = socket.EAI_AGAIN
    assert set(await world.ask(200)) == {"old"}
    world.record = "new"
    assert (await world.ask(90))[-1] == "new"


async def test_a_slow_resolver_holds_nothing_up_and_its_late_answer_counts(world, monkeypatch):
    monkeypatch.setattr(dns, "LOOKUP_WAIT_S", 0)
    await world.ask(1)
    world.resolver_answers.clear()
    world.record = "new"
    assert set(await world.ask(100)) == {"old"}
    world.resolver_answers.set()
    await asyncio.sleep(0)
    world.resolver_answers.clear()
    assert (await world.ask(90))[-1] == "new"


async def test_a_name_that_is_gone_is_no_longer_reached(world):
    await world.ask(1)
    world.record = socket.EAI_NONAME
    with pytest.raises(aiohttp.ClientConnectorDNSError):
        await world.ask(90)
