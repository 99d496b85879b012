"""Ranges of large objects at one node: what they cost the origin, and which bytes they get."""

import contextlib
import http.client
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.edge import shared_edge
from support.large import SLICE, Large, parts_of, span
from support.processes import eventually, listening, metrics
from support.web import arrived, begin, connect, finish, get

SIZE = 5 * SLICE + 1234
BROKEN = (http.client.HTTPException, ConnectionError)
CHECKSUMS = {"Content_Digest": "sha-256=:AA==:", "Content_MD5": "AA==", "x_amz_checksum_crc32": "A"}


@pytest.fixture(scope="module")
def one(tmp_path_factory):
    with shared_edge(tmp_path_factory) as edge:
        edge.broker.stop()
        edge.front = edge.node(
            "a", capacity="2GiB", rules="[costs]\nremote = 0.5\norigin = 1\nper = 'byte'"
        )
        yield edge


def read(node, large, start, end, **headers):
    reply = get(node, large.target, Range=span(start, end), **headers)
    assert (reply.status, reply.body == large.body[start:end]) == (206, True)
    assert reply.headers["Content-Range"] == f"bytes {start}-{end - 1}/{large.size}"
    return reply


def store(node, large, *numbers):
    """Return once these slices are stored."""
    for number in numbers:
        start = number * SLICE
        read(node, large, start, min(start + SLICE, large.size))
        eventually(lambda: is_stored(node, large, start))  # noqa: B023


def is_stored(node, large, offset):
    asked = {"Range": span(offset, offset + 1), "Cache_Control": "only-if-cached, max-stale"}
    return get(node, large.target, **asked).status == 206


@pytest.mark.parametrize("validator", ["strong", "date"])
def test_a_probe_costs_one_slice_and_the_whole_then_only_the_rest(one, validator):
    large = Large(one.origin, SIZE, validator=validator)
    assert read(one.front, large, 0, 1).source == "origin"
    eventually(lambda: is_stored(one.front, large, 0))
    assert read(one.front, large, 5, SLICE).source == "local" and large.sent == 1 + SLICE
    whole = get(one.front, large.target)
    assert (whole.status, whole.body == large.body, large.sent) == (200, True, 1 + SIZE)
    assert "fwd=partial" in whole.headers["Cache-Status"]
    assert whole.headers["Content-Type"] == "text/x-large" and "Content-Range" not in whole.headers
    assert all("If-Range" in asked for asked in large.requests[1:])
    eventually(lambda: get(one.front, large.target).source == "local")


@pytest.mark.parametrize(
    ("asked", "start", "end", "cost"),
    [
        ("bytes=-100", SIZE - 100, SIZE, 100 + 1234),
        ("bytes=-100000", SIZE - 100_000, SIZE, 1 + SLICE + 1234),
        (f"bytes={4 * SLICE + 7}-", 4 * SLICE + 7, SIZE, SLICE + 1234),
        (f"bytes={SLICE - 1}-{2 * SLICE}", SLICE - 1, 2 * SLICE + 1, 3 * SLICE),
    ],
)
def test_a_cold_range_costs_its_slices(one, asked, start, end, cost):
    large = Large(one.origin, SIZE)
    assert parts_of(get(one.front, large.target, Range=asked)) == [(start, large.body[start:end])]
    assert large.sent == cost


def test_parallel_ranges_cost_one_body(one):
    large = Large(one.origin, SIZE)
    borders = [SIZE * part // 8 for part in range(9)]
    before = metrics(one.front)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda at: read(one.front, large, *borders[at : at + 2]), range(8)))
    assert large.sent == SIZE
    for total in ("ledger_cost_total", "ledger_cost_alone_total"):
        assert metrics(one.front)[total] - before[total] == SIZE


def test_a_range_beyond_the_end_gets_416_cold_and_warm(one):
    large = Large(one.origin, SIZE)
    for start in (9 * SLICE, SIZE, SIZE):
        reply = get(one.front, large.target, Range=f"bytes={start}-")
        assert (reply.status, reply.headers["Content-Range"]) == (416, f"bytes */{SIZE}")


