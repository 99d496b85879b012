"""equicache in a replay: the serving nodes' own policy, with no delay in announcements."""

from collections.abc import Callable, Sequence

from equicache._cache.peers.peer import pick_holder
from equicache._cache.policy.ledger import LOCAL, ORIGIN, PEER
from equicache._cache.policy.policy import Policy
from equicache._compare.replay import Group, Tally
from equicache._model.arrays import fingerprints
from equicache._model.rules import Costs, Entry
from equicache._model.setup import Requests


class Equicache(Group):
    """A group in which every node runs `Policy`.

    `alone` counts the same requests in the nodes' shadow caches, which have no peers.
    """

    def __init__(self, entries: Sequence[Entry], trace: Requests, costs: Costs) -> None:
        super().__init__(entries, trace)
        self.policies = [Policy(entry, costs, self._held_twice) for entry in entries]
        self.alone = self.new_tallies()
        self._position = {entry.name: node for node, entry in enumerate(entries)}
        self._keys: list[int] = fingerprints(trace.names).tolist()
        self._holders: dict[int, list[str]] = {}  # by fingerprint
        for policy, permanent in zip(self.policies, self.permanent, strict=True):
            for wanted in sorted(permanent):
                bill = policy.note_prefetch(self._keys[wanted], self.sizes[wanted], ORIGIN)
                policy.ledger.charge(bill)
                self._store(policy, wanted, from_peer=False)

    def start_counting(self) -> None:
        super().start_counting()
        self.alone = self.new_tallies()

    def request(self, node: int, wanted: int) -> int:
        policy = self.policies[node]
        name = self.trace.names[wanted]
        size = self.sizes[wanted]
        key = self._keys[wanted]

        self.alone[node].count(LOCAL if key in policy.shadow.expires else ORIGIN, size)

        if name in policy.stored:
            source = LOCAL
        elif not self._holders.get(key):
            source = ORIGIN
        else:
            source = PEER
            peer = self._position[pick_holder(self._holders[key], key)]
            self.policies[peer].served_peer(key)
            self.tallies[peer].served += 1
        policy.ledger.charge(policy.note_request(key, size, source))
        if source != LOCAL:
            self._store(policy, wanted, from_peer=source == PEER)
        return source

    def _store(self, policy: Policy, wanted: int, *, from_peer: bool) -> None:
        name, size, key = self.trace.names[wanted], self.sizes[wanted], self._keys[wanted]
        victims = policy.victims(key, size, from_peer=from_peer)
        if victims is None:
            return
        for victim in victims:
            policy.remove(victim)
            self._holders[victim].remove(policy.entry.name)
        policy.add(key, name, size, from_peer=from_peer)
        self._holders.setdefault(key, []).append(policy.entry.name)
        for listener in self.policies:
            listener.peer_stored(key)

    def _held_twice(self, keys: list[int]) -> list[bool]:
        """Say for each object that the calling node stores whether another node has it too."""
        return [len(self._holders[key]) > 1 for key in keys]


def replay_ours(
    entries: Sequence[Entry],
    trace: Requests,
    costs: Costs,
    warmup: int,
    progress: Callable[[int], None] = lambda _: None,
) -> dict[str, list[Tally]]:
    group = Equicache(entries, trace, costs)
    tallies = group.replay(warmup, progress)
    for tally, alone, policy in zip(tallies, group.alone, group.policies, strict=True):
        tally.stored = sorted(policy.stored)
        # A replay prefetches only the permanent objects, which a node would also fetch alone.
        alone.prefetches = tally.prefetches
        alone.prefetched_bytes = tally.prefetched_bytes
    return {"equicache": tallies, "alone-equicache": group.alone}
