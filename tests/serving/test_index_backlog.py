"""The index around a checkpoint, at the limits of its log, and with very many bytes of names."""

import asyncio
import contextlib
import random
import shutil
import sqlite3
import threading

import pytest
from multidict import CIMultiDict

from equicache._cache.peers.history import History
from equicache._serving.http.cacheability import Arrival, read_head
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.key import CacheKey
from equicache._serving.storage import database
from equicache._serving.storage.disk_store import DiskStore

BACKLOG, LOG = "index.sqlite-backlog", "index.sqlite-wal"


@contextlib.contextmanager
def opened(folder):
    with contextlib.closing(DiskStore(folder, "o", History())) as disk:
        disk.names = sorted(disk.open()[0].holdings.names)
        yield disk


@pytest.fixture
def disk(tmp_path):
    with opened(tmp_path / "objects") as disk:
        yield disk


def put(disk, name, body=b"body"):
    headers = CIMultiDict({"Cache-Control": "max-age=60", "Content-Length": str(len(body))})
    head = read_head(200, headers, CIMultiDict(), Arrival(0, 0, 0), None)
    key = CacheKey.from_name(name)
    disk.write(CacheEntry(key, head, body, None, [], False), disk.read(key), ())


def drop(disk, name):
    return disk.delete([CacheKey.from_name(name).fingerprint], [])


def bodies(disk, name):
    return [entry.body for entry in disk.read(CacheKey.from_name(name))]


def names_after_a_kill(disk, backlog=None):
    copy = disk.folder.with_name("copy")
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(disk.folder, copy)
    if backlog is not None:
        (copy / BACKLOG).write_bytes(backlog)
    with opened(copy) as again:
        return again.names


@pytest.mark.parametrize("seed", range(3))
def test_reads_and_kills_see_every_change_whether_it_is_held_or_not(disk, seed):
    rng, model, db = random.Random(seed), {}, disk.index.database
    for step in range(300):
        name, draw = f"/{rng.randrange(8)}", rng.random()
        if draw < 0.5:
            model[name] = b"%d" % step
            put(disk, name, model[name])
        elif draw < 0.75:
            model.pop(name, None)
            assert drop(disk, name)
        elif draw < 0.8:
            with contextlib.suppress(KeyError), disk.index.transaction():
                disk.index.delete_objects([CacheKey.from_name(name).fingerprint])
                raise KeyError
        elif draw < 0.88:
            db.hold()
        elif draw < 0.96:
            db.release()
        else:
            assert names_after_a_kill(disk) == sorted(model)
        assert bodies(disk, name) == ([model[name]] if name in model else [])
        assert {row[2] for row in disk.index.expiring((-1, 0), 2**40, 1000)} >= model.keys()


def test_a_power_cut_may_tear_the_backlog_or_bring_back_an_old_one(disk):
    disk.index.database.hold()
    put(disk, "/first")
    put(disk, "/second")
    backlog = (disk.folder / BACKLOG).read_bytes()
    assert names_after_a_kill(disk, backlog[:-1]) == ["/first"]
    assert names_after_a_kill(disk, bytes(len(backlog))) == []
    disk.index.database.release()
    disk.delete([CacheKey.from_name("/first").fingerprint])
    assert names_after_a_kill(disk, backlog) == ["/second"]


def test_no_commit_overlaps_a_checkpoint_as_the_wal_reset_bug_would_need(disk, monkeypatch):
    db, begun, may_end, statements = disk.index.database, threading.Event(), threading.Event(), []
    checkpoint = db.checkpoint
    monkeypatch.setattr(db, "checkpoint", lambda: (begun.set(), may_end.wait(60), checkpoint()))

    async def change_meanwhile():
        housekeeping = asyncio.create_task(disk.keep_house())
        assert await asyncio.to_thread(begun.wait, 60)
        housekeeping.cancel()  # as at a stop, which does not end the thread
        await asyncio.wait([housekeeping])
        db._db.set_trace_callback(statements.append)
        put(disk, "/new")
        drop(disk, "/0")
        disk.convict("peer")
        may_end.set()

    for number in range(20):
        put(disk, f"/{number}", bytes(60_000))
    asyncio.run(change_meanwhile())
    assert {statement.split()[0] for statement in statements} == {"SELECT"}


@pytest.mark.parametrize("file", [LOG, BACKLOG])
def test_at_a_limit_responses_are_refused_and_at_twice_that_invalidations_wait(
    disk, monkeypatch, file
):
    limit = 2**21 if file == LOG else 2**17
    monkeypatch.setattr(database, "MAX_LOG_BYTES" if file == LOG else "MAX_BACKLOG_BYTES", limit)
    with contextlib.closing(sqlite3.connect(disk.index.path)) as reader:
        reader.executescript("BEGIN; SELECT count(*) FROM responses;")
        if file == BACKLOG:
            disk.index.database.hold()
        with pytest.raises(OSError, match="another program" if file == LOG else "too slow"):
            for number in range(100):
                put(disk, f"/{number}", bytes(60_000))
        assert drop(disk, "/0") and (disk.folder / file).stat().st_size < limit + 100_000
        assert not all(drop(disk, "/1") for _ in range(5000))
        assert (disk.folder / file).stat().st_size < 2 * limit + 100_000
    asyncio.run(disk.keep_house())
    put(disk, "/new")
    assert not bodies(disk, "/1") and drop(disk, "/2")
    assert (disk.folder / file).stat().st_size < limit


def test_a_store_opens_whose_names_are_longer_than_any_text_of_sqlite(tmp_path, monkeypatch):
    names = sorted(f"/{number}/{'x' * 2000}" for number in range(400))
    with opened(tmp_path) as disk:
        for name in names:
            put(disk, name)
    connect = sqlite3.connect

    def with_a_low_limit(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, 10_000)  # in place of 10**9
        return connection

    monkeypatch.setattr(sqlite3, "connect", with_a_low_limit)
    with opened(tmp_path) as disk:
        assert disk.names == names and not disk.faults
