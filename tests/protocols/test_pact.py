"""The pact on the simulated network. Costs are recomputed here, from their definition."""

import itertools
import random
import subprocess
import sys
from collections import defaultdict

import numpy as np
import pytest
from msgspec.structs import replace

import equicache
from equicache._api import live_result
from equicache._games.replication.pact import Bargainer
from equicache._protocols.negotiation.pact import MAX_ATTEMPTS
from equicache._runtime.network import Faults, Network
from equicache._runtime.simulation import simulate_group
from equicache._wire import messages as m
from equicache._wire.endpoint import Endpoint
from equicache._wire.masks import Masks
from equicache._wire.sketch import CELL, Sketch
from equicache._wire.summaries import listed, unpack_keys
from support.games import Game, elsewhere, placements, random_game, unequal_game
from support.simulated import demands, each_seed, started

TURN, PLEDGE, SHARE, VOTE = 6, 17, 18, 19  # wire tags


def costs(game, held):
    return {node: game.cost(node, set(held[node]), elsewhere(held, node)) for node in held}


def assert_no_loser(game, result):
    fallback = {name: node.placement_equilibrium for name, node in result.nodes.items()}
    if not game.sizes or game.in_objects:
        game.assert_equilibrium(fallback)
    before, after = costs(game, fallback), costs(game, placements(result))
    for name, node in result.nodes.items():
        assert after[name] <= before[name] * (1 + 1e-9), f"{name} loses"
        assert (node.cost, node.cost_equilibrium) == pytest.approx((after[name], before[name]))
        held = set(node.placement)
        assert game.space(held) <= game.capacity[name] and held >= set(game.permanent.get(name, ()))
        assert held <= {*game.rates[name], *game.permanent.get(name, ())} - {
            *game.blacklist.get(name, ())
        }
        assert result.pact.agreed or held == set(fallback[name])
    return sum(before.values()) - sum(after.values())


def awkward_game(seed):
    """With any of: sizes, costs per byte, own costs, and permanent and blacklisted objects."""
    rng, game = random.Random(seed), random_game(seed, (1, 5), (5, 80), (0, 15), pact=True)
    names = sorted({name for own in game.rates.values() for name in own})
    if rng.random() < 0.4:
        game.sizes = {name: rng.choice([0, 1, 3, 4, 20]) for name in names}
        game.per, game.in_objects = rng.choice(["request", "byte"]), rng.random() < 0.3
    for node, own in game.rates.items():
        if rng.random() < 0.4 and len(own) > 3 and game.capacity[node]:
            fixed, *blacklisted = rng.sample(sorted(own), 4)
            game.blacklist[node] = tuple(blacklisted)
            fits = game.space({fixed}) <= game.capacity[node]
            game.permanent[node] = (fixed,) if fits else ()
        if seed % 4 == 0:
            game.own_costs |= {(node, name): sorted(rng.choices(range(20), k=3)) for name in own}
    return game


def play_awkward(seed):
    game, rng = awkward_game(seed), random.Random(seed)
    scenario = game.scenario("bloom", rng.choice([0.01, 0.5, 0.9]))
    result = equicache.simulate(scenario)
    if not result.settled:
        assert not result.pact.agreed
        return
    assert_no_loser(game, result)
    assert equicache.verify(scenario, result).problems == []
    faults = Faults(rng.uniform(0, 0.2), duplication=0.2, jitter=rng.choice([0.001, 0.2]))
    reports, _ = simulate_group(game.setup("exact"), Network(seed, faults))
    assert {name: set(r.outcome.placement) for name, r in reports.items()} == placements(result)
    game.pact = False
    plain = equicache.simulate(game.scenario())
    assert placements(plain) == {
        n: set(own.placement_equilibrium) for n, own in result.nodes.items()
    }
    assert plain.pact is None and 'equilibrium": [' not in plain.to_json()


@pytest.mark.parametrize("first", [0, 6])
def test_nobody_loses_and_no_filter_or_fault_changes_a_placement(first):
    each_seed(play_awkward, first, 6)


def test_most_of_the_gap_to_the_best_placement_without_a_loser_is_closed():
    gained = possible = 0
    for seed in range(25):
        game = random_game(seed, (3, 3), (7, 7), (2, 2), costs=(0, 1, 10), pact=True)
        result = equicache.simulate(game.scenario())
        before = costs(game, {n: own.placement_equilibrium for n, own in result.nodes.items()})
        full = [[held for held in game.choices(node) if len(held) == 2] for node in game.rates]
        profiles = (
            costs(game, dict(zip(game.rates, p, strict=True))) for p in itertools.product(*full)
        )
        best = min(sum(c.values()) for c in profiles if all(c[n] <= before[n] + 1e-9 for n in c))
        gained += assert_no_loser(game, result)
        possible += sum(before.values()) - best
    assert 0.7 * possible < gained <= possible + 1e-6


