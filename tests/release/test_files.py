"""What a release stored opens whole. `test_store_version_2.py` has the second release's store."""

import itertools
import json
import os
import shutil
import signal
import time
from pathlib import Path

import pytest

import equicache
from equicache._cache.peers.history import History
from equicache._serving.http.key import CacheKey
from equicache._serving.storage import legacy
from equicache._serving.storage.database import Database
from equicache._serving.storage.disk_store import DiskStore
from support import release
from support.processes import cli, eventually, metrics, settled
from support.web import body_of, get

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["campuses", "graph", "d2d", "compose-psephos"])
@pytest.mark.parametrize("commit", release.COMMITS)
def test_a_result_opens_whole_and_is_verified(commit, name, tmp_path):
    scenario = release.checkout(commit) / "examples" / f"{name}.toml"
    saved = tmp_path / "result.json"
    cli("run", scenario, "--simulate", "--json", saved, env=release.environment(commit))
    result = equicache.load_result(saved)
    assert json.loads(result.to_json()) == json.loads(saved.read_text())
    assert equicache.verify(equicache.load_scenario(scenario), result).problems == []


@pytest.mark.parametrize("commit", release.COMMITS)
def test_a_state_opens_whole(lab, commit):
    url, scenario = lab.broker("embedded").url, lab.scenario("")
    options = ["--capacity", "100B", "--state", lab.folder / "state"]
    table = lab.folder / "demand.csv"
    table.write_text(
        "node,object,rate,size,weight,local,remote,origin\n"
        "a,x,5,60,1,,,\na,é,4,40,3,1,2,30\na,z,3,50,1,,,\n",
        encoding="utf-8",
    )
    old = lab.node("a", scenario, url, *options, env=release.environment(commit))
    settled(url, "a")
    cli("inject", table, "--broker", url, env=release.environment(commit))
    before = settled(url, "a")
    old.stop()
    lab.node("a", scenario, url, *options)
    after = settled(url, "a")
    assert (after["epoch"], after["rounds"]) == (before["epoch"] + 1, 0)
    for key in ("placement", "cost", "cost_alone"):
        assert after["nodes"]["a"][key] == before["nodes"]["a"][key]
    assert (set(after["nodes"]["a"]["placement"]), after["nodes"]["a"]["cost"]) == ({"x", "é"}, 42)


def test_a_store_opens_whole(edge):
    sizes = {"/empty": 0, "/small?q=%20": 900, "/large": 700_000}
    for target, size in sizes.items():
        edge.origin.routes[target] = lambda request, size=size: request.reply(
            body_of(request.target, size), ETag='"v1"'
        )
    edge.origin.routes["/gone"] = lambda request: request.reply(status=410)
    edge.origin.routes["/varied"] = lambda request: request.reply(
        request.headers["Accept-Language"].encode(), Vary="Accept-Language"
    )
    requests = [(t, "en") for t in (*sizes, "/gone", "/varied")] + [("/varied", "de")]

    def fetch_all(node):
        replies = [get(node, target, Accept_Language=tongue) for target, tongue in requests]
        return [(r.status, r.headers["ETag"], r.body) for r in replies], {r.source for r in replies}

    old = edge.node("a", env=release.environment())
    stored, _ = fetch_all(old)
    eventually(lambda: metrics(old)["stored_objects"] == 5)
    assert old.stop(signal.SIGTERM) == 0
    new = edge.node("a")
    assert fetch_all(new) == (stored, {"local"}) and new.stop(signal.SIGTERM) == 0
    assert len(edge.origin.seen) == len(requests)
    again = edge.node("a", env=release.environment(), wait=False)  # It would miss what is stored.
    assert again.popen.wait(60) == 2 and "the store has version 2" in again.log


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_kill_at_any_step_of_the_migration_loses_nothing(tmp_path, monkeypatch):
    sizes = {"/a": 0, "/b": 200, "/c": 70_000, "/d": 200, "/e": 70_000}
    release.fill_store(tmp_path / "released", "o", sizes)
    monkeypatch.setattr(legacy, "_BATCH", 2)

    def migrate(folder, steps):
        """In a child that is killed before its nth statement or change to a file."""
        if pid := os.fork():
            return os.waitpid(pid, 0)[1] == 0
        countdown = itertools.count(steps, -1)

        def mortal(act):
            return lambda *given: act(*given) if next(countdown) else os.kill(os.getpid(), 9)

        try:
            for owner, name in (
                (Database, "run"),
                (Database, "sync"),
                (Database, "checkpoint"),
                (Path, "rename"),
                (Path, "unlink"),
            ):
                setattr(owner, name, mortal(getattr(owner, name)))
            DiskStore(folder, "o", History()).open()
            os._exit(0)
        finally:
            os._exit(1)

    for steps in range(100):
        folder = shutil.copytree(tmp_path / "released", tmp_path / str(steps))
        finished = migrate(folder, steps)
        disk = DiskStore(folder, "o", History())
        assert sorted(disk.open()[0].holdings.sizes) == sorted(sizes.values())
        for target, size in sizes.items():
            [stored] = disk.read(CacheKey.from_name(target))
            body = (disk.bodies / stored.file).read_bytes()[:size] if stored.file else stored.body
            assert body == body_of(target, size) and stored.expires > time.time()
        disk.close()
        assert len(list(folder.rglob("*.object"))) == 3 and not disk.faults  # with the marker
        if finished:
            break
    assert 20 < steps < 99


def test_a_full_store_of_tiny_bodies_is_migrated_with_nothing_evicted(edge):
    sizes = {f"/{number}": number % 3 * 100 for number in range(3000)}
    release.fill_store(edge.lab.folder / "a" / "objects", edge.origin.url, sizes)
    node = edge.node("a", capacity=f"{sum(sizes.values())}B")
    assert eventually(lambda: metrics(node))["stored_objects"] == len(sizes)
    assert get(node, "/2999").body == body_of("/2999", 200) and not edge.origin.seen
