"""Slices in a group: sharing, purging, trust, the ledger, and any order of events."""

import http.client
import itertools
import random
import threading

import pytest

from support.edge import shared_edge
from support.large import SLICE, Large, parts_of, span
from support.processes import cli, eventually, metrics, settled
from support.sites import redirect, serve
from support.web import begin, get

SIZE = 4 * SLICE + 1234
LOCAL, PEER, ORIGIN = 1, 10, 100
COSTS = f"[costs]\nlocal = {LOCAL}\nremote = {PEER}\norigin = {ORIGIN}\nper = 'byte'"


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with shared_edge(tmp_path_factory) as edge:
        edge.a, edge.b = edge.group("ab", rules=COSTS, capacity="2GiB")
        yield edge


def read(node, large, start=0, end=SIZE, prefix="", **headers):
    reply = get(node, prefix + large.target, Range=span(start, end), **headers)
    assert (reply.status, reply.body == large.body[start:end]) == (206, True)
    return reply


@pytest.mark.parametrize("told", ["max-age=600", "no-cache"])
@pytest.mark.parametrize("at_a", ["slices", "whole"])
@pytest.mark.parametrize("at_b", ["range", "suffix", "whole"])
def test_a_peers_bytes_are_used_in_whatever_form_it_has_them(pair, told, at_a, at_b):
    large = Large(pair.origin, SIZE, Cache_Control=told)
    get(pair.a, large.target, **({"Range": span(0, SIZE)} if at_a == "slices" else {}))
    pair.told(pair.a, pair.b)
    asked = {"range": span(9, SIZE), "suffix": f"bytes=-{SIZE - 9}", "whole": None}[at_b]
    reply = get(pair.b, large.target, **({"Range": asked} if asked else {}))
    assert reply.body == large.body[9 if asked else 0 :]
    assert large.sent <= SIZE + (told == "no-cache")


def test_each_slice_comes_from_where_it_is_and_the_ledger_agrees(pair):
    large = Large(pair.origin, SIZE)
    read(pair.a, large, SLICE, 3 * SLICE)
    pair.told(pair.a, pair.b)
    assert get(pair.b, large.target, "HEAD").source == "peer"
    uploads = 'response_bytes_total{source="upload"}'
    before, sent, uploaded = metrics(pair.b), large.sent, metrics(pair.a)[uploads]
    read(pair.b, large, 5, SLICE + 5)
    eventually(lambda: metrics(pair.b)["stored_bytes"] == before["stored_bytes"] + 2 * SLICE)
    assert get(pair.b, large.target).body == large.body
    from_origin, from_peer = large.sent - sent, SLICE * 2
    assert from_origin == SIZE - from_peer
    eventually(lambda: metrics(pair.a)[uploads] - uploaded == from_peer)
    cost = ORIGIN * from_origin + PEER * from_peer + LOCAL * 2 * SLICE
    eventually(lambda: metrics(pair.b)["ledger_cost_total"] - before["ledger_cost_total"] == cost)
    grown = {name: value - before.get(name, 0) for name, value in metrics(pair.b).items()}
    assert grown["ledger_cost_alone_total"] == ORIGIN * SIZE + LOCAL * 2 * SLICE
    assert grown['upstream_bytes_total{source="peer",upstream="origin"}'] == SLICE + 5


def test_a_peers_slice_of_another_version_is_not_used(pair):
    large = Large(pair.origin, SIZE)
    get(pair.a, large.target)
    large.change()
    pair.told(pair.a, pair.b)
    read(pair.b, large, 1, SIZE, Cache_Control="no-cache")


def test_a_peers_outdated_outline_gives_way_to_the_origin(pair):
    large = Large(pair.origin, SIZE)
    read(pair.a, large, 0, SLICE)
    large.change()
    pair.told(pair.a, pair.b)
    assert get(pair.b, large.target).body == large.body


def test_a_peers_newer_outline_drops_the_older_slices(pair):
    large = Large(pair.origin, SIZE, Cache_Control="max-age=0")
    before = metrics(pair.b)["stored_bytes"]
    read(pair.b, large, 0, 3 * SLICE)
    large.change()
    large.headers["Cache_Control"] = "max-age=600"
    read(pair.a, large, 0, SLICE, Cache_Control="no-cache")
    pair.told(pair.a, pair.b)
    assert read(pair.b, large, 0, 9).source == "peer"
    assert metrics(pair.b)["stored_bytes"] - before < 2 * SLICE


