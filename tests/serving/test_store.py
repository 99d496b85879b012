"""A node's store through kills, damage, mistakes and a full disk. Real processes."""

import contextlib
import os
import random
import signal
import sqlite3
import time

import psutil
import pytest

from support.processes import eventually, metrics
from support.web import body_of, connect, get


@pytest.fixture
def edge(edge):
    edge.broker.stop()
    return edge


def fill(edge, node, sizes, **headers):
    """Ask for objects on one connection, check them, and return where they came from."""
    sources = []
    with contextlib.closing(connect(node.port)) as connection:
        for target, size in sizes.items():
            connection.request("GET", edge.route(target, body_of(target, size), **headers))
            response = connection.getresponse()
            assert response.read() == body_of(target, size)
            sources.append("local" if "; hit" in response.headers["Cache-Status"] else "origin")
    return sources


def on_disk(node):
    with contextlib.suppress(FileNotFoundError):
        return sum(path.stat().st_blocks * 512 for path in node.objects.rglob("*"))
    return 2**62


def test_the_store_survives_a_kill_and_serves_no_damage(edge):
    sizes = {f"/{kind}/{size}": size for kind in ("sound", "flipped") for size in (900, 600_000)}
    sizes["/cut"] = 600_000
    node = edge.node("a")
    fill(edge, node, sizes)
    eventually(lambda: metrics(node)["stored_objects"] == 5)
    node.stop()
    node = edge.node("a")
    assert set(fill(edge, node, sizes)) == {"local"}
    node.stop(signal.SIGTERM)
    for file in [*node.bodies.iterdir(), node.objects / "index.sqlite"]:
        data = file.read_bytes()
        for target in ("/flipped/900", "/flipped/600000"):
            data = data.replace(body_of(target, 100), bytes(100))
        file.write_bytes(data[:500_000] if data.startswith(body_of("/cut", 100)) else data)
    assert fill(edge, edge.node("a"), sizes) == ["local"] * 2 + ["origin"] * 3


@pytest.mark.parametrize("pages", [[0], [1], [7], [20, 21], [30, 60]], ids=str)
def test_a_damaged_index_is_rebuilt_with_what_can_be_read(edge, pages):
    sizes = {f"/{number}": 3000 for number in range(80)} | {"/large": 100_000}
    node = edge.node("a")
    fill(edge, node, sizes, ETag='"1"')
    node.stop(signal.SIGTERM)
    with (node.objects / "index.sqlite").open("r+b") as index:
        for page in pages:
            index.seek(4096 * page)
            index.write(random.Random(page).randbytes(4096))
    node = edge.node("a")
    assert metrics(node)["stored_objects"] >= (1 if pages == [0] else 70) and any(
        node.bodies.iterdir()
    )
    fill(edge, node, sizes)
    eventually(lambda: set(fill(edge, node, sizes)) == {"local"})


def test_a_node_that_runs_out_of_files_deletes_nothing(edge):
    sizes = {f"/{number}": 70_000 if number % 2 else 700 for number in range(20)}
    node = edge.node("a")
    fill(edge, node, sizes)
    node.stop(signal.SIGTERM)
    node = edge.node("a")
    process, connection = psutil.Process(node.popen.pid), connect(node.port)
    connection.request("GET", "/0")
    connection.getresponse().read()
    limits, statuses = process.rlimit(psutil.RLIMIT_NOFILE), []
    process.rlimit(psutil.RLIMIT_NOFILE, (3, limits[1]))
    for target in sizes:
        connection.request("GET", target)
        with connection.getresponse() as response:
            statuses.append(response.status if response.read() else None)
    process.rlimit(psutil.RLIMIT_NOFILE, limits)
    assert statuses == [200, 502] * 10 and set(fill(edge, node, sizes)) == {"local"}


def test_another_origins_objects_are_never_served_and_go_only_to_make_room(edge):
    sizes = {f"/{number}": 70_000 for number in range(10)}
    node = edge.node("a", capacity=12)
    fill(edge, node, sizes)
    node.stop(signal.SIGTERM)
    mistyped = edge.node("a", "--origin-host=typo", capacity=12)
    assert set(fill(edge, mistyped, dict.fromkeys(["/0", "/1", "/2"], 5))) == {"origin"}
    mistyped.stop()
    node = edge.node("a", capacity=12)
    eventually(lambda: metrics(node).get("stored_objects") == 9)
    assert len(list(node.bodies.iterdir())) == 9


