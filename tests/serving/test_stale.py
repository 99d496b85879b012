"""When a stale response may be served, over real sockets. `Age` makes them stale on arrival."""

import threading

import pytest

from support.processes import eventually
from support.web import begin, get


def stale(edge, target, directives):
    edge.route(target, b"old", Cache_Control=f"max-age=100, {directives}", Age=200, ETag='"1"')
    get(edge.front, target)
    return target


def hang_up(request):
    request.close_connection = True


def test_a_stale_copy_is_served_while_one_fetch_renews_it(solo):
    target, release = stale(solo, "/while", "stale-while-revalidate=600"), threading.Event()
    solo.origin.routes[target] = lambda request: (release.wait(60), request.reply(b"new"))
    replies = [get(solo.front, target, Cookie="mine") for _ in range(3)]
    assert [(r.body, r.source) for r in replies] == [(b"old", "local")] * 3
    release.set()
    eventually(lambda: get(solo.front, target).body == b"new")
    assert [h["Cookie"] for _, seen, h in solo.origin.seen if seen == target] == [None, None]


@pytest.mark.parametrize(
    ("told", "asked", "failure", "served"),
    [
        ("stale-if-error=600", "", 503, True),
        ("stale-if-error=600", "", None, True),
        ("public", "stale-if-error=600", 500, True),
        ("public", "max-stale", 503, True),
        ("public", "max-stale=600", 503, True),
        ("public", "", None, False),
        ("public", "max-stale=50", 503, False),
        ("stale-if-error=50", "", 503, False),
        ("stale-if-error=600", "", 403, False),
        ("stale-if-error=600", "no-cache", 503, False),
        ("stale-while-revalidate=50", "", 503, False),
        ("stale-while-revalidate=600", "max-age=999", 503, False),
        *(
            (f"stale-if-error=600, stale-while-revalidate=600, {ban}", "max-stale", 503, False)
            for ban in ("must-revalidate", "proxy-revalidate", "no-cache", "s-maxage=100")
        ),
    ],
)
def test_stale_content_needs_a_directive_for_it_and_none_against(
    solo, told, asked, failure, served
):
    target = stale(solo, f"/stale/{told}/{asked}/{failure}".replace(" ", ""), told)
    solo.route(target, b"sorry", failure, Cache_Control="no-store")
    if failure is None:
        solo.origin.routes[target] = hang_up
    reply = get(solo.front, target, **({"Cache_Control": asked} if asked else {}))
    assert (reply.status, reply.body == b"old") == (200 if served else failure or 502, served)


def test_nothing_stale_is_served_after_an_invalidation_even_one_during_the_fetch(solo):
    target, release = stale(solo, "/stale/invalid", "stale-if-error=600"), threading.Event()

    def failing(request):
        if request.command == "GET":
            release.wait(60)
        request.reply(status=503 if request.command == "GET" else 200, Cache_Control="no-store")

    solo.origin.routes[target] = failing
    waiting = begin(solo.front, target)
    eventually(lambda: solo.origin.count(target) == 2)
    get(solo.front, target, "DELETE")
    release.set()
    assert waiting.getresponse().status == 503
    assert get(solo.front, target, Cache_Control="max-stale").status == 503