def test_conditions_and_head_need_no_slice(one):
    large = Large(one.origin, SIZE)
    store(one.front, large, 1)
    head = get(one.front, large.target, "HEAD")
    assert (head.source, head.headers["Content-Length"]) == ("local", str(SIZE))
    assert head.headers["Accept-Ranges"] == "bytes"  # Without it, uv fetches the whole.
    assert get(one.front, large.target, If_None_Match='"0"').status == 304
    assert read(one.front, large, SLICE, SLICE + 9, If_Match='"0"').source == "local"
    assert get(one.front, large.target, Cache_Control="only-if-cached").status == 504
    assert len(large.requests) == 1
    assert get(one.front, large.target, Range="bytes=0-9", If_Match='"9"').status == 412
    assert get(one.front, large.target, Range="bytes=0-9", If_Range='"9"').body == large.body


def test_one_validation_renews_all_slices(one):
    large = Large(one.origin, SIZE, Cache_Control="no-cache")
    read(one.front, large, 1, 3 * SLICE)
    before = len(large.requests), large.sent
    reply = read(one.front, large, 9, 3 * SLICE - 9)
    assert "fwd-status=304" in reply.headers["Cache-Status"]
    assert (len(large.requests) - 1, large.sent) == before


@pytest.mark.parametrize("told", ["max-age=600", "max-age=0"])
def test_a_change_is_found_before_the_first_byte_and_drops_the_old_slices(one, told):
    large = Large(one.origin, SIZE, Cache_Control=told)
    store(one.front, large, 0, 1, 2, 3)
    before = metrics(one.front)["stored_bytes"]
    large.change()
    read(one.front, large, 0, 5 * SLICE)
    read(one.front, large, 0, 9)
    eventually(lambda: metrics(one.front)["stored_bytes"] == before + SLICE)


@pytest.mark.parametrize("change", ["bytes", "length"])
def test_another_version_is_noticed_even_if_the_origin_ignores_if_range(one, change):
    large = Large(one.origin, SIZE)
    store(one.front, large, 0)
    if change == "bytes":
        large.change()
    else:  # It keeps its ETag.
        large.size, large.body = SIZE - 1, large.body[1:]
        large.mend()
    one.answer(large.target, lambda r: (r.headers.__delitem__("If-Range"), large.answer(r)))
    read(one.front, large, 0, 2 * SLICE)


def test_a_change_in_the_middle_breaks_the_response_off(one):
    large = Large(one.origin, SIZE)
    old = large.body

    def changes_at_the_last_slice(request):
        if request.headers["Range"].startswith(f"bytes={5 * SLICE}") and large.body is old:
            large.change()
        large.answer(request)

    one.answer(large.target, changes_at_the_last_slice)
    with pytest.raises(http.client.IncompleteRead) as broken:
        get(one.front, large.target, Range="bytes=1-")
    assert old[1:].startswith(broken.value.partial)
    read(one.front, large, 1, SIZE)


def test_servers_that_each_have_their_own_etag_still_work(one):
    large, numbers = Large(one.origin, SIZE), itertools.count()
    one.answer(large.target, lambda r: r.reply(large.body, ETag=f'"{next(numbers)}"'))
    read(one.front, large, 100, SIZE)


@pytest.mark.parametrize("fault", [None, 429, 503])
def test_a_short_fault_between_two_slices_goes_unnoticed(one, fault):
    large, faults = Large(one.origin, SIZE), [fault] * 2

    def fails_twice(request):
        if not faults or not request.headers["Range"].startswith(f"bytes={4 * SLICE}"):
            large.answer(request)
        elif status := faults.pop():
            request.head(status, Content_Length=0)
        else:
            request.hang_up()

    one.answer(large.target, fails_twice)
    read(one.front, large, 1, SIZE)
    assert large.sent == SIZE


