"""What a node takes from a peer, what it hands to one, and what a peer is never sent.

Node `a` holds the objects, behind an address that records and can alter its uploads. `b` asks.
"""

import pytest

from support.edge import shared_edge
from support.processes import eventually, settled
from support.rogue import Rogue, send
from support.web import begin, finish, get

OLD, NEW = b"the peer's copy", b"from the origin"
STALE = {"Cache_Control": "max-age=100", "Age": 200, "ETag": '"1"'}
PRIVATE = {
    "Cookie": "id=1",
    "X-Forwarded-For": "192.0.2.1",
    "Forwarded": "for=192.0.2.1",
    "X-Real-IP": "192.0.2.1",
    "Proxy-Authorization": "Basic c2VjcmV0",
    "If-None-Match": '"the-clients-own"',
    "If-Modified-Since": "Wed, 01 Jan 2020 12:00:00 GMT",
}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with shared_edge(tmp_path_factory) as edge:
        edge.rogue, edge.b = Rogue(edge, "a"), edge.node("b", capacity=1000)
        edge.a = edge.rogue.node
        settled(edge.broker.url, "ab")
        yield edge
        edge.rogue.shutdown()


def at_the_peer(pair, **headers):
    """Store OLD at `a`, and then let the origin say NEW."""
    target = pair.new_target(OLD, **headers)
    get(pair.a, target)
    pair.told(pair.a, pair.b)
    return pair.route(target, NEW, **headers | {"Age": None})


def alter(pair, target, changes, new_status=200):
    """Change what the peer uploads, as one with other rules might."""

    def altered(request, _status, headers, body):
        kept = {n: v for n, v in headers.items() if n.lower() not in map(str.lower, changes)}
        send(request, new_status, kept | changes, b"" if new_status == 304 else body)

    pair.rogue.tricks[target] = altered


def join_at_the_peer(pair, target, **headers):
    """Return what a client of `b` gets while `a` is fetching the target."""
    release = pair.hold(target)
    first = begin(pair.a, target)
    eventually(lambda: pair.origin.count(target))
    pair.told(pair.a, pair.b)
    pair.route(target, NEW)
    second = begin(pair.b, target, **headers)
    eventually(lambda: pair.rogue.count(target), "a request to the peer")
    release.set()
    finish(first)
    return finish(second)


def test_a_peers_copy_is_stored_and_serves_the_next_client(pair):
    target = at_the_peer(pair)
    replies = [get(pair.b, target) for _ in range(2)]
    assert [(r.body, r.source) for r in replies] == [(OLD, "peer"), (OLD, "local")]


def test_a_public_copy_serves_a_client_with_a_cookie_and_is_stored_for_all(pair):
    target = at_the_peer(pair)
    assert get(pair.b, target, Cookie="id=1").source == "peer"
    assert get(pair.b, target).source == "local"
    assert pair.rogue.count(target) == 1


@pytest.mark.parametrize("name", ["Cookie", "X-Real-IP", "Accept-Language"])
def test_a_peers_copy_must_match_the_clients_request_in_each_header_of_vary(pair, name):
    target = at_the_peer(pair, Vary=name)
    assert get(pair.b, target, **{name: "mine"}).body == NEW
    assert get(pair.b, target).body == OLD


@pytest.mark.parametrize("name", ["Cookie", "Accept-Language"])
def test_a_peers_fetch_must_match_the_clients_request_too(pair, name):
    target = pair.new_target(OLD, Vary=name)
    assert join_at_the_peer(pair, target, **{name: "mine"}).body == NEW


def test_a_peers_stale_copy_must_match_the_clients_request_too(pair):
    target = at_the_peer(pair, Vary="Cookie", **STALE)
    pair.answer(target, lambda request: request.tagged('"1"', NEW, Vary="Cookie"))
    assert get(pair.b, target, Cookie="id=1").body == NEW


