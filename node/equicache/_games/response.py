"""Best responses: which objects to hold, given what each is worth."""

import heapq

import numpy as np

from equicache._model.arrays import Bools, Floats, Ints, where

TOLERANCE = 1e-9  # A swap needs a gain that is greater by this share.
EXACT_KNAPSACK = 16  # Up to this many candidates, every subset is tried.


def scores(value: Floats, held: Bools) -> Floats:
    """Return the values with a small bonus for what is held, so that near ties cause no swap."""
    return np.where(held, value * (1 + TOLERANCE), value)


def best_units(value: Floats, held: Bools, capacity: int) -> Bools:
    """Return a most valuable choice of at most `capacity` unit-size objects.

    Among equals, what is held stays, and then the lower index wins. Nothing worthless is added.
    """
    score = scores(value, held)
    eligible = held | (score > 0)
    if capacity <= 0:
        return np.zeros_like(eligible)
    if np.count_nonzero(eligible) <= capacity:
        return eligible
    cut = np.partition(score, len(score) - capacity)[len(score) - capacity]
    chosen: Bools = score > cut
    tied = where((score == cut) & eligible)
    tied = tied[np.argsort(~held[tied], kind="stable")]
    chosen[tied[: capacity - np.count_nonzero(chosen)]] = True
    return chosen


def knapsack(value: Floats, size: Ints, capacity: int) -> tuple[Bools, float]:
    """Return a choice that fits in `capacity`, and a proven bound on the value of any choice.

    Few candidates are solved exactly. Otherwise the bound is the LP relaxation, and the choice
    is at least as good as its rounding in Algorithm 2 of Ma, Yeh and Huang: half the optimum.
    """
    chosen = np.zeros(len(value), dtype=np.bool_)
    items = where((value > 0) & (size <= capacity))
    if len(items) <= EXACT_KNAPSACK:
        # The value and size of every subset. Bit i of a subset's index says whether it has item i.
        totals, weights = np.zeros(1), np.zeros(1, dtype=np.int64)
        for item in items:
            totals = np.concatenate([totals, totals + value[item]])
            weights = np.concatenate([weights, weights + size[item]])
        subset = int(np.argmax(np.where(weights <= capacity, totals, -1)))
        chosen[items[((subset >> np.arange(len(items))) & 1) == 1]] = True
        return chosen, float(totals[subset])

    with np.errstate(divide="ignore"):
        density = value[items] / size[items]
    rest = items[np.lexsort((-value[items], -density))]
    bound = None
    left = capacity
    while len(rest):
        fits = int(np.searchsorted(np.cumsum(size[rest], dtype=np.float64), left, side="right"))
        chosen[rest[:fits]] = True
        left -= int(size[rest[:fits]].sum())
        rest = rest[fits:]
        if bound is None:
            fraction = value[rest[0]] * left / size[rest[0]] if len(rest) else 0.0
            bound = float(value[chosen].sum() + fraction)
        rest = rest[size[rest] <= left]
    single = items[np.argmax(value[items])]
    if value[single] > value[chosen].sum():
        chosen = np.arange(len(value)) == single
    return chosen, bound or 0.0


def best_sized(
    value: Floats, size: Ints, held: Bools, alone: Bools, capacity: int, limit: int | None = None
) -> Bools:
    """Return the best of `held`, the knapsack choice and `alone`; `limit` caps new objects."""
    choice, _ = knapsack(value, size, capacity)
    new = where(choice & ~held)
    if limit is not None and len(new) > limit:
        allowed = held.copy()
        allowed[new[np.argsort(-value[new], kind="stable")[:limit]]] = True
        choice, _ = knapsack(value * allowed, size, capacity)
    best = held
    for rival in (choice, alone):
        if value[rival].sum() > value[best].sum() * (1 + TOLERANCE):
            best = rival
    return best


def regret(value: Floats, size: Ints | None, held: Bools, capacity: int) -> float:
    """Return what the best change would add; with sizes, an upper bound on that."""
    if size is not None:
        return max(0.0, knapsack(value, size, capacity)[1] - float(value[held].sum()))
    best = best_units(value, held, capacity)
    return float(value[best & ~held].sum() - value[held & ~best].sum())


class SwapQueue:
    """Finds the next few swaps in time that depends on what changed, not on the catalogue.

    An entry goes stale when its object's value or `held` changes, and is skipped when met.
    """

    def __init__(self) -> None:
        self._inside: list[tuple[float, int]] = []  # (value, -index): the worst comes first
        self._outside: list[tuple[float, int]] = []  # (-value, index): the best comes first

    def update(self, indices: Ints, value: Floats, held: Bools) -> None:
        entries = zip(
            indices.tolist(), value[indices].tolist(), held[indices].tolist(), strict=True
        )
        for index, worth, inside in entries:
            if inside:
                heapq.heappush(self._inside, (worth, -index))
            elif worth > 0:
                heapq.heappush(self._outside, (-worth, index))

    def swaps(
        self, value: Floats, held: Bools, free: int, limit: int, unseen: float
    ) -> tuple[list[int], list[int]] | None:
        """Return up to `limit` insertions and their evictions, best first.

        Return None if an object that is not listed, worth at most `unseen`, could be among them.
        """
        best = _peek(self._outside, -1, value, held, limit)
        worst = _peek(self._inside, 1, value, held, max(0, limit - free))
        count = 0
        while count < min(limit, free + len(worst)):
            price = value[worst[count - free]] * (1 + TOLERANCE) if count >= free else 0.0
            offer = value[best[count]] if count < len(best) else 0.0
            if unseen > max(offer, price):
                return None
            if offer <= price:
                break
            count += 1
        return best[:count], worst[: max(0, count - free)]


def _peek(
    heap: list[tuple[float, int]], sign: int, value: Floats, held: Bools, count: int
) -> list[int]:
    """Return a heap's first `count` valid indices, and drop the stale entries before them.

    `sign` is 1 for the heap of held objects and -1 for the other, and undoes their encodings.
    """
    found: dict[int, tuple[float, int]] = {}
    while heap and len(found) < count:
        entry = heapq.heappop(heap)
        index = -sign * entry[1]
        if held[index] == (sign > 0) and value[index] == sign * entry[0]:
            found[index] = entry
    for entry in found.values():
        heapq.heappush(heap, entry)
    return list(found)
