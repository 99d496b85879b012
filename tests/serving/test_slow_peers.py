"""Peers behind slow, distant and broken lines, with the second of grace that users have."""

import contextlib
import os
import ssl
import threading

import pytest

from support.certificates import certificate
from support.large import SLICE, Large, span
from support.line import Line
from support.processes import cli, eventually, free_port, metrics, settled
from support.web import begin, connect, get

pytestmark = pytest.mark.slow

TRUE_GRACE = os.environ | {"TRUE_GRACE": "1"}
MBIT = 125_000
PEER, ORIGIN = 1, 10
PER_BYTE = "costs.per = 'byte'"


class Far:
    """Node `b` reaches `a` over `line`, and the origin over `origin_line`."""

    def __init__(self, edge, stack, *at_b, at_a=(), rules=PER_BYTE):
        self.edge, port = edge, free_port()
        self.line = stack.enter_context(contextlib.closing(Line(port)))
        self.origin_line = stack.enter_context(contextlib.closing(Line(edge.origin.server_port)))
        options = {
            "capacity": "1GiB",
            "rules": rules,
            "origin": f"http://{self.origin_line.address}",
        }
        place = ["--listen", f"127.0.0.1:{port}", "--advertise", self.line.address]
        self.a = edge.node("a", *place, *at_a, wait=False, **options)
        self.a.port = port
        self.b = edge.node("b", *at_b, env=TRUE_GRACE, **options)
        settled(edge.broker.url, "ab")

    def at_the_peer(self, *sizes, **habits):
        objects = [Large(self.edge.origin, size, **habits) for size in sizes]
        for large in objects:
            get(self.a, large.target)
            large.sent = 0
        self.edge.told(self.a, self.b)
        return objects

    def shown(self):
        nodes = settled(self.edge.broker.url, "ab")["nodes"]
        assert "distrusted_by" not in nodes["a"]
        return nodes["b"]["peers"]["a"]

    def cost(self):
        return metrics(self.b)["ledger_cost_total"]


@pytest.fixture
def far(edge):
    with contextlib.ExitStack() as stack:
        yield lambda *arguments, **options: Far(edge, stack, *arguments, **options)


@pytest.mark.parametrize("trust", ["members", "origin"])
def test_the_origin_takes_over_from_a_slow_peer_which_is_then_used_for_small_objects(far, trust):
    far = far("--trust", trust)
    first, second, third, small = far.at_the_peer(*[20_000_000] * 3, 2000, digest=True)
    far.line.rate, cost = MBIT, far.cost()
    assert get(far.b, first.target).body == first.body
    taken_over_at = int(first.requests[-1]["Range"].removeprefix("bytes=").partition("-")[0])
    assert first.sent == first.size - taken_over_at < first.size
    eventually(lambda: far.cost() > cost)
    from_peer = (far.cost() - cost - ORIGIN * first.sent) / PEER
    assert taken_over_at <= from_peer <= far.line.carried

    carried = far.line.carried
    assert [get(far.b, large.target).source for large in (second, third)] == ["origin"] * 2
    assert far.line.carried - carried < 100_000
    assert get(far.b, small.target).source == "peer"
    shown = far.shown()
    assert shown["condition"] == "slow" and MBIT / 3 < shown["bytes_per_s"] < 3 * MBIT
    assert "slow" in cli("status", "--broker", far.edge.broker.url).stdout


def test_per_request_a_rescue_costs_both_sources(far):
    far = far(rules="")
    [large] = far.at_the_peer(20_000_000)
    far.line.rate, cost = MBIT, far.cost()
    get(far.b, large.target)
    eventually(lambda: far.cost() == cost + PEER + ORIGIN)


@pytest.mark.parametrize("habits", [{"validator": None}, {"ranges": False}], ids=str)
def test_an_origin_without_validators_or_ranges_takes_over_too(far, habits):
    far = far()
    [large] = far.at_the_peer(20_000_000, **habits)
    far.line.rate, cost = MBIT, far.cost()
    assert get(far.b, large.target).body == large.body
    eventually(lambda: far.cost() > cost + ORIGIN * large.size)


@pytest.mark.parametrize("validator", ["strong", None])
def test_a_slow_peer_finishes_a_body_that_has_changed_at_the_origin(far, validator):
    far = far()
    [large] = far.at_the_peer(400_000, validator=validator)
    old, far.line.rate = large.body, MBIT
    large.change()
    assert get(far.b, large.target).body == old and len(large.requests) == 2
    assert metrics(far.b)["peer_failures_total"] == 0


