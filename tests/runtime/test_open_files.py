"""Processes raise their limit on open files, and say so if the hard limit is too low."""

import contextlib
import resource
import subprocess
import sys
import threading

import pytest

from equicache._runtime import open_files
from support.processes import COMMAND, PATIENCE_S, eventually, free_port, listening
from support.web import begin, body_of, finish, get

pytestmark = pytest.mark.slow

WARNING = "raise the hard limit"


def limited(soft, hard):
    if resource.getrlimit(resource.RLIMIT_NOFILE)[1] < hard:
        pytest.skip(f"the hard limit on open files is below {hard}")
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))}


def test_a_node_has_more_misses_under_way_than_its_soft_limit_allowed(edge):
    node, targets = edge.node("a", **limited(64, 1024)), [f"/{n}" for n in range(60)]
    all_there = threading.Barrier(len(targets))

    def answer_together(request):
        with contextlib.suppress(threading.BrokenBarrierError):
            all_there.wait(PATIENCE_S)
        request.reply()

    clients = [begin(node, edge.answer(target, answer_together)) for target in targets]
    assert [finish(client).body for client in clients] == [*map(body_of, targets)]
    assert "only 1024 files" in node.log and f"{WARNING} to 16384" in node.log


def test_a_node_with_a_high_hard_limit_does_not_warn(edge):
    node = edge.node("a", **limited(1024, 16_384))
    assert get(node, "/a").status == 200
    eventually(lambda: "connected to" in node.log)
    assert WARNING not in node.log


def test_the_broker_raises_its_limit_and_warns(lab):
    port = free_port()
    broker = lab.spawn(*COMMAND, "broker", "--listen", f"127.0.0.1:{port}", **limited(64, 1024))
    eventually(lambda: listening(port) and WARNING in broker.log)
    assert "only 1024 files" in broker.log and f"{WARNING} to 8256" in broker.log


def test_a_run_from_python_has_more_nodes_than_the_soft_limit_allowed(lab):
    rows = "".join(f"n{n},x,1\n" for n in range(24))
    trace = lab.scenario(f"node,object,rate\n{rows}", "demand.csv")
    code = f"import equicache as e; e.run(e.load_scenario({str(trace)!r}, capacity=1))"
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, **limited(32, 1024)
    )
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(
    ("soft", "hard", "ceiling", "expected"),
    [
        (1024, 2**30, 2**30, 2**20),
        (2**21, 2**30, 2**30, 2**21),
        (256, resource.RLIM_INFINITY, 10_240, 8192),  # as on macOS
        (1024, 4096, 0, 1024),
    ],
)
def test_the_limit_rises_as_far_as_it_can_and_never_falls(
    monkeypatch, soft, hard, ceiling, expected
):
    limits = [(soft, hard)]

    def setrlimit(_, wanted):
        if wanted[0] > ceiling:
            raise ValueError("current limit exceeds maximum limit")
        limits.append(wanted)

    monkeypatch.setattr(resource, "getrlimit", lambda _: limits[-1])
    monkeypatch.setattr(resource, "setrlimit", setrlimit)
    open_files.raise_limit()
    assert limits[-1] == (expected, hard)
