"""A fetch's phases, its bill and its buffer, the spool and the memory cache, without sockets."""

import asyncio
import random

import pytest
from multidict import CIMultiDict

from equicache._cache.policy.policy import Policy
from equicache._model.rules import Costs, Entry
from equicache._serving.fill import buffer
from equicache._serving.fill.accounting import Accounting
from equicache._serving.fill.buffer import BodyBuffer
from equicache._serving.fill.fetch import Failed, Fetch, Phase, Purge, Received
from equicache._serving.http.decision import Handling, Use
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.head import Head
from equicache._serving.http.key import CacheKey
from equicache._serving.http.origin import Origin
from equicache._serving.routing.route import origin_route
from equicache._serving.routing.upstream import Upstream
from equicache._serving.storage import memory
from equicache._serving.storage.spool import Spool, SpoolFile
from equicache._serving.upstream.response import Source

HEAD = Head(200, [], 3, 0.0, 60.0, [], True)
RECEIVED = Received(HEAD, Source.ORIGIN, None, Handling(Use.STORE), like_a_hit=True)


def new_spool(folder, limit=None):
    return Spool(folder, limit, on_fault=lambda what, error: pytest.fail(f"{what}: {error}"))


@pytest.fixture
def fetch(tmp_path):
    body = BodyBuffer(new_spool(tmp_path), "/x")
    upstream = Upstream(name="origin", origin=Origin.parse("http://example.org", None))
    return Fetch(
        origin_route(upstream, "/x"),
        CIMultiDict(),
        None,
        body,
        is_prefetch=False,
        despite_fresh_copy=False,
    )


async def test_a_failure_before_the_head_is_the_outcome(fetch):
    fetch.ask_origin(open_to_peers=False)
    assert (fetch.phase, await fetch.wait_at_most(0)) == (Phase.ASKING_ORIGIN, None)
    fetch.end(failure := Failed(TimeoutError()))
    assert (fetch.phase, await fetch.wait(), fetch.head) == (Phase.ENDED, failure, None)


async def test_a_failure_after_the_head_breaks_the_body_and_leaves_the_outcome(fetch):
    with fetch.body.reader() as reader:
        fetch.receive(RECEIVED)
        fetch.end(Failed(TimeoutError()))
        assert await fetch.wait() is RECEIVED
        with pytest.raises(ConnectionError):
            await anext(fetch.body.read(reader, None, 0, None))


def test_a_fetch_gets_only_one_response(fetch):
    fetch.receive(RECEIVED)
    with pytest.raises(AssertionError):
        fetch.receive(RECEIVED)


@pytest.mark.parametrize(
    ("purges", "still_storing"),
    [([Purge.SOFT], True), ([Purge.SOFT, Purge.HARD], False), ([Purge.HARD, Purge.SOFT], False)],
)
def test_any_purge_closes_a_fetch_to_newcomers_and_a_hard_one_is_final(
    fetch, purges, still_storing
):
    fetch.body.begin(storing=True, spooled=None)
    assert fetch.is_joinable
    for purge in purges:
        fetch.invalidate(purge)
    assert not fetch.is_joinable and fetch.body.storing == still_storing
    assert fetch.purge is (Purge.SOFT if still_storing else Purge.HARD)


def test_a_fetch_counts_for_the_veto_from_its_head_and_is_charged_once_at_its_end(fetch):
    policy = Policy(Entry("a", "a", 5), Costs(local=0, remote=1, origin=10), lambda keys: [])
    accounting, ledger = Accounting(policy), policy.ledger
    assert ledger.vetoes()
    accounting.note_head(fetch, HEAD, 0.0, from_peer=True, has_cookie=False, validated=False)
    assert (ledger.vetoes(), ledger.cost) == (False, 0)
    for _ in range(2):
        accounting.charge_fetch(fetch)
        assert (ledger.vetoes(), ledger.cost, ledger.cost_alone) == (False, 1, 10)


def test_the_memory_cache_drops_what_was_used_least_recently(monkeypatch):
    monkeypatch.setattr(memory, "MEMORY_BYTES", 250_000)  # Each of these entries takes 100 KB.
    cache = memory.MemoryCache()
    for name in "abac":
        if cache.get(name) is None:
            entry = CacheEntry(CacheKey.from_name(name), HEAD, bytes(50_000), None, [], False)
            cache.put(name, [entry])
    assert [name for name in "abc" if cache.peek(name)] == ["a", "c"]


def test_reserved_and_growing_spool_files_each_have_the_limit(tmp_path):
    spool = new_spool(tmp_path, limit=100)
    reserved, growing = SpoolFile(spool, "/a", reserve=60), SpoolFile(spool, "/b")
    assert spool.can_reserve(40) and not spool.can_reserve(41)
    assert growing.write(b"x" * 100) and not growing.write(b"x")
    assert reserved.write(b"y" * 60) and spool.used == 100
    for file in (reserved, growing):
        file.discard()
    assert (spool.used, spool.reserved, list(tmp_path.iterdir())) == (0, 60, [])
    assert (reserved.read(58), growing.read(98)) == (b"yy", b"xx")
    for file in (reserved, growing):
        file.close()
    assert spool.used == spool.reserved == 0


@pytest.mark.parametrize("seed", range(40))
async def test_every_reader_gets_its_bytes_at_any_pace_and_the_spool_ends_empty(
    tmp_path, monkeypatch, seed
):
    """The spool may be full, storing may stop halfway, and a reader may stall and be dropped."""
    monkeypatch.setattr(buffer, "WINDOW_BYTES", 100_000)
    monkeypatch.setattr(buffer, "HOLD_UP_S", 0.001)
    rng = random.Random(seed)
    whole = rng.randbytes(rng.choice([1000, 70_000, 600_000]))
    spool = new_spool(tmp_path, limit=rng.choice([None, 200_000]))
    body = BodyBuffer(spool, "/x")
    stop_storing_at = rng.randrange(2 * len(whole))

    async def arriving():
        offset = 0
        while chunk := whole[offset : offset + rng.randint(1, 30_000)]:
            yield chunk
            offset += len(chunk)
            if offset > stop_storing_at:
                body.stop_storing()
            await asyncio.sleep(0)

    async def from_origin(had):
        yield whole[had.offset :]

    async def client(start, end, pause_s):
        with body.reader() as reader:
            chunks = []
            async for chunk in body.read(reader, from_origin, start, end):
                chunks.append(chunk)
                await asyncio.sleep(pause_s)
        assert b"".join(chunks) == whole[start:end]

    async def write():
        body.begin(storing=seed % 3 > 0, spooled=None)
        complete = await body.receive(arriving(), length_known=True)
        body.end(broken=not complete)

    spans = [(0, None), *(sorted(rng.sample(range(len(whole)), 2)) for _ in range(3))]
    await asyncio.gather(*(client(*span, rng.choice([0, 0.005])) for span in spans), write())
    assert (spool.used, list(tmp_path.iterdir())) == (0, [])
