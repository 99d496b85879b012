"""What the node owes to the hops before and after it (RFC 9110)."""

import contextlib
import socket
import threading

import pytest

from support.processes import PATIENCE_S, eventually, free_port, listening, settled
from support.sites import serve
from support.web import body_of, connect, finish, get, raw

CLOSE = "Host: node\r\nConnection: close\r\n\r\n"


def as_the_origin_reads(target):
    return target.encode().decode("latin-1")


@contextlib.contextmanager
def line_to(node):
    with socket.create_connection(("127.0.0.1", node.port), PATIENCE_S) as client:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        yield client, client.makefile("rb")


def read_head(replies):
    return b"".join(iter(replies.readline, b"\r\n"))


@pytest.mark.parametrize("target", ["/café", "/q?name=世界", "/🙂/x", "/a\u200cb\u3000c"])
def test_raw_utf8_reaches_the_origin_byte_for_byte_and_is_cached(solo, target):
    solo.route(as_the_origin_reads(target), b"right")
    first, second = (raw(solo.front, f"GET {target} HTTP/1.1\r\n{CLOSE}") for _ in range(2))
    assert first.startswith(b"HTTP/1.1 200") and first.endswith(b"right")
    assert b"; hit" in second and solo.origin.count(as_the_origin_reads(target)) == 1


def test_raw_utf8_may_follow_an_upload_and_come_in_pieces(solo):
    target = solo.route(as_the_origin_reads("/später"), b"right")
    with line_to(solo.front) as (client, replies):
        client.sendall(b"POST /upload HTTP/1.1\r\nHost: node\r\nContent-Length: 2\r\n\r\n\xc3\xa9")
        read_head(replies)
        replies.read(1000)
        client.sendall(b"GET /sp")
        get(solo.front, "/in-between")
        client.sendall(f"äter HTTP/1.1\r\nHost: node\r\n\r\nGET /next HTTP/1.1\r\n{CLOSE}".encode())
        rest = replies.read()
    assert b"right" in rest and rest.endswith(body_of("/next"))
    assert solo.origin.count(target) == 1


def test_a_target_that_is_not_utf8_gets_400(solo):
    with line_to(solo.front) as (client, replies):
        client.sendall(b"GET /caf\xe9 HTTP/1.1\r\n" + CLOSE.encode())
        assert b" 400 " in replies.readline()


def test_raw_utf8_is_served_under_upstreams_and_by_a_peer(sites):
    a, b = sites.group(a=sites.table("up"), b=sites.table("up"))
    serve(sites.home, as_the_origin_reads("/café"), b"right")
    assert raw(a, f"GET /up/café HTTP/1.1\r\n{CLOSE}").endswith(b"right")
    sites.told(a, b)
    reply = raw(b, f"GET /up/café HTTP/1.1\r\n{CLOSE}")
    assert reply.endswith(b"right") and b"detail=peer" in reply


def test_an_origin_that_is_the_node_itself_gets_508_at_once(edge):
    port = free_port()
    node = edge.node(
        "a", "--listen", f"127.0.0.1:{port}", origin=f"http://127.0.0.1:{port}", wait=False
    )
    node.port = port
    eventually(lambda: listening(port))
    assert [get(node, "/", method).status for method in ("GET", "HEAD", "POST")] == [508] * 3
    assert node.log.count("a request has come back") == 1


def test_a_loop_through_a_peer_ends_too(edge):
    """The origin passes each request to `b`, which must not wait for the fetch at `a`."""
    a, b = edge.group("ab")
    settled(edge.broker.url, "ab")
    edge.told(a, b)

    def to_b(request):
        threading.Event().wait(0.3)  # for the news of the fetch
        request.reply(status=get(b, "/round", Via=request.headers["Via"]).status)

    edge.answer("/round", to_b)
    assert get(a, "/round").status == 508 and edge.origin.count("/round") == 2


