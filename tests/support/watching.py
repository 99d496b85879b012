"""A watcher on the simulated network, scripted messages for one, and `watch` as a process."""

import random
import re
import socket
import urllib.request
from html import unescape

import numpy as np

from equicache._model.rules import SummaryRules
from equicache._protocols.machine import Tick
from equicache._runtime.network import Faults, Host
from equicache._watch.page.document import render
from equicache._watch.state.watcher import Watcher
from equicache._wire import messages as m
from equicache._wire.endpoint import Endpoint, Send
from equicache._wire.summaries import listed, summarise
from support.processes import COMMAND, eventually, free_port
from support.relay import tag_of

BALLOT = 77


def text_of(html):
    body = html.partition("<body")[2].partition(">")[2]
    return " ".join(unescape(re.sub(r"<p [^>]* hidden>.*?</p>|<[^>]*>", " ", body)).split())


def page_text(watcher, outage=None):
    return text_of(render(watcher, outage))


class Eavesdropper:
    """Gives a watcher all that reaches the broker of a LiveGroup, with faults of its own."""

    def __init__(self, group, seed=0, faults=None):
        self.watcher, self.events, self.sent = Watcher("default", 2**50), [], []
        self.looking, self.after_message = False, lambda: None
        self._network, self.faults = group.network, faults or Faults()
        self._random, self.deadline = random.Random(seed), group.network.now + 1
        self._host = self._network.add(Host(self.watcher.tap, self))
        publish = self._network.publish

        def overheard(host, recipient, topic, payload):
            if host.linked and tag_of(payload) not in group.mute.get(host.endpoint.name, ()):
                self._overhear(topic, payload)
            publish(host, recipient, topic, payload)

        self._network.publish = overheard
        # The network also hands it the Reports, as to any operator. It has them already.
        self._host.endpoint = Endpoint("default", "", 2**50)

    def step(self, event, now):
        if isinstance(event, Tick):
            self.deadline = now + 1
            self.events += self.watcher.tick(now)
            if self.looking:
                self.watcher.look()
        queries = self.watcher.queries()
        self.sent += queries
        return queries

    def said(self, node=None):
        return [e.text for e in self.events if node in (None, e.node)]

    def _overhear(self, topic, payload):
        def arrive():
            self.events += self.watcher.receive(topic, payload, self._network.now)
            self.after_message()

        chance, faults = self._random.random, self.faults
        for _ in range((chance() >= faults.loss) + (chance() < faults.duplication)):
            self._network._at(self._network.now + faults.jitter * chance(), [self._host], arrive)


def keys(count, first=1):
    return np.arange(first, first + count, dtype=np.uint64)


def bloom(count):
    return summarise(keys(count), SummaryRules(), 1)


NOTHING = listed(keys(0))


def beat(sequence, *, joined=True, ballot=0, committed=0, rules=1, **activity):
    fields = {"playing": False, "steps": 0, "wait": None, "computing": 0, "accuses": {}} | activity
    return m.Beat(
        sequence, joined, {"seed": rules}, 0, False, ballot, committed, m.Activity(**fields)
    )


def epoch(names, ballot=BALLOT, number=1):
    return m.Epoch(ballot, 1, number, tuple(m.Seat(name, 1, 0) for name in names))


def opening(capacity, rate, *, classic=True, ballot=BALLOT):
    return m.Opening(ballot, capacity, rate, classic, None, bloom(capacity))


def turn(index, moved=0, *, more=False):
    move = m.Move(bloom(moved), bloom(moved), NOTHING) if moved else None
    return m.Turn(BALLOT, index, index, more, False, move)


def payloads(sender, body, to=None, incarnation=1, max_payload=60_000):
    topic, pieces = Endpoint("default", sender, incarnation, max_payload).encode(Send(to, body))
    return [(topic, piece) for piece in pieces]


def tell(watcher, sender, body, to=None, **options):
    """Return the events of one message."""
    pieces = payloads(sender, body, to, **options)
    return [event for piece in pieces for event in watcher.receive(*piece, 0.0)]


def busy_group(first, count):
    """Yield payloads of all kinds that a watcher keeps something of, each from a new sender."""
    placement, piece = bloom(50), bytes(200)
    for number in range(first, first + count):
        name = f"node-{number}"
        bodies = [
            beat(1, ballot=number, accuses={"other": (1, "turn")}),
            epoch([name], ballot=number // 1000),
            m.Opening(number // 1000, 50, 1.0, True, None, placement),
            m.Turn(number // 1000, number, 0, False, False, m.Move(placement, placement, NOTHING)),
            m.Vote(number // 1000, m.PACT_INDEX, True),
            m.SummaryDelta(number, listed(keys(3)), NOTHING, 0),
            m.Part(number, 0, 2, piece),
        ]
        yield from payloads(name, bodies[number % len(bodies)], incarnation=2**40 + number)


def publish(port, messages):
    """Publish (topic, payload) pairs on a broker without accounts, and wait until it has them."""

    def packet(kind, data):
        size, length = len(data), b""
        while size >= 128:
            size, length = size // 128, length + bytes([size % 128 + 128])
        return bytes([kind]) + length + bytes([size]) + data

    def string(text):
        return len(text.encode()).to_bytes(2) + text.encode()

    with socket.create_connection(("127.0.0.1", port), 60) as link, link.makefile("rb") as replies:
        link.sendall(packet(0x10, string("MQTT") + b"\x04\x02\x00\x3c" + string("publisher")))
        assert replies.read(4) == b"\x20\x02\x00\x00"
        link.sendall(b"".join(packet(0x30, string(topic) + data) for topic, data in messages))
        link.sendall(b"\xc0\x00")
        assert replies.read(2) == b"\xd0\x00"
        link.sendall(b"\xe0\x00")


def watch(lab, url, *arguments, page=False, **options):
    """Start `watch`, and return once it listens. Its log has both of its streams."""
    port = free_port()
    listen = ["--listen", f"127.0.0.1:{port}"] if page else []
    process = lab.spawn(*COMMAND, "watch", "--broker", url, *listen, *arguments, **options)
    process.port, process.url = port, f"http://127.0.0.1:{port}/"
    prints(process, "listening to the group")
    return process


def prints(process, text, times=1):
    eventually(lambda: process.log.count(text) >= times, f"the line {text!r}")


def fetch(url, method="GET"):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, method=method), timeout=60) as reply:
        return reply.read().decode()
