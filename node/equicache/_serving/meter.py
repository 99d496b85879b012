"""Counts what a serving node does, for its metrics and its access log."""

from bisect import bisect_left
from collections import Counter
from itertools import accumulate

from equicache._serving.access_log import AccessLog

SOURCES = ("local", "peer", "origin", "validated", "upload", "error")
EVENTS = {
    "false_hits": "Times that a peer lacked an object that it seemed to list.",
    "peer_failures": "Fetches from a peer that timed out or broke.",
    "origin_errors": "Fetches from the origin that failed, broke off or gave a 5xx.",
    "wrong_bodies": "Bodies from a peer that did not have the digest that it had accepted.",
    "stale_responses": "Stale responses that a directive allowed.",
}
BOUNDS_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)


class Source:
    __slots__ = ("buckets", "seconds", "size")

    def __init__(self) -> None:
        self.buckets = [0] * (len(BOUNDS_S) + 1)
        self.size, self.seconds = 0, 0.0

    def histogram(self) -> tuple[list[tuple[str, float]], float]:
        bounds = [*map(str, map(float, BOUNDS_S)), "+Inf"]
        return list(zip(bounds, accumulate(self.buckets), strict=True)), self.seconds


class Meter:
    def __init__(self, log: AccessLog | None) -> None:
        self.sources = {name: Source() for name in SOURCES}
        self.events: Counter[str] = Counter()
        self.log = log

    def count(self, source: str, size: int, seconds: float) -> None:
        own = self.sources[source]
        own.buckets[bisect_left(BOUNDS_S, seconds)] += 1
        own.size += size
        own.seconds += seconds
