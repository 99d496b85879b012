"""Conditional requests (RFC 9110, section 13), wherever the answer comes from."""

import time

import pytest

from support.edge import shared_edge
from support.processes import eventually
from support.web import arrived, begin, body_of, finish, get

EARLIER = "Wed, 01 Jan 2020 11:59:59 GMT"
MODIFIED = "Wed, 01 Jan 2020 12:00:00 GMT"
LATER = "Wed, 01 Jan 2020 12:00:01 GMT"
FUTURE = "Fri, 01 Jan 2100 00:00:00 GMT"
VALIDATORS = {"ETag": '"v1"', "Last_Modified": MODIFIED}
BODY = body_of("conditions")
PART = "bytes=10-19"

# A request's headers, and the status that they get from a response with VALIDATORS.
CONDITIONS = [
    ({"If_None_Match": '"v1"'}, 304),
    ({"If_None_Match": 'W/"v1"'}, 304),
    ({"If_None_Match": '"v0", "v1"'}, 304),
    ({"If_None_Match": "*"}, 304),
    ({"If_None_Match": '"v0"'}, 200),
    ({"If_None_Match": '"V1"'}, 200),
    ({"If_Modified_Since": MODIFIED}, 304),
    ({"If_Modified_Since": LATER}, 304),
    ({"If_Modified_Since": "Wednesday, 01-Jan-20 12:00:00 GMT"}, 304),
    ({"If_Modified_Since": "Wed Jan  1 12:00:00 2020"}, 304),
    ({"If_Modified_Since": EARLIER}, 200),
    ({"If_Modified_Since": "yesterday"}, 200),
    # Beside If-None-Match, If-Modified-Since is ignored.
    ({"If_None_Match": '"v1"', "If_Modified_Since": EARLIER}, 304),
    ({"If_None_Match": '"v0"', "If_Modified_Since": LATER}, 200),
    ({"Range": PART, "If_Range": '"v1"'}, 206),
    ({"Range": PART, "If_Range": MODIFIED}, 206),
    ({"If_Range": '"v1"'}, 200),
    ({"Range": PART, "If_None_Match": '"v0"'}, 206),
]
# If-Range needs a strong match, or the very date.
IGNORED_RANGES = [
    ({"Range": PART, "If_Range": '"v0"'}, 200),
    ({"Range": PART, "If_Range": 'W/"v1"'}, 200),
    ({"Range": PART, "If_Range": EARLIER}, 200),
    ({"Range": PART, "If_Range": LATER}, 200),
]
# "Not modified" comes before any range.
CONDITIONS_BEFORE_RANGES = [
    ({"Range": PART, "If_None_Match": '"v1"'}, 304),
    ({"Range": PART, "If_Range": '"v1"', "If_Modified_Since": MODIFIED}, 304),
    ({"Range": "bytes=999999-", "If_None_Match": '"v1"'}, 304),
]
ALL_CONDITIONS = CONDITIONS + IGNORED_RANGES + CONDITIONS_BEFORE_RANGES


def expected(status, body=BODY):
    return status, {200: body, 206: body[10:20], 304: b""}[status]


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with shared_edge(tmp_path_factory) as edge:
        edge.a, edge.b = edge.group("ab", capacity=1000)
        yield edge


@pytest.mark.parametrize("size", [1000, 70_000], ids=["in memory", "in a file"])
@pytest.mark.parametrize(("headers", "status"), ALL_CONDITIONS, ids=str)
def test_a_hit_applies_the_conditions(solo, headers, status, size):
    body = body_of("conditions", size)
    target = solo.new_target(body, **VALIDATORS)
    get(solo.front, target)
    reply = get(solo.front, target, **headers)
    assert (reply.status, reply.body) == expected(status, body)
    assert solo.origin.count(target) == 1


@pytest.mark.parametrize(("headers", "status"), ALL_CONDITIONS, ids=str)
def test_a_copy_that_has_just_been_validated_applies_the_conditions(solo, headers, status):
    target = solo.new_target(BODY, Cache_Control="no-cache", **VALIDATORS)
    get(solo.front, target)
    solo.answer(target, lambda request: request.head(304, **VALIDATORS))
    reply = get(solo.front, target, **headers)
    assert (reply.status, reply.body) == expected(status)
    # The origin is asked about the node's copy, and not about the client's.
    _, validation = solo.origin.requests_for(target)
    assert validation.get_all("If-None-Match") == ['"v1"']
    assert validation.get_all("If-Modified-Since") == [MODIFIED]


@pytest.mark.parametrize(("headers", "status"), CONDITIONS + CONDITIONS_BEFORE_RANGES, ids=str)
def test_a_joined_fetch_applies_each_clients_own_conditions(solo, headers, status):
    target = solo.new_target(BODY, **VALIDATORS)
    release = solo.hold(target)
    first = begin(solo.front, target)
    arrived(solo.front)
    second = begin(solo.front, target, **headers)
    arrived(solo.front)
    release.set()
    reply = finish(second)
    assert (reply.status, reply.body) == expected(status)
    assert finish(first).body == BODY
    assert solo.origin.count(target) == 1


