"""One serving node as a shared cache, over real sockets."""

import contextlib
import gzip
import http.client
import re
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate

import psutil
import pytest

from support.processes import cli, eventually, metrics
from support.web import begin, body_of, connect, get, raw


@pytest.fixture
def edge(solo):
    return solo


def test_a_miss_then_a_hit_and_both_are_logged(edge):
    replies = [get(edge.front, "/plain?x=1") for _ in range(3)]
    assert [r.source for r in replies] == ["origin", "local", "local"]
    assert {r.body for r in replies} == {body_of("/plain?x=1")}
    head = get(edge.front, "/plain?x=1", "HEAD")
    assert (head.source, head.body, head.headers["Content-Length"]) == ("local", b"", "1000")
    log = edge.lab.folder / "access.log"
    eventually(lambda: "HEAD /plain" in log.read_text())
    assert "node-1,/plain?x=1,3,1000" in cli("demand", log).stdout
    assert metrics(edge.front)['response_bytes_total{source="local"}'] >= 2000


NOW = time.time()


@pytest.mark.parametrize(
    ("reused", "headers"),
    [
        (True, {"Cache_Control": "max-age=0, s-maxage=600"}),
        (True, {"Cache_Control": None, "Expires": formatdate(NOW + 9999, usegmt=True)}),
        (True, {"Cache_Control": None, "Last_Modified": formatdate(NOW - 1e6, usegmt=True)}),
        *((True, {"status": status}) for status in (299, 302, 404, 500, 599)),
        (True, {"Cache_Control": "max-age=600, no-store, must-understand"}),
        (True, {"Cache_Control": "no-store", "CDN_Cache_Control": "max-age=600"}),
        (False, {"Cache_Control": None}),
        (False, {"Cache_Control": None, "Expires": "0"}),
        (False, {"Cache_Control": "max-age=600, s-maxage=0"}),
        (False, {"Cache_Control": "max-age=soon"}),
        (False, {"Cache_Control": "Private, max-age=600"}),
        (False, {"Cache_Control": 'private="x", max-age=600'}),
        (False, {"Cache_Control": "no-store, max-age=600"}),
        (False, {"Cache_Control": "no-cache, max-age=600"}),
        (False, {"Age": 601}),
        (False, {"Set_Cookie": "id=1"}),
        (False, {"Vary": "Accept, *"}),
        (False, {"status": 429}),
        (False, {"status": 500, "Cache_Control": None, "ETag": '"1"'}),
        (False, {"status": 599, "Cache_Control": "max-age=600, must-understand"}),
        (False, {"CDN_Cache_Control": "private"}),
        (False, {"Content_Length": None, "Connection": "close"}),
    ],
)
def test_what_may_be_reused(edge, request, reused, headers):
    target = edge.route(f"/reuse/{request.node.callspec.id}", **headers)
    replies = [get(edge.front, target) for _ in range(2)]
    assert [(r.status, r.body) for r in replies] == [
        (headers.get("status", 200), body_of(target))
    ] * 2
    assert edge.origin.count(target) == (1 if reused else 2)


def test_a_stale_object_is_validated_and_a_changed_one_replaced(edge):
    version = ["1"]

    def versioned(request):
        tag = f'"{version[0]}"'
        if request.headers.get("If-None-Match") == tag:
            request.head(304, ETag=tag, Cache_Control="no-cache", Note="validated")
        else:
            request.reply(version[0].encode(), ETag=tag, Cache_Control="no-cache")

    edge.origin.routes["/versioned"] = versioned
    get(edge.front, "/versioned")
    again = get(edge.front, "/versioned")
    assert (again.status, again.body, again.headers["Note"]) == (200, b"1", "validated")
    assert "fwd=stale; fwd-status=304" in again.headers["Cache-Status"]
    version[0] = "2"
    assert get(edge.front, "/versioned").body == b"2"


def test_clients_conditions_and_directives(edge):
    target = edge.route("/tagged", ETag='"v"', Age=100)
    assert get(edge.front, target, Cache_Control="only-if-cached").status == 504
    assert get(edge.front, target, If_None_Match='"v"').status == 304
    assert get(edge.front, target, If_None_Match='"u", W/"v"').status == 304
    assert get(edge.front, target, If_None_Match='"u"').body == body_of(target)
    assert get(edge.front, target, Range="bytes=0-1", If_Range='"u"').status == 200
    assert int(get(edge.front, target).headers["Age"]) >= 100
    assert edge.origin.count(target) == 1
    for directive in ("no-cache", "max-age=50", "min-fresh=550", "no-store"):
        assert get(edge.front, target, Cache_Control=directive).source == "origin"


