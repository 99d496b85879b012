"""Which thread of a real node syncs its index, and what the node does meanwhile."""

import contextlib
import signal
import sqlite3

import pytest

from support.processes import eventually, metrics
from support.syncs import Syncs
from support.web import body_of, get

pytestmark = pytest.mark.slow

INDEX, LOG = "index.sqlite", "index.sqlite-wal"


@pytest.fixture
def syncs(edge):
    edge.broker.stop()
    syncs = Syncs(edge.lab.folder)
    yield syncs
    syncs.gate.unlink(missing_ok=True)


def start(edge, syncs):
    node = edge.node("a", capacity="100MiB", env=syncs.env)
    eventually(lambda: metrics(node))
    syncs.forget()
    return node


def source(edge, node, target, size=60_000):
    reply = get(node, edge.route(target, body_of(target, size)))
    assert reply.body == body_of(target, size)
    return reply.source


def test_spaced_invalidations_are_synced_but_not_on_the_event_loop(edge, syncs):
    node = start(edge, syncs)
    for _ in range(4):
        assert source(edge, node, "/page") == "origin"
        before = syncs.files("thread").count(LOG)
        get(node, "/page", "DELETE")
        eventually(lambda before=before: syncs.files("thread").count(LOG) > before)
    assert not syncs.files("loop")


def test_steady_misses_restart_the_log_but_not_on_the_event_loop(edge, syncs):
    node, count = start(edge, syncs), 0
    while syncs.files("thread").count(INDEX) < 4:
        assert source(edge, node, f"/{count}", 10_000) == "origin"
        assert count < 10_000 and (count % 100 or not syncs.files("loop"))
        count += 1
    assert {source(edge, node, f"/{number}", 10_000) for number in range(count)} == {"local"}
    eventually(lambda: (node.objects / LOG).stat().st_size <= 2**20)
    assert not syncs.files("loop") and not metrics(node)["store_faults_total"]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_during_a_stalled_checkpoint_the_node_serves_stores_and_invalidates(edge, syncs, number):
    node = start(edge, syncs)
    source(edge, node, "/old")
    eventually(lambda: LOG in syncs.files("thread"))  # Every start is followed by a sync.
    syncs.forget()
    syncs.gate.touch()
    for count in range(20):
        source(edge, node, f"/{count}")
    eventually(lambda: syncs.files("thread"))
    sizes = {"/small": 100, "/large": 200_000, "/gone": 200_000}
    for expected in ("origin", "local"):
        assert {source(edge, node, *item) for item in sizes.items()} == {expected}
    for target in ("/old", "/gone"):
        get(node, target, "DELETE")
    assert (node.objects / "index.sqlite-backlog").stat().st_size and not syncs.files("loop")
    node.send(number)
    syncs.gate.unlink()
    node.popen.wait(60)
    node = edge.node("a", capacity="100MiB")
    assert len(list(node.bodies.iterdir())) == 1
    assert [source(edge, node, *item) for item in sizes.items()] == ["local", "local", "origin"]
    assert source(edge, node, "/old") == "origin"


def test_an_invalidation_is_synced_while_another_program_reads_the_index(edge, syncs):
    node = start(edge, syncs)
    with contextlib.closing(sqlite3.connect(node.objects / INDEX)) as reader:
        reader.executescript("BEGIN; SELECT count(*) FROM responses;")
        for _ in range(4):
            source(edge, node, "/page")
            syncs.forget()
            get(node, "/page", "DELETE")
            eventually(lambda: LOG in syncs.files("thread"))
