"""A serving node's metrics: for each a name, its help, and its value."""

from typing import Any

from equicache._cache.node import CacheNode
from equicache._cache.policy.ledger import ORIGIN, PEER
from equicache._serving.meter import EVENTS, Meter
from equicache._serving.storage.store import Store


def serving_metrics(node: CacheNode, store: Store, meter: Meter) -> list[tuple[str, str, Any]]:
    sources, events, checks = meter.sources.items(), meter.events, node.verifications
    ledger, evictor = store.policy.ledger, store.policy.evictor
    unit = "bytes" if evictor.in_bytes else "objects"
    return [
        ("responses_total", "Responses by source.", {n: sum(s.buckets) for n, s in sources}),
        ("response_bytes_total", "Bytes of body by source.", {n: s.size for n, s in sources}),
        (
            "response_seconds",
            "From a request to its response's end.",
            {n: s.histogram() for n, s in sources},
        ),
        *((f"{name}_total", text, events[name]) for name, text in EVENTS.items()),
        ("verified_total", "Bodies from a peer that had the origin's digest.", checks.verified),
        (
            "unverified_total",
            "Bodies that a peer listed, but the origin had to send.",
            checks.from_origin,
        ),
        (
            "distrusted_peer",
            "1 for each peer that it does not rely on.",
            dict.fromkeys({*node.directory.distrusted, *node.directory.convicted}, 1),
        ),
        ("moved_from_peer_total", "Background fetches from a peer.", ledger.prefetches[PEER]),
        (
            "moved_from_origin_total",
            "Background fetches from the origin.",
            ledger.prefetches[ORIGIN],
        ),
        ("ledger_cost_total", "What its requests and moves have cost.", ledger.cost),
        ("ledger_cost_alone_total", "What they would have cost alone.", ledger.cost_alone),
        (
            "store_faults_total",
            "Times that the store was damaged, or out of reach.",
            store.vault.faults,
        ),
        ("evictions_total", "Objects dropped to make room.", store.evictions),
        ("stored_objects", "Objects in the store.", len(evictor.sizes)),
        ("stored_bytes", "Bytes of body in the store.", evictor.bytes),
        (f"capacity_{unit}", "What the store may hold.", evictor.capacity),
    ]