@pytest.mark.parametrize("seed", [22, 37])
def test_a_refusal_leads_to_another_attempt(seed):
    game = unequal_game(seed, pact=True)
    result = equicache.simulate(game.scenario())
    assert result.pact.agreed and result.pact.attempts > 1 and assert_no_loser(game, result) > 0


def test_a_node_without_the_pact_does_not_load_its_library():
    loaded = "import sys, equicache._cli.node, equicache._cli.main; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", loaded], text=True).split()
    assert "equicache._protocols.negotiation.pact" in modules and "cryptography" not in modules


def test_a_member_with_nothing_to_gain_keeps_its_placement():
    game = unequal_game(0, pact=True)
    game.rates["idle"], game.capacity["idle"] = {"/o0": 5.0, "/o1": 1.0}, 9
    result = equicache.simulate(game.scenario())
    assert result.pact.agreed and placements(result)["idle"] == {"/o0", "/o1"}


@pytest.mark.parametrize("scale", [1e-150, 1e55])
def test_the_sums_hold_any_magnitude(scale):
    game = unequal_game(1, pact=True)
    usual = placements(equicache.simulate(game.scenario()))
    game.rates = {
        n: {o: rate * 2.0 ** round(np.log2(scale)) for o, rate in own.items()}
        for n, own in game.rates.items()
    }
    assert placements(equicache.simulate(game.scenario())) == usual


def tampering(monkeypatch, change):
    """Pass every body that is sent through `change(sender, body)`."""
    encode = Endpoint.encode
    monkeypatch.setattr(
        Endpoint,
        "encode",
        lambda self, send: encode(self, send._replace(body=change(self.name, send.body))),
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(12))
def test_nobody_loses_whatever_numbers_a_member_reports(monkeypatch, seed):
    rng = random.Random(seed)
    game = random_game(seed, (3, 4), (40, 60), (3, 10), costs=(0, 1, 10), pact=True)
    lies = rng.sample(range(1, 5), rng.randint(1, 2))  # the pact's steps at which n0 lies

    def lie(sender, body):
        if sender != "n0" or not isinstance(body, m.Share) or body.index - m.PACT_INDEX not in lies:
            return body
        data = random.Random(f"{seed} {body.index}").randbytes(len(body.data))
        return replace(
            body, data=data if body.index - m.PACT_INDEX != 2 else bytes([data[0]]) + body.data[1:]
        )

    tampering(monkeypatch, lie)
    if seed % 3 == 0:  # One member also inflates its contribution, before it is masked.
        honest, liar = Bargainer.contribution, []

        def greedy(self, cost):
            keys, values = honest(self, cost)
            liar.append(self)
            return keys, values[::-1] * 1e6 if self is liar[0] else values

        monkeypatch.setattr(Bargainer, "contribution", greedy)
    assert_no_loser(game, equicache.simulate(game.scenario()))


def test_a_member_that_always_refuses_leaves_everyone_at_the_equilibrium(monkeypatch):
    game = random_game(3, (3, 3), (60, 60), (8, 8), costs=(0, 1, 10), pact=True)
    bargainers = []
    accepts = Bargainer.accepts

    def stubborn(self, held=None):
        bargainers.append(self)
        return self is not bargainers[0] and accepts(self, held)

    monkeypatch.setattr(Bargainer, "accepts", stubborn)
    result = equicache.simulate(game.scenario())
    assert (result.pact.agreed, result.pact.attempts) == (False, MAX_ATTEMPTS)
    assert result.settled and result.equilibrium and assert_no_loser(game, result) == 0
    assert equicache.verify(game.scenario(), result).holds


def test_masks_cancel_exactly_and_a_sketch_reads_back_the_sum():
    rng, names = np.random.default_rng(0), "abcd"
    masks = {name: Masks(name) for name in names}
    for one, other in itertools.permutations(names, 2):
        masks[one].meet(other, masks[other].public_key)
    keys, values = rng.integers(2**64, size=300, dtype=np.uint64), rng.pareto(1, (4, 300))
    sketch = Sketch(values.size, 100, values.sum(), 0)
    plain = [sketch.fill(keys, own) for own in values]
    first = [masks[n].cells(own) for n, own in zip(names, plain, strict=True)]
    second = [masks[n].cells(own) for n, own in zip(names, plain, strict=True)]
    assert (np.sum(first, 0, CELL) == np.sum(plain, 0, CELL)).all() and (
        first[0] != second[0]
    ).all()
    errors = sketch.read(np.sum(first, 0, CELL), keys) - values.sum(0)
    assert errors.min() > -1e-4 and np.mean(errors < 1e-4) > 0.98
    with pytest.raises(ValueError, match="shared key"):
        masks["a"].meet("e", bytes(32))


