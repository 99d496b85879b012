"""What each kind of answer adds to the ledger: its cost, and what it would have cost alone."""

import http.client

import pytest

from support.edge import shared_edge
from support.processes import eventually, metrics
from support.web import arrived, begin, body_of, finish, get

LOCAL, PEER, ORIGIN = 1, 10, 100
SIZE = 1000
STALE = {"Cache_Control": "max-age=100", "Age": 200, "ETag": '"1"'}


class Ledger:
    """Follows a node's two totals."""

    def __init__(self, node, per):
        self.node, self.per_byte = node, per == "byte"
        self.whole = self.units(SIZE)
        self.start_here()

    def units(self, size):
        """Return how many times an answer of this size pays its price."""
        return size if self.per_byte else 1

    def start_here(self):
        self.before = self.totals()

    def totals(self):
        samples = metrics(self.node)
        return samples["ledger_cost_total"], samples["ledger_cost_alone_total"]

    def expect(self, cost, alone):
        """Wait for a charge since the last one. It may come a moment after the response's end."""
        expected = self.before[0] + cost, self.before[1] + alone
        eventually(lambda: self.totals()[0] >= expected[0], f"a charge of {cost}")
        assert self.totals() == expected
        self.before = expected

    def expect_cost(self, cost):
        """As `expect`, whatever it would have cost alone."""
        eventually(lambda: self.totals()[0] >= self.before[0] + cost, f"a charge of {cost}")
        assert self.totals()[0] == self.before[0] + cost
        self.start_here()


@pytest.fixture(scope="module", params=["request", "byte"])
def pair(request, tmp_path_factory):
    rules = f"[costs]\nlocal = {LOCAL}\nremote = {PEER}\norigin = {ORIGIN}\nper = '{request.param}'"
    with shared_edge(tmp_path_factory) as edge:
        edge.a, edge.b = edge.group("ab", rules=rules, capacity=1000)
        edge.per = request.param
        yield edge


@pytest.fixture
def ledger(pair):
    return Ledger(pair.b, pair.per)


def miss(pair, ledger, **headers):
    """Store a new object at `b`, which costs as much as it would alone."""
    target = pair.new_target(**headers)
    get(pair.b, target)
    ledger.expect(ORIGIN * ledger.whole, alone=ORIGIN * ledger.whole)
    return target


def at_the_peer(pair, ledger, **headers):
    target = pair.new_target(**headers)
    get(pair.a, target)
    pair.told(pair.a, pair.b)
    arrived(pair.b)
    ledger.start_here()  # `told` has made requests of its own.
    return target


def expect_no_charge(pair, ledger):
    """The next miss must be all that the ledger has grown by."""
    miss(pair, ledger)


@pytest.mark.parametrize("asked", [{}, {"Connection": "close"}, {"Cookie": "id=1"}], ids=str)
def test_a_hit_costs_local(pair, ledger, asked):
    get(pair.b, miss(pair, ledger), **asked)
    ledger.expect(LOCAL * ledger.whole, alone=LOCAL * ledger.whole)


def test_a_range_hit_costs_its_own_bytes(pair, ledger):
    get(pair.b, miss(pair, ledger), Range="bytes=10-19")
    ledger.expect(LOCAL * ledger.units(10), alone=LOCAL * ledger.units(10))


def test_a_stale_hit_costs_local_as_it_would_alone(pair, ledger):
    get(pair.b, miss(pair, ledger, **STALE), Cache_Control="max-stale")
    ledger.expect(LOCAL * ledger.whole, alone=LOCAL * ledger.whole)


def test_a_stale_copy_in_place_of_an_error_costs_local(pair, ledger):
    target = pair.route(miss(pair, ledger, **STALE), status=503, Cache_Control="no-store")
    get(pair.b, target, Cache_Control="stale-if-error=600")
    ledger.expect(LOCAL * ledger.whole, alone=LOCAL * ledger.whole)


def test_stale_while_revalidate_costs_a_hit_and_a_background_fetch(pair, ledger):
    target = miss(pair, ledger, Cache_Control="max-age=100, stale-while-revalidate=600", Age=200)
    get(pair.b, pair.route(target))
    ledger.expect_cost((LOCAL + ORIGIN) * ledger.whole)


