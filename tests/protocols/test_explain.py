"""`run --explain`: the steps are what happened, cost nothing unless asked for, and have a limit."""

import os
import random

import msgspec
import pytest

import equicache
from equicache._games.replication.pact import Bargainer
from equicache._model.result import Step
from equicache._protocols import recorder
from equicache._protocols.negotiation import pact
from equicache._reports.steps.assemble import add_steps
from equicache._reports.steps.picture import picture
from equicache._reports.steps.words import objects
from equicache._runtime.network import Faults, Network
from equicache._runtime.simulation import simulate_group
from equicache._wire.endpoint import Endpoint
from equicache._wire.messages import Turn
from equicache._wire.topics import OPERATOR
from support import CASES, EXAMPLES
from support.games import Game, applied, elsewhere, placements, random_game
from support.graphs import RandomGraph, load
from support.processes import cli, cli_json, write_table


def explained(scenario):
    result = equicache.simulate(scenario, explain=True)
    problems = equicache.verify(scenario, result).problems
    assert not problems or not result.settled, problems
    assert not [problem for problem in problems if "step" in problem or "turn" in problem]
    return result


def final(result):
    return [after for _, _, after in applied(result.steps)][-1]


def numbers(first, last):
    return [str(number) for number in range(first, last + 1)]


def test_the_papers_two_nodes(tmp_path):
    out = cli("run", CASES / "two-nodes.toml", "--explain", "--json", tmp_path / "r.json").stdout
    assert "v1 evicts objects 24 to 40, and inserts objects 41 to 57. That saves it 0.0542." in out
    assert "Bloom filter: 46 bytes; exact list: 272." in out
    steps = equicache.load_result(tmp_path / "r.json").steps
    assert [(s.phase, s.node) for s in steps] == [
        (phase, node) for phase in ("DT", "0", "1") for node in ("v1", "v2")
    ]
    assert [(s.capacity, round(s.rate, 9), s.turn) for s in steps[:2]] == [(40, 1, 1), (40, 1, 2)]
    assert steps[2].inserted == steps[3].inserted == numbers(1, 40)
    assert (steps[4].evicted, steps[4].inserted) == (numbers(24, 40), numbers(41, 57))
    assert (steps[5].evicted, steps[5].inserted, steps[5].bytes, steps[5].round) == ([], [], 0, 1)
    checked = cli("verify", CASES / "two-nodes.toml", tmp_path / "r.json").stdout
    assert "Replayed all 6 steps." in checked and "Not checked: epoch, wire\n" in checked


@pytest.mark.parametrize(
    "given",
    [
        [CASES / "two-nodes-fair.toml"],
        [CASES / "no-equilibrium.toml"],
        [EXAMPLES / "access.log.gz", "--nodes", 4, "--capacity", 50, "--pact"],
        [EXAMPLES / "compose-psephos.toml"],
    ],
    ids=["k", "graph", "pact", "psephos"],
)
@pytest.mark.slow
def test_processes_and_the_simulation_give_the_same_steps(given):
    real, simulated = (
        cli_json("run", *given, "--explain", *mode, check=None) for mode in ([], ["--simulate"])
    )
    assert len(real["steps"]) > len(real["nodes"]) and real["steps"] == simulated["steps"]


def test_the_steps_are_those_of_the_definition():
    for seed in range(60):
        game = random_game(seed, k=[None, 1, 3][seed % 3])
        result = explained(game.scenario(rate=[0.01, 0.5][seed % 2]))
        start, end = game.tsls()
        assert [s.node for s in result.steps if s.phase == "DT"] == game.order(), seed
        assert {s.node: set(s.inserted) for s in result.steps if s.phase == "0"} == start, seed
        assert final(result) == end == placements(result), seed
        for step, before, after in applied(result.steps):
            if step.phase == "1":
                others = elsewhere(before, step.node)
                was, now = (game.cost(step.node, p[step.node], others) for p in (before, after))
                assert step.saving == pytest.approx(was - now, abs=1e-6), seed


def test_sizes_restrictions_and_own_costs_replay():
    for seed in range(60):
        rng = random.Random(seed)
        game = random_game(seed, objects=(3, 40), capacity=(2, 12), k=rng.choice([None, None, 2]))
        names = sorted({name for own in game.rates.values() for name in own}) or ["/o0"]
        if seed % 2:
            game.sizes = {name: rng.randint(1, 4) for name in names}
            game.capacity = {node: 4 * size for node, size in game.capacity.items()}
            game.per = rng.choice(["request", "byte"])
        for node, own in game.rates.items():
            if len(own) > 2 and rng.random() < 0.5:
                fixed, banned = rng.sample(sorted(own), 2)
                game.permanent[node], game.blacklist[node] = (fixed,), (banned,)
            for name in own if seed % 3 == 0 else ():
                game.own_costs[node, name] = tuple(sorted(rng.randint(0, 9) for _ in range(3)))
        game.pact = seed % 5 == 0
        result = explained(game.scenario())
        assert final(result) == placements(result), seed


