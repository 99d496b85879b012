"""`run` with real processes and real brokers."""

import asyncio
import json
import os
import signal
import subprocess
import sys

import psutil
import pytest

import equicache
from support import APACHE, CASES, EXAMPLES, NASA, public_trace
from support.games import placements, random_game
from support.processes import (
    COMMAND,
    cli,
    cli_json,
    eventually,
    free_port,
    held,
    write_table,
)
from support.relay import publications


def assert_subset(expected, found):
    for key, value in expected.items():
        if isinstance(value, dict):
            assert_subset(value, found[key])
        elif isinstance(value, list):
            assert set(found[key]) == set(value)
        else:
            assert found[key] == (
                value if isinstance(value, bool) else pytest.approx(value, abs=5e-5)
            )


@pytest.mark.parametrize(
    ("case", "status"),
    [
        *[(name, 0) for name in ("two-nodes", "two-nodes-fair", "subjective", "chain")],
        *[(name, 0) for name in ("d2d-none", "d2d-partial", "d2d-full")],
        *[(name, 1) for name in ("sized-no-equilibrium", "no-equilibrium")],
    ],
)
def test_the_known_cases_come_out_exactly(case, status, tmp_path):
    scenario, saved = CASES / f"{case}.toml", tmp_path / "result.json"
    done = cli("run", scenario, "--json", saved, check=status)
    result = json.loads(saved.read_text())
    assert_subset(json.loads((CASES / f"{case}.expected.json").read_text()), result)
    assert all(n.get("cost", 0) <= n.get("cost_alone", 0) + 1e-9 for n in result["nodes"].values())
    assert ("no equilibrium" in done.stdout) == bool(status)
    assert ('routing = "tree"' in done.stdout) == (case == "no-equilibrium")
    cli("verify", scenario, saved, check=status)


async def test_two_runs_share_a_broker_and_each_ends_in_equilibrium(broker):
    games = [
        random_game(seed, (4, 4), (300, 300), (25, 60), costs=(0, 1, 10), k=k)
        for seed, k in ((1, None), (2, 2))
    ]
    runs = [
        asyncio.to_thread(equicache.run, game.scenario(codec, 0.3), broker=broker.url)
        for game, codec in zip(games, ("bloom", "pybloom"), strict=True)
    ]
    for game, result in zip(games, await asyncio.gather(*runs), strict=True):
        game.assert_equilibrium(placements(result))
        assert placements(result) == game.tsls()[1]
        pids = {node.pid for node in result.nodes.values()}
        assert len(pids - {os.getpid()}) == 4 and not any(map(psutil.pid_exists, pids))


async def test_run_works_inside_a_running_loop_as_in_a_notebook():
    assert equicache.run(equicache.load_scenario(CASES / "two-nodes.toml")).equilibrium


def test_run_works_in_a_script_without_a_main_guard(tmp_path):
    script = tmp_path / "study.py"
    script.write_text(
        "import equicache\nprint('top')\n"
        f"print(equicache.run(equicache.load_scenario({str(CASES / 'two-nodes.toml')!r})).rounds)\n"
    )
    assert subprocess.check_output([sys.executable, script], text=True).split() == ["top", "1"]


@pytest.mark.parametrize("name", [NASA, APACHE])
@pytest.mark.slow
def test_public_logs_end_in_a_verified_equilibrium(name, tmp_path):
    given, saved = [public_trace(name), "--nodes", 8, "--capacity", 50], tmp_path / "result.json"
    assert "Nash equilibrium" in cli("run", *given, "--json", saved).stdout
    assert "Verified" in cli("verify", *given, saved).stdout


def test_transport_and_hash_seed_change_nothing():
    given = ["run", EXAMPLES / "access.log.gz", "--nodes", 4, "--capacity", 40]
    results = [
        cli_json(*given, *how, env=os.environ | {"PYTHONHASHSEED": str(seed)})
        for seed, how in enumerate([[], ["--simulate"], ["--simulate"]])
    ]
    assert held(results[0]) == held(results[1]) == held(results[2])