def test_what_a_member_sends_is_fresh_noise(monkeypatch):
    game = unequal_game(2, pact=True)
    sent = defaultdict(list)
    plain = []  # the sketches before masking
    fill = Sketch.fill

    def record_share(sender, body):
        if isinstance(body, m.Share):
            sent[sender].append(body)
        return body

    def record_sketch(*given):
        plain.append(fill(*given))
        return plain[-1]

    tampering(monkeypatch, record_share)
    monkeypatch.setattr(Sketch, "fill", record_sketch)
    epochs = []
    for _ in range(2):
        equicache.simulate(game.scenario())
        epochs.append([body.data for body in sent.pop("n0") if body.index <= m.PACT_INDEX + 3])
    assert len(epochs[0]) == 1 + len(game.rates) and not set(epochs[0]) & set(epochs[1])
    seen = np.frombuffer(b"".join(epochs[0][2:]), CELL).astype(float)
    limit = 6 / len(seen) ** 0.5  # standard deviations, since the masks are not seeded
    assert abs(seen.mean() / 2**32 - 0.5) < limit
    for cells in plain:  # The first member sends all slices but the first.
        assert abs(np.corrcoef(seen, cells[-len(seen) :] > 0)[0, 1]) < limit


def live(seed):
    game = random_game(seed, (3, 4), (50, 70), (5, 10), costs=(0, 1, 10), pact=True)
    return game, started(game, seed)


def test_long_lived_nodes_agree_on_the_same_pact_and_keep_it_over_a_restart():
    game, group = live(1)
    group.inject(demands(game))
    expected = equicache.simulate(game.scenario())
    for _ in range(2):
        result = live_result(group.settle())
        assert result.pact.agreed and result.settled and placements(result) == placements(expected)
        assert equicache.verify(game.scenario(), result).problems == []
        for name in game.rates:
            group.network.crash(group.hosts[name], will=True)
            group.start(game.entry(name))
        group.wait(4)


def play_failure(seed):
    """One member dies or falls silent at some step. Those who remain commit alike, and none loses."""
    game, group = live(seed)
    rng = random.Random(seed)
    victim, how = rng.choice(list(game.rates)), rng.choice(["will", "vanish", "mute"])
    step = rng.choice([0, 1, 2, 3, 4, rng.randrange(5, 45), "vote"])
    publish = group.network.publish
    failed = []
    reader = Endpoint("default", "any", 1)

    def fail_at_the_step(host, recipient, topic, payload):
        watching = host.endpoint.name == victim and not failed
        message = reader.decode(topic, payload) if watching else None
        if message and isinstance(body := message.body, m.PactBody) and body.index >= m.PACT_INDEX:
            if isinstance(body, m.Vote) or (step != "vote" and body.index >= m.PACT_INDEX + step):
                failed.append(group.network.now)
                if isinstance(body, m.Vote):  # Only one member hears it.
                    group.deaf |= {
                        name: {VOTE} for name in sorted(game.rates.keys() - {victim})[1:]
                    }
                    publish(host, recipient, topic, payload)
                if how == "mute":
                    group.mute[victim] = {PLEDGE, SHARE, VOTE, TURN}
                else:
                    group.network.crash(host, will=how == "will")
                return
        publish(host, recipient, topic, payload)

    group.settle()
    group.network.publish = fail_at_the_step
    group.inject(demands(game))
    group.network.run(done=lambda: failed)
    group.wait(0.1)
    group.deaf.clear()
    group.wait(20)
    result = live_result(group.settle(5))
    rest = Game({n: game.rates[n] for n in game.rates if n != victim}, game.capacity)
    if how == "mute" and victim in result.nodes:  # Its last vote had reached all after all.
        rest = game
    assert list(result.nodes) == list(rest.rates) and result.settled
    assert_no_loser(rest, result)


def test_a_member_that_fails_at_any_step_leaves_the_others_with_a_sound_fallback():
    each_seed(play_failure, 0, 10)


def test_a_member_that_pledges_less_than_it_holds_makes_nobody_lose(monkeypatch):
    encode = Endpoint.encode
    hidden = []  # what n0 left out of its Pledge, until its first Turn reveals it
    nothing = listed(np.empty(0, np.uint64))

    def understate(endpoint, send):
        body = send.body
        if endpoint.name == "n0" and isinstance(body, m.Pledge):
            hidden[:] = [set(unpack_keys(body.placement.data).tolist())]
            body = replace(body, placement=nothing)
        elif endpoint.name == "n0" and isinstance(body, m.Turn) and hidden:
            out, new = set(), set()
            if body.move:
                out = set(unpack_keys(body.move.evicted.data).tolist())
                new = set(unpack_keys(body.move.inserted.data).tolist())
            held = np.array(sorted((hidden.pop() - out) | new), np.uint64)
            body = replace(body, move=m.Move(nothing, listed(held), nothing))
        return encode(endpoint, send._replace(body=body))

    monkeypatch.setattr(Endpoint, "encode", understate)
    for seed in range(6, 10):
        game = unequal_game(seed, pact=True)
        result = equicache.simulate(game.scenario())
        before = costs(game, {n: node.placement_equilibrium for n, node in result.nodes.items()})
        after = costs(game, placements(result))
        assert all(after[name] <= before[name] * (1 + 1e-9) for name in after if name != "n0")
