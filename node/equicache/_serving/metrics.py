"""Counts what a serving node does, for its metrics and its access log."""

from bisect import bisect_left
from collections import Counter
from itertools import accumulate
from typing import Any

from equicache._cache.node import CacheNode
from equicache._cache.policy.ledger import ORIGIN, PEER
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


class _Responses:
    """The responses from one source: their bytes, and a histogram of their times."""

    __slots__ = ("buckets", "seconds", "size")

    def __init__(self) -> None:
        self.buckets = [0] * (len(BOUNDS_S) + 1)
        self.size, self.seconds = 0, 0.0

    def histogram(self) -> tuple[list[tuple[str, float]], float]:
        bounds = [str(float(bound)) for bound in BOUNDS_S] + ["+Inf"]
        return list(zip(bounds, accumulate(self.buckets), strict=True)), self.seconds


class Meter:
    """Counts responses by SOURCES, and EVENTS by name. It also holds the access log, if any."""

    def __init__(self, log: AccessLog | None) -> None:
        self.sources = {name: _Responses() for name in SOURCES}
        self.events: Counter[str] = Counter()
        self.log = log

    def count(self, source: str, size: int, seconds: float) -> None:
        responses = self.sources[source]
        responses.buckets[bisect_left(BOUNDS_S, seconds)] += 1
        responses.size += size
        responses.seconds += seconds


def serving_metrics(
    node: CacheNode, meter: Meter, *, store_faults: int, evictions: int
) -> list[tuple[str, str, Any]]:
    """Return each metric's name, its help, and its value."""
    sources, directory = meter.sources.items(), node.directory
    ledger, evictor = node.policy.ledger, node.policy.evictor
    unit = "bytes" if evictor.in_bytes else "objects"
    return [
        ("responses_total", "Responses by source.", {n: sum(s.buckets) for n, s in sources}),
        ("response_bytes_total", "Bytes of body by source.", {n: s.size for n, s in sources}),
        (
            "response_seconds",
            "From a request to its response's end.",
            {n: s.histogram() for n, s in sources},
        ),
        *((f"{name}_total", text, meter.events[name]) for name, text in EVENTS.items()),
        (
            "verified_total",
            "Bodies from a peer that had the origin's digest.",
            node.verifications.verified,
        ),
        (
            "unverified_total",
            "Bodies that a peer listed, but the origin had to send.",
            node.verifications.from_origin,
        ),
        (
            "distrusted_peer",
            "1 for each peer that it does not rely on.",
            dict.fromkeys({*directory.distrusted, *directory.convicted}, 1),
        ),
        ("moved_from_peer_total", "Background fetches from a peer.", ledger.prefetches[PEER]),
        (
            "moved_from_origin_total",
            "Background fetches from the origin.",
            ledger.prefetches[ORIGIN],
        ),
        ("ledger_cost_total", "What its requests and prefetches have cost.", ledger.cost),
        ("ledger_cost_alone_total", "What they would have cost alone.", ledger.cost_alone),
        ("store_faults_total", "Times that the store was damaged, or out of reach.", store_faults),
        ("evictions_total", "Objects dropped to make room.", evictions),
        ("stored_objects", "Objects in the store.", len(evictor.sizes)),
        ("stored_bytes", "Bytes of body in the store.", evictor.bytes),
        (f"capacity_{unit}", "What the store may hold.", evictor.capacity),
    ]