def test_variants_are_kept_apart_and_encodings_untouched(edge):
    packed = gzip.compress(b"text")

    def negotiated(request):
        coding = request.headers.get("Accept-Encoding")
        request.reply(
            packed if coding else b"text", Vary="Accept-Encoding", Content_Encoding=coding
        )

    edge.origin.routes["/vary"] = negotiated
    for _ in range(2):
        assert get(edge.front, "/vary", Accept_Encoding="gzip").body == packed
        assert get(edge.front, "/vary").body == b"text"
    assert edge.origin.count("/vary") == 2


@pytest.mark.parametrize("header", ["Authorization", "Cookie"])
def test_a_response_fetched_with_credentials_reaches_nobody_else(edge, header):
    release, target = threading.Event(), f"/account/{header}"

    def personal(request):
        if request.headers.get(header) == "ann":
            release.wait(60)
        request.reply(
            request.headers.get(header, "nobody").encode(), Cache_Control="public, max-age=600"
        )

    edge.origin.routes[target] = personal
    with ThreadPoolExecutor() as pool:
        ann = pool.submit(get, edge.front, target, **{header: "ann"})
        eventually(lambda: edge.origin.count(target))
        assert get(edge.front, target, **{header: "bob"}).body == b"bob"
        release.set()
        assert ann.result().body == b"ann"
    assert [get(edge.front, target).body for _ in range(3)] == [b"nobody"] * 3


@pytest.mark.parametrize("ranges", [True, False])
def test_a_cold_range_is_right_and_never_stored_as_the_whole(edge, ranges):
    whole = body_of("film", 700_000)
    target = edge.route(f"/film/{ranges}", body=whole, ranges=ranges)
    part = get(edge.front, target, Range="bytes=262000-300000")
    assert (part.status, part.body) == (206, whole[262000:300001])
    assert get(edge.front, target).body == whole
    eventually(lambda: get(edge.front, target).source == "local")
    for text, expected in [
        ("262000-600000", whole[262000:600001]),
        ("-5", whole[-5:]),
        ("699990-", whole[-10:]),
        ("0-9999999", whole),
    ]:
        part = get(edge.front, target, Range=f"bytes={text}")
        assert (part.status, part.source, part.body) == (206, "local", expected)
    assert get(edge.front, target, Range="bytes=700000-").status == 416


@pytest.mark.parametrize("size", [5_000_000, 50_000_000], ids=["stored", "too large to store"])
def test_concurrent_misses_share_one_fetch_even_if_the_first_client_leaves(edge, size):
    release, whole, target = threading.Event(), body_of("slow", size), f"/slow/{size}"

    def slow(request):
        request.head(Content_Length=size)
        request.wfile.write(whole[:100])
        release.wait(60)
        request.wfile.write(whole[100:])

    edge.origin.routes[target] = slow
    connections, responses = [connect(edge.front.port) for _ in range(4)], []
    for connection in connections:
        connection.request("GET", target)
        responses.append(connection.getresponse())
    responses.pop(0).close()
    connections[0].close()
    release.set()
    with ThreadPoolExecutor() as pool:
        assert all(body == whole for body in pool.map(lambda response: response.read(), responses))
    assert edge.origin.count(target) == 1


@pytest.mark.parametrize("chunked", [False, True])
def test_an_origin_that_breaks_off_fails_the_client_and_stores_nothing(edge, chunked):
    def broken(request):
        request.head(**({"Transfer_Encoding": "chunked"} if chunked else {"Content_Length": 1000}))
        request.wfile.write(b"4\r\nhalf\r\n")
        request.close_connection = True

    target = f"/broken/{chunked}"
    edge.origin.routes[target] = broken
    with pytest.raises((http.client.HTTPException, ConnectionError)):
        get(edge.front, target)
    del edge.origin.routes[target]
    assert get(edge.front, target).body == body_of(target)