def test_a_change_that_only_the_overlap_shows_is_not_spliced_in(far):
    far = far()
    [large] = far.at_the_peer(600_000, validator=None)
    old, far.line.rate, carried = large.body, MBIT, far.line.carried
    new = old[:200_000] + bytes(400_000)

    def answers_late(request):
        eventually(lambda: far.line.carried - carried > 250_000)
        request.reply(new)

    assert get(far.b, far.edge.answer(large.target, answers_late)).body in (old, new)


def test_a_rescue_that_fails_is_tried_again_and_each_request_is_charged(far):
    far = far(rules="")
    [large] = far.at_the_peer(20_000_000)
    far.line.rate, cost = MBIT, far.cost()
    far.edge.answer(
        large.target,
        lambda r: large.answer(r) if len(large.requests) > 5 else r.reply(b"", 503, ranges=False),
    )
    assert get(far.b, large.target).body == large.body
    eventually(lambda: far.cost() == cost + PEER + 5 * ORIGIN)


def test_a_pause_in_one_body_does_not_make_the_origin_count_as_slow(far):
    far, release = far(), threading.Event()
    [large] = far.at_the_peer(600_000)

    def pauses(request):
        request.head(Content_Length=2000)
        request.wfile.write(bytes(1000))
        release.wait(60)
        request.wfile.write(bytes(1000))

    first = begin(far.a, far.edge.answer("/pauses", pauses)).getresponse()
    far.edge.told(far.a, far.b)
    second = begin(far.b, "/pauses").getresponse()
    eventually(lambda: far.edge.origin.count("/pauses") == 2)
    threading.Event().wait(0.5)
    release.set()
    assert first.read() == second.read()
    far.line.rate = MBIT
    assert get(far.b, large.target).body == large.body and large.sent > 0


def test_a_slow_peer_is_used_if_the_origin_is_slower(far):
    far = far()
    first, second = far.at_the_peer(2_500_000, 1_500_000)
    far.line.rate, far.origin_line.rate, carried = 8 * MBIT, MBIT, far.origin_line.carried
    for large in (first, second):
        reply = get(far.b, large.target)
        assert (reply.body == large.body, reply.source) == (True, "peer")
    assert far.origin_line.carried - carried < 500_000


def test_with_inf_a_slow_peer_is_always_used(far):
    far = far("--peer-slowdown", "inf")
    [large] = far.at_the_peer(300_000)
    far.line.rate = MBIT
    assert get(far.b, large.target).body == large.body and large.sent == 0


def test_slices_go_to_an_origin_of_unknown_pace_once_they_take_too_long(far):
    far = far()
    [large] = far.at_the_peer(30 * SLICE)
    far.line.rate = 4 * SLICE
    assert get(far.b, large.target, Range=span(0, large.size)).body == large.body
    assert large.sent > large.size / 2


def test_slices_count_the_round_trips_to_a_distant_peer(far):
    far = far()
    far.line.delay = 0.3
    [large] = far.at_the_peer(40 * SLICE)
    eventually(lambda: far.shown()["condition"] == "distant")
    assert get(far.b, large.target, Range=span(0, large.size)).body == large.body
    assert large.sent > 0  # How many more follow the first depends on the origin's measured pace.


def test_slices_are_judged_by_all_that_the_client_wants(far):
    far = far()
    first, second = far.at_the_peer(SLICE, 10 * SLICE)
    get(far.b, Large(far.edge.origin, 4 * SLICE).target)
    far.line.rate = SLICE
    assert get(far.b, first.target).source == "peer"
    carried = far.line.carried
    assert get(far.b, second.target, Range=span(0, 10 * SLICE)).body == second.body
    assert far.line.carried - carried < 2 * SLICE


def test_a_peers_fetch_that_crawls_is_left_for_the_origin(far):
    far, release = far(), threading.Event()
    large = Large(far.edge.origin, 3_000_000)

    def crawls_once(request):
        far.edge.answer(large.target, large.answer)
        request.head(Content_Length=large.size, ETag='"0"')
        request.wfile.write(large.body[:1000])
        release.wait(60)

    held = begin(far.a, far.edge.answer(large.target, crawls_once)).getresponse()
    far.edge.told(far.a, far.b)
    reply = get(far.b, large.target)
    release.set()
    held.close()
    assert (reply.body == large.body, reply.source, large.sent) == (True, "peer", large.size - 1000)


def test_a_distant_peer_is_used_over_tls(edge):
    own, key = certificate(edge.lab.folder, "a", host="IP:127.0.0.1")
    port = free_port()
    with contextlib.closing(Line(port, delay=0.15)) as line:
        tls = ["--tls-cert", own, "--tls-key", key, "--advertise", line.address]
        a = edge.node("a", "--listen", f"127.0.0.1:{port}", *tls, wait=False)
        a.port, a.tls = port, ssl.create_default_context(cafile=own)
        b = edge.node("b", env=TRUE_GRACE | {"TRUE_HEAD_WAIT": "1"})
        settled(edge.broker.url, "ab")
        edge.told(a, b)
        shown = eventually(
            lambda: (
                (s := settled(edge.broker.url, "ab")["nodes"]["b"]["peers"]["a"]).get(
                    "round_trip_s"
                )
                and s
            )
        )
    assert shown["condition"] == "distant" and shown["round_trip_s"] >= 0.3


