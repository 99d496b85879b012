"""What becomes of a request and of a response, as tables. No sockets."""

import pytest
from multidict import CIMultiDict

from equicache._model.arrays import fingerprint
from equicache._serving.http import decision
from equicache._serving.http.cache_status import Forward
from equicache._serving.http.cacheability import Arrival, read_head
from equicache._serving.http.decision import (
    Bypass,
    FetchAnew,
    Handling,
    Hit,
    Join,
    NotCached,
    ServeStale,
    Use,
    Validate,
)
from equicache._serving.http.entry import CacheEntry
from equicache._serving.http.key import CacheKey
from equicache._serving.http.origin import Origin
from equicache._serving.routing.route import origin_route
from equicache._serving.routing.upstream import Upstream

NOW = 1_800_000_000.0
MINUTE, ETAG = "Cache-Control: max-age=60", 'ETag: "1"'


def headers(*lines):
    return CIMultiDict(line.split(": ", 1) for line in lines if line)


def head(*lines, status=200, length="Content-Length: 10"):
    return read_head(status, headers(*lines, length), headers(), Arrival(NOW, NOW, 0), None)


def entry(*lines, soft_purged=False):
    return CacheEntry(
        CacheKey.from_name("/x"), head(*lines), bytes(10), None, [], False, soft_purged
    )


LENIENT = "Cache-Control: max-age=60, stale-while-revalidate=600, stale-if-error=600"
ENTRIES = {
    "none": None,
    "fresh": entry(MINUTE, "Age: 30", ETAG),
    "fresh without validator": entry(MINUTE, "Age: 30"),
    "just expired": entry(MINUTE, "Age: 60", ETAG),
    "stale": entry(MINUTE, "Age: 90", ETAG),
    "stale without validator": entry(MINUTE, "Age: 90"),
    "must revalidate": entry(f"{LENIENT}, must-revalidate", "Age: 90", ETAG),
    "lenient and fresh": entry(LENIENT, ETAG),
    "lenient and stale": entry(LENIENT, "Age: 90", ETAG),
    "lenient but too old": entry(LENIENT, "Age: 660", ETAG),
    "soft purged": entry(LENIENT, ETAG, soft_purged=True),
}


def test_with_one_origin_a_key_has_the_fingerprint_of_its_target():
    upstream = Upstream(name="origin", origin=Origin.parse("http://example.org", None))
    route = origin_route(upstream, "/a?b=%20")
    key = route.key
    assert (key.name, route.target, key.fingerprint) == ("/a?b=%20",) * 2 + (fingerprint(key.name),)


@pytest.mark.parametrize(
    ("method", "line", "has_body", "expected"),
    [
        ("GET", "", False, None),
        ("HEAD", "", False, None),
        ("GET", "Cookie: a", False, None),
        ("GET", "Cache-Control: no-cache", False, None),
        ("GET", "Cache-Control: only-if-cached", False, None),
        ("POST", "", True, Bypass(Forward.METHOD)),
        ("OPTIONS", "Cache-Control: only-if-cached", False, Bypass(Forward.METHOD)),
        ("GET", "", True, Bypass(Forward.BYPASS)),
        ("GET", "Authorization: a", False, Bypass(Forward.BYPASS)),
        ("GET", 'If-Match: "1"', False, None),
        ("HEAD", "If-Unmodified-Since: then", False, Bypass(Forward.BYPASS)),
        ("GET", "Cache-Control: no-store", False, Bypass(Forward.BYPASS)),
        ("GET", "Cache-Control: no-store, only-if-cached", False, NotCached()),
    ],
)
def test_which_requests_never_reach_the_store(method, line, has_body, expected):
    assert decision.decide_before_lookup(method, headers(line), has_body=has_body) == expected


def decide(stored, directives="", method="GET", has_variants=False, can_join=False):
    request = headers(f"Cache-Control: {directives}" if directives else "")
    return decision.decide_request(
        method, request, ENTRIES[stored], NOW, has_variants=has_variants, can_join=can_join
    )


@pytest.mark.parametrize(
    ("stored", "directives", "expected"),
    [
        ("fresh", "", Hit),
        ("fresh", "max-age=31", Hit),
        ("fresh", "min-fresh=29", Hit),
        ("fresh", "only-if-cached", Hit),
        ("lenient and fresh", "", Hit),
        ("stale", "max-stale", Hit),
        ("stale", "max-stale=31", Hit),
        ("lenient and stale", "", ServeStale),
        ("lenient and stale", "only-if-cached", ServeStale),
    ],
)
@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_the_store_answers_even_while_a_fetch_is_under_way(stored, directives, method, expected):
    for can_join in (False, True):
        assert decide(stored, directives, method, can_join=can_join) == expected(ENTRIES[stored])


MISSES = [
    ("none", "", FetchAnew(Forward.URI_MISS)),
    ("fresh", "no-cache", Validate(Forward.REQUEST)),
    ("fresh", "max-age=30", Validate(Forward.REQUEST)),
    ("fresh", "min-fresh=30", Validate(Forward.REQUEST)),
    ("fresh without validator", "max-age=0", FetchAnew(Forward.REQUEST)),
    ("just expired", "", Validate(Forward.STALE)),
    ("stale", "", Validate(Forward.STALE)),
    ("stale", "max-stale=30", Validate(Forward.STALE)),
    ("stale without validator", "", FetchAnew(Forward.STALE)),
    ("must revalidate", "max-stale", Validate(Forward.STALE)),
    ("lenient and stale", "max-age=600", Validate(Forward.STALE)),
    ("lenient but too old", "", Validate(Forward.STALE)),
    ("soft purged", "", Validate(Forward.STALE)),
    ("soft purged", "max-stale", Validate(Forward.STALE)),
]