def test_a_peer_hands_over_the_variant_that_the_client_selects(pair):
    def page(request):
        request.reply(request.headers["Accept-Language"].encode(), Vary="Accept-Language")

    target = pair.answer(pair.new_target(), page)
    for language in ("de", "en"):
        get(pair.a, target, Accept_Language=language)
    pair.told(pair.a, pair.b)
    reply = get(pair.b, target, Accept_Language="de")
    assert (reply.body, reply.source) == (b"de", "peer")


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"Cache-Control": "private, max-age=600"}, 200),
        ({"Cache-Control": "no-store, max-age=600"}, 200),
        ({"Cache-Control": "no-cache"}, 200),
        ({"Set-Cookie": "id=2"}, 200),
        ({"Vary": "*"}, 200),
        ({"Age": 600}, 200),
        ({}, 304),
    ],
    ids=str,
)
def test_what_a_peer_sends_must_be_public_fresh_and_have_a_body(pair, changes, status):
    target = at_the_peer(pair, ETag='"1"')
    alter(pair, target, changes, status)
    assert [get(pair.b, target).body for _ in range(2)] == [NEW, NEW]
    assert pair.rogue.count(target) == 1


@pytest.mark.parametrize(
    ("headers", "body"),
    [
        ({"Cache_Control": "max-age=100"}, NEW),
        ({"Cache_Control": "min-fresh=500"}, NEW),
        ({"Pragma": "no-cache"}, NEW),
        ({"Cache_Control": "max-age=500, min-fresh=100"}, OLD),
    ],
    ids=str,
)
def test_a_peer_uploads_only_what_satisfies_the_clients_directives(pair, headers, body):
    target, uploads = at_the_peer(pair, Age=200), []
    pair.rogue.tricks[target] = lambda *reply: (uploads.append(target), send(*reply))
    assert get(pair.b, target, **headers).body == body
    assert bool(uploads) == (body == OLD)


@pytest.mark.parametrize("directive", ["max-age=100", "min-fresh=500"])
def test_the_node_checks_the_clients_directives_itself_too(pair, directive):
    target = at_the_peer(pair)
    alter(pair, target, {"Age": 200})
    assert get(pair.b, target, Cache_Control=directive).body == NEW


@pytest.mark.parametrize(
    "request_",
    [
        {"Authorization": "Bearer secret"},
        {"Cache_Control": "no-store"},
        {"Cache_Control": "no-cache"},
        {"Cache_Control": "only-if-cached"},
        {"method": "HEAD", "Cache_Control": "max-age=0"},
    ],
    ids=str,
)
def test_some_requests_never_reach_a_peer(pair, request_):
    target = at_the_peer(pair)
    assert get(pair.b, target, **request_).source not in ("peer", "local")
    assert pair.rogue.count(target) == 0


def assert_nothing_private_reached_the_peer(pair, target):
    assert pair.rogue.count(target)
    for headers in pair.rogue.requests_for(target):
        assert [name for name in PRIVATE if name in headers] == []


@pytest.mark.parametrize(
    ("stored", "asked"),
    [({}, {}), ({}, {"Range": "bytes=1-2"}), (STALE, {})],
    ids=["whole", "range", "stale"],
)
def test_a_request_for_a_peers_copy_has_no_cookie_address_or_condition(pair, stored, asked):
    target = at_the_peer(pair, **stored)
    get(pair.b, target, **PRIVATE, **asked)
    assert_nothing_private_reached_the_peer(pair, target)


def test_a_request_to_join_a_peers_fetch_has_no_cookie_address_or_condition(pair):
    target = pair.new_target(OLD)
    assert join_at_the_peer(pair, target, **PRIVATE).body == OLD
    assert_nothing_private_reached_the_peer(pair, target)


@pytest.mark.parametrize(
    "headers",
    [{"Cache_Control": "private"}, {"Set_Cookie": "id=2"}],
    ids=str,
)
def test_a_peer_does_not_upload_a_fetch_that_is_for_one_client(pair, headers):
    target, uploads = pair.new_target(OLD, ETag='"1"', **headers), []
    pair.rogue.tricks[target] = lambda request, *reply: (
        uploads.append(request.headers["Equicache-Accept"]),
        send(request, *reply),
    )
    assert join_at_the_peer(pair, target).body == NEW
    assert "arriving" not in uploads


def test_a_peer_does_not_upload_what_it_fetched_with_a_cookie(pair):
    def page(request):
        request.reply(request.headers.get("Cookie", "anonymous").encode())

    target = pair.answer(pair.new_target(), page)
    release = pair.hold(target)
    logged_in = begin(pair.a, target, Cookie="id=1")
    eventually(lambda: pair.origin.count(target))
    pair.told(pair.a, pair.b)
    anonymous = begin(pair.b, target)
    eventually(lambda: pair.rogue.count(target), "a request to the peer")
    release.set()
    assert (finish(logged_in).body, finish(anonymous).body) == (b"id=1", b"anonymous")


