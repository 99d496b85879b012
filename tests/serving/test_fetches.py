"""Who may join a fetch, and what its answer does to the store."""

import http.client
import threading

import pytest

from support.processes import eventually
from support.web import arrived, begin, body_of, finish, get

STALE = {"Cache_Control": "max-age=100", "Age": 200, "ETag": '"1"'}
BROKEN = (http.client.HTTPException, ConnectionError)


def pausing(solo, body, pause_at, *, complete=True):
    """Return a target whose first fetch pauses within the body, and the event that resumes it."""
    resume = threading.Event()

    def page(request):
        solo.route(request.target, body)
        request.head(Content_Length=len(body))
        request.wfile.write(body[:pause_at])
        resume.wait(60)
        if complete:
            request.wfile.write(body[pause_at:])
        else:
            request.hang_up()

    return solo.answer(solo.new_target(), page), resume


def cached(solo, target, **headers):
    """Return the stored body, fresh or stale, or None."""
    reply = get(solo.front, target, Cache_Control="only-if-cached, max-stale", **headers)
    return reply.body if reply.status == 200 else None


@pytest.mark.parametrize("size", [2000, 3_000_000], ids=["in memory", "in a spool file"])
def test_a_client_that_joins_late_gets_the_body_from_its_start(solo, size):
    body = body_of("late", size)
    target, resume = pausing(solo, body, size - 1000)
    first = begin(solo.front, target).getresponse()
    first.read(size - 1000)
    late = begin(solo.front, target).getresponse()
    assert get(solo.front, target, Range="bytes=10-19").body == body[10:20]
    resume.set()
    assert (first.read(), late.read()) == (body[-1000:], body)
    assert solo.origin.count(target) == 1


def test_a_range_far_ahead_of_a_fetch_does_not_wait_for_it(solo):
    body = body_of("far", 2_000_000)
    target, resume = pausing(solo, body, 1000)
    first = begin(solo.front, target).getresponse()
    assert get(solo.front, target, Range="bytes=1999990-").body == body[-10:]
    resume.set()
    assert first.read() == body


def test_a_head_request_does_not_wait_for_a_fetch(solo):
    target, resume = pausing(solo, b"ab", 1)
    first = begin(solo.front, target).getresponse()
    assert "collapsed" not in get(solo.front, target, "HEAD").headers["Cache-Status"]
    resume.set()
    assert first.read() == b"ab"


def test_a_body_that_breaks_off_fails_each_client_and_leaves_nothing_behind(solo):
    target, resume = pausing(solo, body_of("broken", 200_000), 100_000, complete=False)
    responses = [begin(solo.front, target).getresponse() for _ in range(2)]
    resume.set()
    for response in responses:
        with pytest.raises(BROKEN):
            response.read()
    assert cached(solo, target) is None
    eventually(lambda: not any((solo.front.objects / "drafts").iterdir()))


def test_clients_that_waited_for_a_fetch_without_an_answer_share_its_502(solo):
    target = solo.answer(solo.new_target(), lambda request: request.hang_up())
    release = solo.hold(target)
    clients = [begin(solo.front, target) for _ in range(3)]
    arrived(solo.front)
    release.set()
    assert [finish(client).status for client in clients] == [502] * 3
    assert solo.origin.count(target) == 2  # One fetch, which is repeated once.


def test_a_client_without_a_cookie_does_not_wait_for_one_with_a_cookie(solo):
    target = solo.new_target(b"personal")
    release = solo.hold(target)
    logged_in = begin(solo.front, target, Cookie="id=1")
    eventually(lambda: solo.origin.count(target))
    assert get(solo.front, solo.route(target, b"public")).body == b"public"
    release.set()
    assert finish(logged_in).body == b"personal"
    assert cached(solo, target) == b"public"


def test_a_joined_client_gets_nothing_older_than_it_asks_for(solo):
    target = solo.new_target(b"old", Age=200)
    release = solo.hold(target)
    first = begin(solo.front, target)
    eventually(lambda: solo.origin.count(target))
    demanding = begin(solo.front, solo.route(target, b"new"), Cache_Control="max-age=100")
    arrived(solo.front)
    release.set()
    assert (finish(first).body, finish(demanding).body) == (b"old", b"new")


def test_a_stale_copy_stays_if_the_new_version_breaks_off(solo):
    get(solo.front, target := solo.new_target(b"old", **STALE))
    solo.answer(target, lambda request: request.chunked(b"new", complete=False, ETag='"2"'))
    with pytest.raises(BROKEN):
        get(solo.front, target)
    assert cached(solo, target) == b"old"


def test_a_stale_copy_goes_if_the_new_version_may_not_be_stored(solo):
    get(solo.front, target := solo.new_target(b"old", **STALE))
    get(solo.front, solo.route(target, b"new", Cache_Control="no-store"))
    assert cached(solo, target) is None


def test_a_private_answer_to_a_cookie_leaves_the_public_copy(solo):
    get(solo.front, target := solo.new_target(b"public", **STALE))
    solo.route(target, b"personal", Cache_Control="private")
    assert get(solo.front, target, Cookie="id=1").body == b"personal"
    assert cached(solo, target) == b"public"


def test_a_cacheable_error_does_not_replace_a_good_copy(solo):
    get(solo.front, target := solo.new_target(b"good", **STALE))
    assert get(solo.front, solo.route(target, b"sorry", 503)).status == 503
    assert cached(solo, target) == b"good"


@pytest.mark.parametrize(("vary", "left"), [(None, None), ("Accept-Language", b"page")])
def test_a_404_drops_every_variant_unless_it_varies_itself(solo, vary, left):
    target = solo.new_target(b"page", Vary="Accept-Language")
    get(solo.front, target, Accept_Language="de")
    solo.route(target, b"", 404, Cache_Control="no-store", Vary=vary)
    assert get(solo.front, target, Accept_Language="en").status == 404
    assert cached(solo, target, Accept_Language="de") == left


def test_a_stale_copy_without_a_validator_is_fetched_without_conditions(solo):
    get(solo.front, target := solo.new_target(b"old", Cache_Control="max-age=100", Age=200))
    assert get(solo.front, solo.route(target, b"new")).body == b"new"
    headers = solo.origin.requests_for(target)[-1]
    assert "If-None-Match" not in headers and "If-Modified-Since" not in headers


def test_a_body_that_is_lost_when_the_origin_confirms_it_is_fetched_again(solo):
    body, files = body_of("lost", 70_000), set(solo.front.bodies.iterdir())
    get(solo.front, target := solo.new_target(body, **STALE))
    eventually(lambda: cached(solo, target))
    for file in set(solo.front.bodies.iterdir()) - files:
        file.unlink()
    solo.answer(target, lambda request: request.tagged('"1"', body))
    assert get(solo.front, target).body == body