def test_a_client_that_joins_a_fetch_costs_local(pair, ledger):
    target = pair.new_target()
    release = pair.hold(target)
    clients = [begin(pair.b, target) for _ in range(3)]
    arrived(pair.b)
    release.set()
    for client in clients:
        finish(client)
    all_three = (ORIGIN + 2 * LOCAL) * ledger.whole
    ledger.expect(all_three, alone=all_three)


def test_a_validation_costs_as_much_as_the_origin_and_renews_the_shadow_caches_copy(pair, ledger):
    target = pair.answer(miss(pair, ledger, **STALE), lambda request: request.tagged('"1"'))
    get(pair.b, target)
    ledger.expect(ORIGIN * ledger.whole, alone=ORIGIN * ledger.whole)
    get(pair.b, target)
    ledger.expect(LOCAL * ledger.whole, alone=LOCAL * ledger.whole)


def test_a_validation_with_a_cookie_of_what_is_never_fresh_costs_one_fetch(pair, ledger):
    target = miss(pair, ledger, Cache_Control="no-cache", ETag='"1"')
    pair.answer(target, lambda request: request.tagged('"1"', Cache_Control="no-cache"))
    get(pair.b, target, Cookie="id=1")
    ledger.expect(ORIGIN * ledger.whole, alone=ORIGIN * ledger.whole)
    expect_no_charge(pair, ledger)


@pytest.mark.parametrize(
    "asked", [{"Cache_Control": "no-cache"}, {"Accept_Language": "de"}], ids=str
)
def test_a_reload_or_another_variant_would_have_gone_to_the_origin_alone_too(pair, ledger, asked):
    get(pair.b, miss(pair, ledger, Vary="Accept-Language"), **asked)
    ledger.expect(ORIGIN * ledger.whole, alone=ORIGIN * ledger.whole)


def test_an_invalidated_object_would_have_been_fetched_again_alone_too(pair, ledger):
    target = miss(pair, ledger)
    get(pair.b, target, "POST")
    get(pair.b, target)
    ledger.expect(ORIGIN * ledger.whole, alone=ORIGIN * ledger.whole)


@pytest.mark.parametrize("asked", [{}, {"Cookie": "id=1"}], ids=str)
def test_a_peer_hit_costs_remote_in_place_of_the_origin(pair, ledger, asked):
    target = at_the_peer(pair, ledger)
    get(pair.b, target, **asked)
    ledger.expect(PEER * ledger.whole, alone=ORIGIN * ledger.whole)
    get(pair.b, target)
    ledger.expect(LOCAL * ledger.whole, alone=LOCAL * ledger.whole)


def test_an_upload_costs_the_peer_nothing(pair, ledger):
    target = at_the_peer(pair, ledger)
    uploader = Ledger(pair.a, pair.per)
    get(pair.b, target)
    get(pair.a, target)
    uploader.expect(LOCAL * ledger.whole, alone=LOCAL * ledger.whole)


def test_a_peers_stale_copy_costs_as_much_as_the_origin(pair, ledger):
    target = pair.answer(at_the_peer(pair, ledger, **STALE), lambda request: request.tagged('"1"'))
    assert "fwd-status=304" in get(pair.b, target).headers["Cache-Status"]
    ledger.expect(ORIGIN * ledger.whole, alone=ORIGIN * ledger.whole)


def test_a_cold_range_costs_its_own_bytes_and_a_prefetch_of_the_whole(pair, ledger):
    get(pair.b, pair.new_target(), Range="bytes=10-19")
    both = ORIGIN * (ledger.units(10) + ledger.whole)
    ledger.expect(both, alone=both)


def test_a_cold_range_from_a_peer_and_its_prefetch_both_cost_remote(pair, ledger):
    get(pair.b, at_the_peer(pair, ledger), Range="bytes=10-19")
    both = ledger.units(10) + ledger.whole
    ledger.expect(PEER * both, alone=ORIGIN * both)


