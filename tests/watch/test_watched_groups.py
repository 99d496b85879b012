"""The watcher beside real members, on the seeded simulated network."""

from collections import Counter

import pytest

import equicache
from equicache._runtime.network import Faults
from equicache._watch.state.schedule import order_of, whose_turn
from support import EXAMPLES
from support.games import random_game, unequal_game
from support.simulated import TAGS, LiveGroup, demands, each_seed, started
from support.watching import Eavesdropper, page_text


def game_of(seed, **settings):
    return random_game(seed, (2, 5), (150, 150), (20, 40), costs=(0, 1, 10), **settings)


def record_claims(spy):
    """Collect each claim about whose turn it is, and about the order."""
    turns, places = set(), set()

    def record():
        if course := spy.watcher.course:
            turns.add((course.ballot, whose_turn(course)))
            places.update((course.ballot, *p) for p in enumerate(order_of(course)) if p[1])

    spy.after_message = record
    return turns, places


def check_claims(claims, course, order):
    """No claim about the last epoch may be wrong. Return the turns that were foreseen."""
    turns, places = claims
    assert {(p, name) for b, p, name in places if b == course.ballot} <= set(enumerate(order))
    foreseen = {turn for ballot, turn in turns if ballot == course.ballot and turn}
    assert foreseen <= {(index, taken.node) for index, taken in course.turns.items()}
    return foreseen


@pytest.mark.parametrize("k", [None, 4])
def test_the_events_tell_the_game_that_was_played(k):
    def play(seed):
        game = game_of(seed, k=k, turns=["hybrid", "rate", "capacity"][seed % 3])
        group = started(game, seed)
        spy = Eavesdropper(group)
        claims = record_claims(spy)
        group.inject(demands(game))
        outcomes = [report.outcome for report in group.settle().reports.values()]
        group.wait(1)
        course, (start, _) = spy.watcher.course, game.tsls()
        assert course.over and order_of(course) == game.order()
        for name, own in course.openings.items():
            assert (own.capacity, own.placement.objects) == (game.capacity[name], len(start[name]))
        inserted = Counter()
        for index, taken in course.turns.items():
            inserted[course.round_of(index)] += taken.inserted
        assert tuple(filter(None, inserted.values())) == max(o.moves for o in outcomes)
        phases = Counter((e.node, e.phase) for e in spy.events if e.phase in ("DT", "0"))
        assert phases == {(name, phase): 1 for name in game.rates for phase in ("DT", "0")}
        foreseen = check_claims(claims, course, game.order())
        if game.turns != "capacity":  # Only the first turn can tell the two other rules apart.
            assert len(foreseen) >= len(course.turns) - len(game.rates) + 1
        assert spy.sent == [] and spy.watcher.unread is None

    each_seed(play, 0, 9)


def test_under_faults_it_claims_nothing_false_and_ends_with_the_verdict():
    def play(seed):
        game = game_of(seed, k=[None, 6][seed % 2], pact=seed % 4 == 2)
        group = started(game, seed)
        truth = Eavesdropper(group)
        spy = Eavesdropper(group, seed, Faults(loss=0.1, duplication=0.3, jitter=0.05))
        spy.watcher, spy.looking = type(spy.watcher)("default", 2**51), True
        claims = record_claims(spy)
        group.network.faults = Faults(loss=0.02, duplication=0.1, jitter=0.01)
        group.inject(demands(game))
        group.settle(300)
        group.network.faults, spy.faults = None, Faults()
        group.wait(20)
        course = truth.watcher.course
        check_claims(claims, course, game.order())
        assert spy.watcher.course.ballot == course.ballot

        def turns(listener):
            lines = [e for e in listener.events if e.text.startswith(("evicts", "keeps"))]
            return Counter((e.node, e.phase) for e in lines)

        assert turns(spy) <= turns(truth)  # No duplicate has got through.
        page = page_text(spy.watcher)
        assert "No node does worse than alone" in page and "/o" not in page
        assert page.count("live, at epoch") == len(game.rates)

    each_seed(play, 0, 16)


