"""A node that serves traffic. It keeps what its policy chooses, and plays for injected demand."""

import logging
import zlib
from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from equicache._cache.naming import Naming, object_names
from equicache._cache.peers.directory import Directory
from equicache._cache.peers.peer import Peer
from equicache._cache.peers.trust import TrustMode
from equicache._cache.peers.verification import VerificationCounts, priced_without_trust
from equicache._cache.policy.policy import Policy
from equicache._cache.traffic import TrafficCounts
from equicache._model.arrays import fingerprint
from equicache._model.demand import Demand
from equicache._model.rules import Entry
from equicache._protocols.game import GameInputs, Rulebook
from equicache._protocols.group.member import Member, MemberHooks, Memory
from equicache._protocols.machine import Action, Event, Evict, Note, Prefetch, SavePlacement, Tick
from equicache._protocols.negotiation.game import Negotiation
from equicache._wire import messages as m
from equicache._wire.endpoint import Endpoint, Incoming, Send
from equicache._wire.topics import OPERATOR

CHECK_S = 0.5  # between reviews of the members and their trust
PERMANENT_CHECK_S = 5.0  # between checks for permanent objects that are missing
NO_REAL_LIMIT_BYTES = 2**50  # `status` shows a larger limit on what is taken from a peer as none.


class _ServingHooks(MemberHooks):
    """A serving node counts only on peers that will supply it, and shows what it really keeps."""

    def __init__(self, node: "CacheNode", memory: Memory) -> None:
        self._trust_mode, self._verifications = node.trust_mode, node.verifications
        self._policy, self._directory, self._memory = node.policy, node.directory, memory
        self._naming, self._traffic = node.naming, node.traffic
        self._peers: list[str] = []
        self._ignored: set[str] = set()  # the peers that the last epoch did not count on

    @property
    def outdated(self) -> bool:
        """Whether a peer of the last epoch has since become a supplier, or ceased to be one."""
        return self._non_suppliers() != self._ignored

    def inputs(self, entry: Entry, given: Demand, members: Sequence[str]) -> GameInputs:
        self._peers = [name for name in members if name != entry.name]
        self._ignored = self._non_suppliers()
        if self._trust_mode is TrustMode.ORIGIN:
            given = priced_without_trust(given, self._policy.prices.costs)
        entry = self._naming.for_the_game(entry, given)
        return GameInputs(entry, given, len(self._directory.listed), self._ignored)

    def reported_outcome(self, outcome: m.Outcome) -> m.Outcome:
        """What is stored, and what is still to be fetched as far as the free capacity allows."""
        evictor, naming = self._policy.evictor, self._naming
        chosen = object_names(self._policy.stored)
        free = evictor.capacity - evictor.used
        for label, size in self.missing(outcome.placement):
            if evictor.need(size) <= free:
                chosen.append(naming.name_of(label))
                free -= evictor.need(size)
        return replace(outcome, placement=naming.for_operator(list(dict.fromkeys(chosen))))

    def accounts(self) -> tuple[m.Ledger, m.Usage]:
        ledger, evictor = self._policy.ledger, self._policy.evictor
        local, peer, origin = ledger.sources
        checks = None
        if self._trust_mode is TrustMode.ORIGIN:
            checks = (self._verifications.verified, self._verifications.from_origin)
        return (
            m.Ledger(ledger.requests, ledger.cost, ledger.cost_alone),
            m.Usage(
                (local, peer, origin),
                len(evictor.sizes),
                evictor.bytes,
                evictor.capacity,
                evictor.in_bytes,
                checks,
                {name: counts.report() for name, counts in self._traffic.items()},
                self._naming.by_url,
                {
                    name: _line_of(peer)
                    for name, peer in self._directory.peers.items()
                    if peer.serves
                },
            ),
        )

    def missing(self, labels: Iterable[str]) -> list[Prefetch]:
        """Return a Prefetch for each of these objects that is not stored."""
        name_of, stored = self._naming.name_of, self._policy.stored
        absent = [label for label in labels if name_of(label) not in stored]
        if not absent:
            return []
        sizes = self._memory.demand.sizes_of(absent).clip(0)  # An unknown size is negative.
        return [*map(Prefetch, absent, sizes.tolist())]

    def _non_suppliers(self) -> set[str]:
        return set(self._peers) - self._directory.suppliers().keys()


def _line_of(peer: Peer) -> m.PeerLine:
    largest = int(peer.largest) if peer.largest < NO_REAL_LIMIT_BYTES else None
    return m.PeerLine(peer.condition, peer.line.round_trip_s, peer.line.bytes_per_s, largest)