@pytest.mark.parametrize(("stored", "directives", "expected"), MISSES)
def test_what_the_store_cannot_answer_is_fetched_joined_bypassed_or_refused(
    stored, directives, expected
):
    assert decide(stored, directives) == expected
    assert decide(stored, directives, can_join=True) == Join(expected.reason)
    assert decide(stored, directives, "HEAD", can_join=True) == Bypass(expected.reason)
    assert decide(stored, f"{directives}, only-if-cached", can_join=True) == NotCached()


def test_a_miss_beside_other_variants_is_a_vary_miss():
    assert decide("none", has_variants=True) == FetchAnew(Forward.VARY_MISS)


@pytest.mark.parametrize(
    ("stored", "origin_status", "stands_in"),
    [
        ("lenient and stale", None, True),
        ("lenient and stale", 503, True),
        ("lenient and stale", 404, False),
        ("lenient and stale", 200, False),
        ("lenient but too old", 503, False),
        ("must revalidate", 503, False),
        ("stale", 503, False),
        ("soft purged", 503, False),
    ],
)
def test_which_entries_stand_in_for_an_error(stored, origin_status, stands_in):
    assert decision.stands_in_for_error(ENTRIES[stored], origin_status, headers(), NOW) == stands_in


@pytest.mark.parametrize(
    ("response", "situation", "use", "reason"),
    [
        (head(MINUTE), "", Use.STORE, None),
        (head(MINUTE), "has_good_copy", Use.STORE, None),
        (head("Cache-Control: no-cache", ETAG), "", Use.STORE, None),
        (head(MINUTE, length="Transfer-Encoding: chunked"), "", Use.STORE, None),
        (head(MINUTE, status=404), "has_good_copy", Use.STORE, None),
        (head(MINUTE, status=503), "", Use.STORE, None),
        (head(MINUTE), "invalidated", Use.SHARE, "invalidated"),
        (head(MINUTE, status=503), "has_good_copy", Use.RELAY, "error"),
        (head(MINUTE), "has_cookie", Use.RELAY, "cookie"),
        (head(MINUTE), "has_cookie invalidated", Use.RELAY, "cookie"),
        (head(MINUTE, status=206), "", Use.RELAY, "partial"),
        (head(MINUTE, status=304), "", Use.RELAY, "partial"),
        (head(MINUTE, status=429), "", Use.RELAY, "status"),
        (head(f"{MINUTE}, must-understand", status=599), "", Use.RELAY, "status"),
        (head(f"{MINUTE}, private"), "", Use.RELAY, "private"),
        (head(f"{MINUTE}, no-store"), "invalidated", Use.RELAY, "no-store"),
        (head(MINUTE, "Set-Cookie: a"), "", Use.RELAY, "set-cookie"),
        (head(MINUTE, "Vary: *"), "", Use.RELAY, "vary-star"),
        (head(), "", Use.RELAY, "no-lifetime"),
        (head(ETAG, status=302), "", Use.RELAY, "no-lifetime"),
        (head(MINUTE, length=""), "", Use.RELAY, "no-length"),
    ],
)
def test_who_gets_a_response_and_why_it_is_not_stored(response, situation, use, reason):
    flags = {n: n in situation.split() for n in ("has_cookie", "has_good_copy", "invalidated")}
    assert decision.decide_response(response, **flags) == Handling(use, reason)


@pytest.mark.parametrize(
    ("response", "without_cookie", "with_cookie"),
    [
        (head(MINUTE), True, True),
        (head(MINUTE, status=206), True, True),
        (head("Cache-Control: no-store", status=410), True, True),
        (head("Cache-Control: private"), True, False),
        (head(MINUTE, "Vary: Cookie"), True, False),
        (head(MINUTE, status=304), False, False),
        (head(MINUTE, status=403), False, False),
        (head(MINUTE, status=503), False, False),
    ],
)
def test_which_responses_show_an_older_version_outdated(response, without_cookie, with_cookie):
    def supersedes(**situation):
        usual = {"has_cookie": False, "on_peers_word": False, "invalidated": False}
        return decision.supersedes(response, **usual | situation)

    assert (supersedes(), supersedes(has_cookie=True)) == (without_cookie, with_cookie)
    assert not supersedes(on_peers_word=True) and not supersedes(invalidated=True)


@pytest.mark.parametrize(
    ("response", "situation", "needed"),
    [
        (head(MINUTE), "", False),
        (head(MINUTE), "has_cookie", True),
        (head(MINUTE, status=206), "", True),
        (head(MINUTE, status=304), "", True),
        (head(MINUTE, "Vary: Cookie"), "has_cookie", False),
        (head("Cache-Control: private", status=206), "", False),
        (head("Cache-Control: no-cache", ETAG), "has_cookie", True),
        (head("Cache-Control: no-cache", ETAG), "has_cookie validated", False),
        (head(MINUTE), "has_cookie validated", True),
        (head(MINUTE), "validated", False),
    ],
)
def test_which_responses_call_for_a_second_plain_fetch(response, situation, needed):
    flags = {name: name in situation.split() for name in ("has_cookie", "validated")}
    assert decision.needs_plain_fetch(response, NOW, **flags) == needed
