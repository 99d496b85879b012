"""The arithmetic of ranges and slices, against brute force."""

import random

import pytest

from equicache._serving.http import ranges, slices


@pytest.mark.parametrize("seed", range(3))
def test_spans_are_the_bytes_that_each_range_names(seed):
    rng = random.Random(seed)
    for _ in range(2000):
        length, texts, expected = rng.randint(1, 30), [], []
        for _ in range(rng.randint(1, 3)):
            first, last = sorted(rng.choices(range(35), k=2))
            text, is_wanted = rng.choice([
                (f"{first}-{last}", lambda at: first <= at <= last),  # noqa: B023
                (f"{first}-", lambda at: first <= at),  # noqa: B023
                (f"-{last}", lambda at: length - at <= last),  # noqa: B023
            ])  # fmt: skip
            texts.append(text)
            if offsets := [*filter(is_wanted, range(length))]:
                expected.append(offsets)
        spans = ranges.spans_in("bytes=" + ", ".join(texts), length)
        if sum(map(len, expected)) > length:
            assert spans is None
        else:
            assert [[*range(*span)] for span in spans] == expected


@pytest.mark.parametrize(
    "text", ["", "bytes=", "bytes=-", "bytes=5-4", "items=0-1", "bytes=0-1,x", "bytes=٣-", "0-1"]
)
def test_an_invalid_range_is_ignored(text):
    assert ranges.parse(text) is None


def test_pieces_cover_a_span_and_stay_within_their_slices():
    rng = random.Random(0)
    for _ in range(500):
        near_borders = [n * slices.SLICE_BYTES + d for n in range(1, 5) for d in (-1, 0, 1)]
        start, end = sorted(rng.sample([0, *near_borders], 2))
        starts, ends = zip(*slices.pieces(start, end), strict=True)
        assert (*starts, end) == (start, *ends)
        numbers = [first // slices.SLICE_BYTES for first in starts]
        assert numbers == [(last - 1) // slices.SLICE_BYTES for last in ends] == sorted({*numbers})
