"""Clients that each need a validation still share one body. So do clients that begin with a HEAD."""

import threading

import pytest

from support.edge import shared_edge
from support.large import Large
from support.processes import eventually, metrics
from support.web import arrived, begin, finish, get

SIZE = 300_000
# What the clients ask, and what the origin tells.
MUST_VALIDATE = [
    ({"Cache_Control": "max-age=0"}, {}),
    ({}, {"Cache_Control": "no-cache"}),
    ({}, {"Cache_Control": "max-age=30", "Age": 1000}),
]


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with shared_edge(tmp_path_factory) as edge:
        edge.a, edge.b = edge.group("ab", capacity=1000)
        yield edge


def hold_the_body(edge, large, **told):
    """The origin sends the head of its first response, and the body once the event is set."""
    release, body = threading.Event(), large.body

    def first(request):
        edge.answer(large.target, large.answer)
        request.head(Content_Length=SIZE, ETag=f'"{large.current[0]}"', **told)
        release.wait(60)
        request.wfile.write(body)

    edge.answer(large.target, first)
    return release


@pytest.mark.parametrize(("asked", "told"), MUST_VALIDATE, ids=str)
@pytest.mark.parametrize("had_older", [False, True])
def test_ten_clients_cost_one_body_and_each_is_validated(pair, asked, told, had_older):
    large = Large(pair.origin, SIZE, **told)
    if had_older:
        get(pair.a, large.target)
        large.change()
    sent, requests, release = large.sent, len(large.requests), pair.hold(large.target)
    clients = [begin(pair.a, large.target, **asked) for _ in range(10)]
    arrived(pair.a)
    release.set()
    assert all(finish(client).body == large.body for client in clients)
    assert (large.sent - sent, len(large.requests) - requests) == (SIZE, 10)


@pytest.mark.parametrize(("asked", "told"), MUST_VALIDATE, ids=str)
@pytest.mark.parametrize("second_at", ["a", "b"])
def test_a_body_that_is_arriving_is_shared_here_or_with_a_peer(pair, asked, told, second_at):
    large = Large(pair.origin, SIZE, **told)
    release = hold_the_body(pair, large, **told)
    first = begin(pair.a, large.target, **asked).getresponse()
    pair.told(pair.a, pair.b)
    second = begin(getattr(pair, second_at), large.target, **asked).getresponse()
    release.set()
    assert first.read() == second.read() == large.body and large.sent == 0
    assert "fwd-status=304" in second.headers["Cache-Status"]


def test_a_node_with_an_older_copy_shares_the_new_one_that_a_peer_is_fetching(pair):
    large = Large(pair.origin, SIZE, Cache_Control="no-cache")
    get(pair.b, large.target)
    large.change()
    release = hold_the_body(pair, large, Cache_Control="no-cache")
    first = begin(pair.a, large.target).getresponse()
    pair.told(pair.a, pair.b)
    second = begin(pair.b, large.target).getresponse()
    release.set()
    assert first.read() == second.read() == large.body and large.sent == SIZE


def test_a_peers_chunked_body_is_stored_once_it_is_validated(pair):
    large, release = Large(pair.origin, SIZE), threading.Event()

    def chunked(request):
        pair.answer(large.target, large.answer)
        request.head(Transfer_Encoding="chunked", ETag='"0"')
        release.wait(60)
        request.wfile.write(b"%x\r\n%s\r\n0\r\n\r\n" % (SIZE, large.body))

    first = begin(pair.a, pair.answer(large.target, chunked)).getresponse()
    pair.told(pair.a, pair.b)
    second = begin(pair.b, large.target, Cache_Control="max-age=0").getresponse()
    release.set()
    assert first.read() == second.read() == large.body
    assert get(pair.b, large.target).source == "local"


def test_a_body_that_the_origin_no_longer_confirms_is_not_shared(pair):
    large = Large(pair.origin, SIZE)
    release = hold_the_body(pair, large)
    first, old = begin(pair.a, large.target).getresponse(), large.body
    large.change()
    assert get(pair.a, large.target, Cache_Control="max-age=0").body == large.body
    release.set()
    assert first.read() == old and get(pair.a, large.target).body == large.body


@pytest.mark.parametrize("had_older", [False, True])
def test_a_peers_copy_costs_only_a_validation(pair, had_older):
    large = Large(pair.origin, SIZE)
    if had_older:
        get(pair.b, large.target)
        large.change()
    get(pair.a, large.target, Cache_Control="max-age=0")
    pair.told(pair.a, pair.b)
    sent, requests = large.sent, len(large.requests)
    assert get(pair.b, large.target, Cache_Control="max-age=0").body == large.body
    assert (large.sent, len(large.requests)) == (sent, requests + 1)


def test_a_peer_sends_no_body_for_a_copy_that_the_node_has_too(pair):
    large = Large(pair.origin, SIZE)
    for node in (pair.a, pair.b):
        get(node, large.target)
        pair.told(pair.a, pair.b)
    uploaded = metrics(pair.a)['response_bytes_total{source="upload"}']
    get(pair.b, large.target, Cache_Control="max-age=0")
    assert metrics(pair.a)['response_bytes_total{source="upload"}'] == uploaded


@pytest.mark.parametrize("status", [200, 404])
def test_a_peers_fresh_copy_answers_a_head(pair, status):
    target = pair.new_target(status=status, ETag='"1"', Content_MD5="AA==")
    get(pair.a, target)
    pair.told(pair.a, pair.b)
    reply = get(pair.b, target, "HEAD")
    assert (reply.status, reply.source, pair.origin.count(target)) == (status, "peer", 1)
    assert (reply.headers["Content-Length"], reply.headers["ETag"]) == ("1000", '"1"')
    assert not [name for name in reply.headers if name.startswith(("Equicache", "Content-MD5"))]


def test_a_peers_stale_copy_answers_no_head(pair):
    target = pair.new_target(ETag='"1"', Cache_Control="no-cache")
    get(pair.a, target)
    pair.told(pair.a, pair.b)
    assert get(pair.b, target, "HEAD").source == "origin"


def test_a_node_that_trusts_only_the_origin_takes_no_head_from_a_peer(edge):
    a, b = edge.node("a"), edge.node("b", "--trust", "origin")
    target = edge.new_target()
    get(a, target)
    edge.told(a, b)
    assert get(b, target, "HEAD").source == "origin"


@pytest.mark.parametrize(
    ("status", "told", "most"),
    [
        (404, None, 60),
        (410, None, 60),
        (501, None, 60),
        (404, "max-age=900", 900),
        (301, None, 3600),
    ],
)
def test_default_ttl_keeps_an_error_for_a_minute(default_ttl, status, told, most):
    target = default_ttl.new_target(status=status, Cache_Control=told)
    get(default_ttl.front, target)
    eventually(lambda: get(default_ttl.front, target).source == "local")
    ttl = int(get(default_ttl.front, target).headers["Cache-Status"].rpartition("ttl=")[2])
    assert most - 60 < ttl <= most


@pytest.fixture(scope="module")
def default_ttl(tmp_path_factory):
    with shared_edge(tmp_path_factory) as edge:
        edge.front = edge.node("a", "--default-ttl", 3600)
        yield edge