def test_a_client_that_wants_a_part_does_not_wait_for_a_peers_fetch(pair):
    target = pair.new_target(OLD)
    release = pair.hold(target)
    first = begin(pair.a, target)
    eventually(lambda: pair.origin.count(target))
    pair.told(pair.a, pair.b)
    assert get(pair.b, pair.route(target, NEW), Range="bytes=1-").body == NEW[1:]
    release.set()
    finish(first)


@pytest.mark.parametrize("directive", ["max-stale", "stale-if-error=600"])
def test_a_peers_stale_copy_is_never_served_unconfirmed(pair, directive):
    target = at_the_peer(pair, **STALE)
    pair.route(target, b"", 503, Cache_Control="no-store")
    assert get(pair.b, target, Cache_Control=directive).status == 503


def test_a_peers_stale_copy_takes_the_headers_of_the_origins_304(pair):
    target = at_the_peer(pair, Note="old", **STALE)
    pair.answer(target, lambda request: request.tagged('"1"', Note="new"))
    replies = [get(pair.b, target) for _ in range(2)]
    assert [(r.body, r.headers["Note"]) for r in replies] == [(OLD, "new")] * 2
    assert pair.origin.count(target) == 2


def test_a_304_about_another_version_does_not_confirm_a_peers_stale_copy(pair):
    def page(request):
        if "If-None-Match" in request.headers:
            request.head(304, ETag='"2"')
        else:
            request.reply(NEW, ETag='"2"')

    assert get(pair.b, pair.answer(at_the_peer(pair, **STALE), page)).body == NEW


@pytest.mark.parametrize("changes", [{"ETag": None}, {"Set-Cookie": "id=2"}], ids=str)
def test_a_peers_stale_copy_must_be_public_and_have_a_validator(pair, changes):
    target = at_the_peer(pair, **STALE)
    alter(pair, target, changes)
    pair.answer(target, lambda request: request.tagged('"1"', NEW))
    assert get(pair.b, target, If_None_Match='"0"').body == NEW
    assert pair.origin.requests_for(target)[-1]["If-None-Match"] == '"0"'


def test_a_peers_stale_copy_is_not_fetched_for_a_range(pair):
    target = at_the_peer(pair, **STALE)
    pair.answer(target, lambda request: request.tagged('"1"', NEW))
    assert get(pair.b, target, Range="bytes=1-").body == NEW[1:]


def test_a_peers_fresh_copy_comes_before_a_validation_of_the_nodes_own(pair):
    target = pair.new_target(b"stale", **STALE)
    get(pair.b, target)
    get(pair.a, pair.route(target, OLD, ETag='"2"'))
    pair.told(pair.a, pair.b)
    replies = [get(pair.b, target) for _ in range(2)]
    assert [(r.body, r.source) for r in replies] == [(OLD, "peer"), (OLD, "local")]


def test_the_nodes_own_stale_copy_is_validated_in_place_of_a_peers(pair):
    target = at_the_peer(pair, **STALE)
    get(pair.b, pair.route(target, b"own", **STALE | {"ETag": '"2"'}))
    pair.answer(target, lambda request: request.tagged('"2"', NEW))
    assert get(pair.b, target).body == b"own"


def test_a_copy_that_the_origin_has_outdated_is_not_taken_back_from_a_peer(pair):
    target = at_the_peer(pair, ETag='"1"')
    assert get(pair.b, target).body == OLD
    pair.route(target, NEW, Cache_Control="no-store")
    assert get(pair.b, target, Cache_Control="no-cache").body == NEW
    assert get(pair.b, target).body == NEW


def test_a_range_from_a_peer_is_followed_by_a_prefetch_of_the_whole(pair):
    target = at_the_peer(pair)
    assert get(pair.b, target, Range="bytes=1-2").body == OLD[1:3]
    eventually(lambda: get(pair.b, target, Cache_Control="only-if-cached").body == OLD)
    assert pair.origin.count(target) == 1


@pytest.mark.parametrize("status", [204, 301, 404, 501])
def test_a_peer_hands_over_other_statuses_than_200(pair, status):
    target = pair.new_target(b"", status)
    get(pair.a, target)
    pair.told(pair.a, pair.b)
    reply = get(pair.b, target)
    assert (reply.status, reply.source) == (status, "peer")