@pytest.mark.parametrize(("headers", "status"), CONDITIONS + IGNORED_RANGES, ids=str)
def test_a_peer_hit_applies_the_conditions(pair, headers, status):
    def peer_hit():
        target = pair.new_target(BODY, **VALIDATORS)
        get(pair.a, target)
        time.sleep(0.05)  # If the news takes longer, try again with another target.
        reply = get(pair.b, target, **headers)
        return reply if reply.source == "peer" else None

    reply = eventually(peer_hit, "a peer hit")
    assert (reply.status, reply.body) == expected(status)


@pytest.mark.parametrize(
    ("validators", "headers", "status"),
    [
        ({"ETag": 'W/"v1"'}, {"If_None_Match": '"v1"'}, 304),
        ({"ETag": 'W/"v1"'}, {"If_None_Match": 'W/"v1"'}, 304),
        ({"ETag": 'W/"v1"'}, {"Range": PART, "If_Range": 'W/"v1"'}, 200),
        ({"ETag": 'W/"v1"'}, {"Range": PART, "If_Range": '"v1"'}, 200),
        ({"ETag": '"a,b"'}, {"If_None_Match": '"a,b"'}, 304),
        ({"ETag": '"a,b"'}, {"If_None_Match": '"a,c"'}, 200),
        # A date is a strong validator only if the response was sent after it.
        ({"Last_Modified": FUTURE}, {"Range": PART, "If_Range": FUTURE}, 200),
        ({}, {"If_None_Match": "*"}, 304),
        ({}, {"If_None_Match": '"v1"'}, 200),
        ({}, {"Range": PART, "If_Range": '"v1"'}, 200),
        # Date stands in for a missing Last-Modified (RFC 9111, 4.3.2).
        ({}, {"If_Modified_Since": FUTURE}, 304),
        ({}, {"If_Modified_Since": MODIFIED}, 200),
    ],
    ids=str,
)
def test_weak_and_missing_validators_prove_less(solo, validators, headers, status):
    target = solo.new_target(BODY, **validators)
    get(solo.front, target)
    reply = get(solo.front, target, **headers)
    assert (reply.status, reply.body) == expected(status)
    assert reply.source == "local"


def test_a_date_in_the_second_of_the_response_does_not_satisfy_if_range(solo):
    def just_modified(request):
        request.send_response_only(200)
        for name in ("Date", "Last-Modified"):
            request.send_header(name, MODIFIED)
        request.send_header("Expires", FUTURE)
        request.send_header("Content-Length", str(len(BODY)))
        request.end_headers()
        request.wfile.write(BODY)

    target = solo.answer(solo.new_target(), just_modified)
    get(solo.front, target)
    reply = get(solo.front, target, Range=PART, If_Range=MODIFIED)
    assert (reply.status, reply.source) == (200, "local")


@pytest.mark.parametrize("status", [301, 404, 410])
def test_a_stored_redirect_or_error_ignores_conditions_and_ranges(solo, status):
    target = solo.new_target(BODY, status, **VALIDATORS)
    get(solo.front, target)
    for headers in ({"If_None_Match": '"v1"'}, {"If_Modified_Since": LATER}, {"Range": PART}):
        reply = get(solo.front, target, **headers)
        assert (reply.status, reply.body, reply.source) == (status, BODY, "local")


def test_a_head_request_applies_conditions_but_no_range(solo):
    target = solo.new_target(BODY, **VALIDATORS)
    get(solo.front, target)
    assert get(solo.front, target, "HEAD", If_Modified_Since=MODIFIED).status == 304
    assert get(solo.front, target, "HEAD", If_Modified_Since=EARLIER).status == 200
    assert get(solo.front, target, "HEAD", Range=PART).status == 200
    assert solo.origin.count(target) == 1


def test_a_304_has_the_headers_that_renew_the_clients_copy(solo):
    target = solo.new_target(BODY, Vary="Accept-Language", **VALIDATORS)
    whole = get(solo.front, target)
    reply = get(solo.front, target, If_None_Match='"v1"')
    for name in ("ETag", "Cache-Control", "Date", "Vary"):
        assert reply.headers[name] == whole.headers[name]


def test_a_condition_is_about_the_variant_that_the_request_selects(solo):
    def page(request):
        request.tagged(f'"{request.headers["Accept-Language"]}"', Vary="Accept-Language")

    target = solo.answer(solo.new_target(), page)
    for language in ("de", "en"):
        get(solo.front, target, Accept_Language=language)
    assert get(solo.front, target, Accept_Language="de", If_None_Match='"de"').status == 304
    assert get(solo.front, target, Accept_Language="de", If_None_Match='"en"').status == 200


@pytest.mark.parametrize(("tag", "status"), [('"v1"', 200), ('"v2"', 304)])
def test_when_a_validation_brings_a_new_version_the_condition_is_about_that(solo, tag, status):
    target = solo.new_target(b"old", Cache_Control="no-cache", ETag='"v1"')
    get(solo.front, target)
    solo.answer(target, lambda request: request.tagged('"v2"', BODY))
    reply = get(solo.front, target, If_None_Match=tag)
    assert (reply.status, reply.body) == expected(status)


