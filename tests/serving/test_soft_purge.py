"""No way of asking gets a copy that has been purged, soft-purged or invalidated.

A soft purge keeps the body, but the origin must confirm it before anyone gets it. The `purged`
fixture runs once for each way of purging, and leaves node `b` with one purged copy for each test.
"""

import contextlib
import signal

import pytest

from support.edge import shared_edge
from support.processes import cli, eventually, listening, settled
from support.web import arrived, begin, connect, finish, get

pytestmark = pytest.mark.slow

OLD, NEW = b"old", b"new"
MAY_BE_STALE = "max-age=600, stale-if-error=600, stale-while-revalidate=600"
REQUESTS = {
    "fast-path": {},
    "ordinary-path": {"Connection": "close"},
    "head": {"method": "HEAD"},
    "range": {"Range": "bytes=1-"},
    "condition": {"If_None_Match": '"old"'},
    "cookie": {"Cookie": "id=1"},
    "max-stale": {"Cache_Control": "max-stale"},
    "stale-if-error": {"Cache_Control": "stale-if-error=600"},
}
COPIES = [*REQUESTS, "kept-alive", "unchanged", "changed", "peer", "restart", "large", "last"]
UNDER_WAY = ["/news/being-fetched", "/news/being-validated"]
# They are purged in this order, so "/news/last" shows when all have been.
TARGETS = [*UNDER_WAY, "/news/variants", *(f"/news/{name}" for name in COPIES)]


def publish(edge, target, body=OLD, tag='"old"', **headers):
    return edge.answer(
        target, lambda request: request.tagged(tag, body, Cache_Control=MAY_BE_STALE, **headers)
    )


def break_origin(edge, target):
    """From now on, a 200 for this target can only be the purged copy."""
    return edge.route(target, b"", 503, ranges=False, Cache_Control="no-store")


def purge(edge, *arguments):
    cli("purge", *arguments, "--broker", edge.broker.url)


def post_to_each(edge, node):
    for target in TARGETS:
        route = edge.origin.routes[target]
        get(node, edge.route(target), "POST")
        edge.answer(target, route)


def fill(edge):
    """Give `b` its copies, all in memory and all used lately, and two unfinished fetches."""
    for name in COPIES:
        target = publish(edge, f"/news/{name}", OLD * 30_000 if name == "large" else OLD)
        assert [get(edge.b, target).source for _ in range(2)] == ["origin", "local"]
    for language in ("de", "en"):
        target = publish(edge, "/news/variants", Vary="Accept-Language")
        get(edge.b, target, Accept_Language=language)
    edge.kept_alive = connect(edge.b.port)
    for _ in range(2):
        edge.kept_alive.request("GET", "/news/kept-alive")
        finish(edge.kept_alive)
    get(edge.b, publish(edge, "/news/being-validated"))
    edge.releases = [edge.hold(publish(edge, target)) for target in UNDER_WAY]
    edge.waiting = [begin(edge.b, target, Cache_Control="no-cache") for target in UNDER_WAY]
    eventually(lambda: [edge.origin.count(target) for target in UNDER_WAY] == [1, 2])


def start_together(edge, *options):
    edge.a, edge.b = edge.node("a"), edge.node("b", *options)
    settled(edge.broker.url, "ab")
    fill(edge)


def start_after_purges(edge, purges, *options):
    """`b` misses these purges. It will hear of them when `a` is started again."""
    [edge.a] = edge.group("a")
    for arguments in purges:
        purge(edge, *arguments)
    edge.a.stop(signal.SIGTERM)
    edge.b = edge.node("b", *options, capacity=1000)
    fill(edge)


def purge_of_targets(edge):
    start_together(edge)
    purge(edge, *TARGETS)


def purge_of_a_prefix(edge):
    start_together(edge)
    purge(edge, "/news/", "--prefix")


def invalidation_at_a_peer(edge):
    start_together(edge)
    post_to_each(edge, edge.a)


def soft_purge_of_single_objects(edge):
    start_together(edge, "--trust=origin")
    post_to_each(edge, edge.a)


def soft_purge_of_the_store_for_over_500_objects(edge):
    start_after_purges(edge, [["/news/", "--prefix"]], "--trust=origin")
    for number in range(500):
        get(edge.b, f"/news/{number}")
    edge.a.start()


def soft_purge_of_the_store_for_forgotten_purges(edge):
    all_that_is_remembered = [f"/{number}" for number in range(16_384)]
    start_after_purges(edge, [["/forgotten"], all_that_is_remembered])
    edge.a.start()


@pytest.fixture(
    scope="module",
    params=[
        purge_of_targets,
        purge_of_a_prefix,
        invalidation_at_a_peer,
        soft_purge_of_single_objects,
        soft_purge_of_the_store_for_over_500_objects,
        soft_purge_of_the_store_for_forgotten_purges,
    ],
)
def purged(request, tmp_path_factory):
    with shared_edge(tmp_path_factory) as edge:
        request.param(edge)
        edge.soft = request.param.__name__.startswith("soft")
        eventually(lambda: not is_cached(edge.b, "/news/last"), "the purge")
        for release, client in zip(edge.releases, edge.waiting, strict=True):
            release.set()
            assert finish(client).body == OLD
        with contextlib.closing(edge.kept_alive):
            yield edge


def is_cached(node, target):
    return get(node, target, Cache_Control="only-if-cached").status == 200


