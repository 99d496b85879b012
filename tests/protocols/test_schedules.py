"""Long-lived groups under seeded schedules of faults. SCHEDULES=N plays N times as many."""

import contextlib
import random
from collections import defaultdict

import pytest

from equicache._api import live_result
from equicache._model.errors import GroupError
from equicache._protocols.group.delivery import deliver
from equicache._protocols.group.epoch import Phase
from equicache._protocols.group.member import MemberHooks
from equicache._protocols.group.survey import survey
from equicache._runtime.network import Faults, Line
from support.games import Game, placements, random_game
from support.simulated import ALL_BUT_BEATS, TAGS, LiveGroup, demands, each_seed


def play_crashes(seed):
    rng = random.Random(seed)
    game = random_game(
        seed, nodes=(2, 4), objects=(5, 70), capacity=(0, 22), k=rng.choice([None, None, 3])
    )
    faults = Faults(rng.uniform(0, 0.3), rng.uniform(0, 0.3), rng.choice([0.001, 0.05, 0.8]))
    group, names = LiveGroup(game.rules("bloom", 0.3), seed, faults), list(game.rates)
    for name in names[:-1]:
        group.start(game.entry(name))
    group.wait(2.5)
    injections = []
    for _ in range(8):
        name, action = rng.choice(names), rng.choice(["crash", "crash", "cut", "inject", "inject"])
        host = group.hosts.get(name)
        if host is None or not host.up:
            group.start(game.entry(name))
        elif action == "crash":
            group.network.crash(host, will=rng.random() < 0.5)
        elif action == "cut":
            host.linked = not host.linked
        else:
            injections.append(group.begin(lambda op: deliver(op, demands(game), replace=False)))
        group.wait(rng.choice([0.003, 0.06, 0.2, 1, 3]))
        assert all(len(held) <= game.capacity[n] for n, held in group.placements().items())

    group.network.faults = None
    for name in names:
        if name not in group.members():
            group.start(game.entry(name))
        group.hosts[name].linked = True
    for injection in injections:
        group.finish(injection)
    group.wait(2.5)
    result = live_result(group.settle(7.5))
    assert not group.refusals and set(result.nodes) == set(names)
    assert result.settled and result.equilibrium
    if injections:
        game.assert_equilibrium(placements(result))
    for name, member in group.members().items():  # Each injection has counted exactly once.
        assert member.memory.demand.rate.sum() == pytest.approx(
            len(injections) * sum(game.rates[name].values())
        )


@pytest.mark.parametrize("first", range(0, 150, 25))
def test_crashes_cuts_and_losses_end_in_equilibrium(first):
    each_seed(play_crashes, first, 25)


class DemandRecorder(MemberHooks):
    """Notes the demand that its node brings to each epoch."""

    def __init__(self, trial, name):
        self._trial, self._name = trial, name

    def inputs(self, entry, given, members):
        ballot = self._trial.group.members()[self._name].epoch.ballot
        assert self._name not in self._trial.played[ballot], "an epoch was begun twice"
        self._trial.played[ballot][self._name] = given
        return super().inputs(entry, given, members)