def test_a_loop_through_two_nodes_with_upstreams_ends(sites):
    back = serve(sites.home, "/simple/x/")
    inner = sites.node("inner", sites.table("up", "pypi"))
    outer = sites.node("outer", sites.table("up", "pypi", url=f"{inner.url}/up"))
    assert get(outer, f"/up{back}").status == 200  # A chain is no loop.
    via = sites.home.requests_for(back)[0]["Via"]
    assert via.count("1.1 equicache") == 2
    assert get(outer, "/up/other/", Via=via).status == 508


@pytest.mark.parametrize(
    ("method", "given", "sent"),
    [("OPTIONS", "3", "2"), ("OPTIONS", "1", "0"), ("OPTIONS", "x", "x"), ("POST", "0", "0")],
)
def test_max_forwards_counts_down_for_options_alone(solo, method, given, sent):
    target = solo.new_target()
    get(solo.front, target, method, Max_Forwards=given)
    assert solo.origin.requests_for(target)[0]["Max-Forwards"] == sent


def test_the_node_answers_what_may_go_no_further(solo):
    target = solo.new_target()
    for asked in (target, "*"):
        options = get(solo.front, asked, "OPTIONS", Max_Forwards="0")
        assert options.status == 200 and "GET" in options.headers["Allow"]
    trace = get(solo.front, target, "TRACE", Max_Forwards="0", X_Tag="a", Cookie="secret")
    assert trace.headers["Content-Type"] == "message/http"
    assert trace.body.startswith(f"TRACE {target} HTTP/1.1\r\n".encode())
    assert b"X-Tag: a" in trace.body and b"secret" not in trace.body
    assert solo.origin.count(target) == 0


def upload_head(target):
    return (
        f"PUT {target} HTTP/1.1\r\nHost: node\r\nContent-Length: 5\r\nExpect: 100-continue\r\n\r\n"
    )


def test_the_origin_can_refuse_an_upload_before_it_starts(solo):
    target = solo.new_target()
    solo.origin.expectations[target] = lambda request: request.reply(b"no", 413)
    with line_to(solo.front) as (client, replies):
        client.sendall(upload_head(target).encode())
        head = read_head(replies)
    assert head.startswith(b"HTTP/1.1 413") and b"Connection: close" in head


@pytest.mark.parametrize("silent", [False, True])
def test_an_upload_goes_on_if_the_origin_agrees_or_says_nothing(solo, silent):
    target = solo.answer(solo.new_target(), lambda request: request.reply(request.body))
    if silent:
        solo.origin.expectations[target] = lambda request: request.do_PUT()
    with line_to(solo.front) as (client, replies):
        client.sendall(upload_head(target).encode())
        assert read_head(replies).startswith(b"HTTP/1.1 100")
        client.sendall(b"hello")
        assert b"close" not in read_head(replies) and replies.read(5) == b"hello"


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_a_header_in_two_spellings_reaches_the_origin_twice(solo, method):
    target = solo.new_target()
    raw(solo.front, f"{method} {target} HTTP/1.1\r\nX-Tag: a\r\nx-tag: b\r\nX-Tag: c\r\n{CLOSE}")
    assert solo.origin.requests_for(target)[0].get_all("X-Tag") == ["a", "b", "c"]


def test_a_peer_is_asked_for_the_variant_of_both_spellings(edge):
    a, b = edge.group("ab")
    request = f"GET {edge.new_target(Vary='X-Tag')} HTTP/1.1\r\nX-Tag: a\r\nx-tag: b\r\n{CLOSE}"
    raw(a, request)
    edge.told(a, b)
    assert b"detail=peer" in raw(b, request)


@pytest.mark.parametrize(("fields", "status"), [(128, 200), (129, 400)])
def test_the_limit_on_header_fields_is_the_one_in_the_manual(solo, fields, status):
    target = solo.new_target()
    get(solo.front, target)
    with contextlib.closing(connect(solo.front.port)) as connection:
        more = {f"X-{number}": "1" for number in range(fields - 2)}  # Host and Accept-Encoding
        connection.request("GET", target, headers=more)
        assert finish(connection).status == status


def test_a_method_that_the_parser_does_not_know_gets_400(solo):
    assert get(solo.front, "/", "BAN").status == 400