def test_a_settled_group_prints_nothing_and_is_asked_only_while_someone_looks():
    game = game_of(1)
    group = started(game)
    spy = Eavesdropper(group)
    group.inject(demands(game))
    group.settle()
    group.wait(2)
    told, epochs = len(spy.events), [m.memory.epoch for m in group.members().values()]
    for looking in (False, True, False):
        spy.looking, before = looking, len(spy.sent)
        for _ in range(10):
            group.settle()
            group.wait(1)
        assert len(spy.sent) - before > 10 if looking else len(spy.sent) - before <= 4
    assert sorted(to for to, query in spy.sent if query.full) == sorted(game.rates)
    assert len(spy.events) == told
    assert epochs == [member.memory.epoch for member in group.members().values()]


def test_a_member_that_does_not_play_is_named_and_its_tests_are_no_epoch():
    game = random_game(3, (3, 3), (150, 150), (25, 30), costs=(0, 1, 10), turns="capacity")
    group = started(game)
    spy = Eavesdropper(group)
    spy.looking, group.mute["n1"] = True, {TAGS["Turn"]}
    group.inject(demands(game))
    group.wait(9)
    page = page_text(spy.watcher)
    assert "it is the turn of n1" in page and "n1 holds the epoch up" in page
    group.wait(6)
    assert "n1 left out: it does not take its turn" in page_text(spy.watcher)
    while not any("blank Opening" in text for text in spy.said("n1")):
        group.wait(0.1)
    assert spy.watcher.course.over and set(spy.watcher.course.seats) == {"n0", "n2"}
    assert sum(event.phase == "DT" for event in spy.events if event.node == "n1") == 1
    group.network.crash(group.hosts["n2"], will=False)
    group.wait(7)
    assert spy.said("n2")[-1] == "fell silent"


def test_the_pact():
    game = unequal_game(1, pact=True)
    group = started(game)
    spy = Eavesdropper(group)
    spy.looking = True
    group.inject(demands(game))
    group.wait(10)
    turns = [e.text for e in spy.events if e.phase == "pact" and "round" in e.text]
    members = len(game.rates)
    assert ["in round 1 " in f"{text} " for text in turns[: members + 1]] == [True] * members + [
        False
    ]
    page = page_text(spy.watcher)
    assert "Pact agreed" in page and f"{members} of {members} votes for it" in page


@pytest.mark.parametrize(
    ("name", "verdict"),
    [("graph.toml", "Nash equilibrium"), ("compose-psephos.toml", "The votes ran to the end.")],
)
def test_the_other_games(name, verdict):
    setup = equicache.load_scenario(EXAMPLES / name)._setup
    group = LiveGroup(setup.rules)
    for entry in setup.entries:
        group.start(entry)
    group.wait(3)
    group.settle(600)
    spy = Eavesdropper(group)
    claims, spy.looking = record_claims(spy), True
    group.inject({entry.name: setup.demand(entry.name) for entry in setup.entries})
    order = max(report.outcome.order for report in group.settle(600).reports.values())
    group.wait(3)
    course, page = spy.watcher.course, page_text(spy.watcher)
    assert course.over and verdict in page
    if course.meets:
        assert "Contacts" in page and not any(event.phase for event in spy.events)
    else:
        assert check_claims(claims, course, order) and order_of(course) == list(order)


@pytest.mark.parametrize("name", ["group.toml", "graph.toml", "compose-psephos.toml"])
def test_without_demand_the_page_has_no_verdict(name):
    setup = equicache.load_scenario(EXAMPLES / name)._setup
    group = LiveGroup(setup.rules)
    spy = Eavesdropper(group)
    for entry in setup.entries:
        group.start(entry)
    group.wait(3)
    group.settle(600)
    spy.looking = True
    group.wait(4)
    page = page_text(spy.watcher)
    assert "There is no demand yet, so nothing was decided" in page and "equicache inject" in page
    for text in ("Nash", "votes ran", "cost alone", "Phase 1: the turns"):
        assert text not in page


def test_demand_that_costs_nothing_is_still_demand():
    game = random_game(1, (2, 2), (10, 10), (20, 20), costs=(0, 1, 10))
    group = started(game)
    spy = Eavesdropper(group)
    spy.looking = True
    group.inject(demands(game))
    group.wait(5)
    assert "Nothing to pay for Nash equilibrium" in page_text(spy.watcher)
