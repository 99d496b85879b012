"""The requests that must not be answered from the store, or not by the fast path.

The fast path answers a plain HTTP/1.1 GET for a small, fresh object. `hot` objects have taken it.
"""

import contextlib

import pytest

from support.processes import eventually
from support.web import arrived, begin, connect, finish, get, raw

BYPASSING = [
    {"Authorization": "Bearer secret"},
    {"authorization": "Bearer secret"},
    {"If_Unmodified_Since": "Wed, 01 Jan 2020 12:00:00 GMT"},
    {"Cache_Control": "no-store"},
    {"Cache_Control": "max-stale, NO-STORE"},
]


def hot(edge, **headers):
    """Store b"old", hit it twice, and then let the origin say b"new"."""
    target = edge.new_target(b"old", ETag='"1"', **headers)
    assert [get(edge.front, target).source for _ in range(3)] == ["origin", "local", "local"]
    return edge.route(target, b"new", ETag='"2"')


@pytest.mark.parametrize("headers", [*BYPASSING, {"body": b"query"}], ids=str)
def test_a_bypass_neither_reads_the_store_nor_changes_it(solo, headers):
    target = hot(solo)
    for _ in range(2):
        reply = get(solo.front, target, **headers)
        assert reply.body == b"new"
        assert reply.headers["Cache-Status"] == '"a"; fwd=bypass; detail=origin'
    assert get(solo.front, target).body == b"old"


@pytest.mark.parametrize("headers", BYPASSING, ids=str)
def test_a_bypass_joins_no_fetch(solo, headers):
    target = solo.new_target(b"for everyone")
    release = solo.hold(target)
    plain = begin(solo.front, target)
    arrived(solo.front)
    bypassing = begin(solo.front, target, **headers)
    arrived(solo.front)
    release.set()
    assert [finish(client).source for client in (plain, bypassing)] == ["origin", "origin"]
    assert solo.origin.count(target) == 2


@pytest.mark.parametrize("headers", BYPASSING, ids=str)
def test_the_answer_to_a_bypass_is_not_stored(solo, headers):
    target = solo.new_target(Cache_Control="public, max-age=600")
    get(solo.front, target, **headers)
    assert get(solo.front, target).source == "origin"


@pytest.mark.parametrize(
    "headers",
    [{"Authorization": "Bearer secret"}, {"Cache_Control": "no-store"}],
    ids=str,
)
def test_a_head_request_that_bypasses_the_store_does_not_outdate_its_copy(solo, headers):
    target = hot(solo)
    assert get(solo.front, target, "HEAD", **headers).headers["ETag"] == '"2"'
    assert get(solo.front, target).body == b"old"


def test_a_bypass_with_only_if_cached_gets_504(solo):
    target = hot(solo)
    assert get(solo.front, target, Cache_Control="only-if-cached, no-store").status == 504
    assert get(solo.front, target, Cache_Control="only-if-cached", Authorization="x").status == 504
    assert solo.origin.count(target) == 1


@pytest.mark.parametrize(
    ("headers", "body"),
    [
        ({"Cache_Control": "no-cache"}, b"new"),
        ({"cache_control": "No-Cache"}, b"new"),
        ({"Pragma": "no-cache"}, b"new"),
        ({"Cache_Control": "max-age=0"}, b"new"),
        ({"Cache_Control": "max-age=100"}, b"new"),
        ({"Cache_Control": "min-fresh=500"}, b"new"),
        ({"Cache_Control": "max-stale, max-age=100"}, b"new"),
        ({"Cache_Control": "max-age=500"}, b"old"),
        ({"Cache_Control": "min-fresh=100"}, b"old"),
        ({"Cache_Control": "only-if-cached"}, b"old"),
        ({"Cache_Control": "max-age=500", "Pragma": "no-cache"}, b"old"),
        ({"Cookie": "id=1"}, b"old"),
    ],
    ids=str,
)
def test_the_clients_directives_decide_whether_a_fresh_copy_will_do(solo, headers, body):
    target = hot(solo, Age=200)  # It has 400 s left.
    assert get(solo.front, target, **headers).body == body


@pytest.mark.parametrize("directive", ["no-cache", "max-age=0"])
def test_a_reload_does_not_wait_for_an_earlier_fetch(solo, directive):
    target = solo.new_target(b"old")
    release = solo.hold(target)
    earlier = begin(solo.front, target)
    eventually(lambda: solo.origin.count(target))
    solo.route(target, b"new")
    assert get(solo.front, target, Cache_Control=directive).body == b"new"
    release.set()
    assert finish(earlier).body == b"old"
    assert get(solo.front, target).body == b"new"


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE"])
def test_other_methods_reach_the_origin(solo, method):
    assert get(solo.front, hot(solo), method).body == b"new"


def test_on_one_connection_each_request_is_judged_by_its_own_headers(solo):
    target = hot(solo)
    script = [
        ("GET", {"Authorization": "Bearer secret"}, 200, b"new"),
        ("GET", {"Authorization": "x"}, 200, b"new"),
        ("GET", {"If-None-Match": '"1"'}, 304, b""),
        ("GET", {"Range": "bytes=1-"}, 206, b"ld"),
        ("HEAD", {}, 200, b""),
    ]
    with contextlib.closing(connect(solo.front.port)) as connection:
        for method, headers, status, body in script * 2:
            connection.request("GET", target)
            assert finish(connection).body == b"old"
            connection.request(method, target, headers=headers)
            reply = finish(connection)
            assert (reply.status, reply.body) == (status, body)


@pytest.mark.parametrize("ending", ["HTTP/1.0", "HTTP/1.1\r\nHost: x\r\nConnection: close"])
def test_a_hit_closes_the_connection_if_the_client_expects_that(solo, ending):
    assert raw(solo.front, f"GET {hot(solo)} {ending}\r\n\r\n").endswith(b"\r\n\r\nold")


def test_a_request_that_claims_to_be_a_peers_is_checked_even_for_a_hot_object(solo):
    assert get(solo.front, hot(solo), Equicache_Peer="miss 0 unsigned").status == 403


@pytest.mark.parametrize("name", ["Cookie", "Accept-Language"])
def test_the_fast_path_keeps_variants_apart(solo, name):
    def page(request):
        request.reply(request.headers.get(name, "none").encode(), Vary=name)

    target = solo.answer(solo.new_target(), page)
    for _ in range(3):
        assert get(solo.front, target).body == b"none"
        assert get(solo.front, target, **{name: "de"}).body == b"de"


def test_the_fast_path_stops_serving_a_copy_when_it_expires(solo):
    target = solo.new_target(b"old", Cache_Control="max-age=1")
    get(solo.front, target)
    solo.route(target, b"new")
    eventually(lambda: get(solo.front, target).body == b"new")


def test_the_age_of_a_hot_object_goes_on_growing(solo):
    target = hot(solo)
    age = int(get(solo.front, target).headers["Age"])
    eventually(lambda: int(get(solo.front, target).headers["Age"]) > age)


def test_the_fast_path_and_the_ordinary_path_send_the_same_response(solo):
    target = hot(solo, Content_Type="text/plain", Location=f"{solo.origin.url}/elsewhere")
    fast, ordinary = get(solo.front, target), get(solo.front, target, Cache_Control="max-stale")
    for reply in (fast, ordinary):
        del reply.headers["Age"], reply.headers["Cache-Status"]  # These change with time.
    assert sorted(fast.headers.items()) == sorted(ordinary.headers.items())
    assert fast.body == ordinary.body