def test_an_origin_that_refuses_all_slices_is_soon_asked_for_the_range_itself(one):
    large = Large(one.origin, SIZE)
    one.answer(
        large.target,
        lambda r: r.reply(b"", 503, ranges=False) if "If-Range" in r.headers else large.answer(r),
    )
    read(one.front, large, 1, 2 * SLICE)
    eventually(lambda: is_stored(one.front, large, SIZE - 1), "the prefetch of the whole")
    assert sum("If-Range" in asked for asked in large.requests) == 1


def test_a_slice_that_is_private_is_not_stored(one):
    large = Large(one.origin, SIZE)
    store(one.front, large, 0)
    large.headers["Cache_Control"] = "private"
    assert [read(one.front, large, SLICE, SLICE + 9).source for _ in "12"] == ["origin"] * 2


def test_a_whole_copy_stays_if_the_origin_ignores_conditions_beside_a_range(one):
    large = Large(one.origin, SIZE, Cache_Control="max-age=0")
    get(one.front, large.target)
    one.answer(large.target, lambda r: (r.headers.__delitem__("If-None-Match"), large.answer(r)))
    read(one.front, large, 0, 9)
    read(one.front, large, 3 * SLICE, 3 * SLICE + 9)
    assert large.sent == SIZE + 18


def test_a_range_that_waited_for_another_variant_does_not_take_its_slices(one):
    german, french = (Large(one.origin, SIZE, Vary="Accept-Language") for _ in "12")
    by_language = {"de": german, "fr": french}
    one.answer(german.target, lambda r: by_language[r.headers["Accept-Language"]].answer(r))
    release, asked = one.hold(german.target), span(0, SLICE)
    clients = [begin(one.front, german.target, Range=asked, Accept_Language=n) for n in by_language]
    arrived(one.front)
    release.set()
    assert [finish(client).body for client in clients] == [german.body[:SLICE], french.body[:SLICE]]


def test_an_outline_that_arrives_after_an_invalidation_is_not_stored(one):
    large, release = Large(one.origin, SIZE), threading.Event()
    one.answer(large.target, lambda r: (r.command == "GET" and release.wait(60), large.answer(r)))
    client = begin(one.front, large.target, Range=span(0, SLICE))
    eventually(lambda: large.requests)
    get(one.front, large.target, "POST")
    release.set()
    finish(client)
    assert get(one.front, large.target, "HEAD").source == "origin"


def test_a_body_that_is_invalidated_during_its_validation_is_no_fault_of_the_store(one):
    large, release = Large(one.origin, SIZE, Cache_Control="no-cache"), threading.Event()
    get(one.front, large.target)
    one.answer(large.target, lambda r: (r.command == "GET" and release.wait(60), large.answer(r)))
    client = begin(one.front, large.target)
    eventually(lambda: len(large.requests) == 2)
    get(one.front, large.target, "POST")
    release.set()
    assert finish(client).body == large.body and metrics(one.front)["store_faults_total"] == 0


def test_a_blacklisted_object_is_not_sliced(edge):
    large = Large(edge.origin, SIZE)
    node = edge.node(
        "a", rules=f"[[nodes]]\nname = 'a'\ncapacity = 9\nblacklist = ['{large.target}']"
    )
    read(node, large, 5, SLICE)
    assert (large.sent, metrics(node)["stored_bytes"]) == (SLICE - 5, 0)


def test_outlines_without_slices_have_a_limit(edge):
    node = edge.node("a", capacity="1KiB")

    def first_byte(request):
        request.reply(b"x", 206, ranges=False, ETag='"1"', Content_Range=f"bytes 0-0/{SIZE}")

    with contextlib.closing(connect(node.port)) as connection:
        for number in range(1025):
            connection.request(
                "GET", edge.answer(f"/{number}", first_byte), None, {"Range": "bytes=0-0"}
            )
            finish(connection)
    assert [get(node, target, "HEAD").source for target in ("/0", "/1")] == ["origin", "local"]


def test_an_object_that_has_gone_loses_its_slices(one):
    large = Large(one.origin, SIZE)
    store(one.front, large, 0)
    one.route(large.target, b"gone", 404, ranges=False)
    assert get(one.front, large.target).status == 404
    assert get(one.front, large.target, Range="bytes=0-0").status == 404