def test_a_smaller_capacity_evicts_and_a_newer_store_is_left_alone(edge):
    node = edge.node("a")
    fill(edge, node, {f"/{number}": 70_000 for number in range(10)})
    node.stop(signal.SIGTERM)
    node = edge.node("a", capacity="300KB")
    eventually(lambda: metrics(node).get("stored_objects") == 4)
    node.stop(signal.SIGTERM)
    with contextlib.closing(sqlite3.connect(node.objects / "index.sqlite")) as index:
        index.execute("PRAGMA user_version = 3")
    node = edge.node("a", wait=False)
    assert node.popen.wait(60) == 2 and "the store has version 3" in node.log
    assert len(list(node.bodies.iterdir())) == 4


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_demand_and_the_ledger_outlast_a_restart_so_a_scan_flushes_nothing(edge, number):
    hot, node = {f"/hot/{n}": 10 for n in range(8)}, edge.node("a", capacity=10)
    for _ in range(30):
        fill(edge, node, hot)
    learnt, asked_at = node.objects / "learnt", time.time()
    if number == signal.SIGKILL:
        eventually(lambda: learnt.exists() and learnt.stat().st_mtime > asked_at)
        time.sleep(0.5)
    node.stop(number)
    node = edge.node("a", capacity=10)
    assert eventually(lambda: metrics(node))["ledger_cost_total"] == 80
    fill(edge, node, {f"/scan/{n}": 10 for n in range(100)})
    assert set(fill(edge, node, hot)) == {"local"}
    assert metrics(node)["ledger_cost_alone_total"] == 1080


@pytest.mark.parametrize("size", [0, 200])
@pytest.mark.slow
def test_the_disk_stays_within_twice_the_capacity_and_a_little(edge, size):
    node, rng = edge.node("a", capacity="100KB"), random.Random(0)
    fill(edge, node, {"/hot": 1000})
    for start in range(0, 400, 20):  # Long headers fill the disk sooner than many objects would.
        noise = rng.randbytes(15_000).hex()
        fill(edge, node, {f"/{start + n}": size for n in range(20)} | {"/hot": 1000}, Noise=noise)
    eventually(lambda: on_disk(node) <= 200_000 + 2**22)
    assert metrics(node)["stored_objects"] > 50 and edge.origin.count("/hot") == 1


def test_a_full_disk_fails_no_client_and_an_invalidation_waits_for_room(edge):
    node, whole = edge.node("a", capacity=2), body_of("/large", 9_000_000)
    process = psutil.Process(node.popen.pid)
    edge.route("/large", whole)
    for limit in (2_000_000, len(whole) + 10):  # Writes fail in the body, then in the footer.
        process.rlimit(psutil.RLIMIT_FSIZE, (limit, psutil.RLIM_INFINITY))
        reply = get(node, "/large")
        assert (reply.source, reply.body) == ("origin", whole)
        eventually(lambda: list(node.objects.glob("*/*")) == [])
    assert metrics(node)["store_faults_total"] == 2
    assert [get(node, "/small").source for _ in range(2)] == ["origin", "local"]
    fill(edge, node, {"/victim": 70_000})
    process.rlimit(psutil.RLIMIT_FSIZE, (4096, psutil.RLIM_INFINITY))
    fill(edge, node, {"/small": 1000, **dict.fromkeys(["/new", "/newer"], 10)})
    assert [fill(edge, node, {"/new": 10}) for _ in range(9)] == [["origin"]] * 9
    assert fill(edge, node, {"/victim": 70_000}) == ["local"]
    get(node, "/small", "DELETE")
    assert [get(node, "/small").source for _ in range(2)] == ["origin"] * 2
    process.rlimit(psutil.RLIMIT_FSIZE, (psutil.RLIM_INFINITY,) * 2)
    node.stop(signal.SIGTERM)
    assert get(edge.node("a"), "/small").source == "origin"


def test_a_clock_that_steps_back_extends_no_lifetime(edge):
    (clock := edge.lab.folder / "clock").write_text("0")
    env = os.environ | {"CLOCK_FILE": str(clock)}
    edge.route("/short", Cache_Control="max-age=1")
    edge.origin.routes["/long"] = lambda request: request.tagged('"1"')
    node = edge.node("a", env=env)
    for target in ("/short", "/long"):
        get(node, target)
    clock.write_text("-5000")
    time.sleep(1.1)
    assert [get(node, target).source for target in ("/short", "/long")] == ["origin", "local"]
    for offset, source in (
        ("-5000", "local"),
        ("-9000", "origin"),
        ("-9000", "local"),
        ("-8000", "origin"),
    ):
        node.stop(signal.SIGTERM)
        clock.write_text(offset)
        node = edge.node("a", env=env)
        assert get(node, "/long").source == source
    assert edge.origin.bodies["/long"] == 1


def test_objects_asked_for_in_no_order_outlast_a_restart_and_a_scan_of_smaller_ones(edge):
    hot, node = {f"/hot/{n}": 20 * 1024 for n in range(30)}, edge.node("a", capacity="1MiB")
    for target in random.Random(0).sample([*hot] * 30, 900):
        fill(edge, node, {target: hot[target]})
    node.stop(signal.SIGTERM)
    node = edge.node("a", capacity="1MiB")
    fill(edge, node, {f"/scan/{n}": 10 * 1024 for n in range(250)})
    assert fill(edge, node, hot).count("local") >= 27