def test_a_long_suffix_of_a_small_object_comes_from_a_peer(pair):
    large = Large(pair.origin, 500_000)
    get(pair.a, large.target)
    pair.told(pair.a, pair.b)
    reply = get(pair.b, large.target, Range="bytes=-100000")
    assert (reply.body, reply.source) == (large.body[-100_000:], "peer")


def test_a_slice_that_a_peer_is_fetching_is_shared(pair):
    large, release = Large(pair.origin, SIZE), threading.Event()
    read(pair.a, large, 0, SLICE)
    pair.answer(large.target, lambda request: (release.wait(60), large.answer(request)))
    first = begin(pair.a, large.target, Range=span(SLICE, 2 * SLICE))
    pair.told(pair.a, pair.b)
    second = begin(pair.b, large.target, Range=span(SLICE, 2 * SLICE))
    pair.told(pair.a, pair.b)
    release.set()
    assert (
        first.getresponse().read() == second.getresponse().read() == large.body[SLICE : 2 * SLICE]
    )
    assert large.sent == 2 * SLICE


@pytest.mark.parametrize("how", ["post", "purge", "prefix"])
def test_an_invalidation_reaches_the_slices_of_every_member(pair, how):
    large = Large(pair.origin, SIZE)
    before = [metrics(node)["stored_bytes"] for node in (pair.a, pair.b)]
    read(pair.a, large, 0, 2 * SLICE)
    read(pair.b, large, 2 * SLICE, SIZE)
    placement = settled(pair.broker.url, "ab")["nodes"]["a"]["placement"]
    assert [name for name in placement if name.startswith(large.target)] == [large.target]
    if how == "post":
        get(pair.a, large.target, "POST")
    else:
        prefix = ["--prefix"] if how == "prefix" else []
        cli("purge", large.target, *prefix, "--broker", pair.broker.url)
    eventually(lambda: [metrics(node)["stored_bytes"] for node in (pair.a, pair.b)] == before)
    assert get(pair.a, large.target, "HEAD").source == "origin"


def test_a_node_that_trusts_only_the_origin_takes_slices_only_as_a_verified_whole(edge):
    a, b = edge.node("a", capacity="1GiB"), edge.node("b", "--trust", "origin", capacity="1GiB")
    whole, ranged, partly = (Large(edge.origin, SIZE, digest=True) for _ in "123")
    for large, end in ((whole, SIZE), (ranged, SIZE), (partly, SLICE)):
        read(a, large, 0, end)
    edge.told(a, b)
    reply = get(b, whole.target)
    assert (reply.body == whole.body, reply.source, whole.sent) == (True, "peer", SIZE)
    assert read(b, ranged, 0, SLICE).source == "origin"
    assert get(b, partly.target).source == "origin"
    probed = Large(edge.origin, SIZE, digest=True)
    get(a, probed.target)
    edge.told(a, b)
    read(b, probed, 0, 1)
    assert get(b, probed.target).source == "peer"

    # A peer's invalidation keeps the slices, and costs one validation.
    get(a, ranged.target, "POST")
    eventually(lambda: "fwd-status=304" in read(b, ranged, 0, 9).headers["Cache-Status"])
    assert ranged.sent == SIZE + SLICE


def test_a_whole_with_a_peers_slices_is_dropped_when_only_the_origin_is_trusted(edge):
    a, b = edge.group("ab", capacity="1GiB")
    large, release = Large(edge.origin, SIZE), threading.Event()

    def stalls_when_whole(request):
        if "Range" in request.headers:
            large.answer(request)
            return
        request.head(Content_Length=SIZE, ETag='"0"')
        release.wait(60)
        request.wfile.write(large.body)

    whole = begin(b, edge.answer(large.target, stalls_when_whole)).getresponse()
    read(a, large, 3 * SLICE, 4 * SLICE)
    edge.told(a, b)
    assert read(b, large, 3 * SLICE, 4 * SLICE).source == "peer"
    release.set()
    assert whole.read() == large.body
    eventually(lambda: metrics(b)["stored_bytes"] >= SIZE)
    b.stop()
    b = edge.node("b", "--trust", "origin", capacity="1GiB")
    assert metrics(b)["stored_bytes"] < SLICE


