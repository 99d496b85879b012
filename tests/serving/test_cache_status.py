"""The exact Cache-Status of each kind of answer, and the source that the metrics count it under."""

import re

import pytest

from support.edge import shared_edge
from support.processes import eventually, metrics
from support.web import arrived, begin, finish, get

STALE = {"Cache_Control": "max-age=100, stale-if-error=600", "Age": 200, "ETag": '"1"'}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with shared_edge(tmp_path_factory) as edge:
        edge.a, edge.b = edge.group("ab")
        yield edge


def status_of(reply):
    """Return Cache-Status with N for the digits of a ttl, which depend on the time."""
    return re.sub(r"(ttl=-?)\d+", r"\1N", reply.headers["Cache-Status"])


def stored(solo, **headers):
    target = solo.new_target(**headers)
    get(solo.front, target)
    return target


@pytest.mark.parametrize(
    ("asked", "status"),
    [
        ({}, '"a"; fwd=uri-miss; detail=origin'),
        ({"Cookie": "id=1"}, '"a"; fwd=uri-miss; detail=origin'),
        ({"Range": "bytes=1-2"}, '"a"; fwd=uri-miss; detail=origin'),
        ({"method": "HEAD"}, '"a"; fwd=uri-miss; detail=origin'),
        ({"method": "POST"}, '"a"; fwd=method; detail=origin'),
        ({"Authorization": "Bearer secret"}, '"a"; fwd=bypass; detail=origin'),
        ({"Cache_Control": "only-if-cached"}, '"a"'),
    ],
    ids=str,
)
def test_without_a_copy(solo, asked, status):
    assert status_of(get(solo.front, solo.new_target(), **asked)) == status


@pytest.mark.parametrize(
    ("asked", "status"),
    [
        ({}, '"a"; hit; ttl=N'),
        ({"Connection": "close"}, '"a"; hit; ttl=N'),
        ({"method": "HEAD"}, '"a"; hit; ttl=N'),
        ({"Range": "bytes=1-2"}, '"a"; hit; ttl=N'),
        ({"Range": "bytes=5000-"}, '"a"; hit; ttl=N'),
        ({"If_None_Match": '"1"'}, '"a"; hit; ttl=N'),
        ({"Accept_Language": "de"}, '"a"; fwd=vary-miss; detail=origin'),
        ({"Cache_Control": "no-cache"}, '"a"; fwd=request; detail=origin'),
        ({"Cache_Control": "no-cache", "method": "HEAD"}, '"a"; fwd=request; detail=origin'),
    ],
    ids=str,
)
def test_with_a_fresh_copy(solo, asked, status):
    target = stored(solo, ETag='"1"', Vary="Accept-Language")
    assert status_of(get(solo.front, target, **asked)) == status


@pytest.mark.parametrize(
    ("answer", "status"),
    [
        (lambda request: request.tagged('"1"'), '"a"; fwd=stale; fwd-status=304; detail=origin'),
        (lambda request: request.tagged('"2"'), '"a"; fwd=stale; detail=origin'),
        (lambda request: request.reply(status=404), '"a"; fwd=stale; detail=origin'),
        (
            lambda request: request.reply(status=503),
            '"a"; fwd=stale; fwd-status=503; detail=stale-if-error',
        ),
        (lambda request: request.hang_up(), '"a"; fwd=stale; detail=stale-if-error'),
    ],
    ids=["unchanged", "changed", "gone", "error", "no answer"],
)
def test_with_a_stale_copy(solo, answer, status):
    target = solo.answer(stored(solo, **STALE), answer)
    assert status_of(get(solo.front, target)) == status


def test_a_validation_that_the_client_asked_for(solo):
    target = solo.answer(stored(solo, ETag='"1"'), lambda request: request.tagged('"1"'))
    reply = get(solo.front, target, Cache_Control="no-cache")
    assert status_of(reply) == '"a"; fwd=request; fwd-status=304; detail=origin'


@pytest.mark.parametrize("asked", [{}, {"Cache_Control": "max-stale"}], ids=str)
def test_a_stale_hit_has_a_negative_ttl(solo, asked):
    target = stored(solo, Cache_Control="max-age=100, stale-while-revalidate=600", Age=200)
    assert status_of(get(solo.front, target, **asked)) == '"a"; hit; ttl=-N'


@pytest.mark.parametrize("asked", [{}, {"Connection": "close"}], ids=str)
def test_the_ttl_is_what_the_age_leaves_of_the_lifetime_rounded_down(solo, asked):
    reply = get(solo.front, stored(solo, Age=200), **asked)
    age = int(reply.headers["Age"])
    assert age >= 200 and reply.headers["Cache-Status"] == f'"a"; hit; ttl={599 - age}'


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_an_origin_that_does_not_answer(solo, method):
    target = solo.answer(solo.new_target(), lambda request: request.hang_up())
    reply = get(solo.front, target, method)
    assert (reply.status, status_of(reply)) == (502, '"a"; fwd=miss; detail=origin')
    assert reply.headers["Cache-Control"] == "no-store"


