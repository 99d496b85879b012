"""A body that breaks off at the origin."""

import http.client

import pytest

from support.large import SLICE, Large, span
from support.processes import eventually
from support.web import get

SIZE = 3_000_000
BROKEN = (http.client.HTTPException, ConnectionError)


@pytest.mark.parametrize(
    "habits",
    [{}, {"validator": "date"}, {"validator": None, "digest": True}, {"Cache_Control": "private"}],
    ids=str,
)
def test_a_break_costs_nothing_and_the_client_does_not_notice(solo, habits):
    large = Large(solo.origin, SIZE, **habits)
    large.breaks = [0, 1000, 1000, SIZE * 9 // 10]
    assert get(solo.front, large.target).body == large.body and large.sent == SIZE
    last = large.requests[-1]
    assert last["Range"] == span(SIZE * 9 // 10, SIZE)
    assert ("If-Range" in last) != ("digest" in habits)


def test_a_resumed_body_is_stored(solo):
    large = Large(solo.origin, 100_000)
    large.breaks = [50_000]
    get(solo.front, large.target)
    eventually(lambda: get(solo.front, large.target).source == "local")
    assert get(solo.front, large.target).body == large.body and large.sent == 100_000


@pytest.mark.parametrize("asked", [{}, {"Authorization": "x"}], ids=str)
def test_a_slice_or_a_range_that_is_passed_on_is_resumed_too(solo, asked):
    large = Large(solo.origin, SIZE)
    large.breaks = [SLICE + 500]
    reply = get(solo.front, large.target, Range=span(SLICE, SIZE), **asked)
    assert reply.body == large.body[SLICE:] and large.sent == SIZE - SLICE
    assert large.requests[-1]["Authorization"] == asked.get("Authorization")


def test_an_origin_without_ranges_is_asked_once_more(solo):
    large = Large(solo.origin, SIZE, ranges=False)
    large.breaks = [1000]
    assert get(solo.front, large.target).body == large.body
    other = Large(solo.origin, SIZE, ranges=False)
    other.breaks = [1000, 2000]
    with pytest.raises(BROKEN):
        get(solo.front, other.target)
    assert len(other.requests) == 2


@pytest.mark.parametrize("ignores_if_range", [False, True])
def test_another_version_is_never_appended(solo, ignores_if_range):
    large = Large(solo.origin, SIZE)
    large.breaks, old = [1000], large.body

    def changes(request):
        if ignores_if_range:
            del request.headers["If-Range"]
        large.answer(request)
        large.change()

    with pytest.raises(http.client.IncompleteRead) as broken:
        get(solo.front, solo.answer(large.target, changes))
    assert old.startswith(broken.value.partial) and len(large.requests) == 2


@pytest.mark.parametrize("validator", ["weak", None])
def test_without_a_strong_validator_the_body_breaks_off(solo, validator):
    large = Large(solo.origin, SIZE, validator=validator)
    large.breaks = [1000]
    with pytest.raises(BROKEN):
        get(solo.front, large.target)
    assert len(large.requests) == 1


@pytest.mark.parametrize(("breaks", "requests"), [([9] * 9, 4), ([*range(1, 99)], 65)])
def test_the_attempts_have_a_limit(solo, breaks, requests):
    large = Large(solo.origin, SIZE)
    large.breaks = breaks.copy()
    with pytest.raises(BROKEN):
        get(solo.front, large.target)
    assert len(large.requests) == requests


def test_a_resumed_body_must_still_have_its_digest(solo):
    large = Large(solo.origin, SIZE, digest=True)
    large.breaks = [1000]
    large.corrupt(2000)
    with pytest.raises(BROKEN):
        get(solo.front, large.target)