def test_one_mirrors_404_leaves_the_slices_of_a_digest(sites):
    node = sites.node("a", sites.table("up") + sites.table("lacking", url=sites.cdn.url))
    large = Large(sites.home, SIZE, digest=True)
    serve(sites.cdn, large.target, b"", 404, ranges=False)
    read(node, large, 0, SLICE, "/up")
    assert get(node, f"/lacking{large.target}").status == 404
    assert read(node, large, 0, SLICE, "/up").source == "local"


def test_a_redirect_to_another_file_with_the_same_validator_is_another_version(sites):
    node, old, new = sites.node("a", sites.table("up")), *(Large(sites.cdn, SIZE) for _ in "12")
    redirect(sites.home, "/latest", sites.cdn.url + old.target)
    get(node, "/up/latest", Range=span(0, SLICE))
    redirect(sites.home, "/latest", sites.cdn.url + new.target)
    assert get(node, "/up/latest").body == new.body


def test_wrong_slices_from_a_peer_fail_only_once(pair):
    large = Large(pair.origin, SIZE, digest=True)
    large.corrupt(5)
    get(pair.a, large.target, Range=span(0, SLICE))
    large.mend()
    pair.told(pair.a, pair.b)
    with pytest.raises(http.client.IncompleteRead):
        get(pair.b, large.target)
    assert get(pair.b, large.target).body == large.body


def test_under_upstreams_slices_follow_redirects_digests_and_purges(sites):
    a, b = sites.group(a=sites.table("up"), b=sites.table("other"))
    stored, named = Large(sites.cdn, SIZE), Large(sites.home, SIZE, digest=True)
    redirect(sites.home, stored.target, sites.cdn.url + stored.target)
    before = metrics(a)["stored_bytes"]
    for large in (stored, named):
        read(a, large, 1, SIZE, "/up")
    assert metrics(a)["stored_bytes"] > before + SIZE
    sites.restart(a, sites.table("up") + sites.table("probe"))
    sites.told(a, b)
    for large in (stored, named):
        assert get(b, f"/other{large.target}").body == large.body and large.sent == SIZE
    cli("purge", f"{sites.home.url}/large", "--prefix", "--broker", sites.broker.url)
    assert all(metrics(node)["stored_bytes"] < SLICE for node in (a, b))


@pytest.fixture(scope="module")
def cramped(tmp_path_factory):
    with shared_edge(tmp_path_factory) as edge:
        edge.nodes = edge.group("ab", rules=COSTS, capacity=f"{5 * SLICE}B")
        yield edge


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_any_sequence_of_events_gives_each_client_the_bytes_of_one_version(cramped, seed):
    """Only a response that begins with a copy of an older version may break off."""
    rng = random.Random(seed)
    told = ["max-age=600", "no-cache"]
    objects = [Large(cramped.origin, 3 * SLICE + 99, Cache_Control=value) for value in told]
    oldest = dict.fromkeys(objects, 0)  # the first version that may still be served
    whole_responses = 0
    for _ in range(60):
        large, node, event = rng.choice(objects), rng.choice(cramped.nodes), rng.random()
        latest = len(large.versions) - 1
        if event < 0.15:
            large.change()
            continue
        if event < 0.22:
            for member in cramped.nodes:
                get(member, large.target, "POST")
            oldest[large] = latest
            continue
        borders = sorted(rng.sample(range(large.size + 1), rng.choice([0, 2, 2, 2, 4])))
        spans = list(itertools.zip_longest(borders[::2], borders[1::2]))
        asked = ",".join(f"{start}-{end - 1}" for start, end in spans)
        client = begin(node, large.target, **({"Range": f"bytes={asked}"} if spans else {}))
        response = client.getresponse()
        tag = response.headers["X-Version"]
        version, number = large.versions[tag], int(tag.strip('"'))
        assert number >= (latest if large is objects[1] else oldest[large])
        try:
            response.body = response.read()
        except http.client.IncompleteRead as broken:
            assert number < latest
            assert len(spans) > 1 or version[spans[0][0] if spans else 0 :].startswith(
                broken.partial
            )
            continue
        whole_responses += 1
        got = parts_of(response) if spans else [(0, response.body)]
        assert got == [(start, version[start:end]) for start, end in spans or [(0, large.size)]]
    assert whole_responses > 30 and all(metrics(n)["evictions_total"] for n in cramped.nodes)