def test_other_methods_pass_through_and_invalidate(edge):
    edge.origin.routes["/form"] = lambda request: request.reply(request.body, 201, Location="/made")
    get(edge.front, "/made")
    reply = get(edge.front, "/form", "POST", gzip.compress(b"x", mtime=0), Content_Encoding="gzip")
    assert (reply.status, reply.body) == (201, gzip.compress(b"x", mtime=0))
    assert get(edge.front, "/made").source == "origin"


def test_targets_reach_the_origin_byte_for_byte_and_nothing_else(edge):
    other = type(edge.origin)()
    host = other.url.removeprefix("http://")
    targets = [
        "/../../state",
        "/%2e%2e/x",
        "/a//b/./c",
        f"//{host}/x",
        "/q?",
        "/q?a=%zz&b=+",
        "/x;y#z",
        "/%00",
    ]
    for target in targets:
        assert get(edge.front, target, X_Forwarded_Host=host).body == body_of(target)
        assert edge.origin.count(target) == 1
    assert get(edge.front, f"{other.url}/x").status == 400
    assert get(edge.front, host, "CONNECT").status == 400
    edge.route("/away", status=302, Location=other.url)
    assert get(edge.front, "/away").status == 302
    assert get(edge.front, "/plain", Equicache_Peer="miss 1 guess").status == 403
    other.shutdown()
    assert not other.seen
    assert {p.name for p in edge.front.objects.parent.iterdir()} == {"lock", "objects"}
    assert all(re.fullmatch(r"[0-9a-f]+\.object", p.name) for p in edge.front.bodies.iterdir())


@pytest.mark.slow
def test_a_gigabyte_streams_through(edge):
    """The node may not map enough memory to hold the body, so it passes only by streaming."""
    node, piece = edge.node("big", capacity="2GiB"), body_of("big", 2**20)
    process = psutil.Process(node.popen.pid)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 2**29,) * 2)

    def big(request):
        request.head(Content_Length=2**30)
        for _ in range(1024):
            request.wfile.write(piece)

    edge.origin.routes["/big"] = big
    for _ in range(2):
        connection = connect(node.port)
        connection.request("GET", "/big")
        response = connection.getresponse()
        assert all(response.read(2**20) == piece for _ in range(1024))
        eventually(lambda: metrics(node)["stored_objects"] == 1)
    assert edge.origin.count("/big") == 1
    node.stop()
    for file in node.bodies.iterdir():
        file.unlink()


def test_a_304_about_another_version_is_not_joined_to_the_stored_body(edge):
    edge.route("/versions", b"one", ETag='"v1"', Cache_Control="no-cache")
    get(edge.front, "/versions")

    def confused(request):
        if "If-None-Match" in request.headers:
            request.head(304, ETag='"v2"')
        else:
            request.reply(b"two", ETag='"v2"')

    edge.origin.routes["/versions"] = confused
    replies = [get(edge.front, "/versions") for _ in range(2)]
    assert [(r.headers["ETag"], r.body) for r in replies] == [('"v2"', b"two")] * 2


@pytest.mark.parametrize(
    ("asked", "told"),
    [({}, "no-store"), ({"Authorization": "x"}, "max-age=60"), ({"Cookie": "x"}, "max-age=60")],
)
@pytest.mark.parametrize("condition", [{"If_None_Match": '"1"'}, {"Range": "bytes=0-1"}])
def test_what_is_not_stored_is_relayed_as_it_came(edge, request, asked, told, condition):
    target = f"/relayed/{request.node.callspec.id}"
    edge.route(target, ranges=False, ETag='"1"', Cache_Control=told)
    reply = get(edge.front, target, **asked, **condition)
    assert (reply.status, reply.body) == (200, body_of(target))
    assert not {"Content-Type", "Age"} & {*reply.headers}
    [sent] = [headers for _, seen, headers in edge.origin.seen if seen == target][:1]
    assert all(sent[name.replace("_", "-")] == value for name, value in condition.items())


def test_a_stored_204_has_no_length_and_no_type(edge):
    edge.origin.routes["/nothing"] = lambda request: request.head(204)
    replies = [
        get(edge.front, "/nothing", Connection=how) for how in ("close", "close", "keep-alive")
    ]
    assert [(r.status, r.source) for r in replies] == [
        (204, "origin"),
        (204, "local"),
        (204, "local"),
    ]
    assert not {"Content-Type", "Content-Length"} & {name for r in replies for name in r.headers}