def test_a_peer_out_of_reach_is_named_as_that_and_used_once_it_is_back(edge):
    port, advertised = free_port(), free_port()
    a = edge.node(
        "a", "--listen", f"127.0.0.1:{port}", "--advertise", f"127.0.0.1:{advertised}", wait=False
    )
    a.port, b = port, edge.node("b")
    settled(edge.broker.url, "ab")
    eventually(
        lambda: f"cannot reach a, so nothing is asked of it: 127.0.0.1:{advertised}" in b.log
    )
    for number in range(12):
        get(a, f"/{number}")
    assert {get(b, f"/{number}").source for number in range(12)} == {"origin"}
    nodes = settled(edge.broker.url, "ab")["nodes"]
    assert nodes["b"]["peers"]["a"] == {"condition": "unreachable"}
    assert "distrusted_by" not in nodes["a"] and metrics(b)["peer_failures_total"] == 0
    a.stop()
    edge.told(edge.node("a"), b)


@pytest.mark.parametrize("asked", [{}, {"Range": span(0, 5_000_000)}], ids=["whole", "slices"])
def test_a_peer_that_was_slow_is_measured_again_in_the_background(far, monkeypatch, asked):
    monkeypatch.setitem(TRUE_GRACE, "PACE_PROBE_S", "0.5")
    far = far()
    [first] = far.at_the_peer(20_000_000)
    far.line.rate = MBIT
    get(far.b, first.target)
    far.line.rate = None

    def is_used():
        large = Large(far.edge.origin, 5_000_000)
        get(far.a, large.target, **asked)
        far.edge.told(far.a, far.b)
        return get(far.b, large.target).source == "peer"

    eventually(is_used)


def test_a_peer_that_falls_behind_makes_its_holder_fetch_nothing(edge):
    a, b = (edge.node(name, capacity="1MiB") for name in "ab")
    settled(edge.broker.url, "ab")
    large, release = Large(edge.origin, 60_000_000), threading.Event()

    def held(request):
        edge.answer(large.target, large.answer)
        request.head(Content_Length=large.size, ETag='"0"')
        release.wait(60)
        request.wfile.write(large.body)

    fast = begin(a, edge.answer(large.target, held), X_Node="a").getresponse()
    edge.told(a, b)
    slow = begin(b, large.target, X_Node="b").getresponse()
    release.set()
    assert fast.read() == large.body and slow.read() == large.body
    assert [asked["X-Node"] for asked in large.requests] == ["a", "b"]


def test_a_head_that_was_on_its_way_does_not_undo_an_invalidation(edge):
    a, b = edge.node("a"), edge.node("b", "--trust", "origin")
    large, release = Large(edge.origin, 1000), threading.Event()
    get(b, large.target)
    edge.told(a, b)

    def late_head(request):
        if request.command == "HEAD":
            release.wait(60)
            request.head(Content_Length=1000, ETag='"0"')
        else:
            large.answer(request)

    client = connect(b.port)
    client.request(
        "HEAD", edge.answer(large.target, late_head), None, {"Cache-Control": "no-cache"}
    )
    eventually(lambda: len(large.requests) == 2)
    large.change()
    get(a, large.target, "POST")
    eventually(lambda: get(b, large.target, Cache_Control="only-if-cached").status == 504)
    release.set()
    client.getresponse()
    assert get(b, large.target).body == large.body


def test_a_client_that_stalls_on_a_verified_body_does_not_stop_the_storing_of_others(edge):
    a, b = edge.node("a", capacity="1GiB"), edge.node("b", "--trust", "origin", capacity="30MiB")
    large, other = Large(edge.origin, 29 * 2**20, digest=True), Large(edge.origin, 2**21)
    get(a, large.target)
    edge.told(a, b)
    stalled = begin(b, large.target).getresponse()
    assert "detail=peer" in stalled.headers["Cache-Status"]
    get(b, large.target, "POST")
    assert [get(b, other.target).source for _ in "12"] == ["origin", "local"]


@pytest.mark.parametrize("factor", ["-1", "nan"])
def test_a_bad_factor_is_refused(factor):
    serving = ["--origin", "http://127.0.0.1:1", "--listen", "127.0.0.1:0", "--capacity", 1]
    done = cli("node", "a", *serving, "--peer-slowdown", factor, check=None)
    assert done.returncode == 2 and "--peer-slowdown must be 0 or more" in done.stderr
