"""Long-lived nodes on the simulated network."""

import copy
import dataclasses
import os

from equicache._cache.node import CacheNode
from equicache._catalogue import rulebook
from equicache._protocols import machine
from equicache._protocols.group.delivery import deliver
from equicache._protocols.group.member import Member, Memory
from equicache._protocols.group.operator import Operator
from equicache._protocols.group.survey import survey
from equicache._protocols.machine import Note, Refused, SaveDemand, SavePlacement
from equicache._runtime.network import Host, Network
from equicache._wire.endpoint import Endpoint, Send
from equicache._wire.outgoing import SMALL_PAYLOAD
from equicache._wire.topics import OPERATOR
from support import release
from support.relay import tag_of

TAGS = {"Beat": 1, "Epoch": 4, "Opening": 5, "Turn": 6, "Ask": 7, "Answer": 8, "Meet": 10}
ALL_BUT_BEATS = set(range(25)) - {TAGS["Beat"]}
TIMES = int(os.environ.get("SCHEDULES", "1"))


def each_seed(play, first, count):
    for seed in range(first * TIMES, (first + count) * TIMES):
        try:
            play(seed)
        except Exception as error:
            raise AssertionError(f"the schedule with seed {seed} failed") from error


class LegacyMember:
    """A member of the first release, with its events and actions translated."""

    def __init__(self, rules, entry, endpoint, memory):
        member = release.module("_protocols.member").Member
        self._events, self.memory = release.module("_protocols.machine"), memory
        self._translate_demand()
        self._member = member(_LegacyRules(rules), entry, endpoint, memory, live=True, pid=1)

    @property
    def deadline(self):
        return self._member.deadline

    def step(self, event, now):
        if isinstance(event, machine.Receiving):
            return []
        if isinstance(event, machine.Connected):
            event = self._events.Connected()
        self._translate_demand()
        actions = self._member.step(event, now)
        return [getattr(machine, type(action).__name__, Send)(*action) for action in actions]

    def _translate_demand(self):
        kind, demand = release.module("_model.demand").Demand, self.memory.demand
        if not isinstance(demand, kind):
            self.memory.demand = kind(*(getattr(demand, f.name) for f in dataclasses.fields(kind)))


class _LegacyRules:
    """Today's rules, with the `digests` method that the first release expects of them."""

    def __init__(self, rules):
        self._rules = rules

    def __getattr__(self, name):
        return getattr(self._rules, name)

    def digests(self):
        return dict(rulebook(self._rules).digests)


class LiveGroup:
    """A group of long-lived nodes, their disks and an operator, on one simulated network.

    `mute` and `deaf` hold, by node, the tags of the messages that it cannot send or receive.
    """

    def __init__(self, rules, seed=0, faults=None, delay=0.002):
        self.rules, self.network = rules, Network(seed, faults, delay=delay)
        self.hosts, self.disks, self.notes, self.refusals = {}, {}, [], []
        self.mute, self.deaf = {}, {}
        self._count = 0
        publish = self.network.publish

        def unless_mute(host, recipient, topic, payload):
            tags = self.mute.get(host.endpoint.name)
            if not tags or tag_of(payload) not in tags:
                publish(host, recipient, topic, payload)

        self.network.publish = unless_mute

    def start(
        self, entry, rules=None, *, kind="plain", keep=True, line=None, hooks=None, naming=None
    ):
        """Start a node whose `kind` is plain, serving or legacy.

        Without `keep` it gets an empty disk of its own, and is left out of `hosts` and `notes`.
        """
        self._count += 1
        rules = rules or self.rules
        name, incarnation = entry.name, self._count
        disk = self.disks.setdefault(name, Memory()) if keep else Memory()
        endpoint, memory = Endpoint("default", name, incarnation, SMALL_PAYLOAD), copy.copy(disk)
        if kind == "legacy":
            endpoint = release.module("_wire.endpoint").Endpoint("default", name, incarnation)
            node = LegacyMember(rules, entry, endpoint, memory)
        elif kind == "serving":
            node = CacheNode(
                rulebook(rules), entry, endpoint, memory, pid=1, origin="o", key=b"", naming=naming
            )
            node.directory.address = f"{name}:80"
        else:
            book = rulebook(rules)
            node = Member(book, entry, endpoint, memory, live=True, pid=1, hooks=hooks)
        decode = endpoint.decode

        def unless_deaf(topic, payload):
            tags = self.deaf.get(name)
            return None if tags and tag_of(payload) in tags else decode(topic, payload)

        def perform(action):
            if isinstance(action, SaveDemand):
                disk.demand, disk.batches = action
            elif isinstance(action, SavePlacement):
                assert entry.in_bytes or len(action.placement) <= entry.capacity
                disk.epoch, disk.placement, disk.fallback = action
            elif isinstance(action, Refused):
                self.refusals.append((name, action.reason))
                self.network.crash(host, will=True)
            elif isinstance(action, Note) and keep:
                self.notes = [*self.notes[-50:], action.text]

        endpoint.decode = unless_deaf
        host = self.network.add(Host(endpoint, node, perform, line=line))
        if keep:
            self.hosts[name] = host
        return host

    def members(self):
        up = {name: host.machine for name, host in self.hosts.items() if host.up}
        return {name: getattr(node, "member", node) for name, node in up.items()}

    def placements(self):
        return {name: member.memory.placement for name, member in self.members().items()}

    def wait(self, seconds):
        self.network.run(until=self.network.now + seconds)

    def begin(self, script, line=None):
        self._count += 1
        operator = Operator(self._count << 20)
        operator.begin(script(operator))
        endpoint = Endpoint("default", OPERATOR, self._count)
        return self.network.add(Host(endpoint, operator, line=line))

    def finish(self, host):
        if not host.machine.finished:
            self.network.run(done=lambda: host.machine.finished)
        if host.line:
            self.wait(5)  # A real operator also stays until its last message has left.
        host.up = False
        return host.machine.outcome()

    def inject(self, demands, replace=False, line=None, **options):
        self.finish(self.begin(lambda op: deliver(op, demands, replace=replace, **options), line))

    def settle(self, seconds=10):
        """With None, this is a plain `status`."""
        return self.finish(self.begin(lambda operator: survey(operator, seconds)))


def started(game, seed=0, rate=0.3, kinds=None, lines=None, delay=0.002):
    group = LiveGroup(game.rules("bloom", rate), seed, delay=delay)
    for name in game.rates:
        kind, line = (kinds or {}).get(name, "plain"), (lines or {}).get(name)
        group.start(game.entry(name), kind=kind, line=line)
    group.wait(3)
    return group


def demands(game, names=None):
    return {name: game.demand(name) for name in names or game.rates}
