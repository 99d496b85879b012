"""Serving nodes on the simulated network, with a store in memory and fetches that take no time."""

import itertools
from collections import Counter
from math import inf

from equicache._cache.peers.peer import pick_holder
from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER
from equicache._cache.policy.snapshot import Holdings
from equicache._model.arrays import fingerprint
from equicache._model.rules import Entry, Rules
from equicache._protocols.group.purge import deliver_purge, order_for
from equicache._protocols.machine import Evict, Prefetch
from support.simulated import LiveGroup


class Shell:
    """What `_serving` is to a real node. An object's content is its version at the origin."""

    def __init__(self, caches, host, before=None):
        """`before` is the shell of an earlier incarnation, whose disk this takes over."""
        self._caches, self.host, self.node = caches, host, host.machine
        self.policy, self.directory = self.node.policy, self.node.directory
        self.versions = {}  # the stored objects, by name
        self.refuses = False  # whether it denies its peers what it lists
        self.paid = 0  # counted here, outside the node
        self.journal = []  # the saved runs of invalidations
        self.soft_purged = set()  # stored, but not to be used before they are fetched again
        if before is not None:
            self.versions = before.versions
            self.journal = before.journal
            self.soft_purged = before.soft_purged
            self.directory.invalidations.restore(0, self.journal)
            names, ones = list(self.versions), [1] * len(self.versions)
            keys = [*map(fingerprint, names)]
            self.policy.restore(
                Holdings(names, keys, ones, [inf] * len(names)), before.policy.snapshot()
            )
            self.directory.offer_only(
                [fingerprint(n) for n in names if n not in self.soft_purged], []
            )
        others = host.perform
        host.perform = lambda a: self._perform(a) if isinstance(a, Evict | Prefetch) else others(a)

    @property
    def _now(self):
        return self._caches.group.network.now

    def get(self, name):
        """Return the version, and where it came from."""
        version = None if name in self.soft_purged else self.versions.get(name)
        source = LOCAL
        if version is None:
            version, source = self._fetch(name, prefetch=False)
        self.policy.ledger.charge(self.policy.note_request(fingerprint(name), 1, source))
        if source != LOCAL:
            self._keep(name, version, source)
        return version, source

    def put(self, *names):
        self._caches.origin.update(names)
        self._caches.group.network.perform(
            self.host, self.node.invalidate([*map(fingerprint, names)], self._now)
        )

    def _fetch(self, name, prefetch):
        if holders := self.directory.holders(fingerprint(name), name, self._now):
            chosen = pick_holder(holders, fingerprint(name))
            other, peer = self._caches[chosen], self.directory.peers[chosen]
            if not (other.host.up and other.host.linked and self.host.linked):
                peer.trust.failed(self._now)
            elif other.refuses or name not in other.versions or name in other.soft_purged:
                peer.denied(fingerprint(name), self._now)
            else:
                peer.trust.served()
                if not prefetch:
                    other.policy.served_peer(fingerprint(name))
                self.paid += 1
                return other.versions[name], PEER
        self.paid += 10
        return self._caches.origin.setdefault(name, 0), ORIGIN

    def _keep(self, name, version, source):
        victims = self.policy.victims(fingerprint(name), 1, from_peer=source == PEER)
        if victims is not None:
            for victim in victims:
                self._drop(self.policy.names[victim])
            self.policy.add(fingerprint(name), name, 1, from_peer=source == PEER)
            self.versions[name] = version
            self.soft_purged.discard(name)
            self.directory.offer(fingerprint(name), self._now, fresh=True)
            self._caches.group.network.perform(self.host, [])
        assert len(self.versions) <= self.policy.entry.capacity

    def _drop(self, name):
        del self.versions[name]
        self.policy.remove(fingerprint(name))
        self.directory.offer(fingerprint(name), self._now, fresh=False)

    def _perform(self, action):
        if isinstance(action, Evict):
            for name in [n for n in self.versions if fingerprint(n) in action.keys]:
                self._drop(name)
            if action.gap:
                for name in self.versions:
                    self.soft_purged.add(name)
                    self.directory.offer(fingerprint(name), self._now, fresh=False)
            self.journal += action.runs
        elif action.label not in self.versions and self.policy.wants(fingerprint(action.label), 1):
            version, source = self._fetch(action.label, prefetch=True)
            self.policy.ledger.charge(
                self.policy.note_prefetch(fingerprint(action.label), 1, source)
            )
            self._keep(action.label, version, source)


class Caches(dict):
    """A serving group and its origin. It maps each node's name to its shell."""

    def __init__(self, names="abc", capacity=20, seed=0, rules=None, lines=None, **entry):
        self.group, self.origin = LiveGroup(rules or Rules(), seed), Counter()
        self.wait, self._capacity, self._entry = self.group.wait, capacity, entry
        self._streams = itertools.count(10**6)
        for name in names:
            self.start(name, (lines or {}).get(name))
        self.wait(5)

    def start(self, name, line=None, naming=None):
        entry = Entry(name, name, self._capacity, **self._entry)
        self[name] = Shell(
            self, self.group.start(entry, kind="serving", line=line, naming=naming), self.get(name)
        )

    def kill(self, name):
        self.group.network.crash(self[name].host, will=True)

    def purge(self, *targets, prefix=False):
        """The objects change at the origin, and the operator says so."""
        self.origin.update([t for t in self.origin if t.startswith(targets)] if prefix else targets)
        order = order_for(targets, next(self._streams), prefix=prefix)
        return self.group.finish(self.group.begin(lambda op: deliver_purge(op, order)))