@pytest.mark.parametrize("name", REQUESTS)
def test_no_request_gets_the_copy_while_the_origin_fails(purged, name):
    target = break_origin(purged, f"/news/{name}")
    # The first request may bring the copy back into memory, where the second would find it.
    assert [get(purged.b, target, **REQUESTS[name]).status for _ in range(2)] == [503, 503]


def test_a_connection_that_has_had_the_copy_does_not_get_it_again(purged):
    target = break_origin(purged, "/news/kept-alive")
    for _ in range(2):
        purged.kept_alive.request("GET", target)
        assert finish(purged.kept_alive).status == 503


def test_a_body_in_a_file_is_not_served(purged):
    assert get(purged.b, break_origin(purged, "/news/large")).status == 503


def test_no_variant_is_served(purged):
    target = break_origin(purged, "/news/variants")
    for language in ("de", "en", "de"):
        assert get(purged.b, target, Accept_Language=language).status == 503


@pytest.mark.parametrize("target", UNDER_WAY)
def test_what_a_fetch_under_way_brought_is_not_served(purged, target):
    break_origin(purged, target)
    assert [get(purged.b, target).status for _ in range(2)] == [503, 503]


def test_after_a_soft_purge_one_304_makes_the_copy_usable_again(purged):
    replies = [get(purged.b, "/news/unchanged") for _ in range(2)]
    assert [(r.body, r.source) for r in replies] == [(OLD, "origin"), (OLD, "local")]
    assert ("fwd-status=304" in replies[0].headers["Cache-Status"]) == purged.soft


def test_a_new_version_replaces_the_copy(purged):
    target = publish(purged, "/news/changed", NEW, '"new"')
    replies = [get(purged.b, target) for _ in range(2)]
    assert [(r.body, r.source) for r in replies] == [(NEW, "origin"), (NEW, "local")]


def test_a_peer_does_not_get_the_copy(purged):
    eventually(lambda: listening(purged.a.port))
    purged.told(purged.b, purged.a)
    assert get(purged.a, break_origin(purged, "/news/peer")).status == 503


def test_a_kill_does_not_bring_the_copy_back(purged):
    purged.b.stop()
    purged.b.start()
    eventually(lambda: listening(purged.b.port))
    purged.kept_alive.close()
    target = break_origin(purged, "/news/restart")
    assert [get(purged.b, target).status for _ in range(2)] == [503, 503]


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with shared_edge(tmp_path_factory) as edge:
        edge.a, edge.b = edge.node("a"), edge.node("b", "--trust=origin")
        settled(edge.broker.url, "ab")
        yield edge


def purge_everywhere(edge, target):
    purge(edge, target)


def invalidate_at_b(edge, target):
    get(edge.b, edge.route(target), "POST")


def soft_purge_at_b(edge, target):
    """`b` takes the invalidations of `a` as soft purges, and in their order."""
    last = edge.new_target()
    get(edge.b, last)
    get(edge.a, edge.route(target), "POST")
    get(edge.a, last, "POST")
    eventually(lambda: not is_cached(edge.b, last), "the soft purge")


DURING_A_FETCH = [purge_everywhere, invalidate_at_b, soft_purge_at_b]


@pytest.mark.parametrize("outdate", DURING_A_FETCH)
def test_nobody_joins_a_fetch_that_began_before(pair, outdate):
    target = pair.new_target(OLD)
    release = pair.hold(target)
    earlier = begin(pair.b, target)
    eventually(lambda: pair.origin.count(target))
    outdate(pair, target)
    later = begin(pair.b, pair.route(target, NEW))
    arrived(pair.b)
    release.set()
    assert (finish(earlier).body, finish(later).body) == (OLD, NEW)
    assert get(pair.b, target).body == NEW


@pytest.mark.parametrize("outdate", DURING_A_FETCH)
def test_a_validation_that_began_before_does_not_renew_the_copy(pair, outdate):
    target = publish(pair, pair.new_target())
    get(pair.b, target)
    release = pair.hold(target)
    validating = begin(pair.b, target, Cache_Control="no-cache")
    eventually(lambda: pair.origin.count(target) == 2)
    outdate(pair, target)
    release.set()
    finish(validating)
    assert get(pair.b, break_origin(pair, target)).status == 503


@pytest.mark.parametrize("outdate", DURING_A_FETCH)
def test_the_copy_does_not_stand_in_for_a_failing_fetch_that_began_before(pair, outdate):
    target = pair.new_target(OLD, Cache_Control="max-age=100, stale-if-error=600", Age=200)
    get(pair.b, target)
    release = pair.hold(break_origin(pair, target))
    waiting = begin(pair.b, target)
    eventually(lambda: pair.origin.count(target) == 2)
    outdate(pair, target)
    release.set()
    assert finish(waiting).status == 503


def test_a_peer_that_has_not_heard_the_news_is_refused_the_copy(edge):
    a, b = edge.group("ab")
    invalidated, soft_purged = (publish(edge, edge.new_target()) for _ in range(2))
    for target in (invalidated, soft_purged):
        get(a, target)
    edge.told(a, b)
    edge.broker.stop()
    get(a, invalidated, "POST")
    # A 304 that sets a cookie is for one client, so it leaves the copy soft-purged.
    get(a, publish(edge, soft_purged, Set_Cookie="id=1"), Cache_Control="no-cache")
    for target in (invalidated, soft_purged):
        assert get(b, break_origin(edge, target)).status == 503