def test_a_refused_target(solo):
    reply = get(solo.front, "*", "OPTIONS")
    assert (reply.status, status_of(reply)) == (400, '"a"')


def test_the_origins_own_cache_status_comes_first(solo):
    target = solo.new_target(Cache_Status="cdn; hit")
    assert status_of(get(solo.front, target)) == 'cdn; hit, "a"; fwd=uri-miss; detail=origin'
    assert status_of(get(solo.front, target)) == 'cdn; hit, "a"; hit; ttl=N'


def gone_stale(solo):
    """Store a fresh copy, and let a HEAD age it. Nobody waits for what last arrived stale."""
    target = solo.route(stored(solo, ETag='"1"'), **STALE)
    get(solo.front, target, "HEAD", Cache_Control="no-cache")
    return target


def two_at_once(solo, target):
    release, clients = solo.hold(target), []
    for _ in range(2):
        clients.append(begin(solo.front, target))
        arrived(solo.front)
    release.set()
    return [status_of(finish(client)) for client in clients]


def test_a_joined_miss_is_collapsed(solo):
    assert two_at_once(solo, solo.new_target()) == [
        '"a"; fwd=uri-miss; detail=origin',
        '"a"; fwd=uri-miss; collapsed; detail=origin',
    ]


def test_a_joined_fetch_of_a_new_version_is_collapsed(solo):
    assert two_at_once(solo, solo.route(gone_stale(solo), ETag='"2"')) == [
        '"a"; fwd=stale; detail=origin',
        '"a"; fwd=stale; collapsed; detail=origin',
    ]


def test_a_client_that_waited_for_a_validation_gets_a_hit(solo):
    target = solo.answer(gone_stale(solo), lambda request: request.tagged('"1"'))
    assert two_at_once(solo, target) == [
        '"a"; fwd=stale; fwd-status=304; detail=origin',
        '"a"; hit; ttl=N',
    ]


def test_a_client_that_waited_for_a_private_answer_gets_a_miss_of_its_own(solo):
    target = solo.new_target(Cache_Control="private")
    assert two_at_once(solo, target) == ['"a"; fwd=uri-miss; detail=origin'] * 2
    assert solo.origin.count(target) == 2


def test_a_client_that_waited_for_a_failing_fetch_gets_the_stale_copy_too(solo):
    target = solo.route(gone_stale(solo), status=503)
    assert (
        two_at_once(solo, target) == ['"a"; fwd=stale; fwd-status=503; detail=stale-if-error'] * 2
    )
    assert solo.origin.count(target) == 3  # the first GET, the HEAD, and one that failed


def test_a_peer_hit_and_the_hit_after_it(pair):
    get(pair.a, target := pair.new_target())
    pair.told(pair.a, pair.b)
    assert status_of(get(pair.b, target)) == '"a"; hit, "b"; fwd=uri-miss; detail=peer'
    assert status_of(get(pair.b, target)) == '"b"; hit; ttl=N'


def test_a_peer_hit_in_place_of_a_stale_copy(pair):
    get(pair.b, target := pair.new_target(**STALE))
    get(pair.a, pair.route(target, ETag='"2"'))
    pair.told(pair.a, pair.b)
    assert status_of(get(pair.b, target)) == '"a"; hit, "b"; fwd=stale; detail=peer'


def test_a_peers_stale_copy_that_the_origin_confirms(pair):
    get(pair.a, target := pair.new_target(**STALE))
    pair.told(pair.a, pair.b)
    pair.answer(target, lambda request: request.tagged('"1"'))
    assert status_of(get(pair.b, target)) == '"b"; fwd=uri-miss; fwd-status=304; detail=origin'


def test_the_metrics_count_each_answer_under_its_source(edge):
    a, b = edge.group("ab")
    shared, borrowed, own = edge.new_target(), edge.new_target(**STALE), edge.new_target(**STALE)
    get(a, shared)
    get(a, borrowed)
    edge.told(a, b)
    before = metrics(b)

    get(b, shared)  # peer
    get(b, shared)  # local
    get(b, own)  # origin
    get(b, own, Cache_Control="max-stale")  # local, and stale
    for target in (own, borrowed):
        get(b, edge.answer(target, lambda request: request.tagged('"1"')))  # validated
    get(b, "/nowhere", Cache_Control="only-if-cached")  # error

    def grown(name):
        return metrics(b)[name] - before[name]

    eventually(lambda: grown('responses_total{source="error"}') == 1)
    for source, count in {"peer": 1, "local": 2, "origin": 1, "validated": 2}.items():
        assert grown(f'responses_total{{source="{source}"}}') == count
        assert grown(f'response_bytes_total{{source="{source}"}}') == 1000 * count
    assert grown("stale_responses_total") == 1
