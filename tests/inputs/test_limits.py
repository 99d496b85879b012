"""Input that would never end, or that is damaged at random, and output that is interrupted."""

import contextlib
import gzip
import json
import os
import random
import signal
import subprocess
import sys

import psutil
import pytest

import equicache
from equicache._inputs.scenario.topology import read_topology
from equicache._inputs.source import Source
from equicache._inputs.traces.batch import ReadOptions
from equicache._inputs.traces.reader import read_demand
from support import EXAMPLES, LOGS, ROOT
from support.processes import cli, eventually

GRAPH = 'protocol = "graph"\ngraph.file = "net"\n'
TOO_MUCH_DEMAND = (
    "demand = { zipf = 1, objects = 10000000 }\nnodes = [{ name = 'n', count = 4096 }]"
)
JUNK = [
    *(bytes([byte]) for byte in b"\0\n\r\t \"'[]{}<>,:=#\\-.\xff"),
    b"9" * 5000,
    b"1e999",
    b"nan",
]


@pytest.mark.parametrize(
    ("scenario", "net", "cause"),
    [
        (GRAPH, "graph [ " * 100_000, "nested more than 64 deep"),
        (GRAPH, "<graphml>" + "<graph><node id='a'>" * 100_000, "nested more than 64 deep"),
        ("seed = " + "9" * 5000, "", "more than 400 characters"),
        ("a." * 100_000 + "a = 1", "", "more than 32 parts"),
        (TOO_MUCH_DEMAND, "", "limit of 1,000,000,000"),
    ],
    ids=["gml", "graphml", "integer", "key", "generator"],
)
def test_oversized_input_gets_one_line_that_names_the_limit(tmp_path, scenario, net, cause):
    (tmp_path / "net").write_text(net)
    (tmp_path / "s.toml").write_text(scenario)
    [line] = cli("run", tmp_path / "s.toml", "--capacity", 1, check=2).stderr.splitlines()
    assert cause in line


@pytest.mark.parametrize("start", [b"", b"url\n/a\n"])
def test_gigabytes_of_blank_lines_are_refused(tmp_path, start):
    (tmp_path / "t.gz").write_bytes(gzip.compress(start) + gzip.compress(b"\n" * 2**22) * 1000)
    assert "limit of 4,000,000 lines" in cli("demand", tmp_path / "t.gz", check=2).stderr


def damaged(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 6)):
        at, other = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        data[at : at + rng.choice([0, 1, 9])] = rng.choice([*JUNK, data[other : other + 40]])
    return data[: rng.choice([None, None, None, rng.randrange(len(data) + 1)])]


@pytest.mark.parametrize(
    ("endings", "read"),
    [
        (".log .csv .tsv .json .jsonl", lambda p: read_demand(Source.of(p), "ab", ReadOptions())),
        (".gml .graphml", lambda p: read_topology(Source.of(p), ())),
        (".toml", lambda p: equicache.load_scenario(p, capacity=1)),
    ],
    ids=["traces", "topologies", "scenarios"],
)
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, endings, read):
    files = sorted([*(ROOT / "tests/awkward").iterdir(), *LOGS.iterdir(), *EXAMPLES.iterdir()])
    samples = [
        path for path in files if path.suffix in endings.split() and path.stat().st_size < 20_000
    ]
    for path in files:  # A scenario refers to files in its own folder.
        with contextlib.suppress(FileExistsError):
            (tmp_path / path.name).symlink_to(path)
    refusals, seeds = [], range(int(os.environ.get("FUZZ_SEEDS", "250")))
    for seed in seeds:
        rng = random.Random(seed)
        sample = rng.choice(samples)
        (path := tmp_path / f"damaged{sample.suffix}").write_bytes(
            damaged(rng, sample.read_bytes())
        )
        try:
            read(path)
        except equicache.InputError as error:
            refusals.append(str(error))
    assert 0 < len(refusals) < len(seeds)
    assert [text for text in refusals if str(tmp_path) not in text] == []


def test_unbuffered_output_is_whole_after_a_suspension(tmp_path):
    (tmp_path / "s.toml").write_text("demand = { zipf = 1, objects = 40000 }")
    command = [sys.executable, "-m", "equicache", "run", tmp_path / "s.toml", "--simulate"]
    command += ["--nodes", "1", "--capacity", "30000", "--json", "-"]
    env = os.environ | {"PYTHONUNBUFFERED": "1"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, bufsize=0, env=env) as process:
        first = process.stdout.read(1)  # It is now in a write that the pipe cannot hold.
        process.send_signal(signal.SIGSTOP)
        eventually(lambda: psutil.Process(process.pid).status() == psutil.STATUS_STOPPED)
        process.send_signal(signal.SIGCONT)
        [node] = json.loads(first + process.stdout.read())["nodes"].values()
    assert len(node["placement"]) == 30000


def test_what_the_protocol_ignores_gets_a_warning(tmp_path):
    (tmp_path / "t.csv").write_text("object,rate,weight\nx,1,2\ny,2,1\n")
    text = "demand.file = 't.csv'\nnodes = [{ name = 'n', count = 3, capacity = 1, access_rate = 1 }]\n"
    (tmp_path / "s.toml").write_text(text)
    said = cli("run", tmp_path / "s.toml", "--simulate").stderr
    assert "access_rate" in said and "ignored under tsls" in said and "weight: ignored" not in said
    (tmp_path / "s.toml").write_text(
        f"protocol = 'psephos'\n{text}psephos = {{ duration = 1, contacts = [[1]] }}"
    )
    said = cli("run", tmp_path / "s.toml", "--simulate").stderr
    assert "ignored" not in said
    (tmp_path / "s.toml").write_text(
        "protocol = 'd2d'\ndemand.file = 't.csv'\nnodes = [{ name = 'n', density = 1, unselfish = true }]"
    )
    said = cli("run", tmp_path / "s.toml").stderr
    assert "weight: ignored under d2d" in said and "unselfish: counts only where" in said