def test_an_error_leaves_the_slices(one):
    large = Large(one.origin, SIZE)
    store(one.front, large, 0)
    one.route(large.target, b"later", 503, ranges=False)
    assert get(one.front, large.target).status == 503
    assert read(one.front, large, 0, 9).source == "local"


def test_an_invalidation_reaches_every_slice(one):
    large = Large(one.origin, SIZE)
    before = metrics(one.front)["stored_bytes"]
    store(one.front, large, 0, 2, 5)
    get(one.front, large.target, "POST")
    assert metrics(one.front)["stored_bytes"] == before
    assert read(one.front, large, 2 * SLICE, 3 * SLICE).source == "origin"


def test_a_slice_that_arrives_after_an_invalidation_is_not_stored(one):
    large = Large(one.origin, SIZE)
    store(one.front, large, 0)
    release, before = threading.Event(), metrics(one.front)["stored_bytes"]
    one.answer(large.target, lambda r: (r.command == "GET" and release.wait(60), large.answer(r)))
    client = begin(one.front, large.target, Range=span(SLICE, 2 * SLICE))
    eventually(lambda: len(large.requests) == 2)
    get(one.front, one.answer(large.target, large.answer), "POST")
    store(one.front, large, 0)  # The same version has an outline again.
    release.set()
    assert finish(client).body == large.body[SLICE : 2 * SLICE]
    arrived(one.front)
    assert metrics(one.front)["stored_bytes"] == before


@pytest.mark.parametrize(
    "habits",
    [{"ranges": False}, {"validator": "weak"}, {"validator": None}, {"Cache_Control": "private"}],
    ids=str,
)
def test_what_cannot_be_sliced_still_works(one, habits):
    large = Large(one.origin, SIZE, **habits)
    read(one.front, large, SLICE + 5, 3 * SLICE)
    read(one.front, large, 7, SLICE + 7)
    assert get(one.front, large.target).body == large.body
    assert not any("If-Range" in asked for asked in large.requests)


def test_an_origin_that_stops_serving_ranges_still_works(one):
    large = Large(one.origin, SIZE)

    def only_the_first_three(request):
        large.ranges = not request.headers.get("Range", "").startswith(f"bytes={3 * SLICE}")
        large.answer(request)

    one.answer(large.target, only_the_first_three)
    read(one.front, large, 1, SIZE)


def test_a_range_with_a_cookie_leads_to_one_slice_and_not_to_the_whole(one):
    large = Large(one.origin, SIZE)
    read(one.front, large, SLICE, SLICE + 100_000, Cookie="id=1")
    eventually(lambda: is_stored(one.front, large, SLICE))
    read(one.front, large, SLICE, 3 * SLICE, Cookie="id=1")
    assert large.sent == 100_000 + 2 * SLICE
    assert ["Cookie" in asked for asked in large.requests] == [True, False, False]


def test_variants_with_one_validator_do_not_mix(one):
    german, french = (Large(one.origin, SIZE, Vary="Accept-Language") for _ in "12")
    french.target = german.target
    by_language = {"de": german, "fr": french}
    one.answer(german.target, lambda r: by_language[r.headers["Accept-Language"]].answer(r))
    for _ in "12":
        for language, large in by_language.items():
            read(one.front, large, 1, 2 * SLICE, Accept_Language=language)
    assert german.sent == french.sent == 2 * SLICE


def test_the_hot_part_of_a_file_larger_than_the_cache_is_kept(edge):
    node, large = edge.node("a", capacity=f"{3 * SLICE}B"), Large(edge.origin, 12 * SLICE)
    for _ in range(5):
        read(node, large, 7 * SLICE + 1, 9 * SLICE - 1)
    assert large.sent == 2 * SLICE
    assert get(node, large.target).body == large.body
    assert read(node, large, 7 * SLICE + 1, 9 * SLICE - 1).source == "local"
    assert metrics(node)["stored_bytes"] <= 3 * SLICE