@pytest.mark.parametrize("method", ["best-response", "add-swap"])
def test_the_graphs_rounds_save_what_they_say(method):
    for seed in range(40):
        game = RandomGraph(seed, vertices=8, objects=9, capacity=4, servers=3)
        result = explained(load(game.section(method=method), game.rates, game.capacity))
        assert final(result) == placements(result), seed
        for step, before, after in applied(result.steps):
            if step.phase == "1":
                saved = game.cost(step.node, before) - game.cost(step.node, after)
                assert step.saving == pytest.approx(saved, abs=1e-6), seed


def test_a_faulty_network_changes_no_step():
    for seed in range(6):
        game = random_game(seed, nodes=(2, 4), capacity=(20, 40), pact=seed % 2 == 0)
        setup = game.setup(rate=0.3)
        expected = explained(game.scenario(rate=0.3))
        network = Network(seed, Faults(0.2, 0.2, 0.05))
        reports, _ = simulate_group(setup, network, explain=True)
        result = msgspec.structs.replace(expected, steps=None)
        add_steps(result, reports)
        assert result.steps == expected.steps, seed


def test_a_refused_pact_ends_with_the_return_to_the_equilibrium(monkeypatch):
    monkeypatch.setattr(pact, "MAX_ATTEMPTS", 2)
    accepts = Bargainer.accepts
    monkeypatch.setattr(
        Bargainer, "accepts", lambda s, held=None: held is not None and accepts(s, held)
    )
    result = explained(equicache.load_scenario(EXAMPLES / "two-caches.toml", pact=True))
    assert not result.pact.agreed and result.steps[-1].retreat
    assert max(step.attempt or 0 for step in result.steps) == result.pact.attempts == 2
    assert final(result) == {"north": {"C", "D"}, "south": {"A", "B"}}


@pytest.mark.parametrize("limit", ["MAX_TURNS", "MAX_NAMES"])
@pytest.mark.parametrize("settings", [{"k": 1}, {"pact": True}, {"k": 1, "pact": True}], ids=str)
def test_turns_beyond_the_limit_are_merged(monkeypatch, limit, settings):
    scenario = random_game(5, (3, 3), (90, 90), (20, 30), costs=(0, 1, 10), **settings).scenario()
    whole = explained(scenario)
    monkeypatch.setattr(recorder, limit, 4 * len(whole.nodes))
    cut = explained(scenario)
    single = [step for step in cut.steps if step.merged is None]
    assert single == whole.steps[: len(single)] and len(single) < len(whole.steps)
    assert len(single) <= (2 + 4) * len(whole.nodes) or limit == "MAX_NAMES"
    assert len(cut.steps) - len(single) <= 2 * len(whole.nodes)
    assert sum(step.merged or 1 for step in cut.steps) == len(whole.steps)
    assert sum(step.bytes or 0 for step in cut.steps) == sum(s.bytes or 0 for s in whole.steps)
    assert final(cut) == placements(cut) == placements(whole)
    verdict = equicache.verify(scenario, cut)
    assert "steps" in verdict.bounded and "moves" in verdict.unchecked


def test_only_the_reports_to_the_operator_differ(monkeypatch):
    game = random_game(5, nodes=(3, 3), capacity=(20, 30))
    encode = Endpoint.encode

    def sent(explain):
        payloads = []

        def listening(endpoint, send):
            topic, pieces = encode(endpoint, send)
            if endpoint.name != OPERATOR:
                payloads.extend((topic, piece) for piece in pieces)
            return topic, pieces

        monkeypatch.setattr(Endpoint, "encode", listening)
        result = equicache.simulate(game.scenario(), explain=explain)
        assert (result.steps is not None) == explain
        return [(topic, piece) for topic, piece in payloads if "/report/" not in topic]

    between_nodes = sent(explain=True)
    assert between_nodes == sent(explain=False)
    assert between_nodes and not any(b"/o1" in piece for _, piece in between_nodes)


def test_the_bytes_of_a_step_are_those_that_were_sent(monkeypatch):
    encode, moves = Endpoint.encode, []

    def listening(endpoint, send):
        if isinstance(send.body, Turn) and send.body.move:
            moves.append(send.body.move)
        return encode(endpoint, send)

    monkeypatch.setattr(Endpoint, "encode", listening)
    game = random_game(5, (3, 3), (200, 200), (50, 60), costs=(0, 1, 10))
    steps = equicache.simulate(game.scenario(rate=0.5), explain=True).steps
    sent = [sum(len(part.data) for part in msgspec.structs.astuple(move)) for move in moves]
    assert [step.bytes for step in steps if step.phase == "1" and step.inserted] == sent
    assert any(move.kept.count for move in moves)