class CacheNode:
    """Joins a member of the group, a policy and a directory into one state machine."""

    def __init__(
        self,
        book: Rulebook,
        entry: Entry,
        endpoint: Endpoint,
        memory: Memory,
        *,
        pid: int,
        origin: str,
        key: bytes,
        trust_mode: TrustMode = TrustMode.MEMBERS,
        naming: Naming | None = None,
    ) -> None:
        self.trust_mode, self.naming = trust_mode, naming or Naming()
        self.traffic: dict[str, TrafficCounts] = {}  # by upstream; the shell counts it
        self.verifications = VerificationCounts()
        self._endpoint = endpoint
        self._outbox: list[Action] = []
        self.directory = Directory(book.rules.summary, endpoint.incarnation, key, self._outbox)
        self.policy = Policy(self.naming.entry(entry), book.rules.costs, self._at_peers)
        self._hooks = _ServingHooks(self, memory)
        self.member = Member(
            book,
            entry,
            endpoint,
            memory,
            live=True,
            pid=pid,
            hooks=self._hooks,
            more_rules={"origin": zlib.crc32(origin.encode())},
        )
        assert self.member.coordinator is not None
        self.membership = self.member.coordinator.membership
        self._priced_demand = memory.demand  # the injected demand that the policy knows
        self.policy.prices.set_demand(self.naming.demand(memory.demand))
        self._next_check = self._next_permanent_check = 0.0

    @property
    def deadline(self) -> float:
        return min(self.member.deadline, self.directory.deadline, self._next_check)

    def step(self, event: Event, now: float) -> list[Action]:
        self.directory.invalidations.set_time(now)
        actions = self.member.step(event, now)
        if (demand := self.member.memory.demand) is not self._priced_demand:
            self._priced_demand = demand
            self.policy.prices.set_demand(self.naming.demand(demand))
        if any(isinstance(action, SavePlacement) for action in actions):
            self._adopt_placement(now)
        if isinstance(event, Incoming) and isinstance(event.body, m.ServingBody):
            self._receive(event.sender, event.incarnation, event.body, now)
        elif isinstance(event, Incoming) and isinstance(event.body, m.Order):
            refusal = self.directory.invalidations.apply_order(event.body.run)
            self._outbox.append(Send(OPERATOR, m.Ack(event.body.run.stream, refusal)))
        elif isinstance(event, Incoming) and isinstance(event.body, m.Beat):
            if event.sender in self.membership.peers and event.sender not in self.directory.peers:
                self._follow_members()  # The newcomer must hear of invalidations at once.
        elif isinstance(event, Tick):
            self.directory.tick(now)
            if now >= self._next_check:
                self._check(now)
        return actions + self._drain()

    def invalidate(self, keys: list[int], now: float, *, shared: bool = True) -> list[Action]:
        """Invalidate objects here at once, and if `shared`, at the peers with the next step."""
        self.directory.invalidations.set_time(now)
        if shared:
            self.directory.invalidations.make(keys)
        else:
            self._outbox.append(Evict(keys, (), gap=False, runs=[], reported_by_peer=False))
        return self._drain()

    def _at_peers(self, keys: list[int]) -> list[bool]:
        sizes = self.policy.evictor.sizes
        return self.directory.supplied(keys, lambda key: sizes.get(key, 0))

    def _drain(self) -> list[Action]:
        actions: list[Action] = []
        while self._outbox:  # Completing an eviction may add more.
            taken = self._outbox.copy()
            self._outbox.clear()
            actions += [self._complete_eviction(a) if isinstance(a, Evict) else a for a in taken]
        return actions

    def _complete_eviction(self, evict: Evict) -> Evict:
        """Add the stored objects that a text mark covers, and evict from the shadow cache too."""
        policy, keys, prefixes = self.policy, evict.keys, evict.prefixes
        if prefixes:
            names, prefixes = self.naming.purged(evict.prefixes)
            if prefixes:
                names += object_names(name for name in policy.stored if name.startswith(prefixes))
            keys = [*keys, *map(fingerprint, names)]
            # This is the operator's own order, and new. Pass on what only this node can work out.
            if evict.runs and not evict.reported_by_peer:
                if renamed := self.naming.renamed(names, evict.prefixes):
                    self.directory.invalidations.make([*map(fingerprint, renamed)])
        policy.invalidated(None if evict.gap else keys)
        return evict._replace(keys=keys, prefixes=prefixes)

    def _receive(self, sender: str, incarnation: int, body: m.ServingBody, now: float) -> None:
        directory, endpoint = self.directory, self._endpoint
        is_echo = sender == endpoint.name and incarnation == endpoint.incarnation
        if is_echo and isinstance(body, m.Purge):
            directory.invalidations.count_echoed = body.sequence
        if sender not in directory.peers or directory.peers[sender].incarnation != incarnation:
            self._follow_members()
        if sender in directory.peers and directory.peers[sender].incarnation == incarnation:
            try:
                for key in directory.receive(sender, body, now):
                    self.policy.peer_stored(key)
            except ValueError:
                endpoint.traffic.dropped += 1

    def _check(self, now: float) -> None:
        """Ask for an epoch if the suppliers have changed, and fetch missing permanent objects."""
        member, directory = self.member, self.directory
        self._next_check = now + CHECK_S
        self._follow_members()
        directory.review_trust(now)
        for name in directory.distrusted.keys() - member.distrusts.keys():
            text = f"no longer relying on {name}: it {directory.distrusted[name]}"
            self._outbox.append(Note(logging.WARNING, text))
        member.distrusts = directory.distrusted
        if self._hooks.outdated and member.current and not member.epoch.unfinished:
            self._outbox += member.want_epoch(now)
        if now >= self._next_permanent_check and member.outcome is not None:
            self._next_permanent_check = now + PERMANENT_CHECK_S
            self._outbox += self._hooks.missing(member.entry.permanent)
            # Only the shell can tell whether the object behind a pointer is stored.
            pointing = filter(self.naming.may_point, member.entry.permanent)
            self._outbox += [Prefetch(label, 0) for label in pointing]

    def _adopt_placement(self, now: float) -> None:
        """After an epoch, check the capacities that peers announced, and prefetch the placement."""
        game = self.member.epoch.game
        assert isinstance(game, Negotiation)
        for name, peer in self.directory.peers.items():
            if peer.summary is not None and name in game.openings:
                peer.trust.announced(game.openings[name].capacity, peer.count, now)
        self._outbox += self._hooks.missing(self.member.memory.placement)

    def _follow_members(self) -> None:
        incarnations = self.membership.incarnations()
        del incarnations[self._endpoint.name]
        self.directory.follow(incarnations)
