"""Counts what a serving node does, for its metrics and its access log."""

import json
import logging
from bisect import bisect_left
from collections import Counter
from itertools import accumulate
from typing import Any

from equicache._cache.node import CacheNode
from equicache._cache.policy.ledger import ORIGIN, PEER
from equicache._cache.traffic import TrafficCounts
from equicache._serving.access_log import AccessLog
from equicache._serving.http.not_stored import NotStored
from equicache._serving.routing import urls
from equicache._serving.routing.upstream import Upstream

log = logging.getLogger("equicache")

SOURCES = ("local", "peer", "origin", "validated", "upload", "error")
EVENTS = {
    "false_hits": "Times that a peer lacked an object that it seemed to list.",
    "peer_failures": "Fetches from a peer that timed out or broke.",
    "origin_errors": "Fetches from the origin that failed, broke off or gave a 5xx.",
    "wrong_bodies": "Bodies from a peer that did not have the digest that they should.",
    "stale_responses": "Stale responses that a directive allowed.",
}
MAX_UNLISTED = 8  # hosts that are named for one upstream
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

    def __init__(self, log: AccessLog | None, traffic: dict[str, TrafficCounts]) -> None:
        """`traffic` has an entry for each upstream."""
        self.sources = {name: _Responses() for name in SOURCES}
        self.events: Counter[str] = Counter()
        self.log, self.traffic = log, traffic
        self._unlisted: dict[str, list[str]] = {name: [] for name in traffic}

    def count(self, source: str, size: int, seconds: float) -> None:
        responses = self.sources[source]
        responses.buckets[bisect_left(BOUNDS_S, seconds)] += 1
        responses.size += size
        responses.seconds += seconds

    def count_traffic(
        self, upstream: Upstream, sent: list[tuple[int, int]], uncached: NotStored | None
    ) -> None:
        """`sent` has the ledger's LOCAL, PEER or ORIGIN, each with a number of bytes."""
        counts = self.traffic[upstream.name]
        counts.requests += 1
        for came_from, size in sent:
            counts.sent[came_from] += size
        if uncached is not None:
            counts.uncached[uncached.value] += 1

    def count_wrong_digest(self, upstream: Upstream) -> None:
        self.traffic[upstream.name].uncached[NotStored.WRONG_DIGEST.value] += 1

    def note_unlisted(self, upstream: Upstream, what: str, url: str) -> None:
        """Tell the owner, once for each host, what to add to the upstreams file."""
        parts, unlisted = urls.split(url), self._unlisted[upstream.name]
        if parts is None or len(unlisted) >= MAX_UNLISTED or (site := parts[0]) in unlisted:
            return
        unlisted.append(site)
        line = f"hosts = {json.dumps(list(dict.fromkeys([*upstream.hosts, *unlisted])))}"
        self.traffic[upstream.name].hosts_line = line
        log.warning(
            "%s: %s leads to %s, which is not listed. To cache what is there, "
            "put this line under [%s] and restart: %s",
            *(upstream.name, what, site, upstream.name, line),
        )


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
        *_traffic_metrics(meter.traffic),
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


def _traffic_metrics(traffic: dict[str, TrafficCounts]) -> list[tuple[str, str, Any]]:
    requests, sent, uncached = [], [], []
    for name, counts in traffic.items():
        requests.append(({"upstream": name}, counts.requests))
        for source, size in zip(("local", "peer", "origin"), counts.sent, strict=True):
            sent.append(({"upstream": name, "source": source}, size))
        for reason, count in counts.uncached.items():
            uncached.append(({"upstream": name, "reason": reason}, count))
    return [
        ("upstream_requests_total", "Clients' requests by upstream.", requests),
        ("upstream_bytes_total", "Bytes sent to clients, by upstream and source.", sent),
        ("uncached_total", "Requests that were not cached, by upstream and reason.", uncached),
    ]