def test_a_slice_that_would_not_be_stored_is_not_fetched_whole(edge):
    node, large = edge.node("a", capacity="1MiB"), Large(edge.origin, SIZE)
    for number in range(5):
        read(node, large, number * SLICE, number * SLICE + 100)
    assert large.sent == 100 + 5 * 100


def test_slices_outlast_a_restart_and_a_damaged_one_is_fetched_again(edge):
    node, large = edge.node("a", capacity="1GiB"), Large(edge.origin, SIZE)
    store(node, large, 1, 2)
    node.stop()
    with min(node.bodies.iterdir()).open("r+b") as file:
        file.seek(SLICE // 2)
        file.write(b"damage")
    node.start()
    eventually(lambda: listening(node.port))
    read(node, large, SLICE, 3 * SLICE)
    assert large.sent == 3 * SLICE
    get(node, large.target, "POST")
    assert not list(node.bodies.iterdir())


def stall_the_whole(edge, large, answer=None, **headers):
    """A GET for the whole stalls in its second slice, and once released, again in its fourth."""
    release, (_, body) = threading.Event(), large.current

    def stalls(request):
        if "Range" in request.headers:
            (answer or large.answer)(request)
            return
        request.head(Content_Length=SIZE, **headers)
        request.wfile.write(body[: SLICE + 5])
        release.wait(60)
        request.wfile.write(body[SLICE + 5 : 3 * SLICE + 1])

    edge.answer(large.target, stalls)
    whole = begin(edge.front, large.target, Accept_Language="en").getresponse()
    return whole, whole.read(SLICE + 5), release


@pytest.mark.parametrize("digest", [False, True])
def test_a_fetch_of_the_whole_goes_on_in_the_slices_that_ranges_have_brought(one, digest):
    large = Large(one.origin, SIZE, digest=digest, validator=None if digest else "strong")
    before = metrics(one.front)
    whole, start, release = stall_the_whole(one, large, ETag=None if digest else '"0"')
    store(one.front, large, 3, 4)
    read(one.front, large, 9, SLICE + 5)
    release.set()
    assert start + whole.read() == large.body and large.sent == 2 * SLICE + 1234
    eventually(lambda: metrics(one.front)["stored_bytes"] == before["stored_bytes"] + SIZE)
    for total in ("ledger_cost_total", "ledger_cost_alone_total"):
        assert metrics(one.front)[total] - before[total] == SIZE


def test_a_whole_that_goes_on_in_slices_must_still_have_its_digest(one):
    large = Large(one.origin, SIZE, digest=True)
    large.corrupt(7)
    whole, _, release = stall_the_whole(one, large)
    store(one.front, large, 3)
    release.set()
    with pytest.raises(BROKEN):
        whole.read()


def test_a_range_takes_nothing_from_another_variant_that_is_arriving(one):
    english, german = (Large(one.origin, SIZE, Vary="Accept-Language") for _ in "12")
    german.target = english.target
    whole, _, release = stall_the_whole(one, english, german.answer, ETag='"0"', **english.headers)
    read(one.front, german, 1, 3 * SLICE, Accept_Language="de")
    release.set()
    whole.close()


def test_a_range_waits_for_a_fetch_of_the_whole_that_is_about_to_reach_it(one):
    large, asked = Large(one.origin, SIZE), threading.Event()

    def goes_on_once_asked(request):
        if "Range" in request.headers:
            large.answer(request)
            return
        request.head(Content_Length=SIZE, ETag='"0"')
        asked.wait(60)
        request.wfile.write(large.body)

    def costs_no_slice():
        """A busy machine may make the fetch too slow, so this is repeated."""
        get(one.front, one.answer(large.target, large.answer), "POST")
        one.answer(large.target, goes_on_once_asked)
        asked.clear()
        whole, sent = begin(one.front, large.target).getresponse(), large.sent
        part = begin(one.front, large.target, Range=span(4 * SLICE, SIZE))
        arrived(one.front)
        asked.set()
        assert whole.read() == large.body and finish(part).body == large.body[4 * SLICE :]
        return large.sent == sent

    eventually(costs_no_slice)


def test_a_slow_range_goes_on_from_the_whole_once_that_is_stored(one):
    large = Large(one.origin, 20 * SLICE)
    store(one.front, large, 0)
    slow = begin(one.front, large.target, Range="bytes=1-").getresponse()

    def whole_for_a_reload(request):
        if "Cache-Control" in request.headers:
            request.reply(large.body, ranges=False, ETag='"0"')
        else:
            large.answer(request)

    get(one.front, one.answer(large.target, whole_for_a_reload), Cache_Control="no-cache")
    assert slow.read() == large.body[1:] and large.sent < 12 * SLICE


def test_the_whole_of_wrong_slices_breaks_off_and_they_are_dropped(one):
    large = Large(one.origin, SIZE, digest=True)
    large.corrupt(SLICE + 1)
    get(one.front, large.target, Range=span(SLICE, 2 * SLICE))
    large.mend()
    with pytest.raises(BROKEN):
        get(one.front, large.target)
    assert get(one.front, large.target).body == large.body


def test_wrong_slices_are_dropped_once_all_are_there(one):
    large = Large(one.origin, SIZE, digest=True)
    large.corrupt(SLICE + 1)
    for start, end in ((0, 3 * SLICE), (3 * SLICE, SIZE)):
        get(one.front, large.target, Range=span(start, end))
    eventually(lambda: not is_stored(one.front, large, 0))


@pytest.mark.parametrize("stored", ["nothing", "slices", "whole", "small"])
def test_several_ranges_get_a_multipart_206(one, stored):
    large = Large(one.origin, 1000 if stored == "small" else SIZE)
    if stored == "slices":
        store(one.front, large, 0)
    elif stored == "whole":
        get(one.front, large.target)
    size, middle = large.size, large.size * 2 // 5 - 500 * (stored != "small")
    reply = get(one.front, large.target, Range=f"bytes={middle}-{middle + 20}, 0-4,{size}-,-3")
    expected = [(middle, middle + 21), (0, 5), (size - 3, size)]
    assert parts_of(reply) == [(start, large.body[start:end]) for start, end in expected]
    assert reply.body.count(b"Content-Type: text/x-large") == 3


@pytest.mark.parametrize(
    ("asked", "status"),
    [
        (",".join(f"{at}-{at}" for at in range(64)), 206),
        (",".join(f"{at}-{at}" for at in range(65)), 200),
        ("0-,0-", 200),
        ("2000-,3000-", 416),
    ],
    ids=["64", "65", "overlapping", "unsatisfiable"],
)
def test_too_many_ranges_get_the_whole(one, asked, status):
    target = one.new_target()
    get(one.front, target)
    assert get(one.front, target, Range=f"bytes={asked}").status == status


def test_several_ranges_of_an_encoded_body_get_the_whole(one):
    target = one.new_target(Content_Encoding="gzip")
    get(one.front, target)
    assert get(one.front, target, Range="bytes=0-1,5-6").status == 200


def checksums_in(reply):
    return {name for name in CHECKSUMS if name.replace("_", "-") in reply.headers}


def test_only_a_whole_body_has_its_checksums(one):
    large = Large(one.origin, 1000, **CHECKSUMS)
    get(one.front, large.target)
    assert checksums_in(get(one.front, large.target, Connection="close")) == set(CHECKSUMS)
    for asked in ({"Range": "bytes=0-1"}, {"Range": "bytes=0-1,5-6"}, {"If_None_Match": '"0"'}):
        assert not checksums_in(get(one.front, large.target, **asked))
    assert not checksums_in(get(one.front, large.target, "HEAD"))
    as_s3 = get(one.front, large.target, "HEAD", x_amz_checksum_mode="ENABLED")
    assert checksums_in(as_s3) == {"x_amz_checksum_crc32"}


def test_a_slices_checksums_are_not_given_to_the_whole(one):
    large = Large(one.origin, SIZE, **CHECKSUMS)
    store(one.front, large, 0)
    assert not checksums_in(get(one.front, large.target))