@pytest.mark.parametrize(
    ("name", "value"), [("If-None-Match", '"v1"'), ("If-Modified-Since", MODIFIED)]
)
def test_a_conditional_miss_gets_the_origins_304_and_a_plain_fetch_fills_the_store(
    solo, name, value
):
    def page(request):
        if name in request.headers:
            request.head(304, **VALIDATORS)
        else:
            request.reply(BODY, **VALIDATORS)

    target = solo.answer(solo.new_target(), page)
    assert get(solo.front, target, **{name: value}).status == 304
    eventually(lambda: get(solo.front, target, Cache_Control="only-if-cached").body == BODY)
    assert [headers[name] for headers in solo.origin.requests_for(target)] == [value, None]


def test_a_client_without_a_condition_never_gets_the_304_of_the_fetch_that_it_joined(solo):
    target = solo.answer(solo.new_target(), lambda request: request.tagged('"v1"', BODY))
    release = solo.hold(target)
    conditional = begin(solo.front, target, If_None_Match='"v1"')
    arrived(solo.front)
    plain = begin(solo.front, target)
    arrived(solo.front)
    release.set()
    assert finish(conditional).status == 304
    assert finish(plain).body == BODY


def test_on_a_miss_the_origin_decides_if_range(solo):
    target = solo.new_target(BODY, ETag='W/"v1"')
    reply = get(solo.front, target, Range="bytes=0-", If_Range='W/"v1"')
    assert (reply.status, reply.body) == (206, BODY)
    assert solo.origin.requests_for(target)[0]["If-Range"] == 'W/"v1"'


FOR_THE_ORIGIN = [
    ("If-Match", '"v0"'),
    ("If-Match", 'W/"v1"'),
    ("If-Unmodified-Since", EARLIER),
    ("If-Unmodified-Since", LATER),
]


@pytest.mark.parametrize("method", ["GET", "HEAD"])
@pytest.mark.parametrize("others", [{}, {"If_None_Match": '"v1"'}, {"Range": PART}], ids=str)
@pytest.mark.parametrize(("name", "value"), FOR_THE_ORIGIN)
def test_only_the_origin_fails_if_match_or_decides_if_unmodified_since(
    solo, name, value, others, method
):
    target = solo.new_target(BODY, **VALIDATORS)
    get(solo.front, target)
    solo.route(target, b"", 412, ranges=False)
    assert get(solo.front, target, method, **{name: value}, **others).status == 412
    assert solo.origin.requests_for(target)[-1][name] == value
    after = get(solo.front, target)
    assert (after.body, after.source) == (BODY, "local")


@pytest.mark.parametrize("value", ['"v1"', '"v0", "v1"', "*"])
def test_an_if_match_that_a_copy_meets_is_a_hit(pair, value):
    target = pair.new_target(BODY, **VALIDATORS)
    assert get(pair.a, target, If_Match=value).source == "origin"
    pair.told(pair.a, pair.b)
    replies = [get(node, target, If_Match=value) for node in (pair.a, pair.b)]
    assert [(r.body, r.source) for r in replies] == [(BODY, "local"), (BODY, "peer")]
    assert get(pair.a, target, If_Match=value, Range=PART).status == 206
    assert pair.origin.count(target) == 1


@pytest.mark.parametrize("stored", [{"ETag": 'W/"v1"'}, {"ETag": '"v1"', "status": 404}], ids=str)
def test_a_weak_etag_or_an_error_meets_no_if_match(solo, stored):
    target = solo.new_target(BODY, **stored)
    get(solo.front, target)
    solo.route(target, b"", 412)
    assert get(solo.front, target, If_Match=stored["ETag"]).status == 412


@pytest.mark.parametrize("allowance", ["stale-while-revalidate=600", "stale-if-error=600"])
def test_a_stale_copy_does_not_stand_in_against_if_match(solo, allowance):
    target = solo.new_target(BODY, Cache_Control=f"max-age=0, {allowance}", **VALIDATORS)
    get(solo.front, target)
    solo.route(target, b"", 503)
    assert get(solo.front, target, If_Match='"v2"').status == 503


@pytest.mark.parametrize("headers", [{"If_Match": '"v0"'}, {"If_Unmodified_Since": EARLIER}])
def test_a_peer_does_not_decide_if_match_or_if_unmodified_since(pair, headers):
    target = pair.new_target(BODY, **VALIDATORS)
    get(pair.a, target)
    pair.told(pair.a, pair.b)
    pair.route(target, b"", 412)
    assert get(pair.b, target, **headers).status == 412


def test_a_write_whose_precondition_fails_invalidates_nothing(solo):
    target = solo.new_target(BODY, **VALIDATORS)
    get(solo.front, target)
    solo.route(target, b"", 412)
    assert get(solo.front, target, "PUT", b"new", If_None_Match="*").status == 412
    assert solo.origin.requests_for(target)[-1]["If-None-Match"] == "*"
    assert get(solo.front, target).source == "local"