def test_an_invalidation_reaches_a_fetch_under_way(edge):
    release = threading.Event()

    def slow(request):
        request.head(Content_Length=3)
        release.wait(60)
        request.wfile.write(b"old")

    edge.origin.routes["/racing"] = slow
    early = begin(edge.front, "/racing").getresponse()
    edge.route("/racing", b"new", Cache_Control="no-store")
    get(edge.front, "/racing", "PUT", b"new")
    late = begin(edge.front, "/racing")
    time.sleep(0.1)  # It would have joined by now.
    release.set()
    assert (early.read(), late.getresponse().read()) == (b"old", b"new")
    assert get(edge.front, "/racing").body == b"new"


def test_spellings_of_one_request_share_a_variant(edge):
    def negotiated(request):
        coding = request.headers["Accept-Encoding"].split(",")[0]
        request.reply(coding.encode(), Vary="Accept-Encoding", Content_Encoding=coding)

    edge.origin.routes["/spelt"] = negotiated
    spellings = ["gzip, deflate", "deflate,gzip", "GZip , deflate", "gzip;q=1.0, deflate", "gzip"]
    assert {get(edge.front, "/spelt", Accept_Encoding=text).body for text in spellings} == {b"gzip"}
    assert edge.origin.count("/spelt") == 1
    others = {"br, gzip": b"br", "gzip;q=0, deflate": b"deflate", "zstd": b"zstd", "x": b"x"}
    for text, coding in [*others.items(), ("gzip", b"gzip")] * 2:
        assert get(edge.front, "/spelt", Accept_Encoding=text).body == coding
    assert edge.origin.count("/spelt") == 5


def test_a_variant_is_stored_under_what_the_origin_was_sent(edge):
    edge.origin.routes["/hop"] = lambda request: request.reply(
        request.headers.get("Flavour", "plain").encode(), Vary="Flavour"
    )
    for _ in range(2):
        assert get(edge.front, "/hop", Flavour="mint", Connection="Flavour").body == b"plain"
        assert get(edge.front, "/hop", Flavour="mint").body == b"mint"
    assert edge.origin.count("/hop") == 2


@pytest.mark.parametrize(
    ("status", "kept"), [(403, True), (429, True), (503, True), (404, False), (410, False)]
)
def test_only_an_origin_that_says_it_is_gone_evicts_a_copy(edge, status, kept):
    target = edge.route(f"/error/{status}")
    get(edge.front, target)
    edge.route(target, b"sorry", status, Cache_Control="max-age=600" if kept else "no-store")
    assert get(edge.front, target, Cache_Control="no-cache").status == status
    assert get(edge.front, target).body == (body_of(target) if kept else b"sorry")


def test_a_head_renews_a_copy_or_shows_it_outdated(edge):
    for tag, body in (('"1"', b"one"), ('"2"', b"two")):
        target = edge.route(f"/headed/{tag[1]}", b"one", ETag='"1"', Age=600)
        get(edge.front, target)
        edge.route(target, b"two", ETag=tag)
        get(edge.front, target, "HEAD")
        assert get(edge.front, target).body == body


def test_an_old_client_gets_a_chunked_body_to_its_end(edge):
    def chunked(request, end=b"0\r\n\r\n"):
        request.head(Transfer_Encoding="chunked")
        request.wfile.write(b"3\r\none\r\n3\r\ntwo\r\n" + end)
        request.close_connection = True

    edge.origin.routes |= {"/old": chunked, "/old/cut": lambda request: chunked(request, b"")}
    asking = "GET {} HTTP/1.0\r\nConnection: keep-alive\r\n\r\n"
    assert raw(edge.front, asking.format("/old")).endswith(b"\r\n\r\nonetwo")
    with pytest.raises(ConnectionResetError):
        raw(edge.front, asking.format("/old/cut"))


@pytest.mark.parametrize(
    ("method", "body", "status"),
    [("GET", None, 200), ("PUT", b"data", 200), ("POST", b"data", 502)],
)
def test_only_an_idempotent_request_is_repeated_on_a_closed_connection(edge, method, body, status):
    target, everyone = f"/closed/{method}", threading.Barrier(3)

    def warm(request):
        request.used = True
        everyone.wait(60)
        request.reply(Cache_Control="no-store")

    def closing(request):
        request.close_connection = getattr(request, "used", False)
        if not request.close_connection:
            request.reply(request.body)

    node = edge.node(f"closed-{method}")
    edge.origin.routes |= {"/warm": warm, target: closing}
    with ThreadPoolExecutor() as pool:  # Three connections are kept, and each will fail.
        list(pool.map(lambda _: get(node, "/warm", "DELETE"), range(3)))
    reply = get(node, target, method, body)
    node.stop()
    assert (reply.status, edge.origin.count(target)) == (status, 2 if status == 200 else 1)
    assert status != 200 or reply.body == (body or b"")