class RoughLinks:
    """Slow and thin lines, a silent player, and demand and `status` at any moment."""

    LONGEST_EPOCH_S = 60

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        k = rng.choice([None, None, 6])
        self.game = random_game(seed, (2, 4), (60, 200), (5, 30), k=k, costs=(0, 1, 10))
        self.group = LiveGroup(self.game.rules("bloom", 0.3), seed)
        self.names = list(self.game.rates)
        self.played = defaultdict(dict)  # ballot -> node -> demand
        self.injections = []
        self.surveys = []
        self.playing = {}  # node -> its (ballot, phase), and since when
        for name in self.names:
            self.start(name)
        self.wait(4)

    def start(self, name):
        line = self.rng.choice([None, None, Line(0.04), Line(0.15), Line(0.02, 4000)])
        self.group.start(self.game.entry(name), line=line, hooks=DemandRecorder(self, name))

    def wait(self, seconds):
        for part in [1] * int(seconds) + [seconds % 1]:
            self.group.wait(part)
            now = self.group.network.now
            for name, member in self.group.members().items():
                state = (member.epoch.ballot, member.epoch.phase)
                if self.playing.get(name, (None,))[0] != state:
                    self.playing[name] = (state, now)
                late = now - self.playing[name][1] > self.LONGEST_EPOCH_S
                assert not (late and state[1] is Phase.PLAYING), f"{name}'s epoch does not end"

    def act(self):
        rng, group = self.rng, self.group
        name = rng.choice(self.names)
        action = rng.choice(["inject", "inject", "inject", "status", "status", "silence", "crash"])
        if not group.hosts[name].up:
            self.start(name)
        elif action == "crash":
            group.network.crash(group.hosts[name], will=rng.random() < 0.5)
        elif action == "silence":
            group.mute.clear()
            group.deaf.clear()
            tags = rng.choice([ALL_BUT_BEATS, *({tag} for tag in TAGS.values() if tag > 1)])
            rng.choice([group.mute, group.mute, group.deaf])[name] = tags
        elif action == "inject":  # Demand is added, so a node's total tells its versions apart.
            taste = {n: {f"/o{rng.randrange(200)}": 40 for _ in range(30)} for n in self.names}
            source = rng.choice([self.game, Game(taste, {})])
            rows = demands(source, rng.sample(self.names, rng.randint(1, len(self.names))))
            self.injections.append(group.begin(lambda op: deliver(op, rows, replace=False)))
        else:
            self.ask(rng.choice([None, 2]))
        self.wait(rng.choice([0.003, 0.06, 0.2, 0.5, 1, 4, 13]))

    def ask(self, wait):
        saved = {name: disk.demand.rate.sum() for name, disk in self.group.disks.items()}
        self.surveys.append((saved, self.group.begin(lambda op: survey(op, wait))))

    def check(self, saved, found):
        """A settled status is an equilibrium of all who played, for all demand saved before it."""
        result = live_result(found)
        named = {*result.nodes, *(result.unanswered or ()), *(result.left_out or ())}
        assert all(named.issuperset(report.members) for report in found.reports.values())
        if not result.settled:
            assert not result.equilibrium
            return
        assert result.equilibrium and not result.unanswered and result.stuck is None
        [ballot] = {report.committed for report in found.reports.values()}
        played = self.played[ballot]
        assert played.keys() == result.nodes.keys()
        assert all(played[name].rate.sum() >= saved[name] for name in played)
        rates = {n: dict(zip(d.names, d.rate.tolist(), strict=True)) for n, d in played.items()}
        Game(rates, self.game.capacity).assert_equilibrium(placements(result))

    def play(self):
        group = self.group
        for _ in range(10):
            self.act()
        for name in set(self.names) - group.members().keys():
            self.start(name)
        if group.mute or group.deaf:  # The others get on without it.
            self.wait(25)
            self.ask(None)
            self.wait(8)
        group.mute.clear()
        group.deaf.clear()
        for injection in self.injections:
            with contextlib.suppress(GroupError):  # Its node was silent for too long.
                group.finish(injection)
        self.wait(4)
        for _ in range(130):  # Whoever was left out may have a long backoff ahead.
            if not any(member.coordinator.quarantine.out for member in group.members().values()):
                break
            self.wait(1)
        self.ask(60)
        last = group.finish(self.surveys[-1][1])
        assert last.agreed and set(last.reports) == set(self.names) and not group.refusals
        for saved, operator in self.surveys:
            with contextlib.suppress(GroupError):  # A status that fails makes no claim to check.
                self.check(saved, group.finish(operator))


@pytest.mark.parametrize("first", range(0, 40, 10))
def test_on_rough_links_every_epoch_ends_and_no_status_is_untrue(first):
    each_seed(lambda seed: RoughLinks(seed).play(), first, 10)
