"""Under `--trust origin`, the cases in which the origin's HEAD rules a peer's body in or out."""

import hashlib

import pytest

from equicache._serving.upstream.peer_protocol import ASKER, Role
from support.edge import shared_edge
from support.processes import settled
from support.rogue import Rogue
from support.web import get

BODY = b"the same body everywhere"
DIGEST = {"X_Checksum_Sha256": hashlib.sha256(BODY).hexdigest()}
STALE = {"Cache_Control": "max-age=100", "Age": 200, "ETag": '"1"'}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """`a` holds the objects, behind an address that records what `b` asks of it."""
    with shared_edge(tmp_path_factory) as edge:
        edge.rogue, edge.b = Rogue(edge, "a"), edge.node("b", "--trust=origin")
        edge.a = edge.rogue.node
        settled(edge.broker.url, "ab")
        yield edge
        edge.rogue.shutdown()


def at_the_peer(pair, **headers):
    target = pair.new_target(BODY, **DIGEST, **headers)
    get(pair.a, target)
    pair.told(pair.a, pair.b)
    return target


def methods(pair, target):
    return [method for method, seen, _ in pair.origin.seen if seen == target]


def test_neither_the_head_request_nor_the_peer_gets_the_cookie_and_the_body_is_stored(pair):
    target = at_the_peer(pair)
    assert get(pair.b, target, Cookie="id=1", X_Real_IP="192.0.2.1").source == "peer"
    assert get(pair.b, target).source == "local"
    assert methods(pair, target) == ["GET", "HEAD"]
    assert "Cookie" not in pair.origin.requests_for(target)[-1]
    for headers in pair.rogue.requests_for(target):
        assert not {"cookie", "x-real-ip", "x-forwarded-for"} & set(map(str.lower, headers))


@pytest.mark.parametrize(
    ("told", "asked"),
    [
        ({"Cache_Control": "private"}, {}),
        ({"Set_Cookie": "id=2"}, {}),
        ({"status": 404}, {}),
        ({"Vary": "Cookie"}, {"Cookie": "id=1"}),
        ({"Cache_Control": "no-cache", "ETag": '"1"'}, {"Cookie": "id=1"}),
    ],
    ids=str,
)
def test_a_head_that_may_not_be_for_this_client_sends_it_to_the_origin(pair, told, asked):
    target = pair.route(at_the_peer(pair), BODY, **DIGEST, **told)
    assert get(pair.b, target, **asked).source == "origin"
    # A prefetch without the cookie may follow, and may well ask the peer.
    roles = [headers[ASKER].split()[0] for headers in pair.rogue.requests_for(target)]
    assert Role.MISS not in roles


@pytest.mark.parametrize("answer", ["hang up", "405", "no length"])
def test_an_origin_that_gives_no_usable_head_still_gets_a_get(pair, answer):
    def page(request):
        if request.command == "GET":
            request.reply(BODY)
        elif answer == "hang up":
            request.hang_up()
        elif answer == "405":
            request.reply(BODY, 405, **DIGEST)
        else:
            request.head(Transfer_Encoding="chunked", **DIGEST)

    reply = get(pair.b, pair.answer(at_the_peer(pair), page))
    assert (reply.status, reply.body, reply.source) == (200, BODY, "origin")


def test_a_range_comes_from_the_origin(pair):
    reply = get(pair.b, at_the_peer(pair), Range="bytes=1-2")
    assert (reply.body, reply.source) == (BODY[1:3], "origin")


def test_a_verified_body_applies_the_clients_condition(pair):
    reply = get(pair.b, at_the_peer(pair, ETag='"1"'), If_None_Match='"1"')
    assert (reply.status, reply.source) == (304, "peer")


def test_a_peers_stale_copy_will_do_if_it_has_the_digest(pair):
    target = pair.route(at_the_peer(pair, **STALE), BODY, **DIGEST)
    assert [get(pair.b, target).source for _ in range(2)] == ["peer", "local"]


def test_a_peers_stale_copy_without_a_digest_is_not_used(pair):
    target = at_the_peer(pair, **STALE)
    pair.answer(target, lambda request: request.tagged('"1"', b"from the origin"))
    assert get(pair.b, target).body == b"from the origin"


def stale_at_b_and_fresh_at_a(pair, own_body):
    digest = hashlib.sha256(own_body).hexdigest()
    target = pair.new_target(own_body, X_Checksum_Sha256=digest, **STALE)
    get(pair.b, target)
    get(pair.a, pair.route(target, BODY, ETag='"1"', **DIGEST))
    pair.told(pair.a, pair.b)
    return target


def test_the_head_renews_the_nodes_own_copy_if_that_is_still_right(pair):
    target = stale_at_b_and_fresh_at_a(pair, BODY)
    assert [get(pair.b, target).source for _ in range(2)] == ["origin", "local"]
    assert methods(pair, target) == ["GET", "GET", "HEAD"]
    assert pair.rogue.count(target) == 0


def test_another_digest_outdates_the_nodes_own_copy_despite_the_same_etag_and_length(pair):
    reply = get(pair.b, stale_at_b_and_fresh_at_a(pair, BODY.upper()))
    assert (reply.body, reply.source) == (BODY, "peer")