def test_wire_figures_match_an_outside_count_and_no_rate_reaches_another_node(lab):
    relay = lab.relay(lab.broker("mosquitto"))
    game = random_game(5, (4, 4), (400, 400), (60, 60), costs=(0, 1, 10))
    table = write_table(lab.folder / "demand.csv", game.rates)
    wire = cli_json("run", table, "--capacity", 60, "--broker", relay.url)["wire"]
    sent = [payload for up, _ in relay.streams for _, payload in publications(up)]
    received = [list(publications(down)) for _, down in relay.streams]
    delivered = sum(len(payload) for stream in received for _, payload in stream)
    outside = {
        "messages": len(sent),
        "bytes_published": sum(map(len, sent)),
        "bytes_delivered": delivered,
    }
    assert wire == pytest.approx(outside, rel=0.05)  # A slow machine may add a late retry.
    for node in game.rates:
        rates = game.demand(node).rate[:3].tobytes()
        assert sum(any(rates in payload for _, payload in stream) for stream in received) == 1


def test_a_message_over_the_brokers_limit_is_split(lab):
    broker = lab.broker("mosquitto", "allow_anonymous true\nmax_packet_size 1200")
    given = ["run", EXAMPLES / "access.log.gz", "--nodes", 3, "--capacity", 300]
    result = cli_json(
        *given, "--broker", broker.url, env=os.environ | {"EQUICACHE_MAX_PAYLOAD": "1000"}
    )
    assert held(result) == held(cli_json(*given, "--simulate"))


ENDLESS = """
protocol = "psephos"
psephos = { duration = 1e8, contacts = [[1]] }
demand = { zipf = 1, objects = 5 }
nodes = [{ name = "n", count = 3, capacity = 1, access_rate = 1 }]
"""


@pytest.mark.parametrize(
    ("victim", "number", "status"),
    [
        ("launcher", signal.SIGINT, 130),
        ("launcher", signal.SIGTERM, 143),
        ("launcher", signal.SIGKILL, -9),
        ("node", signal.SIGKILL, 3),
        ("spawner", signal.SIGKILL, 3),
        ("broker", signal.SIGKILL, 3),
    ],
)
@pytest.mark.slow
def test_no_process_is_left_behind(lab, victim, number, status):
    def interruptible():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    run = lab.spawn(*COMMAND, "run", lab.scenario(ENDLESS), preexec_fn=interruptible)
    launcher = psutil.Process(run.popen.pid)

    def playing():
        nodes = [node for child in launcher.children() for node in child.children()]
        return len(nodes) == 3 and all(node.cpu_times().user > 0.05 for node in nodes)

    eventually(playing)
    family = launcher.children(recursive=True)
    roles = {p.cmdline()[-1].rpartition(".")[2]: p for p in launcher.children()}
    roles |= {"launcher": launcher, "node": roles["spawner"].children()[0]}
    assert len(family) == 5
    roles[victim].send_signal(number)
    assert run.popen.wait(60) == status

    def gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    eventually(lambda: all(map(gone, family)))
    assert victim != "node" or "was killed by SIGKILL" in run.log


def test_a_timeout_and_an_unreachable_broker_exit_with_3(lab):
    assert "within 1 s" in cli("run", lab.scenario(ENDLESS), "--timeout", 1, check=3).stderr
    url = f"mqtt://user:secret@127.0.0.1:{free_port()}"
    for command in (["run", CASES / "two-nodes.toml"], ["status"]):
        [line] = cli(*command, "--broker", url, check=3).stderr.splitlines()[-1:]
        assert "cannot connect to the broker at mqtt://127.0.0.1" in line and "secret" not in line


@pytest.mark.parametrize("example", ["campuses", "graph", "d2d", "psephos"])
def test_the_examples_run(lab, example):
    path = EXAMPLES / f"{example}.toml"
    if example == "psephos":  # A tenth of its time shows as much.
        path = lab.scenario(path.read_text().replace("duration = 600", "duration = 60"))
    assert "Verified" in cli("run", path, "--simulate").stdout