def test_a_cold_range_that_covers_the_whole_costs_one_fetch(pair, ledger):
    get(pair.b, pair.new_target(), Range="bytes=0-")
    ledger.expect(ORIGIN * ledger.whole, alone=ORIGIN * ledger.whole)
    expect_no_charge(pair, ledger)


def test_a_miss_with_a_cookie_costs_its_own_fetch_and_a_prefetch(pair, ledger):
    get(pair.b, pair.new_target(), Cookie="id=1")
    ledger.expect(2 * ORIGIN * ledger.whole, alone=2 * ORIGIN * ledger.whole)


def test_a_chunked_body_costs_the_bytes_that_came(pair, ledger):
    target = pair.answer(pair.new_target(), lambda request: request.chunked(body_of("x", SIZE)))
    get(pair.b, target)
    ledger.expect(ORIGIN * ledger.whole, alone=ORIGIN * ledger.whole)
    get(pair.b, target)
    ledger.expect(LOCAL * ledger.whole, alone=LOCAL * ledger.whole)


def test_a_body_that_breaks_off_costs_its_stated_length(pair, ledger):
    def half(request):
        request.head(Content_Length=SIZE)
        request.wfile.write(bytes(SIZE // 2))
        request.hang_up()

    with pytest.raises((http.client.HTTPException, ConnectionError)):
        get(pair.b, pair.answer(pair.new_target(), half))
    ledger.expect(ORIGIN * ledger.whole, alone=ORIGIN * ledger.whole)


def test_a_chunked_body_that_breaks_off_costs_nothing(pair, ledger):
    target = pair.answer(pair.new_target(), lambda request: request.chunked(b"x", complete=False))
    with pytest.raises((http.client.HTTPException, ConnectionError)):
        get(pair.b, target)
    expect_no_charge(pair, ledger)


def test_a_cacheable_404_costs_as_any_other_miss(pair, ledger):
    miss(pair, ledger, status=404)


@pytest.mark.parametrize(
    ("told", "asked"),
    [
        ({"Cache_Control": "no-store"}, {}),
        ({"Cache_Control": "private"}, {}),
        ({"Set_Cookie": "id=1"}, {}),
        ({"status": 503, "Cache_Control": None}, {}),
        ({"Vary": "Cookie"}, {"Cookie": "id=1"}),
        ({}, {"Authorization": "Bearer secret"}),
        ({}, {"Cache_Control": "only-if-cached"}),
        ({}, {"method": "HEAD"}),
        ({}, {"method": "POST"}),
    ],
    ids=str,
)
def test_only_gets_for_cacheable_responses_are_counted(pair, ledger, told, asked):
    get(pair.b, pair.new_target(**told), **asked)
    expect_no_charge(pair, ledger)


def test_an_uncacheable_chunked_body_costs_nothing(pair, ledger):
    target = pair.new_target()
    get(
        pair.b, pair.answer(target, lambda request: request.chunked(b"x", Cache_Control="no-store"))
    )
    expect_no_charge(pair, ledger)


def test_a_hit_for_a_head_request_costs_nothing(pair, ledger):
    get(pair.b, miss(pair, ledger), "HEAD")
    expect_no_charge(pair, ledger)


def test_a_background_fetch_that_brings_nothing_to_store_is_still_paid_for(pair, ledger):
    target = miss(pair, ledger, Cache_Control="max-age=100, stale-while-revalidate=600", Age=200)
    get(pair.b, pair.route(target, Cache_Control="no-store"))
    ledger.expect_cost((LOCAL + ORIGIN) * ledger.whole)


def test_a_hit_costs_what_was_sent_even_if_the_object_is_replaced_meanwhile(pair, ledger):
    large = 30_000_000  # more than the sockets can hold, so that the hit waits for its client
    target = pair.route("/replaced-during-a-hit", bytes(large))
    get(pair.b, target)
    ledger.expect(ORIGIN * ledger.units(large), alone=ORIGIN * ledger.units(large))
    client = begin(pair.b, target)
    hit = client.getresponse()
    get(pair.b, pair.route(target), Cache_Control="no-cache")
    assert len(hit.read()) == large
    ledger.expect_cost(ORIGIN * ledger.whole + LOCAL * ledger.units(large))