def test_psephos_is_summarised(tmp_path):
    short = (EXAMPLES / "psephos.toml").read_text().replace("duration = 600", "duration = 100")
    (tmp_path / "s.toml").write_text(short)
    given = (tmp_path / "s.toml", "--simulate", "--explain", "--json", tmp_path / "r.json")
    out = cli("run", *given).stdout
    result = equicache.load_result(tmp_path / "r.json")
    counts = [node.voting for node in result.nodes.values()]
    reports = sum(own.reports_sent for own in counts)
    assert reports == sum(own.reports_received for own in counts) > 0
    assert f"{sum(own.contacts for own in counts) // 2:,} contacts, with {reports:,} reports" in out
    assert f"{sum(own.reshuffles for own in counts):,} such reshuffles" in out
    assert all(n.voting.reshuffles >= len(n.changes) - 1 for n in result.nodes.values())
    assert all(len(own.highest_votes) == 5 for own in counts)
    assert final(result) == placements(result)


def test_long_sets_many_nodes_and_many_rounds_are_summarised(tmp_path):
    (tmp_path / "s.toml").write_text(
        "[tsls]\nk = 1\n[demand]\nzipf = 0.8\nobjects = 2000\nnoise = 0.5\n"
        '[[nodes]]\nname = "n"\ncount = 30\ncapacity = 40\n'
    )
    out = cli("run", tmp_path / "s.toml", "--simulate", "--explain").stdout
    story = out[: out.index("cost alone")].splitlines()
    assert len(story) < 80 and max(map(len, story)) < 200
    assert "... 11 more nodes." in out and " turns in rounds 1 to " in out


@pytest.mark.parametrize(
    ("names", "text"),
    [
        ([], "nothing"),
        (["7", "3", "5", "4", "8"], "objects 3 to 5, 7, 8"),
        (["15"], "object 15"),
        (list("edcba"), "e, d, c, b, a"),
        (["1", "2", "3", "5", "7", "9", "11", "12", "13"], "objects 1 to 3, 5, 7, 9 and 3 more"),
        (["01", "2", "3"], "01, 2, 3"),
        (["²", "٣", "9" * 5000], f"², ٣, {'9' * 29}…{'9' * 30}"),
        (["\u202eé", "é\\"], "\\u202eé, é\\"),
        (list("edcbaf"), "e, d, c, b and 2 more"),
    ],
)
def test_a_set_in_words(names, text):
    assert objects(names) == text


def test_the_picture_tells_an_insertion_from_an_eviction():
    start = Step(phase="0", node="a", inserted=["x"])
    html = picture([start, Step(phase="1", node="a", round=1, inserted=["y"])])
    assert '<path class="inserted"' in html and '<path class="evicted"' not in html


def test_names_stay_text_in_the_terminal(tmp_path):
    names = dict.fromkeys(["\x1b[31mred", "[bold]x[/bold]"], 2)
    table = write_table(tmp_path / "d.csv", {"[red]a": names, "b": names})
    out = cli("run", table, "--capacity", 2, "--simulate", "--explain").stdout
    assert "\x1b" not in out and all(t in out for t in ["\\x1b[31mred", "[bold]x[/bold]", "[red]a"])


def test_a_terminal_without_greek_letters_gets_escapes():
    plain = os.environ | {"PYTHONIOENCODING": "ascii"}
    given = (EXAMPLES / "two-caches.toml", "--simulate", "--explain")
    assert "(C, \\u03c1) = (2, 30)" in cli("run", *given, env=plain, input="").stdout


def test_a_game_that_does_not_settle_says_so_before_the_retreats():
    out = cli("run", CASES / "no-equilibrium.toml", "--simulate", "--explain", check=1).stdout
    assert out.index("Round 5:") < out.index("The placements repeat") < out.index("6: a returns")


def test_a_central_solution_has_no_steps():
    done = cli("run", CASES / "d2d-none.toml", "--explain")
    assert "solved centrally, so there are no steps" in done.stderr


def test_without_any_demand_nothing_is_decided(tmp_path):
    saved = tmp_path / "r.json"
    ran = cli("run", EXAMPLES / "group.toml", "--simulate", "--json", saved)
    for done in (ran, cli("verify", EXAMPLES / "group.toml", saved)):
        assert "warning: No node has any demand, so nothing was decided" in done.stderr
        assert "Nothing was decided." in done.stdout and "Nash" not in done.stdout
    weightless = equicache.load_scenario({}, demand=[("a", "x", 1, None, 0)], capacity=1)
    assert not weightless._setup.has_demand()
    assert not Game({"a": {"x": 0}}, {"a": 1}).setup().has_demand()
    assert Game({"a": {"x": 0}, "b": {"x": 1}}, {"a": 1, "b": 1}).setup().has_demand()
