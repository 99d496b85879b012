"""Many clients, and many nodes, after one object. The origin must be spared."""

import http.client
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.processes import eventually, metrics
from support.web import begin, body_of, get


def arrived(node):
    """Return once the node has read the requests that were sent before."""
    get(node, "/nowhere", Cache_Control="only-if-cached")


@pytest.mark.parametrize(
    ("headers", "status", "fetches"),
    [
        ({"Cookie": "id=1"}, 200, 2),
        ({"Range": "bytes=0-"}, 206, 1),
        ({"Range": "bytes=5-"}, 206, 1),
    ],
)
def test_thirty_clients_cause_two_fetches_at_most(solo, request, headers, status, fetches):
    target, release = f"/herd/{request.node.callspec.id}", threading.Event()
    whole = body_of(target, 200_000)
    solo.origin.routes[target] = lambda request: (release.wait(60), request.reply(whole))
    clients = [begin(solo.front, target, **headers) for _ in range(30)]
    arrived(solo.front)
    release.set()
    expected = whole[5:] if headers.get("Range") == "bytes=5-" else whole
    for response in (client.getresponse() for client in clients):
        assert (response.status, response.read() == expected) == (status, True)
    assert get(solo.front, target).body == whole and solo.origin.count(target) == fetches


@pytest.mark.parametrize("told", [{"Cache_Control": "private"}, {"Vary": "Cookie"}])
def test_each_cookie_gets_its_own_answer_where_the_origin_says_so(solo, told):
    target, release = f"/own/{min(told)}", threading.Event()
    solo.origin.routes[target] = lambda request: (
        release.wait(60),
        request.reply(request.headers["Cookie"].encode(), **told),
    )
    clients = [begin(solo.front, target, Cookie=str(number)) for number in range(5)]
    arrived(solo.front)
    release.set()
    assert [int(client.getresponse().read()) for client in clients] == [*range(5)]
    assert solo.origin.count(target) == 5


def test_a_cookie_validates_a_copy_and_what_comes_with_it_stays_with_that_client(solo):
    def page(request):
        cookie = request.headers["Cookie"]
        tag, body = ('"ann"', b"ann") if cookie == "ann" else ('"all"', b"all")
        request.tagged(tag, body, Cache_Control="no-cache", Greeting=cookie)

    solo.origin.routes["/page"] = page
    get(solo.front, "/page")
    replies = [
        get(solo.front, "/page", **who) for who in ({"Cookie": "bob"}, {"Cookie": "ann"}, {})
    ]
    assert [(r.body, r.headers["Greeting"]) for r in replies] == [
        (b"all", "bob"),
        (b"ann", "ann"),
        (b"all", None),
    ]
    assert solo.origin.bodies["/page"] == 2


@pytest.mark.parametrize("headers", [{}, {"Cookie": "id=1"}])
def test_requests_for_an_uncacheable_target_go_side_by_side(solo, headers):
    target, together = (
        solo.route(f"/live/{len(headers)}", Cache_Control="no-store"),
        threading.Barrier(5),
    )
    get(solo.front, target, **headers)
    solo.origin.routes[target] = lambda request: (
        together.wait(4),  # less than a cookie would wait for another
        request.reply(Cache_Control="no-store"),
    )
    clients = [begin(solo.front, target, **headers) for _ in range(5)]
    assert [client.getresponse().status for client in clients] == [200] * 5


@pytest.mark.parametrize("changed", [False, True])
def test_a_client_that_stops_reading_holds_nobody_up_and_can_go_on(solo, changed):
    target, release = f"/stalled/{changed}", threading.Event()
    whole = body_of(target, 50_000_000)  # too large to store
    solo.origin.routes[target] = lambda request: (release.wait(60), request.reply(whole))
    idle, eager = begin(solo.front, target), begin(solo.front, target)
    arrived(solo.front)
    release.set()
    assert eager.getresponse().read() == whole and solo.origin.count(target) == 1
    solo.route(target, bytes(len(whole)) if changed else whole)
    if changed:
        with pytest.raises((http.client.HTTPException, ConnectionError)):
            idle.getresponse().read()
    else:
        assert idle.getresponse().read() == whole


def test_a_fetch_under_way_at_a_peer_is_shared_as_it_arrives(edge):
    first, *others = edge.group("abc")
    whole, gates = body_of("/cold", 3_000_000), [threading.Event(), threading.Event()]

    def slow(request):
        gates[0].wait(60)
        request.head(Content_Length=len(whole))
        request.wfile.write(whole[:1000])
        gates[1].wait(60)
        request.wfile.write(whole[1000:])

    edge.origin.routes["/cold"] = slow
    clients = [begin(first, "/cold")]
    eventually(lambda: edge.origin.count("/cold"))
    for node, gate in zip(others, gates, strict=True):  # One comes before the head, one after.
        edge.told(first, node)
        clients.append(begin(node, "/cold"))
        time.sleep(0.6)
        gates[0].set()
        clients[-1] = response = clients[-1].getresponse()
        assert response.read(1000) == whole[:1000]
        gate.set()
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(lambda response: response.read(), clients[1:])) == [whole[1000:]] * 2
    assert clients[0].getresponse().read() == whole and edge.origin.count("/cold") == 1
    assert [metrics(node)["peer_failures_total"] for node in others] == [0, 0]


def test_a_peers_stale_copy_is_validated_and_not_fetched_again(edge):
    a, b = edge.group("ab")
    for target in ("/same", "/changed"):
        edge.origin.routes[target] = lambda request: request.tagged(
            '"1"', Cache_Control="max-age=1"
        )
        get(a, target)
    time.sleep(1.3)
    edge.told(a, b)
    edge.origin.routes["/same"] = lambda request: request.tagged('"1"')
    edge.origin.routes["/changed"] = lambda request: request.tagged('"2"', b"new")
    for source in ("origin", "local"):
        replies = [get(b, target) for target in ("/same", "/changed")]
        assert [(r.body, r.source) for r in replies] == [
            (body_of("/same"), source),
            (b"new", source),
        ]
    assert edge.origin.bodies == {"/same": 1, "/changed": 2}


def test_a_herd_fetches_each_variant_once_whatever_an_earlier_client_was_refused(solo):
    release = threading.Event()
    get(solo.front, solo.route("/tongues", status=403, Cache_Control=None))
    solo.origin.routes["/tongues"] = lambda request: (
        release.wait(60),
        request.reply(request.headers["Accept-Language"].encode(), Vary="Accept-Language"),
    )
    clients = [begin(solo.front, "/tongues", Accept_Language=str(n % 6)) for n in range(36)]
    arrived(solo.front)
    release.set()
    assert [int(client.getresponse().read()) for client in clients] == [*range(6)] * 6
    assert solo.origin.count("/tongues") == 1 + 6


def test_cookies_at_two_nodes_cause_two_fetches_and_what_is_gone_is_not_taken_back(edge):
    a, b = edge.group("ab")
    edge.told(a, b)
    release = threading.Event()
    edge.origin.routes["/x"] = lambda request: (release.wait(60), request.reply())
    clients = []
    for node in (a, b):
        clients.append(begin(node, "/x", Cookie="id"))
        time.sleep(0.7)
    release.set()
    assert [client.getresponse().read() for client in clients] == [body_of("/x")] * 2
    assert [h["Cookie"] for _, target, h in edge.origin.seen if target == "/x"] == ["id", None]
    edge.told(a, b)
    edge.route("/x", status=410, Cache_Control="no-store")
    assert [get(b, "/x", **how).status for how in ({"Cache_Control": "no-cache"}, {})] == [410] * 2
