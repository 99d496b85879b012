"""Serving nodes that keep asking for epochs, as legacy ones do under traffic, on the simulated network."""

import random
from collections import defaultdict

import numpy as np
import pytest

from equicache._api import live_result
from equicache._model.demand import Demand
from equicache._protocols.group.survey import survey
from equicache._protocols.machine import SavePlacement
from equicache._runtime.network import Line
from support.games import Game
from support.relay import tag_of
from support.simulated import TAGS, started

NAMES = "abc"
GAME = Game({name: {} for name in NAMES}, dict.fromkeys(NAMES, 8))


class Busy:
    """Three serving nodes. It notes who opened and who committed each epoch."""

    def __init__(self, delays, seed=0):
        lines = {name: Line(delay) for name, delay in zip(NAMES, delays, strict=True)}
        self.group = group = started(GAME, seed, kinds=dict.fromkeys(NAMES, "serving"), lines=lines)
        self.opened, self.committed = defaultdict(list), defaultdict(list)
        self._rng, publish = random.Random(seed), group.network.publish

        def watch(host, recipient, topic, payload):
            if recipient is None and tag_of(payload) == TAGS["Opening"]:
                ballot = host.endpoint.decode(topic, payload).body.ballot
                self.opened[ballot].append(host.endpoint.name)
            publish(host, recipient, topic, payload)

        def note(name, perform):
            def noting(action):
                if isinstance(action, SavePlacement):
                    self.committed[group.members()[name].epoch.ballot].append(name)
                perform(action)

            return noting

        group.network.publish = watch
        for name, host in group.hosts.items():
            host.perform = note(name, host.perform)

    def serve(self, seconds):
        """The nodes have about the same rate, so the order of turns keeps changing."""
        for _ in range(int(seconds / 0.01)):
            host = self.group.hosts[self._rng.choice(NAMES)]
            member = host.machine.member
            request = Demand([f"/{self._rng.randrange(40)}"], np.ones(1))
            member.memory.demand = member.memory.demand.plus(request)
            if self._rng.random() < 0.1 and member.current and not member.epoch.unfinished:
                self.group.network.perform(host, member.want_epoch(self.group.network.now))
            self.group.wait(0.01)


@pytest.mark.parametrize("delays", [(0.01, 0.01, 0.01), (0.04, 0.04, 0.04), (0, 0.1, 0.3)], ids=str)
def test_under_steady_traffic_each_epoch_that_all_begin_is_begun_once_and_all_commit_it(delays):
    busy = Busy(delays)
    busy.serve(30)
    busy.group.wait(15)
    assert all(len(names) == len(set(names)) for names in busy.opened.values())
    begun = [ballot for ballot, names in busy.opened.items() if len(names) == 3]
    assert len(begun) >= 5 and all(len(busy.committed[ballot]) == 3 for ballot in begun)
    assert not any("stuck" in note or "left" in note for note in busy.group.notes)


def test_status_sees_an_equilibrium_while_epochs_keep_coming():
    busy = Busy((0.04, 0.04, 0.04))
    busy.serve(2)
    status = busy.group.begin(lambda operator: survey(operator, 10))
    busy.serve(10)
    assert live_result(busy.group.finish(status)).equilibrium


@pytest.mark.parametrize("accuser", NAMES)
def test_one_distrust_causes_one_epoch(accuser):
    busy = Busy((0.04, 0.04, 0.04))
    group = busy.group
    group.wait(5)
    busy.opened.clear()
    accused = "c" if accuser != "c" else "a"
    for _ in range(8):
        group.hosts[accuser].machine.directory.peers[accused].trust.denied(group.network.now)
    group.wait(10)
    [ballot] = busy.opened
    assert sorted(busy.committed[ballot]) == list(NAMES)
    assert list(live_result(group.settle()).nodes[accused].distrusted_by) == [accuser]