def test_a_body_that_looks_like_a_known_request_is_a_body(edge):
    asking = b"GET /known HTTP/1.1\r\nHost: x\r\n\r\n"
    edge.origin.routes["/echo"] = lambda request: request.reply(request.body)
    with socket.create_connection(("127.0.0.1", edge.front.port), 60) as client:
        stream = client.makefile("rb")

        def exchange(*pieces):
            for piece in pieces:
                client.sendall(piece)
                time.sleep(0.05)
            stream.readline()
            return stream.read(int(http.client.parse_headers(stream)["Content-Length"]))

        assert [exchange(asking) for _ in range(3)] == [body_of("/known")] * 3
        posting = b"POST /echo HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n" % len(asking)
        assert exchange(posting, asking) == asking
        assert exchange(b"GET /other HTTP/1.1\r\nNote: ", asking) == body_of("/other")
        get(edge.front, edge.route("/known", b"new"), "PUT")
        assert [exchange(asking) for _ in range(2)] == [b"new"] * 2


def test_a_malformed_chunk_ends_the_fetch_and_a_control_character_nothing(edge):
    def garbled(request):
        request.head(Transfer_Encoding="chunked", Note="a\x01b")
        request.wfile.write(b"3\r\none\r\n")
        time.sleep(0.3)
        request.wfile.write(b"ZZ\r\n")

    edge.origin.routes["/garbled"] = garbled
    response = begin(edge.front, "/garbled").getresponse()
    assert response.headers["Note"] == "a b"
    with pytest.raises((http.client.HTTPException, ConnectionError)):
        response.read()
    assert get(edge.front, edge.route("/garbled")).body == body_of("/garbled")


@pytest.mark.parametrize("status", [200, 410])
def test_a_slow_fetch_does_not_replace_a_later_answer(edge, status):
    target, release = f"/overtaken/{status}", threading.Event()
    edge.origin.routes[target] = lambda request: (
        request.head(Content_Length=3),
        release.wait(60),
        request.wfile.write(b"old"),
    )
    slow = begin(edge.front, target).getresponse()
    get(edge.front, edge.route(target, b"new", status), Cache_Control="no-cache")
    release.set()
    assert (slow.read(), get(edge.front, target).body) == (b"old", b"new")


@pytest.mark.parametrize("status", [200, 410])
def test_a_reload_with_a_cookie_shows_a_copy_outdated(edge, status):
    target = edge.route(f"/reloaded/{status}", b"old")
    get(edge.front, target)
    get(edge.front, edge.route(target, b"new", status), Cache_Control="no-cache", Cookie="x")
    assert get(edge.front, target).body == b"new"


def test_a_304_that_sets_a_cookie_is_for_that_client_and_keeps_the_body(edge):
    whole, cookies = body_of("large", 100_000), iter([None, "a=1", None])
    edge.origin.routes["/setting"] = lambda request: request.tagged(
        '"1"', whole, Cache_Control="no-cache", Set_Cookie=next(cookies)
    )
    replies = [get(edge.front, "/setting") for _ in range(3)]
    assert [r.headers["Set-Cookie"] for r in replies] == [None, "a=1", None]
    assert {r.body for r in replies} == {whole} and edge.origin.bodies["/setting"] == 1


def test_an_invalidation_ends_the_download_of_a_stream_that_nobody_reads(edge):
    ended = threading.Event()

    def endless(request):
        request.head(Transfer_Encoding="chunked")
        with contextlib.suppress(OSError):
            while not time.sleep(0.01):
                request.wfile.write(b"4\r\nmore\r\n")
        ended.set()

    edge.origin.routes["/endless"] = endless
    with contextlib.closing(begin(edge.front, "/endless")) as client:
        client.getresponse().close()
    get(edge.front, edge.route("/endless"), "DELETE")
    assert ended.wait(60)
